import pandas as pd
import pytest
import reference
import torch
from reference import BILINEAR, LAYERS
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa._utils import _progress
from torch_vsa.decode import capacity_weights, lookup
from torch_vsa.decode._lookup_parts import _attempts, _chunked, _message_passing


def store(layer, codebook, bundles, pairs, weights=None, side="a"):
    truth = torch.randint(len(codebook), (bundles, pairs))
    keys = torch.randn(bundles, pairs, reference.sizes(layer, side)[1])
    pair = (codebook[truth], keys) if side == "a" else (keys, codebook[truth])
    return truth, layer.bundle(*pair, weights).detach(), keys


def wrong(indices, truth):
    return float((indices != truth).float().mean())


@pytest.mark.parametrize("name", BILINEAR)
@pytest.mark.parametrize("side", ["a", "b"])
def test_energies_and_adjoints_match_the_matrix(name, side):
    layer = LAYERS[name]().double().requires_grad_(False)
    size, key_size = reference.sizes(layer, side)
    keys, codebook = torch.randn(2, 3, key_size).double(), torch.randn(5, size).double()
    A = reference.measurement_matrix(layer, keys, side).unflatten(-1, (3, -1))
    measurement, c = layer._measurement(keys, side), torch.randn(2, layer.bound_dim).double()
    energies = torch.einsum("nkpi,wi->npwk", A, codebook).square().sum(-1)
    assert_close(measurement.energies(codebook), energies)
    assert_close(measurement.adjoint(c), torch.einsum("nkpi,nk->npi", A, c))


@pytest.mark.parametrize(
    "make",
    [
        lambda: vsa.OctonionBind(64),
        lambda: vsa.HRRBind(32, 64, scale="mmse"),
        lambda: vsa.VTBBind(64),
        lambda: vsa.TensorProductBind(12),
        lambda: vsa.QuadraticBind(*torch.randn(3, 16, 16, 64)),
        lambda: vsa.LearnableQuadraticBind(64, block=8),
        lambda: reference.Shifted(96),
        lambda: vsa.HurwitzRadonBind(96, block=16),
        lambda: vsa.TensorProductBind(14, key_dim=10),
        lambda: vsa.LearnableQuadraticBind(128, 96, key_dim=64, block=8),
        lambda: reference.Convolution(48, 32),
    ],
)
@pytest.mark.parametrize("side", ["a", "b"])
def test_every_kind_of_layer_decodes(make, side):
    layer = make()
    codebook = torch.randn(64, reference.sizes(layer, side)[0])
    truth, c, keys = store(layer, codebook, 20, 6, side=side)
    found = lookup(layer, c, keys, codebook, side=side)
    assert torch.equal(found.indices, truth)
    assert found.residual.max() < 1e-5
    assert found.confidence.min() > 0.99


@pytest.mark.parametrize(
    ("dim", "words", "pairs", "bundles", "most"),
    [
        (96, 5000, 5, 100, 0.002),
        (96, 5000, 8, 150, 0.01),
        (384, 5000, 36, 20, 0.01),
        (256, 256, 40, 200, 0.005),
        (256, 256, 44, 300, 0.03),
    ],
)
def test_error_rates(dim, words, pairs, bundles, most):
    layer, codebook = vsa.OctonionBind(dim), torch.randn(words, dim)
    truth, c, keys = store(layer, codebook, bundles, pairs)
    found = lookup(layer, c, keys, codebook)
    assert wrong(found.indices, truth) <= most
    assert torch.equal(found.residual < 1e-4, (found.indices == truth).all(-1))


@pytest.mark.parametrize("weights", [capacity_weights(96, 256, 256), 0.94 ** torch.arange(96)])
def test_decaying_weights_hold_three_bits_per_dimension(weights):
    layer, codebook = vsa.OctonionBind(256), torch.randn(256, 256)
    truth, c, keys = store(layer, codebook, 40, 96, weights)
    assert wrong(lookup(layer, c, keys, codebook, weights=weights).indices, truth) <= 0.01


def test_capacity_weights_keep_the_power():
    for pairs in (1, 96, 100_000):
        weights = capacity_weights(pairs, 256, 256)
        assert weights.square().mean() == pytest.approx(1, abs=1e-4)
        assert (weights.diff() <= 0).all()
    assert capacity_weights(0, 256, 1).shape == (0,)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_a_codebook_with_a_mean_uneven_norms_correlations_and_near_duplicates(scale):
    layer, mixing = (
        vsa.OctonionBind(128),
        torch.randn(128, 128) * torch.linspace(1, 0.1, 128)[:, None] / 6,
    )
    words = torch.randn(500, 128) @ mixing * (0.5 + torch.rand(500, 1)) + 3 * torch.randn(128)
    codebook = torch.cat([words, words + 0.02 * torch.randn_like(words)]) * scale
    truth, c, keys = store(layer, codebook, 50, 8)
    assert wrong(lookup(layer, c, keys, codebook).indices, truth) == 0


