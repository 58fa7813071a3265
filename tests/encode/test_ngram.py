from collections import Counter
from string import ascii_lowercase

import pytest
import torch
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.encode import NGram
from torch_vsa.encode._shared import _counting


def trigrams(family, dim, letters):
    words = vsa.Vocabulary(dim, list(letters))
    indices = torch.cartesian_prod(*[torch.arange(len(words))] * 3)
    return NGram(family(dim), 3).from_indices(indices, words)


def largest_cosine(vectors, rows):
    units = torch.nn.functional.normalize(vectors, dim=-1)
    cosines = units[rows] @ units.mT
    return cosines.scatter_(1, rows[:, None], 0).abs().max()


@pytest.mark.parametrize("family", [vsa.OctonionBind, vsa.HRRBind, vsa.VTBBind])
def test_against_the_tensors(family):
    layer, x = family(16), torch.randn(7, 16)
    grams, P = NGram(layer, 3), layer.tensors()[0]
    signs = grams.state_dict()["_signs"]
    first, second = x[:-2].roll(9, -1) * signs[0], x[1:-1].roll(3, -1) * signs[1]
    pairs = torch.einsum("ijk,ti,tj->tk", P, first, second)
    assert_close(grams(x), torch.einsum("ijk,ti,tj->k", P, pairs, x[2:]))


def test_english_trigrams_do_not_collide():
    """Against all 27 ** 3: those that repeat a letter thrice, and a sample. Benchmarks try all."""
    rows = torch.cat([torch.arange(27) * (27**2 + 27 + 1), torch.randint(27**3, (200,))])
    assert largest_cosine(trigrams(vsa.OctonionBind, 4096, ascii_lowercase + " "), rows) < 0.15


@pytest.mark.parametrize("family", [vsa.QuaternionBind, vsa.HadamardBind, vsa.HRRBind, vsa.VTBBind])
def test_order_and_repeats_matter_with_every_family(family):
    assert largest_cosine(trigrams(family, 16384, "abc"), torch.arange(27)) < 0.08


@pytest.mark.parametrize("n", [1, 2, 3, 5])
@pytest.mark.parametrize("power", [1, 0.5, 0])
def test_from_indices_weighs_each_by_its_count(n, power, monkeypatch):
    monkeypatch.setattr(_counting, "_TABLE_ELEMENTS", 5 * 16)
    grams, codebook = NGram(vsa.OctonionBind(16), n), torch.randn(3, 16, dtype=torch.float64)
    indices = torch.randint(-1, 3, (2, 2, 60))
    indices[0, 1] = -1
    expected = torch.zeros(4, 16, dtype=torch.float64)
    for row, text in zip(expected, indices.view(4, -1).tolist(), strict=True):
        for run, count in Counter(tuple(text[k : k + n]) for k in range(61 - n)).items():
            row += grams(codebook[list(run)]) * count**power if -1 not in run else 0
    assert_close(grams.from_indices(indices, codebook, power=power), expected.view(2, 2, 16))


def test_from_indices_equals_forward_with_its_gradient():
    words, grams = vsa.Vocabulary(16, list("abcd"), trainable=True), NGram(vsa.HRRBind(16), 3)
    indices, mask = torch.randint(4, (3, 30), dtype=torch.uint8), torch.rand(3, 30) < 0.9
    both = grams.from_indices(indices, words, mask), grams(words(indices), mask)
    assert_close(*both)
    assert_close(*(torch.autograd.grad(c.sum(), words.vectors) for c in both), atol=1e-4, rtol=0)


def test_more_possible_runs_than_an_integer_can_number():
    grams, codebook = NGram(vsa.OctonionBind(8), 6), torch.randn(2**16, 8, dtype=torch.float64)
    indices = torch.tensor([[1, 0, 0, 0, 0, 7], [2, 0, 0, 0, 0, 7]])
    assert_close(grams.from_indices(indices, codebook), grams(codebook[indices]))


def test_a_million_symbols():
    grams, codebook = NGram(vsa.OctonionBind(4096), 3), torch.randn(2, 4096)
    found = grams.from_indices(torch.arange(1_000_002) % 2, codebook)
    assert_close(found / 500_000, grams(codebook[[0, 1, 0, 1]]))


@pytest.mark.parametrize("shape", [(0,), (2,), (4, 2), (0, 5)])
def test_short_texts_give_zeros(shape):
    grams, codebook = NGram(vsa.HRRBind(16), 3), torch.randn(2, 16)
    indices, zeros = torch.ones(shape, dtype=torch.long), torch.zeros(*shape[:-1], 16)
    assert_close(grams.from_indices(indices, codebook), zeros)
    assert_close(grams(codebook[indices], indices > 0), zeros)


def test_bad_input():
    grams, codebook = NGram(vsa.OctonionBind(16), 2), torch.randn(3, 16)
    for index in (3, -100):
        with pytest.raises(IndexError, match="below 3, the number of words"):
            grams.from_indices(torch.tensor([0, index]), codebook)
    with pytest.raises(TypeError, match="must be integers"):
        grams.from_indices(codebook, codebook)
    with pytest.raises(ValueError, match="bound_dim == dim"):
        NGram(vsa.OctonionBind(16, 32), 2)


def test_a_long_run_neither_vanishes_nor_overflows():
    words, text = vsa.Vocabulary(64, list("abc")), torch.randint(3, (2, 1000))
    grams = NGram(vsa.OctonionBind(64), 1000)
    c = grams.from_indices(text, words)
    assert 0.3 < c.square().mean() < 3
    assert_close(grams(words(text)), c, atol=1e-3, rtol=0)
