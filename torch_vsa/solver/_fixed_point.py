"""The solver's main loop: it updates P, Q and R in turn until the errors converge."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from .._best_known import SIDES
from .._utils import _checks, _dtypes
from .._utils._progress import progress_bar
from ..layers._binding import Binding, Device, Tensors, require_binding
from ..layers._quadratic import QuadraticBind, draw, floating
from ..theory import expected_errors
from . import _updates

_METHODS = {"fast": _updates.fast, "exact": _updates.exact, "joint": _updates.joint}

# Convergence is judged over this many iterations, because on a plateau a single iteration changes
# the errors very little.
_WINDOW = 10
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Solution:
    """The result of `fixed_point`.

    Attributes:
        layer: The binding.
        errors: `error_a` and `error_b` after each iteration, of shape `(iterations, 2)`. The last
            row holds the errors of `layer`.
        converged: Whether the solver stopped because the errors met `tolerance`.
    """

    layer: QuadraticBind
    errors: Tensor
    converged: bool


@torch.no_grad()
def fixed_point(
    dim: int,
    bound_dim: int | None = None,
    *,
    key_dim: int | None = None,
    pairs: int = 1,
    sides: Literal["both", "a", "b"] = "both",
    noise: float = 0.0,
    method: Literal["fast", "exact", "joint"] = "fast",
    iterations: int = 1000,
    init: Binding | None = None,
    generator: torch.Generator | None = None,
    tolerance: float = TOLERANCE,
    callback: Callable[[Solution], object] | None = None,
    progress: bool = False,
    device: Device = None,
    dtype: torch.dtype | None = None,
) -> Solution:
    """Finds P, Q and R by solving for each in turn.

    Args:
        dim: The size of a.
        bound_dim: The size of c. By default it is that of `init`, or else `dim`.
        key_dim: The size of b, with the same default.
        pairs: The number of pairs in the bundle whose error is minimised.
        sides: `"a"` or `"b"` chooses P for that error alone. The other side gets the best unbinding
            for that P, and has no say in when the solver stops.
        noise: The variance of Gaussian noise on the bundle, as a share of its mean power.
        method: `"exact"` is the paper's Algorithm 1, and `"fast"` approximates each of its solves.
            `"joint"` never lets `error_a + error_b` rise.
        iterations: The maximum number of iterations.
        init: A binding to start from, in place of a random one.
        generator: Draws the random start. By default torch's global generator does.
        tolerance: The solver stops once each error has varied by less than
            `tolerance * (1 - error)` over ten iterations. With 0 it runs all `iterations`.
        callback: Is called with the current `Solution` after each iteration.
        progress: Whether to show a progress bar.
        device: The device of the computation and of the resulting layer.
        dtype: The floating-point type of the resulting layer.

    Examples:
        >>> solution = fixed_point(8, generator=torch.Generator().manual_seed(0))
        >>> solution.converged, round(solution.errors[-1, 0].item(), 4)
        (True, 0.2)
    """
    dim = _checks.count("dim", dim)
    if init is not None:
        require_binding(init)
    if bound_dim is None:
        bound_dim = dim if init is None else init.bound_dim
    if key_dim is None:
        key_dim = dim if init is None else init._b_dim
    bound_dim = _checks.count("bound_dim", bound_dim)
    sizes = dim, _checks.count("key_dim", key_dim), bound_dim
    noise, trained = _checks.non_negative("noise", noise), _checks.choice("sides", sides, [*SIDES])
    pairs, iterations = _checks.count("pairs", pairs), _checks.count("iterations", iterations)
    tolerance = _checks.non_negative("tolerance", tolerance)
    iterate = _METHODS[_checks.choice("method", method, list(_METHODS))]
    dtype = floating(dtype)
    check_size(sizes, method)
    problem = _updates.Problem(pairs, SIDES[trained], noise / bound_dim)

    work_dtype = _dtypes.at_least_single(dtype) if method == "fast" else torch.float64
    if device is None and init is not None:
        device = init._placement()[0]
    device = torch.empty(0, device=device).device
    lacks_float64 = work_dtype == torch.float64 != _dtypes.most_precise(device)
    work_device = torch.device("cpu") if lacks_float64 else device
    with _dtypes.without_autocast(work_device):
        start = _initial_tensors(sizes, init, generator, work_device, work_dtype)
        tensors = _reduce_bound_dim(*start)

    def as_layer() -> QuadraticBind:
        padding = 0, bound_dim - tensors[0].shape[-1]
        P, Q, R = (torch.nn.functional.pad(tensor, padding) for tensor in tensors)
        return QuadraticBind(P, Q, R, device=device, dtype=dtype)

    history: list[tuple[float, float]] = []
    converged = False
    with progress_bar(iterations, "fixed point", progress) as advance:
        while len(history) < iterations and not converged:
            with _dtypes.without_autocast(work_device):
                tensors, errors = iterate(*_updates.rebalanced(*tensors, problem), problem)
            if not math.isfinite(sum(errors)):
                raise FloatingPointError(
                    "The solver diverged. Use method='joint', which cannot diverge."
                )
            history.append(errors)
            converged = is_flat(history, tolerance, problem.sides)
            advance(len(history), f"error_a {errors[0]:.5f}  error_b {errors[1]:.5f}")
            if callback is not None:
                callback(Solution(as_layer(), _history_tensor(history), converged))
    layer = as_layer()
    history[-1] = expected_errors(layer, pairs, noise=noise)
    return Solution(layer, _history_tensor(history), converged)


def check_size(
    sizes: tuple[int, int, int],
    method: str,
    smaller: str = "a smaller dim",
    faster: str = "method='fast'",
) -> None:
    """Refuses a problem that is too large. ``smaller`` and ``faster`` are the advice to give."""
    dim, key_dim, bound_dim = sizes
    keys = f" key_dim={key_dim}," * (key_dim != dim)
    call = f"fixed_point({dim}, {bound_dim},{keys} method={method!r})"
    _checks.size_limit(call, math.prod(sizes), f"Use {smaller}")
    if method == "exact":
        elements = (max(dim, key_dim) * min(bound_dim, dim * key_dim)) ** 2
        _checks.size_limit(call, elements, f"Use {faster}", torch.float64)


def _initial_tensors(
    sizes: tuple[int, int, int],
    init: Binding | None,
    generator: torch.Generator | None,
    device: Device,
    dtype: torch.dtype,
) -> Tensors:
    if init is None:
        # Draw in float32, so that one seed gives all methods the same start.
        empty = torch.empty(3, *sizes, device=device, dtype=torch.float32)
        P, Q, R = draw(empty, generator).to(dtype)
        return P, Q, R
    if init._abc_dims != sizes:
        found, wanted = (
            "dim={}, key_dim={} and bound_dim={}".format(*x) for x in (init._abc_dims, sizes)
        )
        raise ValueError(f"init has {found}, but {wanted} were asked for. Pass the same sizes.")
    P, Q, R = init.tensors(device=device, dtype=dtype)
    if not (P.any() and all(tensor.isfinite().all() for tensor in (P, Q, R))):
        raise ValueError("init must have finite tensors, and a P that is not all zero.")
    return P, Q, R


def _reduce_bound_dim(P: Tensor, Q: Tensor, R: Tensor) -> Tensors:
    """Reduces c to at most one entry for each product ``a[i] b[j]``, since it is linear in them."""
    if P.shape[-1] <= P.shape[:2].numel():
        return P, Q, R
    basis = torch.linalg.qr(P.flatten(0, 1).mT).Q
    return P @ basis, Q @ basis, R @ basis


def is_flat(history: list[tuple[float, float]], tolerance: float, sides: str = "ab") -> bool:
    """Whether the errors of these sides have converged."""
    if len(history) < _WINDOW:
        return False
    errors = ([both["ab".index(side)] for both in history[-_WINDOW:]] for side in sides)
    return all(max(each) - min(each) < tolerance * abs(1 - each[-1]) for each in errors)


def _history_tensor(history: list[tuple[float, float]]) -> Tensor:
    return torch.tensor(history, dtype=torch.float64, device="cpu")
