import pytest
import reference
import torch
from reference import BILINEAR, LAYERS, sizes
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.decode import least_squares
from torch_vsa.layers import _measurement

each_layer = pytest.mark.parametrize("name", BILINEAR)
each_side = pytest.mark.parametrize("side", ["a", "b"])


def by_pseudo_inverse(layer, c, keys, noise, side):
    A = reference.measurement_matrix(layer, keys, side)
    inverse = torch.linalg.pinv(A, rtol=1e-10)
    if noise:
        inverse = torch.linalg.solve(A.mT @ A + noise * torch.eye(A.shape[-1], dtype=A.dtype), A.mT)
    return (inverse @ c.unsqueeze(-1)).squeeze(-1).unflatten(-1, (keys.shape[-2], -1))


@each_layer
@each_side
@pytest.mark.parametrize("noise", [0, 0.3])
def test_values_and_gradients_match_the_pseudo_inverse(name, side, noise):
    layer = LAYERS[name]().double().requires_grad_(False)
    for pairs in (1, 2, 5):
        c = torch.randn(2, 1, layer.bound_dim, dtype=torch.float64, requires_grad=True)
        keys = torch.randn(3, pairs, sizes(layer, side)[1], dtype=torch.float64, requires_grad=True)
        found = least_squares(layer, c, keys, noise=noise, side=side)
        expected = by_pseudo_inverse(layer, c, keys, noise, side)
        grad = torch.randn_like(found)
        results = [[x, *torch.autograd.grad(x, (c, keys), grad)] for x in (found, expected)]
        for ours, theirs in zip(*results, strict=True):
            assert (ours - theirs).norm() <= 1e-4 * theirs.norm()


@each_layer
@each_side
def test_zero_and_repeated_keys(name, side):
    layer = LAYERS[name]().requires_grad_(False)
    keys = torch.randn(4, 2, sizes(layer, side)[1])
    keys[0], keys[1, 0], keys[2, 0], keys[3, :, :8] = 0, 0, keys[2, 1], 0
    c = torch.randn(4, layer.bound_dim, requires_grad=True)
    found = least_squares(layer, c, keys.requires_grad_(), side=side)
    expected = by_pseudo_inverse(layer.double(), c.double(), keys, 0, side).float()
    assert (found - expected).norm() <= 2e-3 * expected.norm()
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(found.sum(), (c, keys)))


@each_layer
def test_odd_inputs(name):
    layer = LAYERS[name]()
    c, keys = torch.randn(3, layer.bound_dim), torch.randn(3, 2, layer.key_dim)
    expected = least_squares(layer, c, keys).detach()
    assert least_squares(layer, c[:0], keys[:0]).shape == (0, 2, layer.dim)
    assert least_squares(layer, c, keys[:, :0]).shape == (3, 0, layer.dim)
    with torch.inference_mode():
        assert_close(least_squares(layer, c[0], keys[0]), expected[0], atol=1e-3, rtol=1e-3)
    c[1, 0] = keys[2, 0, 0] = torch.nan
    found = least_squares(layer, c, keys)
    assert_close(found[0], expected[0])
    assert found[1].isnan().any()


@pytest.mark.parametrize(
    ("layer", "pairs"),
    [
        (vsa.OctonionBind(128), 1),
        (vsa.OctonionBind(128), 2),
        (vsa.OctonionBind(128, 512), 3),
        (vsa.OctonionBind(128, 512), 4),
        (vsa.HRRBind(128), 4),
        (vsa.VTBBind(100), 2),
    ],
    ids=str,
)
def test_it_reaches_the_limit_for_gaussian_values(layer, pairs):
    a, b = torch.randn(2, 200, pairs, layer.dim)
    error = (least_squares(layer, layer.bundle(a, b), b) - a).square().mean()
    limit = max(0, 1 - layer.bound_dim / (pairs * layer.dim))
    assert error == pytest.approx(limit, rel=0.02, abs=1e-8)


@pytest.mark.parametrize("iterative", [False, True])
def test_gradients_reach_a_learned_tensor(iterative, monkeypatch):
    if iterative:
        monkeypatch.setattr(_measurement, "_MAX_MATRIX_ELEMENTS", 0)
    layer = LAYERS["learnable"]().double()
    c, keys = torch.randn(20, dtype=torch.float64), torch.randn(2, 6, dtype=torch.float64)
    matrix = torch.einsum("ijk,pj->kpi", layer.P, keys).flatten(1)
    results = least_squares(layer, c, keys), torch.linalg.pinv(matrix) @ c
    assert_close(*(torch.autograd.grad(x.square().sum(), layer.P)[0] for x in results))


def test_large_batches_go_in_chunks(monkeypatch):
    layer, c, keys = vsa.OctonionBind(16, 32), torch.randn(3, 1, 32), torch.randn(4, 2, 16)
    whole = least_squares(layer, c, keys)
    monkeypatch.setattr(_measurement, "_MAX_MATRIX_ELEMENTS", 3000)
    assert_close(least_squares(layer, c, keys), whole)


def test_second_derivatives_are_right_or_refused():
    layer = vsa.HRRBind(4, 8)
    c, keys = (torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in (8, (3, 4)))
    assert torch.autograd.gradgradcheck(lambda *x: least_squares(layer, *x), (c, keys))
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(least_squares(layer, c, keys, side="b").sum(), keys, create_graph=True)


@each_layer
@each_side
def test_weights_and_masked_padding(name, side):
    layer = LAYERS[name]().double().requires_grad_(False)
    c, keys = (
        torch.randn(2, layer.bound_dim).double(),
        torch.randn(3, sizes(layer, side)[1]).double(),
    )
    for weights in (torch.tensor([[2, 0, -0.5], [1, 0, 0]]), torch.tensor([True, False, True])):
        expected = by_pseudo_inverse(layer, c, keys * weights[..., None], 0, side)
        padded = keys.index_fill(0, torch.tensor(1), torch.nan).requires_grad_()
        found = least_squares(layer, c, padded, weights=weights, side=side)
        assert (found - expected).norm() <= 1e-4 * expected.norm()
        assert not found[:, 1].any()
        assert torch.autograd.grad(found.sum(), padded)[0].isfinite().all()
