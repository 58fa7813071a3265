"""`lookup` on distorted bundles, correlated keys, and keys that the bundle does not hold."""

from dataclasses import replace

import pytest
import reference
import torch
from test_lookup import store, wrong
from torch.nn import functional as F
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.decode import lookup

DISTORTIONS = {
    "normalised": lambda c: F.normalize(c, dim=-1),
    "mean": lambda c: c / 10,
    "layer norm": lambda c: F.layer_norm(c, c.shape[-1:]),
    "sign": torch.sign,
    "tanh": torch.tanh,
    "relu": torch.relu,
    "dropout": F.dropout,
    "three levels": lambda c: (c / c.std()).round().clamp(-1, 1),
    "strong noise": lambda c: c + 2 * c.std() * torch.randn_like(c),
    "offset": lambda c: c + c.std(),
}

FAMILIES = {
    "octonion": lambda: vsa.OctonionBind(256),
    "extended": lambda: vsa.QuaternionBind(64, 256),
    "hadamard": lambda: vsa.HadamardBind(256),
    "sedenion": lambda: vsa.CayleyDicksonBind(256, block=16),
    "hrr": lambda: vsa.HRRBind(256),
    "vtb": lambda: vsa.VTBBind(256),
    "tensor product": lambda: vsa.TensorProductBind(16),
    "learnable": lambda: vsa.LearnableQuadraticBind.from_binding(vsa.OctonionBind(256), block=8),
    "a user's": lambda: reference.Shifted(128),
}


def assert_calibrated(found, truth):
    sure = found.confidence > 0.99
    assert (found.indices != truth)[sure].sum() <= 0.03 * sure.sum() + 1


def sinusoids(positions, dim):
    angles = torch.arange(positions)[:, None] * 10_000 ** (-torch.arange(0, dim, 2) / dim)
    return torch.stack([angles.sin(), angles.cos()], -1).flatten(1)


@pytest.fixture
def layer():
    return vsa.OctonionBind(512)


@pytest.fixture
def codebook():
    return torch.randn(1000, 512)


@pytest.mark.parametrize("pairs", [10, 24])
@pytest.mark.parametrize("name", list(DISTORTIONS)[:4])
def test_the_scale_of_c_does_not_matter(name, pairs, layer, codebook):
    truth, c, keys = store(layer, codebook, 25, pairs)
    found = lookup(layer, DISTORTIONS[name](c), keys, codebook)
    assert wrong(found.indices, truth) <= (0.02 if (name, pairs) == ("sign", 24) else 0.005)
    assert_calibrated(found, truth)


def test_the_gain_is_found_for_each_bundle_or_taken_as_given(layer, codebook):
    truth, c, keys = store(layer, codebook, 5, 10)
    gains = torch.tensor([1e-12, 0.3, 1, 1.05, 1e12])
    for given in (None, gains):
        found = lookup(layer, c * gains[:, None], keys, codebook, gain=given)
        assert torch.equal(found.indices, truth)
        assert_close(found.gain, gains, atol=0, rtol=1e-4)
        assert found.residual.max() < 1e-5
    assert lookup(layer, 2 * c, keys, codebook, gain=1).residual.min() > 0.3
    with pytest.raises(ValueError, match="gain"):
        lookup(layer, c, keys, codebook, gain=-1)


@pytest.mark.parametrize("side", ["a", "b"])
@pytest.mark.parametrize("family", FAMILIES)
def test_it_is_never_worse_than_one_at_a_time(family, side):
    layer = FAMILIES[family]().requires_grad_(False)
    codebook, bundles = torch.randn(100, layer.dim), 8
    truth, c, keys = store(layer, codebook, bundles, 6, side=side)
    c = torch.stack([distort(c) for distort in DISTORTIONS.values()])
    found = lookup(layer, c, keys, codebook, side=side)
    each = c.unsqueeze(-2)
    estimates = layer.unbind_a(each, keys) if side == "a" else layer.unbind_b(each, keys)
    rivals = [vsa.Cleanup(codebook, metric=metric)(estimates) for metric in ("dot", "cosine")]
    for n, name in enumerate(DISTORTIONS):
        best = min(wrong(rival[n], truth) for rival in rivals)
        slack = 2 * ((best + 0.01) / truth.numel()) ** 0.5
        assert wrong(found.indices[n], truth) <= best + slack, name
    assert_calibrated(found, truth)


