"""The outer product."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._utils import _checks
from .._utils._linalg import einsum
from .._utils._sums import bundle_in_runs
from ..kernels._keys import inverse_length, unit_length
from ._measurement import Features, MatrixMeasurement, Measurement
from ._moments import Moments
from ._structured import Scale, StructuredBind


class TensorProductBind(StructuredBind):
    """The outer product: `c[i * dim + j] = a[i] * b[j] / sqrt(dim)`.

    The error for L pairs is (L + 1) / `dim`.

    Args:
        dim: The size of a and b.
        scale: `"unbiased"` unbinds to the value on average. `"mmse"` shrinks the result to the
            least mean squared error, which turns an error e into e / (1 + e).
        pairs: The bundle size that `"mmse"` is tuned for. Bundles may have any size.

    Shape:
        - Input: a and b, each `(..., dim)`. Leading axes broadcast.
        - Output: `(..., dim**2)`.

    Examples:
        >>> TensorProductBind(16).bound_dim
        256
    """

    def __init__(self, dim: int, *, scale: Scale = "unbiased", pairs: int = 1) -> None:
        dim = _checks.count("dim", dim)
        super().__init__(dim, dim**2, scale, pairs)
        factor, self._side = self._shrink(1 / dim, 1 / dim)
        self._factor = factor / dim**0.5

    def bind(self, a: Tensor, b: Tensor) -> Tensor:
        return ((a * self._factor).unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2)

    def unbind_a(self, c: Tensor, b: Tensor) -> Tensor:
        return einsum("...ij,...j->...i", self._matrix(c), b * self._factor)

    def unbind_b(self, c: Tensor, a: Tensor) -> Tensor:
        return einsum("...ij,...i->...j", self._matrix(c), a * self._factor)

    def _measurement(self, keys: Tensor, side: str) -> Measurement:
        return OuterMeasurement(self, keys, side)

    def _bundle(self, a: Tensor, b: Tensor) -> Tensor:
        outer = partial(einsum, "...pi,...pj->...ij")
        return bundle_in_runs(outer, a * self._factor, b).flatten(-2)

    def _unitary(self, b: Tensor) -> Tensor:
        return unit_length(b) / self._factor

    def _dual(self, key: Tensor, noise: float) -> Tensor:
        return inverse_length(key, self._factor, noise)

    def _moments(self) -> tuple[Moments, Moments]:
        return self._side, self._side

    def _matrix(self, c: Tensor) -> Tensor:
        return c.unflatten(-1, (self.dim, self.dim))

    def _options(self) -> dict[str, Any]:
        return {"dim": self.dim, "scale": self.scale, "pairs": self.pairs}


class OuterMeasurement(MatrixMeasurement):
    @property
    def _energy_width(self) -> int:
        return self.layer.dim

    def _energy_features(self) -> tuple[Tensor, Features]:
        return self.echo(self.keys.new_ones(self.layer.dim)), torch.square
