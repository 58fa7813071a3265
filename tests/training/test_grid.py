"""The loss on a grid of values and keys, against formulas and against real bundles."""

import pytest
import torch
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.training._datasets._pairs import PairSource, VectorDataset, round_trip
from torch_vsa.training._grid import _Gram, gaussian_frames, grid_errors
from torch_vsa.training._seeding import seeded_generator

LAYOUTS = [{"bound_dim": 7}, {"tied": True}, {"bound_dim": 10, "block": 3}]
UNEQUAL = [{"bound_dim": 4, "key_dim": 3}, {"bound_dim": 5, "key_dim": 10, "block": 2}]


def layer_of(layout):
    layer = vsa.LearnableQuadraticBind(5, **layout)
    for parameter in layer.parameters():
        parameter.detach().mul_(0.7).add_(0.05 * torch.randn_like(parameter))
    return layer


def skewed_rows(size=5):
    """Positive, correlated and with long tails."""
    rows = torch.randn(300, size).abs() ** 1.5 @ torch.rand(size, size) / 2
    return VectorDataset(rows, rows, scale=1, variance=float(rows.var(0).mean()), checksum=0)


def assert_same_mean(samples, others):
    """Within four standard errors, which must themselves be small."""
    spread = sum(each.var(0) / len(each) for each in (samples, others)).sqrt()
    assert (spread < 0.015 * others.mean(0)).all()
    assert ((samples.mean(0) - others.mean(0)).abs() < 4 * spread).all()


def estimates(layer, source, pairs, size, count, **options):
    generator = seeded_generator(1)
    return torch.stack(
        [grid_errors(layer, source, pairs, size, generator, **options) for _ in range(count)]
    )


@torch.no_grad()
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("pairs", "size"), [(1, 40), (6, 12)])
def test_on_gaussian_pairs_it_estimates_the_exact_errors(layout, pairs, size):
    layer = layer_of(layout)
    exact = torch.tensor([vsa.theory.expected_errors(layer, pairs)] * 2)
    assert_same_mean(estimates(layer, PairSource(), pairs, size, 600), exact)


@torch.no_grad()
@pytest.mark.parametrize(
    ("layout", "own_keys"), list(zip(LAYOUTS, [True, False, True], strict=True))
)
def test_on_rows_it_estimates_the_errors_of_real_bundles(layout, own_keys):
    layer, source = layer_of(layout), PairSource(skewed_rows(), skewed_rows() if own_keys else None)
    real = []
    for batch in range(40):
        a, b = source.draw((2000, 4, 5), seeded_generator(batch))
        real.append(source.errors(round_trip(layer, a, b), a, b))
    assert_same_mean(estimates(layer, source, 4, 100, 600), torch.stack(real))


@torch.no_grad()
@pytest.mark.parametrize("layout", UNEQUAL)
@pytest.mark.parametrize("pairs", [1, 3])
def test_other_keys_and_noise_on_gaussian_pairs(layout, pairs):
    layer = layer_of(layout)
    exact = torch.tensor([vsa.theory.expected_errors(layer, pairs, noise=0.7)] * 2)
    assert_same_mean(estimates(layer, PairSource(), pairs, 30, 400, noise=0.7), exact)


@torch.no_grad()
@pytest.mark.parametrize(("layout", "pairs"), list(zip(UNEQUAL, [4, 1], strict=True)))
def test_other_keys_and_noise_on_rows(layout, pairs):
    layer = layer_of(layout)
    source, real = PairSource(skewed_rows(), skewed_rows(layer.key_dim)), []
    for batch in range(60):
        a, b = source.draw((2000, pairs, 5, layer.key_dim), seeded_generator(batch))
        c = layer.bundle(a, b)[:, None]
        c = c + torch.randn_like(c) * (2 * c.square().mean()).sqrt()
        real.append(source.errors((layer.unbind_a(c, b), layer.unbind_b(c, a)), a, b))
    assert_same_mean(estimates(layer, source, pairs, 100, 600, noise=2), torch.stack(real))


@pytest.mark.parametrize("side", ["a", "b"])
def test_one_side_is_part_of_both(side):
    grid = layer_of(UNEQUAL[0]), PairSource(), 2, 8
    both = grid_errors(*grid, seeded_generator(), noise=1)
    assert_close(
        grid_errors(*grid, seeded_generator(), noise=1, sides=side)[0], both["ab".index(side)]
    )


@pytest.mark.parametrize("ranks", [2, 3, 9])
def test_ranks_share_one_grid(ranks):
    layer, source = layer_of(LAYOUTS[2]), PairSource(skewed_rows(), skewed_rows())
    whole = grid_errors(layer, source, 3, 8, seeded_generator(), noise=0.5)
    parts = [
        grid_errors(layer, source, 3, 8, seeded_generator(), rank, ranks, noise=0.5)
        for rank in range(ranks)
    ]
    assert_close(sum(parts) / ranks, whole)
    assert not torch.equal(parts[0], parts[1])


def test_frames_are_orthogonal_and_each_row_is_gaussian():
    frames = gaussian_frames(40_000, 4, 4, seeded_generator()).view(-1, 4, 4)
    assert (frames @ frames.mT).triu(1).abs().max() < 1e-4
    for power, moment in enumerate([0, 1, 0, 3], 1):
        assert (frames.pow(power).mean(0) - moment).abs().max() < 0.04 * 1.9**power


def test_the_gram_matrix_has_the_right_gradient():
    x = torch.randn(2, 3, 2, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(_Gram.apply, x)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_mixed_precision_does_not_overflow(dtype):
    layer = layer_of({})
    expected = grid_errors(layer, PairSource(), 3, 600, seeded_generator())
    with torch.autocast("cpu", dtype):
        assert_close(
            grid_errors(layer, PairSource(), 3, 600, seeded_generator()),
            expected,
            rtol=0.02,
            atol=0,
        )
