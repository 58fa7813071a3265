"""One iteration of each method. Each takes P, Q and R, and returns new ones with their errors."""

from collections.abc import Callable
from typing import NamedTuple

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


class Problem(NamedTuple):
    """What the solver minimises."""

    pairs: int
    sides: str = "ab"  # Only these errors shape P. Q and R both follow it.
    ridge: float = 0.0  # As in `Gamma`.

    def gamma(self, given: Tensor, side: str) -> Gamma:
        return Gamma(given, self.pairs, side, self.ridge)


def exact(P: Tensor, Q: Tensor, R: Tensor, problem: Problem) -> Iteration:
    """The paper's Algorithm 1. It solves for each tensor's change, so the ridge adds no bias."""

    def update(tensor: Tensor, gamma: Gamma) -> tuple[Tensor, None]:
        return tensor + gamma.solve(gamma.target - gamma(tensor)), None

    return _in_turn(P, Q, R, problem, update)


def fast(P: Tensor, Q: Tensor, R: Tensor, problem: Problem) -> Iteration:
    """The updates of `exact`, each approximated by a few warm-started conjugate-gradient steps."""
    return _in_turn(P, Q, R, problem, lambda x, gamma: _minimise(x, [gamma], _FAST_STEPS))


def _in_turn(
    P: Tensor,
    Q: Tensor,
    R: Tensor,
    problem: Problem,
    update: Callable[[Tensor, Gamma], tuple[Tensor, Tensor | None]],
) -> Iteration:
    """Updates Q, P, R and P. ``update`` gives the new tensor, and its residual if that is known."""
    Q, _ = update(Q, problem.gamma(P, "a"))
    side_a = problem.gamma(Q, "a")
    if "a" in problem.sides:
        P, _ = update(P, side_a)
    R, _ = update(R, problem.gamma(P, "b"))
    side_b, residual = problem.gamma(R, "b"), None
    if "b" in problem.sides:
        P, residual = update(P, side_b)
    return (P, Q, R), (side_a.error(P), side_b.error(P, None if residual is None else R - residual))


def joint(P: Tensor, Q: Tensor, R: Tensor, problem: Problem) -> Iteration:
    """Updates P for the sum of the errors at once, so that no update can raise that sum."""
    limits = _JOINT_STEPS, _JOINT_TOLERANCE
    Q, _ = _minimise(Q, [problem.gamma(P, "a")], *limits)
    R, _ = _minimise(R, [problem.gamma(P, "b")], *limits)
    gammas = {"a": problem.gamma(Q, "a"), "b": problem.gamma(R, "b")}
    P, _ = _minimise(P, [gammas[side] for side in problem.sides], *limits)
    return (P, Q, R), (gammas["a"].error(P), gammas["b"].error(P))


def _minimise(
    tensor: Tensor, sides: list[Gamma], steps: int, tolerance: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Lowers the sum of these sides' errors, and returns the new tensor and its residual.

    It runs conjugate gradients, with the Gram matrix G as the preconditioner.
    """
    first, *others = sides

    def total(part: Callable[[Gamma], Tensor]) -> Tensor:
        # Gamma is that of the error times the size of its side.
        return sum((part(x) * (len(first.slices) / len(x.slices)) for x in others), part(first))

    def apply(x: Tensor) -> Tensor:
        return total(lambda side: side(x))

    target = total(lambda side: side.target)
    inverse = matrix_power(total(lambda side: side.gram), -1, floor=1e-5)
    residual = target - apply(tensor)
    # Stop once the residual is only rounding error. Gamma can be singular, and further steps would
    # then grow without bound.
    noise = 30 * torch.finfo(tensor.dtype).eps * float(target.norm())
    tolerance = max(tolerance, noise / max(float(residual.norm()), noise, 1e-300))
    change, residual = conjugate_gradients(
        apply, residual, (0, 1, 2), steps, tolerance, lambda x: x @ inverse
    )
    return tensor + change, residual


def rebalanced(P: Tensor, Q: Tensor, R: Tensor, problem: Problem) -> Tensors:
    """Whitens the axis of c in P if it has become ill-conditioned or badly scaled.

    ``P A, Q inv(A).T, R inv(A).T`` have the same errors for any invertible A, so the iteration can
    drift in that direction. With noise, that holds only if A is a multiple of a rotation.
    """
    gram = composition_gram(P.cpu().double())
    if problem.ridge:
        gram = torch.eye(len(gram), dtype=gram.dtype, device=gram.device) * gram.diagonal().mean()
    smallest, largest = torch.linalg.eigvalsh(gram)[[0, -1]].tolist()
    if largest < _WORST_CONDITION * smallest and 1e-4 < largest < 1e4:
        return P, Q, R
    whiten, unwhiten = (
        _dtypes.moved(matrix_power(gram, power, 1e-10), P.device, P.dtype) for power in (-0.5, 0.5)
    )
    return P @ whiten, Q @ unwhiten, R @ unwhiten
