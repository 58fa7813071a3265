import pytest
import reference
import torch
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.analysis import block_structure
from torch_vsa.solver import fixed_point

each_method = pytest.mark.parametrize("method", ["fast", "exact", "joint"])


@each_method
@pytest.mark.parametrize(
    ("dim", "bound_dim", "pairs", "error"),
    [
        (1, 1, 1, 2 / 3),
        (7, 7, 1, 0.3028),
        (12, 12, 1, 0.2362),
        (15, 15, 1, 0.2308),
        (16, 16, 1, 1 / 5),
        (16, 16, 3, 9 / 13),
        (8, 4, 1, 0.6),
        (4, 16, 1, 1 / 3),
        (4, 20, 2, 3 / 7),
    ],
)
def test_it_converges_to_the_known_errors(method, dim, bound_dim, pairs, error):
    solution = fixed_point(dim, bound_dim, pairs=pairs, method=method)
    assert solution.converged
    assert solution.layer.bound_dim == bound_dim
    assert solution.errors[-1].tolist() == pytest.approx([error, error], abs=1e-4)
    actual = reference.losses(*solution.layer.double().tensors(), pairs)
    assert_close(solution.errors[-1], torch.stack(actual), rtol=0, atol=1e-12)


@each_method
@pytest.mark.parametrize(
    ("dim", "bound_dim", "worst"), [(5, 5, 0.4), (9, 9, 0.27), (10, 10, 0.28), (3, 9, 0.401)]
)
def test_long_runs_survive_drift_and_singular_gamma(method, dim, bound_dim, worst):
    errors = fixed_point(dim, bound_dim, method=method, iterations=250, tolerance=0).errors
    assert errors.shape == (250, 2)
    assert errors[-100:].max() < worst
    assert_close(errors[-100:], errors[-1].expand(100, 2), atol=1e-4, rtol=0)


@pytest.mark.parametrize("bound_dim", [3, 9])
def test_one_exact_iteration_is_algorithm_1(bound_dim):
    def best(given):
        """Minimises the paper's loss, which is quadratic, by one Newton step from zero."""

        def loss(flat):
            return reference.loss(flat.view_as(given), given, 2)

        zero = torch.zeros_like(given).flatten()
        hessian, gradient = torch.func.hessian(loss)(zero), torch.func.grad(loss)(zero)
        return -torch.linalg.solve(hessian, gradient).view_as(given)

    start = vsa.RandomQuadraticBind(4, bound_dim).double()
    Q = best(start.P)
    R = best(best(Q).transpose(0, 1)).transpose(0, 1)
    P = best(R.transpose(0, 1)).transpose(0, 1)
    solution = fixed_point(
        4, pairs=2, method="exact", init=start, iterations=1, dtype=torch.float64
    )
    assert not solution.converged
    assert_close(solution.errors[0], torch.stack(reference.losses(P, Q, R, 2)), rtol=0, atol=1e-8)


def test_joint_never_rises_and_ends_lower_at_nine():
    joint, exact = (
        fixed_point(9, method=m, dtype=torch.float64).errors for m in ("joint", "exact")
    )
    assert joint.sum(1).diff().max() < 1e-12
    assert joint[-1].sum() < exact[-1].sum() - 0.005


@each_method
def test_any_layer_can_be_the_start(method):
    errors = fixed_point(8, method=method, init=vsa.QuaternionBind(8)).errors
    assert errors[-1].tolist() == pytest.approx([1 / 3, 1 / 3], abs=1e-5)
    half = vsa.OctonionBind(8).tensors()[0] * (torch.arange(8) < 4)  # A singular Gram matrix.
    assert fixed_point(8, method=method, init=vsa.QuadraticBind(half)).errors[-1].max() < 0.601


def test_callback_progress_and_seed(capsys):
    seen = []
    first, second = (
        fixed_point(8, iterations=5, generator=torch.Generator().manual_seed(3), **options)
        for options in ({"callback": seen.append, "progress": True}, {})
    )
    assert torch.equal(first.layer.P, second.layer.P)
    assert [len(step.errors) for step in seen] == [1, 2, 3, 4, 5]
    for step in seen:
        assert vsa.theory.expected_errors(step.layer) == pytest.approx(
            step.errors[-1].tolist(), abs=1e-5
        )
    assert "5/5" in capsys.readouterr().out