@pytest.mark.parametrize(("axes", "decades"), [([2], 2), ([2], 4), ([0, 1, 2], 2)])
def test_confidence_holds_for_ill_conditioned_dense_layers(axes, decades):
    P = torch.randn(32, 32, 32)
    mixing = torch.logspace(0, -decades, 32)[:, None] * torch.linalg.qr(torch.randn(32, 32)).Q
    for axis in axes:
        P = (P.movedim(axis, -1) @ mixing).movedim(-1, axis)
    layer, codebook = vsa.QuadraticBind(P / P.std() / 32), torch.randn(64, 32)
    truth, c, keys = store(layer, codebook, 60, 2)
    assert lookup(layer, c, keys, codebook).confidence.mean() > 0.95
    c = torch.stack([distort(c) for distort in DISTORTIONS.values()])
    found = lookup(layer, c, keys, codebook)
    for indices, confidence in zip(found.indices, found.confidence, strict=True):
        assert_calibrated(replace(found, indices=indices, confidence=confidence), truth)
    assert (found.confidence[list(DISTORTIONS).index("layer norm")] > 0.99).float().mean() > 0.2


@pytest.mark.parametrize("draw", [torch.rand, lambda *shape: torch.randn(shape).abs()])
@pytest.mark.parametrize(
    ("family", "pairs", "most"),
    [
        (vsa.OctonionBind, 2, 0),
        (vsa.OctonionBind, 8, 0.85),
        (vsa.HadamardBind, 3, 0.2),
        (vsa.HRRBind, 3, 0.02),
        (vsa.VTBBind, 1, 0),
    ],
)
def test_positive_keys_and_words_under_layer_norm(family, pairs, most, draw):
    layer, codebook, keys = family(144), draw(100, 144), draw(30, pairs, 144)
    truth = torch.randint(100, (30, pairs))
    found = lookup(layer, F.layer_norm(layer.bundle(codebook[truth], keys), (144,)), keys, codebook)
    assert wrong(found.indices, truth) <= most
    assert_calibrated(found, truth)
    if pairs == 2:
        assert found.confidence.mean() > 0.9


def test_a_bundle_that_holds_more_than_was_asked_for(layer, codebook):
    truth, c, keys = store(layer, codebook, 20, 20)
    for scale in (1, 0.5, 0.01):
        found = lookup(layer, scale * c, keys[:, :5], codebook)
        assert wrong(found.indices, truth[:, :5]) <= 0.1
        assert found.gain.median() == pytest.approx(scale, rel=0.15)
        assert_calibrated(found, truth[:, :5])


@pytest.mark.parametrize("absent", [False, True])
def test_keys_that_the_bundle_does_not_hold(absent, layer, codebook):
    truth, c, keys = store(layer, codebook, 40, 10)
    keys = torch.cat([keys, torch.randn(40, 5, 512)], 1)
    found = lookup(layer, c, keys, codebook, absent=absent)
    assert torch.equal(found.indices[:, :10], truth)
    assert found.confidence[:, :10].min() > 0.99
    if absent:
        assert (found.indices[:, 10:] == -1).all()
        assert found.residual.max() < 1e-5
    else:
        assert found.confidence[:, 10:].max() < 0.5


@pytest.mark.parametrize("share", [0.05, 0.5, 1])
def test_empty_slots_under_an_unknown_gain(share, layer, codebook):
    filled = torch.rand(40, 24) < share
    filled[:, 0] = True
    truth, c, keys = store(layer, codebook, 40, 24, filled)
    found = lookup(layer, F.normalize(c, dim=-1), keys, codebook, absent=True)
    assert torch.equal(found.indices, torch.where(filled, truth, -1))
    assert found.confidence.min() > 0.99