def test_repeated_masked_and_duplicate_words():
    layer, codebook, keys = vsa.OctonionBind(64), torch.randn(50, 64), torch.randn(5, 64)
    codebook[9] = codebook[8]
    weights = torch.tensor([1, -2, 0, 1, 1])
    found = lookup(
        layer,
        layer.bundle(codebook[[3, 3, 7, 3, 8]], keys, weights),
        keys,
        codebook,
        weights=weights,
    )
    assert found.indices[:4].tolist() == [3, 3, 0, 3]
    assert found.indices[4] in (8, 9)
    assert found.confidence[:4].tolist() == pytest.approx([1, 1, 1 / 50, 1], abs=1e-3)
    assert found.residual < 1e-5


def test_noise_and_rounding_on_c():
    layer, codebook = vsa.OctonionBind(256), torch.randn(256, 256)
    truth, c, keys = store(layer, codebook, 50, 20)
    found = lookup(layer, c + 0.3 * c.std() * torch.randn_like(c), keys, codebook)
    assert wrong(found.indices, truth) == 0
    assert found.residual.mean() == pytest.approx(0.3 / 1.09**0.5, abs=0.01)
    assert wrong(lookup(layer, c.bfloat16(), keys, codebook).indices, truth) == 0


def test_past_capacity_it_is_calibrated_and_no_worse_than_cleanup():
    layer, codebook = vsa.OctonionBind(128), torch.randn(256, 128)
    truth, c, keys = store(layer, codebook, 60, 36)
    found = lookup(layer, c, keys, codebook)
    rule = vsa.Cleanup(codebook)(layer.unbind_a(c[:, None], keys))
    assert wrong(found.indices, truth) < wrong(rule, truth)
    assert 1 - found.confidence.mean() == pytest.approx(wrong(found.indices, truth), abs=0.04)
    cosine = torch.cosine_similarity(layer.bundle(codebook[found.indices], keys), c, -1)
    assert_close(found.residual, (1 - cosine**2).sqrt(), atol=1e-3, rtol=0)
    assert found.residual.min() > 0.3


def test_shapes_chunks_and_bad_samples(monkeypatch):
    monkeypatch.setattr(_chunked, "_CHUNK_ELEMENTS", 2000)
    layer, codebook, keys = vsa.OctonionBind(64), torch.randn(50, 64), torch.randn(3, 64)
    truth = torch.randint(50, (2, 4, 3))
    c = layer.bundle(codebook[truth], keys)
    c[0, 0, 0], c[0, 2] = torch.nan, 0
    found = lookup(layer, c, keys, codebook)
    assert torch.equal(found.indices[:, 1::2], truth[:, 1::2])
    assert found.residual.isnan().nonzero().tolist() == [[0, 0]]
    assert found.residual[0, 2] == 1
    assert found.indices[0, ::2].tolist() == [[-1] * 3] * 2
    assert found.confidence[0, ::2].tolist() == [[0] * 3] * 2
    assert lookup(layer, c[:0], keys, codebook).indices.shape == (0, 4, 3)
    assert lookup(layer, c[1], keys[:0], codebook).residual.tolist() == [1] * 4
    lone_word = lookup(layer, layer.bundle(codebook[:1], keys), keys, codebook[:1])
    assert lone_word.indices.tolist() == [0] * 3
    assert lone_word.confidence.min() > 0.99


@pytest.mark.parametrize("gain_is_known", [False, True])
def test_hard_bundles_of_many_chunks_are_retried_together(monkeypatch, gain_is_known):
    monkeypatch.setattr(_chunked, "_CHUNK_ELEMENTS", 20 * 12 * 128)  # Twenty bundles a chunk.
    layer, codebook, keys = vsa.OctonionBind(64), torch.randn(128, 64), torch.randn(200, 12, 64)
    truth, gains = torch.randint(128, (200, 12)), 10 ** torch.linspace(-3, 3, 200)
    c = layer.bundle(codebook[truth], keys) * gains[:, None]
    c[::20] = torch.nan  # Skipped bundles must not shift the rows of the others.
    options, whole = {"gain": gains if gain_is_known else None}, c.isfinite().all(-1)
    first = lookup(layer, c, keys, codebook, restarts=0, **options)
    retried, restart = [], _attempts._restart
    monkeypatch.setattr(_attempts, "_restart", lambda *a: (retried.append(a), restart(*a)))
    found = lookup(layer, c, keys, codebook, **options)

    was_right, is_right = ((x.indices == truth).all(-1) for x in (first, found))
    chunks_with_hard_bundles = (whole & ~was_right).view(10, 20).any(-1).sum()
    assert len(retried) <= chunks_with_hard_bundles / 2
    assert is_right[was_right].all()
    assert (is_right & ~was_right).sum() >= 5
    assert found.confidence[is_right].min() > 0.99
    assert torch.allclose(found.gain[is_right], gains[is_right], rtol=1e-4, atol=0)
    bundle = layer.bundle(codebook[found.indices], keys)
    best = gains if gain_is_known else (c * bundle).sum(-1) / bundle.square().sum(-1)
    residual = (c - best[:, None] * bundle).norm(dim=-1) / c.norm(dim=-1)
    assert torch.allclose(found.residual, residual, atol=1e-4, equal_nan=True)
    assert (found.indices[~whole] == -1).all()