def test_blocks_of_the_solvers_output():
    solution = fixed_point(24)
    structure = block_structure(solution.layer)
    assert structure.sizes == structure.bound_sizes == [8, 8, 8]
    outside = 1 - torch.block_diag(*[torch.ones(8, 8)] * 3)
    assert (structure.P * outside).square().sum() / structure.P.square().sum() < 1e-4
    assert structure.off_block < 1e-4
    assert_close(structure.P, structure.Q, atol=1e-3, rtol=0)
    assert_close(structure.P[0], structure.P[0].diag().diag(), atol=1e-3, rtol=0)
    assert float(reference.loss(structure.P, structure.Q, 1)) == pytest.approx(
        float(solution.errors[-1, 0]), abs=1e-8
    )


@pytest.mark.parametrize(
    ("layer", "sizes", "bound_sizes"),
    [
        (vsa.QuaternionBind(16), [4] * 4, [4] * 4),
        (vsa.OctonionBind(15, scale="mmse"), [8, 4, 2, 1], [8, 4, 2, 1]),
        (vsa.OctonionBind(16, 32), [8, 8], [16, 16]),
        (vsa.HRRBind(6), [2, 2, 1, 1], [2, 2, 1, 1]),
    ],
    ids=str,
)
@pytest.mark.parametrize("noise", [0, 0.08])
def test_disguised_blocks_are_found(layer, sizes, bound_sizes, noise):
    P = reference.disguised(layer).P
    structure = block_structure(vsa.QuadraticBind(P + noise * P.std() * torch.randn_like(P)))
    assert (structure.sizes, structure.bound_sizes) == (sizes, bound_sizes)
    assert structure.off_block < 1e-12 + noise**2


@pytest.mark.parametrize("dim", [4, 8, 16, 32])
def test_random_tensors_have_no_blocks(dim):
    for layer in (vsa.RandomQuadraticBind(dim), vsa.QuadraticBind(*torch.randn(3, dim, dim, dim))):
        assert block_structure(layer).sizes == [dim]


@each_method
@pytest.mark.parametrize(
    ("sizes", "options", "errors"),
    [
        ((8, 4, 8), {}, (1 / 3, 1 / 5)),
        ((3, 8, 8), {"pairs": 2}, (5 / 13, 5 / 8)),
        ((8, 8, 8), {"noise": 1}, (5 / 9, 5 / 9)),
        ((4, 2, 10), {"noise": 1}, (7 / 12, 7 / 17)),
    ],
)
def test_other_keys_and_noise(method, sizes, options, errors):
    dim, key_dim, bound_dim = sizes
    seen = []
    solution = fixed_point(
        dim, bound_dim, key_dim=key_dim, method=method, callback=seen.append, **options
    )
    assert solution.layer.P.shape == sizes
    assert solution.errors[-1].tolist() == pytest.approx(errors, abs=2e-4)
    assert_close(seen[-1].errors, solution.errors, atol=1e-5, rtol=0)


@each_method
@pytest.mark.parametrize("side", ["a", "b"])
def test_one_side_gains_what_the_other_loses(method, side):
    both, one = (fixed_point(8, 4, sides=sides, method=method) for sides in ("both", side))
    own = "ab".index(side)
    assert one.converged
    assert one.errors[-1, own] <= both.errors[-1, own] + 1e-4
    assert one.errors[-1, 1 - own] < 1


def test_the_joint_method_ends_where_the_sum_of_unequal_sides_is_flat():
    solution = fixed_point(6, 5, key_dim=3, method="joint", noise=0.2, tolerance=1e-9)
    tensors = [x.double().requires_grad_() for x in solution.layer.tensors()]
    slopes = torch.autograd.grad(sum(vsa.theory.quadratic_errors(*tensors, noise=0.2)), tensors)
    assert (
        max(float(x.norm() * y.norm().detach()) for x, y in zip(slopes, tensors, strict=True))
        < 1e-3
    )
    assert fixed_point(6, init=solution.layer, iterations=1).layer.key_dim == 3