@pytest.mark.parametrize("absent", [False, True])
def test_noise_alone_gives_no_confident_word(absent, layer, codebook):
    found = lookup(layer, torch.randn(40, 512), torch.randn(10, 512), codebook, absent=absent)
    assert ((found.confidence > 0.99) & (found.indices >= 0)).sum() <= 1
    assert found.residual.min() > 0.8


def test_a_pair_of_weight_zero_is_absent_only_on_request(layer, codebook):
    weights = torch.tensor([1, 0, 1])
    _, c, keys = store(layer, codebook, 1, 3, weights)
    for absent, index in ((False, 0), (True, -1)):
        found = lookup(layer, c, keys, codebook, weights=weights, absent=absent)
        assert found.indices[0, 1] == index


@pytest.mark.parametrize("absent", [False, True])
def test_words_under_equal_keys_could_be_swapped(absent, layer, codebook):
    truth, keys = torch.randperm(1000)[:200].view(20, 10), torch.randn(20, 10, 512)
    keys[:, 1] = keys[:, 0]
    found = lookup(layer, layer.bundle(codebook[truth], keys), keys, codebook, absent=absent)
    assert torch.equal(found.indices[:, 2:], truth[:, 2:])
    assert found.confidence[:, :2].max() < 0.6
    assert found.confidence[:, 2:].mean() > 0.95


@pytest.mark.parametrize("absent", [False, True])
@pytest.mark.parametrize(("pairs", "most"), [(10, 0), (24, 0.03), (40, 0.6)])
def test_sinusoidal_position_keys(pairs, most, absent, layer, codebook):
    truth, keys = torch.randint(1000, (10 if pairs < 40 else 3, pairs)), sinusoids(pairs, 512)
    found = lookup(layer, layer.bundle(codebook[truth], keys), keys, codebook, absent=absent)
    assert wrong(found.indices, truth) <= most
    assert_calibrated(found, truth)


def test_one_very_long_row_does_not_spoil_the_others(layer, codebook):
    codebook[0] *= 1e6
    truth, keys = torch.randint(1, 1000, (20, 10)), torch.randn(20, 10, 512)
    truth[0, 0] = 0
    found = lookup(layer, layer.bundle(codebook[truth], keys), keys, codebook)
    assert torch.equal(found.indices[1:], truth[1:])
    assert found.indices[0, 0] == 0
    assert_calibrated(found, truth)


def test_a_padding_row_of_zeros_is_a_word(layer, codebook):
    codebook[3], keys, truth = 0, torch.randn(4, 512), torch.tensor([7, 9, 3, 3])
    c = layer.bundle(codebook[truth], keys)
    assert torch.equal(lookup(layer, c, keys, codebook).indices, truth)
    assert lookup(layer, c, keys, codebook, absent=True).indices.tolist() == [7, 9, -1, -1]


def test_rows_that_are_multiples_of_each_other_are_read_at_gain_one(layer, codebook):
    codebook = torch.cat([codebook[:50], 2 * codebook[:50]])
    truth, keys = torch.randint(50, (10, 3)), torch.randn(3, 512)
    for rows in (truth, truth + 50):
        found = lookup(layer, layer.bundle(codebook[rows], keys), keys, codebook)
        assert torch.equal(found.indices, rows)


def test_default_device_and_autocast_change_nothing(layer, codebook):
    truth, c, keys = store(layer, codebook, 4, 60)
    plain = lookup(layer, c.sign(), keys, codebook, iterations=5)
    with torch.device("meta"), torch.autocast("cpu", torch.bfloat16):
        found = lookup(layer, c.sign(), keys, codebook, iterations=5)
    # Under a default device the portable kernel replaces the C one, and it rounds differently.
    assert_close(vars(found), vars(plain), atol=1e-3, rtol=0)
    assert_calibrated(found, truth)
