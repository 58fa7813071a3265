"""The best known errors, against bindings that are really built."""

import itertools
from contextlib import suppress

import numpy as np
import pytest
import reference
import torch

import torch_vsa as vsa
from torch_vsa import _best_known
from torch_vsa.theory import best_known_errors, expected_errors


def built(sizes, pieces, pairs, noise):
    """The binding that the pieces describe. Each estimate has a weight of its precision."""
    dim, key_dim, _ = sizes
    P, Q, R = np.zeros((3, *sizes))
    totals = np.ones(dim), np.ones(key_dim)
    precisions = _best_known.precisions(pieces, sizes, pairs, noise)
    for a, b, c, size, count, of_a, of_b in zip(*pieces, *precisions, strict=True):
        keys = (b + np.arange(count)) % key_dim
        if (filled := min(size, dim - a)) <= 0:
            continue
        at = np.ix_(range(a, a + filled), keys, range(c, c + size))
        piece = reference.hurwitz_radon_matrices(size)[:count].transpose(2, 0, 1) / count**0.5
        piece = piece[:filled]
        P[at] += piece
        Q[at] += piece * of_a
        R[at] += piece * of_b * count / filled
        totals[0][a : a + size] += of_a
        totals[1][keys] += of_b
    tensors = P, Q / totals[0][:, None, None], R / totals[1][:, None]
    return vsa.QuadraticBind(*map(torch.from_numpy, tensors))


@pytest.mark.parametrize(
    "sizes",
    [(16, 16, 20), (16, 16, 11), (15, 15, 15), (7, 12, 23), (35, 10, 33), (21, 5, 6), (3, 2, 9)],
)
@pytest.mark.parametrize(("pairs", "noise"), [(1, 0), (3, 0.4)])
def test_every_candidate_is_a_real_binding(sizes, pairs, noise):
    for pieces in _best_known.layouts(sizes):
        found = expected_errors(built(sizes, pieces, pairs, noise), pairs, noise=noise)
        formula = _best_known.errors_of(pieces, sizes, pairs, noise)
        if (pieces.a + pieces.size).max() > sizes[0]:  # The formula counts padding as crosstalk.
            assert (np.array(found) <= np.array(formula) + 1e-10).all()
        else:
            assert found == pytest.approx(formula, abs=1e-10)


@pytest.mark.parametrize(
    ("arguments", "options", "errors"),
    [
        ((32,), {}, (1 / 5, 1 / 5)),
        ((16, 16, 3), {}, (9 / 13, 9 / 13)),
        ((16,), {"noise": 1}, (5 / 9, 5 / 9)),
        ((16, 8), {}, (5 / 9, 5 / 9)),
        ((16,), {"key_dim": 9}, (2 / 11, 2 / 18)),
        ((64,), {"key_dim": 12}, (2 / 14, 2 / 66)),
        ((10, 32), {"key_dim": 32}, (2 / 34, 2 / 12)),
        ((12, 16), {"key_dim": 9}, (2 / 11, 2 / 14)),
        ((4, 100), {"key_dim": 3}, (2 / 5, 2 / 6)),
    ],
)
def test_known_values(arguments, options, errors):
    assert best_known_errors(*arguments, **options) == pytest.approx(errors)


def test_hrr_wins_for_some_small_shapes():
    P = torch.nn.functional.pad(vsa.HRRBind(5, 15).tensors()[0], (0, 1))
    error = expected_errors(vsa.QuadraticBind(P), noise=1)[0]
    assert best_known_errors(5, 16, noise=1) == pytest.approx([error / (1 + error)] * 2)
    assert _best_known.best_formula((5, 5, 15), 3, "both", 0).description == "HRR"


@pytest.mark.parametrize("sizes", [(12, 16), (16, 12), (16, 16), (5, 9)])
def test_a_longer_key_never_hurts_the_value(sizes):
    errors = [best_known_errors(*sizes, key_dim=size, sides="a")[0] for size in range(1, 20)]
    assert (np.diff(errors) < 1e-12).all()


def test_one_side_gets_the_longest_key_that_fits():
    assert best_known_errors(32, sides="a")[0] == pytest.approx(2 / 12)
    assert best_known_errors(256, sides="b")[1] == pytest.approx(2 / 19)


@pytest.mark.parametrize(("dim", "pairs"), list(itertools.product([5, 12, 16], [1, 4])))
def test_no_fixed_layer_does_better_and_a_wider_bundle_never_does_worse(dim, pairs):
    families = vsa.OctonionBind, vsa.QuaternionBind, vsa.HadamardBind, vsa.HRRBind
    for family, copies in itertools.product(families, (1, 2, 3)):
        with suppress(ValueError):
            error = sum(
                expected_errors(family(dim, copies * dim, scale="mmse", pairs=pairs), pairs)
            )
            assert sum(best_known_errors(dim, copies * dim, pairs)) <= error + 1e-12
    errors = [sum(best_known_errors(dim, size, pairs)) for size in range(1, 2 * dim + 2)]
    assert (np.diff(errors) < 1e-12).all()
