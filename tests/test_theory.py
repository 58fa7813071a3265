import pytest
import reference
import torch
from reference import BILINEAR, LAYERS
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.theory import cleanup_error, expected_errors, quadratic_errors


@pytest.mark.parametrize("name", BILINEAR)
@pytest.mark.parametrize("pairs", [1, 3])
def test_exact_errors_follow_the_papers_loss(name, pairs):
    layer = LAYERS[name]().double().requires_grad_(False)
    expected = [float(error) for error in reference.losses(*layer.tensors(), pairs)]
    assert expected_errors(layer, pairs) == pytest.approx(expected, abs=1e-10)
    assert torch.stack(quadratic_errors(*layer.tensors(), pairs)).tolist() == pytest.approx(
        expected
    )


@pytest.mark.parametrize("name", LAYERS)
def test_monte_carlo_agrees_within_its_standard_error(name):
    layer = LAYERS[name]()
    measured = vsa.measure_errors(layer, 3, 50_000, torch.Generator().manual_seed(1))
    error_a, error_b = expected_errors(layer, 3)
    assert abs(measured.error_a - error_a) < 4 * measured.standard_error_a < 0.1 * error_a
    assert abs(measured.error_b - error_b) < 4 * measured.standard_error_b < 0.1 * error_b


@pytest.mark.parametrize("name", LAYERS)
def test_noise_adds_what_real_noise_adds(name):
    layer = LAYERS[name]().double().requires_grad_(False)
    exact = expected_errors(layer, 2, noise=0.6)
    measured = vsa.measure_errors(layer, 2, 20_000, torch.Generator().manual_seed(1), noise=0.6)
    assert (measured.error_a, measured.error_b) == pytest.approx(exact, rel=0.04)
    assert min(x / y for x, y in zip(exact, expected_errors(layer, 2), strict=True)) > 1.08
    if layer.bilinear:
        found = quadratic_errors(*layer.tensors(), 2, noise=0.6)
        assert torch.stack(found).tolist() == pytest.approx(exact)


def test_scaling_up_does_not_escape_the_noise():
    P, Q, R = torch.randn(3, 4, 3, 5, dtype=torch.float64) / 4
    found = quadratic_errors(100 * P, Q / 100, R / 100, noise=1)
    assert_close(found, quadratic_errors(P, Q, R, noise=1))


def test_noise_on_the_octonion_counts_as_more_pairs():
    layer = vsa.OctonionBind(96)
    assert expected_errors(layer, 2, noise=1.5) == pytest.approx(expected_errors(layer, 5))
    assert cleanup_error(layer, 2, 5000, noise=1.5) == pytest.approx(
        cleanup_error(layer, 5, 5000), rel=1e-3
    )
    assert vsa.theory.lower_bound(8, 4, 2, noise=1.5) == vsa.theory.lower_bound(8, 4, 5)


def test_the_standard_error_is_the_spread_of_repeats():
    repeats = [vsa.measure_errors(vsa.OctonionBind(8), 4, 500) for _ in range(200)]
    spread = torch.tensor([m.error_a for m in repeats]).std().item()
    assert sum(m.standard_error_a for m in repeats) / 200 == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize(
    ("layer", "pairs", "error"),
    [
        *[(vsa.CayleyDicksonBind(64, block=K), 3, 2 + 2 / K) for K in (1, 2, 4, 8)],
        (vsa.OctonionBind(10_000, scale="mmse"), 1, 1 / 5),
        (vsa.OctonionBind(16, scale="mmse", pairs=3), 3, 9 / 13),
        (vsa.OctonionBind(9, scale="mmse"), 1, 0.251852),
        (vsa.OctonionBind(16, 32, scale="mmse", pairs=3), 3, 9 / 17),
        (vsa.OctonionBind(128, 512), 3, 0.5625),
        (vsa.CayleyDicksonBind(32, block=16), 1, 0.453125),
        (vsa.CayleyDicksonBind(32, block=32), 1, 0.677734),
        (vsa.CayleyDicksonBind(32, block=16, scale="mmse"), 1, 0.31183),
        (vsa.CayleyDicksonBind(32, block=32, scale="mmse"), 1, 0.40396),
        (vsa.HRRBind(10_000), 2, 2.0002),
        (vsa.HRRBind(25), 2, 2.04),
        (vsa.HRRBind(16, 48), 3, 1.07031),
        (vsa.TensorProductBind(16), 3, 0.25),
        (vsa.VTBBind(100), 2, 2.1),
        (vsa.SumBind(16), 4, 6),
    ],
    ids=str,
)
def test_reference_values(layer, pairs, error):
    assert expected_errors(layer, pairs) == pytest.approx((error, error), abs=1e-5)


