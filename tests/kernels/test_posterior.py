"""The posterior kernel against Bayes' rule. CI also runs this under AddressSanitizer."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_vsa.kernels import _compiled
from torch_vsa.kernels._posterior import WordTable, posterior


def problem(slots, words, dim, sharpness, dtype):
    table = torch.randn(words + 1, dim, dtype=dtype)
    energies = table.square().sum(-1) * (0.5 + torch.rand(3, 1, dtype=dtype))
    evidence = table[torch.randint(words + 1, (slots,))] + torch.randn(slots, dim, dtype=dtype)
    variance, vacancy = 0.1 + 0.8 * torch.rand(2, slots, dtype=dtype)
    return (
        evidence,
        WordTable(table),
        energies,
        torch.randint(3, (slots,)),
        variance / sharpness,
        vacancy,
    )


def bayes(evidence, table, energies, rows, variance, vacancy):
    table = table.rows
    evidence, table, energies = evidence.double(), table.double(), energies.double()
    prior = ((1 - vacancy[:, None]) / (len(table) - 1)).repeat(1, len(table))
    prior[:, -1] = vacancy
    return ((evidence @ table.T - energies[rows] / 2) / variance[:, None] + prior.log()).softmax(1)


@settings(max_examples=60)
@given(
    slots=st.integers(0, 13) | st.just(203),
    words=st.integers(1, 200),
    dim=st.integers(1, 20),
    sharpness=st.sampled_from([0.01, 0.3, 10]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_every_instruction_set_follows_bayes_and_the_portable_path(
    slots, words, dim, sharpness, dtype
):
    torch.manual_seed(words)
    inputs = problem(slots, words, dim, sharpness, dtype)
    chances = bayes(*inputs)
    _compiled.select("portable")
    portable = posterior(*inputs, tile=200)
    for name in _compiled.available():
        _compiled.select(name)
        found = posterior(*inputs, tile=200)
        close = {"atol": 1e-3, "rtol": 2e-3, "check_dtype": False}
        assert_close(found.chance, chances[:, :-1].amax(1), **close)
        assert_close(found.chance, chances.gather(1, found.word[:, None])[:, 0], **close)
        assert_close(found.emptiness, chances[:, -1], **close)
        assert_close(found[1:], portable[1:], **close)


@pytest.mark.usefixtures("kernel")
def test_the_mean_is_that_of_the_likely_words():
    inputs = problem(3000, 100, 16, 0.5, torch.float32)
    torch.set_num_threads(2)
    found, chances = posterior(*inputs, tile=3000), bayes(*inputs)
    _, table, energies, rows, *_ = inputs
    mean, energy = chances @ table.rows.double(), (chances * energies[rows]).sum(1)
    assert (found.values - mean).norm() < 0.05 * mean.norm()
    assert (found.energy - energy).norm() < 0.05 * energy.norm()
    assert (found.energy < 1.001 * energy).all()  # Leaving out unlikely words only lowers it.


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_broken_slot_leaves_the_others_alone(bad):
    evidence, *rest = problem(5, 70, 8, 1, torch.float32)
    clean = posterior(evidence, *rest, tile=8)
    evidence[0] = bad
    found = posterior(evidence, *rest, tile=8)
    assert_close([x[1:] for x in found], [x[1:] for x in clean])
    assert 0 <= found.word[0] < 70


@pytest.mark.parametrize("name", _compiled.available())
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("words", "dim"), [(15, 384), (31, 385), (32, 1000)])
def test_every_component_of_long_words_counts(words, dim, dtype, name):
    _compiled.select(name)
    evidence, table, energies, *rest = problem(211, words, dim, 1 / dim, dtype)
    inputs = evidence.T.contiguous().T, table, energies, *rest
    found, chances = posterior(*inputs, tile=256), bayes(*inputs).to(dtype)
    assert_close(found.chance, chances[:, :-1].amax(1), atol=0, rtol=1e-4)
    assert_close(found.emptiness, chances[:, -1], atol=0, rtol=1e-4)
