"""Vector-derived transformation binding (Gosmann and Eliasmith, 2019)."""

import math
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from .._utils._linalg import einsum
from .._utils._sums import bundle_in_runs
from ._measurement import Features, MatrixMeasurement, Measurement, whitening_gains
from ._moments import Moments
from ._structured import Scale, StructuredBind


class VTBBind(StructuredBind):
    """Reads the vectors as square matrices, row by row: `C = A @ B.T / dim**0.25`.

    This is the vector-derived transformation binding. The error for L pairs is L + `dim**-0.5`.

    Args:
        dim: The size of a and b, a square number.
        scale: `"unbiased"` unbinds to the value on average. `"mmse"` shrinks the result to the
            least mean squared error, which turns an error e into e / (1 + e).
        pairs: The bundle size that `"mmse"` is tuned for. Bundles may have any size.

    Shape:
        - Input: a and b, each `(..., dim)`. Leading axes broadcast.
        - Output: `(..., dim)`.

    Examples:
        >>> identity = torch.eye(2).flatten() * 2**0.5
        >>> VTBBind(4)(torch.tensor([1.0, 2.0, 3.0, 4.0]), identity)
        tensor([1.0000, 2.0000, 3.0000, 4.0000])
    """

    def __init__(self, dim: int, *, scale: Scale = "unbiased", pairs: int = 1) -> None:
        super().__init__(dim, None, scale, pairs)
        self._rows = rows = math.isqrt(self.dim)
        if rows**2 != self.dim:
            raise ValueError(
                f"VTB needs a square dim, but got {self.dim}. "
                f"The nearest possible is {rows**2} or {(rows + 1) ** 2}."
            )
        factor, self._side = self._shrink(1.0, 1 / rows)
        self._factor = factor / rows**0.5

    def bind(self, a: Tensor, b: Tensor) -> Tensor:
        return self._contract("...ij,...kj->...ik", a, b)

    def unbind_a(self, c: Tensor, b: Tensor) -> Tensor:
        return self._contract("...ik,...kj->...ij", c, b)

    def unbind_b(self, c: Tensor, a: Tensor) -> Tensor:
        return self._contract("...ik,...ij->...kj", c, a)

    def _measurement(self, keys: Tensor, side: str) -> Measurement:
        return VTBMeasurement(self, keys, side)

    def _bundle(self, a: Tensor, b: Tensor) -> Tensor:
        return bundle_in_runs(partial(self._contract, "...pij,...pkj->...ik"), a, b)

    def _unitary(self, b: Tensor) -> Tensor:
        return _nearest_orthogonal(self._matrix(b)).flatten(-2) / self._factor

    def _dual(self, key: Tensor, noise: float) -> Tensor:
        matrix = self._matrix(key * self._factor)
        # The SVD refuses NaN, so it is removed here and added back to the result.
        nan_or_zero = 0 * matrix.detach().sum((-2, -1), keepdim=True)
        matrix = matrix.nan_to_num(0, 0, 0)
        if noise > 0:
            ridge = noise**0.5 * torch.eye(self._rows, dtype=key.dtype, device=key.device)
            matrix = torch.cat([matrix, ridge.expand_as(matrix)], -1)
        inverse = torch.linalg.pinv(matrix, rtol=4 * torch.finfo(key.dtype).eps)
        return (inverse.mT.narrow(-1, 0, self._rows) / self._factor + nan_or_zero).flatten(-2)

    def _moments(self) -> tuple[Moments, Moments]:
        return self._side, self._side

    def _matrix(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (self._rows, self._rows))

    def _contract(self, equation: str, x: Tensor, y: Tensor) -> Tensor:
        return einsum(equation, self._matrix(x), self._matrix(y * self._factor)).flatten(-2)

    def _options(self) -> dict[str, Any]:
        return {"dim": self.dim, "scale": self.scale, "pairs": self.pairs}


def _nearest_orthogonal(matrix: Tensor) -> Tensor:
    """The polar factor ``U @ Vh``.

    The SVD's own gradient is infinite where singular values repeat, as in a key that is already
    unitary. So the SVD is detached, and the derivatives come from Newton steps towards the rotation
    that makes ``Uh @ matrix @ V`` symmetric. The steps do not change the value, and each one makes
    one more order of derivatives correct.
    """
    U, values, Vh = torch.linalg.svd(matrix.detach().nan_to_num(0, 0, 0))
    core = torch.diag_embed(values) + U.mT @ (matrix - matrix.detach()) @ Vh.mT
    sums = values.unsqueeze(-1) + values.unsqueeze(-2)
    resolved = sums > torch.finfo(values.dtype).eps * sums.amax((-2, -1), keepdim=True)
    inverse_sums = torch.where(resolved, 1 / sums, 0).nan_to_num(0, 0, 0)
    for _ in range(2):
        angle = (core - core.mT) * inverse_sums
        turn = angle + angle @ angle / 2
        U, core = U + U @ turn, core + turn.mT @ core
    return U @ Vh


class VTBMeasurement(MatrixMeasurement):
    def whitened(self, c: Tensor) -> tuple[Self, Tensor]:
        keys, bound = self._in_rows(self.keys), self._in_rows(c)
        energies, axes = torch.linalg.eigh((keys @ keys.mT).sum(-3))
        mixing = axes * whitening_gains(energies).unsqueeze(-2) @ axes.mT
        bound = bound @ mixing if self.side == "a" else mixing @ bound
        return self.with_keys((mixing.unsqueeze(-3) @ keys).flatten(-2)), bound.flatten(-2)

    def _energy_features(self) -> tuple[Tensor, Features]:
        def column_products(words: Tensor) -> Tensor:
            matrices = self._in_rows(words)
            return (matrices.mT @ matrices).flatten(1)

        identity = torch.eye(math.isqrt(self.layer.dim), device=self.keys.device)
        return self.echo(identity.flatten()), column_products
