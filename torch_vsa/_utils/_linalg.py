"""Linear algebra that the layers, the solver, the analysis and the decoders share."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import _tracing

LinearMap = Callable[[Tensor], Tensor]


def conjugate_gradients(
    apply: LinearMap,
    residual: Tensor,
    axes: tuple[int, ...],
    steps: int,
    tolerance: float,
    precondition: LinearMap = lambda x: x,
) -> tuple[Tensor, Tensor]:
    """Solves ``apply(x) = residual`` from zero, and returns x and what is left of the residual.

    ``axes`` span one system; the other axes hold independent ones. Each stops once its residual
    has shrunk by ``tolerance``. A singular map is fine if the system is consistent.
    """

    def dot(x: Tensor, y: Tensor) -> Tensor:
        return (x * y).sum(axes, keepdim=True)

    solution = torch.zeros_like(residual)
    direction = precondition(residual)
    energy = dot(residual, direction)
    goal = energy * tolerance**2
    for _ in range(steps):
        active = energy > goal
        if not active.any():
            break
        image = apply(direction)
        curvature = dot(direction, image)
        active &= curvature > 0
        step = torch.where(active, energy / curvature, 0)
        solution, residual = solution + step * direction, residual - step * image
        preconditioned = precondition(residual)
        previous, energy = energy, dot(residual, preconditioned)
        direction = preconditioned + torch.where(active, energy / previous, 0) * direction
    return solution, residual


def composition_gram(tensor: Tensor) -> Tensor:
    """``sum_i tensor[i].T @ tensor[i]``."""
    rows = tensor.flatten(0, -2)
    return rows.mT @ rows


def matrix_power(matrix: Tensor, power: float, floor: float = 1e-12) -> Tensor:
    """For a positive semi-definite matrix. Eigenvalues are at least ``floor`` times the largest."""
    values, vectors = torch.linalg.eigh(matrix)
    largest = torch.where(values[-1] > 0, values[-1], 1)
    return vectors * values.clamp(min=largest * floor) ** power @ vectors.mT


def ridge_solve(matrix: Tensor, targets: Tensor, noise: float) -> Tensor:
    """Minimises ``|matrix x - targets|^2 + noise |x|^2``, through the smaller Gram matrix."""
    is_wide = matrix.shape[-2] < matrix.shape[-1]
    gram = matrix @ matrix.mH if is_wide else matrix.mH @ matrix
    diagonal = gram.detach().diagonal(dim1=-2, dim2=-1).real
    # A small ridge keeps the Gram matrix invertible when keys repeat. Zero keys get a ridge of 1,
    # which keeps their gradients small. With a wide matrix, rounding errors are divided by the
    # ridge, so it must be larger.
    share = torch.finfo(diagonal.dtype).eps ** (0.6 if is_wide else 0.75)
    slight = share * diagonal.amax(-1, keepdim=True)
    ridge = noise + torch.where(diagonal == 0, float(noise == 0), slight)
    factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(ridge)).L

    def divide(right_side: Tensor) -> Tensor:
        if factor.shape[-1] == 1:
            return right_side / factor.square()
        half = torch.linalg.solve_triangular(factor, right_side, upper=False)
        return torch.linalg.solve_triangular(factor.mH, half, upper=True)

    # One step of iterative refinement removes the bias that the small ridge causes.
    if is_wide:
        dual = divide(targets)
        return matrix.mH @ (dual + divide(targets - matrix @ (matrix.mH @ dual) - noise * dual))
    values = divide(matrix.mH @ targets)
    return values + divide(matrix.mH @ (targets - matrix @ values) - noise * values)


def einsum(equation: str, x: Tensor, y: Tensor) -> Tensor:
    """`torch.einsum` that exports to ONNX, where ``...`` must cover as many axes in x as in y."""
    if _tracing.is_exporting() or _tracing.is_tracing_for_onnx():
        left, right = equation.partition("->")[0].split(",")
        if left.startswith("...") and right.startswith("..."):
            extra = (x.ndim - len(left)) - (y.ndim - len(right))
            x, y = x[(None,) * max(-extra, 0)], y[(None,) * max(extra, 0)]
    return torch.einsum(equation, x, y)
