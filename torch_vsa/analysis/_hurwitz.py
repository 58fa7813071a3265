"""The distance from the Hurwitz equations ``P[i] P[l].T + P[l] P[i].T = 2 lambda delta_il I``.

The equations say that ``|bind(a, b)|`` is a fixed multiple of ``|a| |b|``. For n slices of n by n,
only the reals, complex numbers, quaternions and octonions solve them.

In a solution, the Gram matrix along the axis of a and along that of b is a multiple of the
identity. The same holds for c, unless c is longer than both. Whitening those axes in turn therefore
undoes any invertible change of their bases, up to rotations, which do not affect the equations.
"""

import torch
from torch import Tensor

from .._utils._linalg import composition_gram

_ROUNDS = 100
# A direction whose variance is below this share of the largest holds only rounding errors.
_NEGLIGIBLE = 1e-10


def hurwitz_distance(P: Tensor) -> float | None:
    """The distance of one block's ``(dim, size, bound_size)`` tensor: 0 for a solution, at most 1.

    It is the norm of the equations' residual at the best lambda, divided by the norm of their left
    sides. It is None if the block is zero, or if c is shorter than b, because then no slice can
    preserve lengths.
    """
    dim, size, bound_size = P.shape
    if bound_size < size or not P.any():
        return None
    variances, directions = _gram_spectrum(P)
    P = P @ directions[:, variances > _NEGLIGIBLE * variances[0]]
    # A solution uses at most as many directions of a as c has. The other slices should be zero.
    slices = min(dim, max(size, P.shape[-1]))
    for _ in range(_ROUNDS):
        unevenness = 0.0
        for axis in (2, 1, 0) if P.shape[-1] <= slices else (1, 0):
            P, spread = _whiten_axis(P, axis, slices if axis == 0 else P.shape[axis])
            unevenness = max(unevenness, spread)
        if unevenness < 1e-9:
            break
    identity = torch.eye(size).to(P) * 2 * P[:slices].square().sum() / (slices * size)
    total, residual = P.new_zeros(2)
    for i, matrix in enumerate(P):  # All pairs of slices at once would take dim**4 numbers.
        products = P @ matrix.mT
        sides = products + products.mT
        total += sides.square().sum()
        if i < slices:
            sides[i] -= identity
        residual += sides.square().sum()
    return float((residual / total).sqrt())


def _gram_spectrum(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of the Gram matrix along the last axis, largest first."""
    variances, directions = torch.linalg.eigh(composition_gram(tensor))
    return variances.flip(0), directions.flip(1)


def _whiten_axis(P: Tensor, axis: int, count: int) -> tuple[Tensor, float]:
    """Whitens an axis's leading ``count`` directions. Also returns how unequal they were."""
    P = P.movedim(axis, -1)
    variances, directions = _gram_spectrum(P)
    leading = variances[:count][variances[:count] > _NEGLIGIBLE * variances[0]]
    variances = torch.cat([leading, leading.mean().expand(len(variances) - len(leading))])
    whitened = P @ (directions * variances.rsqrt())
    return whitened.movedim(-1, axis), float(1 - leading[-1] / leading[0])
