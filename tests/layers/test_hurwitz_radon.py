import pytest
import reference
import torch
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.theory import expected_errors

each_block = pytest.mark.parametrize(("block", "rho"), [(16, 9), (32, 10), (64, 12), (128, 16)])


@each_block
def test_the_matrices_solve_the_equations_exactly(block, rho, kernel):
    scaled = vsa.HurwitzRadonBind(block, block=block).double().tensors()[0] * rho**0.5
    A = scaled.round().long().permute(1, 2, 0)
    assert_close(scaled, scaled.round(), rtol=0, atol=1e-15)
    assert A.shape == (rho, block, block)
    assert all((A.abs().sum(axis) == 1).all() for axis in (1, 2))  # Signed permutations.
    products = A[:, None].mT @ A
    expected = 2 * torch.eye(rho).long()[..., None, None] * torch.eye(block).long()
    assert torch.equal(products + products.transpose(0, 1), expected)


@each_block
def test_each_block_follows_the_definition(block, rho, kernel):
    layer = vsa.HurwitzRadonBind(3 * block, block=block)
    A = torch.from_numpy(reference.hurwitz_radon_matrices(block)).double()
    a, c = torch.randn(2, 4, 3, block, dtype=torch.float64)
    b = torch.randn(4, 3, rho, dtype=torch.float64)
    for method, x, y, equation, scale in [
        (layer.bind, a, b, "jki,ngi,ngj->ngk", rho**-0.5),
        (layer.unbind_a, c, b, "jki,ngk,ngj->ngi", rho**-0.5),
        (layer.unbind_b, c, a, "jki,ngk,ngi->ngj", rho**0.5 / block),
    ]:
        expected = scale * torch.einsum(equation, A, x, y).flatten(1)
        assert_close(method(x.flatten(1), y.flatten(1)), expected)


@each_block
@pytest.mark.parametrize("pairs", [1, 4])
def test_the_errors(block, rho, pairs):
    errors = pairs - 1 + 2 / rho, ((pairs - 1) * rho + 2) / block
    layer = vsa.HurwitzRadonBind(block, block=block)
    assert expected_errors(layer, pairs) == pytest.approx(errors)
    assert expected_errors(vsa.QuadraticBind(*layer.tensors()), pairs) == pytest.approx(errors)
    shrunk = vsa.HurwitzRadonBind(block, block=block, scale="mmse", pairs=pairs)
    assert expected_errors(shrunk, pairs) == pytest.approx([e / (1 + e) for e in errors])


@pytest.mark.parametrize("block", [16, 128])
def test_the_smallest_and_largest_blocks_keep_the_contract(block):
    vsa.testing.check_binding(vsa.HurwitzRadonBind(block, block=block), skip="tracing")


def test_the_analysis_finds_the_blocks_in_any_basis():
    structure = vsa.analysis.block_structure(reference.disguised(vsa.HurwitzRadonBind(64)))
    assert (structure.sizes, structure.bound_sizes) == ([10, 10], [32, 32])
    assert max(structure.hurwitz) < 1e-6
