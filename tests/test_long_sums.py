"""Added one at a time in float32, 300,000 alike terms come out 0.1% off or more."""

import pytest
import torch
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.kernels import _compiled

TERMS, DIM = 300_000, 4
ZEROS = torch.zeros(TERMS, dtype=torch.long)
ROW = torch.tensor([[0.99, 0.77, 1.1, 0.3]])
LAYERS = {
    "quaternion": lambda: vsa.QuaternionBind(DIM),
    "extended": lambda: vsa.ComplexBind(DIM, 2 * DIM),
    "hrr": lambda: vsa.HRRBind(DIM),
    "vtb": lambda: vsa.VTBBind(DIM),
    "outer": lambda: vsa.TensorProductBind(DIM),
    "sum": lambda: vsa.SumBind(DIM),
    "learnable": lambda: vsa.LearnableQuadraticBind(DIM, block=2),
}


def assert_sum_of(found, term, terms=TERMS):
    assert found.dtype == torch.float32
    assert_close(found / terms, term, rtol=0, atol=2e-4 * term.abs().max().item())


@pytest.mark.parametrize("name", LAYERS)
def test_bundles(name, kernel):
    layer, rows = LAYERS[name](), ROW.repeat(2, TERMS, 1)
    one, is_even = layer(ROW, ROW).expand(2, -1), torch.arange(TERMS) % 2 == 0
    assert_sum_of(layer.bundle(rows, ROW), one)
    assert_sum_of(layer.bundle(rows, rows, is_even), one, TERMS // 2)


@pytest.mark.parametrize("variant", _compiled.available()[1:])
@pytest.mark.parametrize("terms", [4095, 4096, 4097, 8192, 8193])
def test_the_kernel_loses_no_term_between_its_runs(variant, terms):
    _compiled.select(variant)
    layer, (a, b) = vsa.HadamardBind(9), torch.randint(1, 9, (2, 2, terms, 9)).float()
    assert torch.equal(layer.bundle(a, b), (a * b).sum(-2))
    edges = torch.stack([torch.arange(terms), ZEROS[:terms]])
    for kinds in edges:
        found = layer.aggregate(a, b, edges, kinds, size=1)
        assert torch.equal(found, (a * b[:, kinds]).sum(-2, keepdim=True))


def test_the_gradient_of_a_shared_key(kernel):
    layer, key = vsa.QuaternionBind(DIM), ROW.clone().requires_grad_()
    slopes = [torch.autograd.grad(layer(x, key).sum(), key)[0] for x in (ROW.repeat(TERMS, 1), ROW)]
    assert_sum_of(*slopes)


@pytest.mark.parametrize("name", ["quaternion", "hrr", "sum", "learnable"])
@pytest.mark.parametrize("types", [1, TERMS])
def test_a_hub_and_its_gradients(name, types):
    layer, kinds = LAYERS[name](), torch.arange(TERMS) % types
    a, b = ROW.clone().requires_grad_(), ROW.clone().requires_grad_()
    found = layer.aggregate(a, b.expand(types, -1), ZEROS.expand(2, -1), kinds)
    assert_sum_of(found, one := layer(a, b))
    for slopes in zip(*(torch.autograd.grad(x, (a, b), ROW) for x in (found, one)), strict=True):
        assert_sum_of(*slopes)


def test_centroids():
    model = vsa.Centroids(DIM, 2)
    model.add(ROW.expand(TERMS, -1), 0)
    assert_close(model.means[:1], ROW)
    exact = vsa.Centroids(DIM, 2, dtype=torch.float64)
    exact.load_state_dict(model.state_dict())
    for each in (model, exact):
        each.add(-ROW, 1)
        assert each.refine(ROW.roll(1).expand(TERMS, -1), 1) == TERMS
    assert_close(model.means, exact.means.float())


def test_fingerprints():
    fingerprint, none = vsa.encode.Fingerprint(vsa.QuaternionBind(DIM), 1), ZEROS[:0].expand(2, -1)
    assert_sum_of(fingerprint(ROW.expand(TERMS, -1), none, ZEROS)[0], fingerprint(ROW, none))
    loops = ZEROS.expand(2, -1)
    assert_sum_of(fingerprint(ROW, loops), fingerprint(ROW.double(), loops).float(), 1)


def test_pooling():
    pool = vsa.CompactBilinear(DIM, DIM, 16)
    assert_sum_of(pool.pool(ROW.expand(TERMS, -1), ROW), pool(ROW[0], ROW[0]))
