"""One iteration of each method. Each takes P, Q and R, and returns new ones with their errors."""

import torch
from torch import Tensor

from .._utils import _dtypes
from .._utils._linalg import composition_gram, conjugate_gradients, matrix_power
from ..layers._binding import Tensors
from ._gamma import Gamma

Iteration = tuple[Tensors, tuple[float, float]]

_FAST_STEPS = 2
_JOINT_STEPS, _JOINT_TOLERANCE = 100, 1e-4
_WORST_CONDITION = 100.0


def exact(P: Tensor, Q: Tensor, R: Tensor, pairs: int) -> Iteration:
    """The paper's Algorithm 1. It solves for each tensor's change, so the ridge adds no bias."""

    def update(tensor: Tensor, gamma: Gamma) -> Tensor:
        return tensor + gamma.solve(gamma.target - gamma(tensor))

    Q = update(Q, Gamma(P, pairs, "a"))
    P = update(P, side_a := Gamma(Q, pairs, "a"))
    R = update(R, Gamma(P, pairs, "b"))
    P = update(P, side_b := Gamma(R, pairs, "b"))
    return (P, Q, R), (side_a.error(P), side_b.error(P))


def fast(P: Tensor, Q: Tensor, R: Tensor, pairs: int) -> Iteration:
    """The updates of `exact`, each approximated by a few warm-started conjugate-gradient steps."""
    Q, _ = _minimise(Q, [Gamma(P, pairs, "a")], _FAST_STEPS)
    P, _ = _minimise(P, [side_a := Gamma(Q, pairs, "a")], _FAST_STEPS)
    R, _ = _minimise(R, [Gamma(P, pairs, "b")], _FAST_STEPS)
    P, residual = _minimise(P, [side_b := Gamma(R, pairs, "b")], _FAST_STEPS)
    return (P, Q, R), (side_a.error(P), side_b.error(P, R - residual))


def joint(P: Tensor, Q: Tensor, R: Tensor, pairs: int) -> Iteration:
    """Updates P for the sum of both errors at once, so that no update can raise that sum."""
    limits = _JOINT_STEPS, _JOINT_TOLERANCE
    Q, _ = _minimise(Q, [Gamma(P, pairs, "a")], *limits)
    R, _ = _minimise(R, [Gamma(P, pairs, "b")], *limits)
    side_a, side_b = Gamma(Q, pairs, "a"), Gamma(R, pairs, "b")
    P, _ = _minimise(P, [side_a, side_b], *limits)
    return (P, Q, R), (side_a.error(P), side_b.error(P))


def _minimise(
    tensor: Tensor, sides: list[Gamma], steps: int, tolerance: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Lowers the sum of these sides' errors, and returns the new tensor and its residual.

    It runs conjugate gradients, with the Gram matrix G as the preconditioner.
    """
    first, *others = sides

    def apply(x: Tensor) -> Tensor:
        return sum((side(x) for side in others), first(x))

    target = sum((side.target for side in others), first.target)
    inverse = matrix_power(sum((side.gram for side in others), first.gram), -1, floor=1e-5)
    residual = target - apply(tensor)
    # Stop once the residual is only rounding error. Gamma can be singular, and further steps would
    # then grow without bound.
    noise = 30 * torch.finfo(tensor.dtype).eps * float(target.norm())
    tolerance = max(tolerance, noise / max(float(residual.norm()), noise, 1e-300))
    change, residual = conjugate_gradients(
        apply, residual, (0, 1, 2), steps, tolerance, lambda x: x @ inverse
    )
    return tensor + change, residual


def rebalanced(P: Tensor, Q: Tensor, R: Tensor) -> Tensors:
    """Whitens the axis of c in P if it has become ill-conditioned or badly scaled.

    ``P A, Q inv(A).T, R inv(A).T`` have the same errors for any invertible A, so the iteration can
    drift in that direction.
    """
    gram = composition_gram(P.cpu().double())
    smallest, largest = torch.linalg.eigvalsh(gram)[[0, -1]].tolist()
    if largest < _WORST_CONDITION * smallest and 1e-4 < largest < 1e4:
        return P, Q, R
    whiten, unwhiten = (
        _dtypes.moved(matrix_power(gram, power, 1e-10), P.device, P.dtype) for power in (-0.5, 0.5)
    )
    return P @ whiten, Q @ unwhiten, R @ unwhiten