@pytest.mark.parametrize("family", [vsa.HRRBind, vsa.VTBBind, vsa.OctonionBind])
@pytest.mark.parametrize("side", ["a", "b"])
def test_keys_that_share_a_large_mean(family, side):
    layer, codebook, keys = family(144), torch.randn(256, 144), torch.rand(40, 4, 144)
    truth = torch.randint(256, (40, 4))
    c = layer.bundle(*((codebook[truth], keys) if side == "a" else (keys, codebook[truth])))
    assert wrong(lookup(layer, c, keys, codebook, side=side).indices, truth) < 0.03


def test_numpy_and_pandas_are_accepted():
    layer, codebook, weights = vsa.OctonionBind(32, 128), torch.randn(50, 32), torch.rand(3) + 1
    truth, keys = torch.randint(50, (4, 3)), torch.randn(3, 32)
    c = layer.bundle(codebook[truth], keys, weights)
    given = c.double().numpy()[::-1], pd.DataFrame(keys.numpy(), index=[7, 2, 5])
    options = {"weights": pd.Series(weights.numpy(), index=[7, 2, 5])}
    found = lookup(layer, *given, codebook.numpy(), gain=pd.Series([1.0] * 4), **options)
    assert torch.equal(found.indices, truth.flip(0))
    assert found.residual.max() < 1e-5
    values = vsa.decode.least_squares(layer, *given, **options)
    assert_close(values.float(), codebook[truth].flip(0), atol=1e-3, rtol=0)


def test_an_exact_fit_tells_near_duplicates_apart_with_confidence():
    layer, words = vsa.OctonionBind(128), torch.randn(100, 128)
    codebook = torch.cat([words, words + 0.02 * torch.randn_like(words)])
    truth, c, keys = store(layer, codebook, 10, 8)
    found = lookup(layer, c, keys, codebook)
    assert torch.equal(found.indices, truth)
    assert found.confidence.min() > 0.99


def test_masked_padding_may_hold_nan():
    layer, codebook, keys = vsa.OctonionBind(64), torch.randn(50, 64), torch.randn(3, 64)
    mask, values = torch.tensor([True, True, False]), codebook[[4, 5, 6]]
    keys[2] = values[2] = torch.nan
    c = layer.bundle(values, keys, mask)
    assert_close(c, layer.bundle(values[:2], keys[:2]))
    assert lookup(layer, c, keys, codebook, weights=mask).indices.tolist() == [4, 5, 0]


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize("work", [(0, 0), (0, 2**62), (2**62, 2**62), (2**20, 2**23)])
def test_slots_may_be_updated_in_any_number_of_groups(work, monkeypatch):
    monkeypatch.setattr(_message_passing, "_WORK_FOR_GROUPS", work)
    layer, codebook = vsa.OctonionBind(128), torch.randn(256, 128)
    truth, c, keys = store(layer, codebook, 30, 15)
    found = lookup(layer, 3 * c, keys, codebook)
    assert torch.equal(found.indices, truth)
    assert found.confidence.min() > 0.99


def test_too_many_keys_are_refused_at_once():
    keys = torch.ones(8).expand(100_000, 8)
    with pytest.raises(ValueError, match=r"100,000 keys.*37\.3 GiB.*one key at a time"):
        lookup(vsa.OctonionBind(8), torch.ones(8), keys, torch.eye(8))


@pytest.mark.parametrize("bundles", [1, 50])
def test_a_long_call_shows_its_progress(bundles, monkeypatch, capsys):
    monkeypatch.setattr(_chunked, "_CHUNK_ELEMENTS", 10 * 3 * 128)
    layer, codebook = vsa.OctonionBind(64), torch.randn(50, 64)
    _, c, keys = store(layer, codebook, bundles, 3)
    lookup(layer, c, keys, codebook)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", -1)
    lookup(layer, c, keys, codebook, progress=False)
    assert capsys.readouterr().out == ""
    lookup(layer, c, keys, codebook)
    assert f"Reading bundles {bundles}/{bundles}" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["keys", "codebook"])
def test_an_argument_on_another_device_is_named(name):
    arguments = {"c": torch.ones(8), "keys": torch.ones(2, 8), "codebook": torch.eye(8)}
    with pytest.raises(ValueError, match=f"{name} is on meta and c is on cpu"):
        lookup(vsa.OctonionBind(8), **arguments | {name: arguments[name].to("meta")})