def test_the_closed_form_for_large_blocks():
    layer = vsa.CayleyDicksonBind(64, block=64)
    assert expected_errors(layer)[0] == pytest.approx(float(quadratic_errors(*layer.tensors())[0]))


@pytest.mark.parametrize("bound_dim", [3, 9])
def test_quadratic_errors_are_differentiable(bound_dim):
    tensors = [torch.randn(3, 3, bound_dim, dtype=torch.float64, requires_grad=True) for _ in "PQR"]
    assert torch.autograd.gradcheck(lambda *t: quadratic_errors(*t, 2), tensors)


def test_chunking_leaves_the_errors_alone(monkeypatch):
    monkeypatch.setattr(vsa.layers._moments, "rows_per_chunk", lambda width: 1)
    for bound_dim in (5, 20):
        tensors = torch.randn(3, 4, 4, bound_dim, dtype=torch.float64)
        assert_close(quadratic_errors(*tensors, 2), reference.losses(*tensors, 2))


@pytest.mark.parametrize("block", [1, 2, 4, 8, 16])
def test_the_hurwitz_equations_hold_up_to_8(block):
    P = vsa.CayleyDicksonBind(block, block=block).double().tensors()[0]
    products = torch.einsum("ijk,lmk->iljm", P, P)
    identity = torch.eye(block, dtype=torch.float64)
    wanted = 2 / block * torch.einsum("il,jm->iljm", identity, identity)
    assert torch.allclose(products + products.transpose(0, 1), wanted) == (block <= 8)


def fixed_point_gap(layer, pairs):
    """The relative residual of the paper's two fixed-point conditions, for P = Q = R."""
    P = layer.tensors(dtype=torch.float64)[0]
    crosstalk = pairs * torch.einsum("ijk,lmk,lmn->ijn", P, P, P)
    swap = torch.einsum("ljk,imk,lmn->ijn", P, P, P)
    side_a = torch.einsum("lmn,imn,ljk->ijk", P, P, P) + crosstalk + swap
    side_b = torch.einsum("ljk,lmk,imn->ijn", P, P, P) + crosstalk + swap
    return float(max((side - P).norm() / P.norm() for side in (side_a, side_b)))


@pytest.mark.parametrize("pairs", [1, 3])
def test_block_bindings_are_fixed_points_and_hrr_is_not(pairs):
    for block in (1, 2, 4, 8):
        layer = vsa.CayleyDicksonBind(16, block=block, scale="mmse", pairs=pairs)
        assert fixed_point_gap(layer, pairs) < 1e-12
        assert fixed_point_gap(reference.disguised(layer), pairs) < 1e-12
    assert fixed_point_gap(vsa.HRRBind(16, scale="mmse", pairs=pairs), pairs) > 0.03


def test_the_lower_bound_is_the_slope_in_pairs():
    layer = vsa.OctonionBind(32, 96)
    slope = expected_errors(layer, 11)[0] - expected_errors(layer, 1)[0]
    assert vsa.theory.lower_bound(32, 96, 10) == pytest.approx(slope)


@pytest.mark.parametrize(
    ("dim", "pairs", "octonion", "hrr"),
    [(96, 3, 0.0749, 0.1670), (96, 5, 0.3016, 0.3930), (384, 20, 0.2641, 0.2911)],
)
def test_dictionary_estimates(dim, pairs, octonion, hrr):
    assert cleanup_error(vsa.OctonionBind(dim), pairs, 5000) == pytest.approx(octonion, abs=1e-4)
    assert cleanup_error(vsa.HRRBind(dim), pairs, 5000) == pytest.approx(hrr, abs=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        *("octonion-mixed", "octonion-extended", "tensor-hrr", "vtb", "outer", "learnable-blocks"),
        *reference.UNEQUAL_LAYERS,
    ],
)
def test_dictionary_estimates_from_tensors_match_the_closed_forms(name):
    layer = LAYERS[name]().double()
    P, Q, R = layer.tensors()
    dense = vsa.QuadraticBind(P, 3 * Q, R)  # The scale cannot matter.
    for noise in (0, 0.5):
        expected = cleanup_error(layer, 2, 50, noise=noise)
        assert cleanup_error(dense, 2, 50, noise=noise) == pytest.approx(expected, rel=1e-8)


def test_tiny_rates_against_a_million_words():
    # For such rare errors the union bound is tight.
    gap = torch.tensor(1 / ((2.5 + 1.25) / 1024) ** 0.5, dtype=torch.float64)
    expected = 10**6 * float(torch.special.log_ndtr(-gap).exp())
    assert cleanup_error(vsa.OctonionBind(1024), 1, 10**6) == pytest.approx(
        expected, rel=0.01, abs=0
    )
