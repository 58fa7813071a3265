import pytest
import reference
import torch
from reference import LAYERS
from torch.testing import assert_close

import torch_vsa as vsa

SQUARE = ["octonion", "octonion-mixed", "complex", "hadamard", "hrr", "hrr-odd", "outer", "vtb"]
SQUARE += ["outer-unequal", "hurwitz-radon"]
EXTENDED = ["octonion-extended", "quaternion"]


@pytest.mark.parametrize("name", SQUARE)
@pytest.mark.parametrize("side", ["a", "b"])
@pytest.mark.parametrize("noise", [0, 0.3])
def test_unbinding_with_the_dual_is_ridge_regression(name, side, noise):
    layer = LAYERS[name]()
    size, key_size = reference.sizes(layer, side)
    c, key = torch.randn(3, layer.bound_dim).double(), torch.randn(3, key_size).double()
    A = reference.measurement_matrix(layer, key[:, None], side)
    gram = A.mT @ A + noise * torch.eye(size).double()
    expected = torch.linalg.solve(gram, A.mT @ c[..., None])[..., 0]
    assert_close(getattr(layer, f"unbind_{side}")(c, layer.dual(key, noise)), expected)
    assert torch.autograd.gradcheck(
        lambda x: layer.dual(x, noise), key.requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("noise", [0, 0.3])
def test_an_extended_dual_averages_the_copies(noise):
    layer, (c, key) = vsa.OctonionBind(16, 32), torch.randn(2, 32).double()
    A = reference.measurement_matrix(layer, key[None, None, :16], "a")[0]
    # Each of the two copies bears half of the ridge.
    ridge = noise / 2 * torch.eye(16).double()
    copies = zip(A.split(16), c.split(16), strict=True)
    expected = sum(torch.linalg.solve(M.T @ M + ridge, M.T @ part) for M, part in copies) / 2
    assert_close(layer.unbind_a(c, layer.dual(key[:16], noise)), expected)


@pytest.mark.parametrize("name", SQUARE + EXTENDED)
def test_odd_keys(name):
    layer = LAYERS[name]()
    key = torch.randn(3, layer.key_dim)
    expected = layer.dual(key)
    for scale in (1e-25, 1e25):
        assert_close(layer.dual(key * scale) * scale, expected, atol=1e-3, rtol=1e-3)
    assert layer.dual(key.bfloat16()).dtype == torch.bfloat16
    assert layer.dual(key[:0]).shape == (0, layer.key_dim)
    key[0], key[1, 0] = 0, torch.nan
    found = layer.dual(key)
    assert not found[0].any()
    assert found[1].isnan().any()
    assert_close(found[2], expected[2])


def test_an_hrr_key_without_a_mean_loses_only_the_mean():
    layer, (a, key) = vsa.HRRBind(500), torch.randn(2, 50, 500)
    key = torch.nn.functional.layer_norm(key, (500,))
    found = layer.unbind_a(layer(a, key), layer.dual(key))
    assert_close(found, a - a.mean(-1, keepdim=True), atol=2e-3, rtol=0)


def test_the_octonion_amplifies_noise_by_four_thirds():
    layer, (noise, key) = vsa.OctonionBind(512), torch.randn(2, 1000, 512)
    assert layer.unbind_a(noise, layer.dual(key)).var() == pytest.approx(4 / 3, rel=0.02)


@pytest.mark.parametrize("name", sorted(LAYERS.keys() - {*SQUARE, *EXTENDED, "hrr-one"}))
def test_other_layers_name_least_squares(name):
    layer = LAYERS[name]()
    with pytest.raises(NotImplementedError, match="least_squares"):
        layer.dual(torch.ones(layer.dim))


@pytest.mark.parametrize("name", ["octonion", "octonion-mixed", "complex", "hrr", "hrr-odd"])
def test_powers_add_their_angles(name):
    layer = LAYERS[name]()
    powers = layer._powers(torch.randn(layer.dim))
    x, y = torch.randn(2, 3, powers.count)
    assert_close(layer(powers.key(x), powers.key(y)), powers.key(x + y))
    assert_close(layer.unitary(powers.key(x)), powers.key(x))
    assert_close(powers.phasors(powers.key(x)), (x.cos(), x.sin()))
