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
    """The outer product: `c[i * key_dim + j] = a[i] * b[j] / sqrt(key_dim)`.

    For L pairs, the error of a is (L + 1) / `key_dim`, and that of b is (L + 1) / `dim`.

    Args:
        dim: The size of a.
        key_dim: The size of b. By default `dim`.
        scale: `"unbiased"` unbinds to the value on average. `"mmse"` shrinks the result to the
            least mean squared error, which turns an error e into e / (1 + e).
        pairs: The bundle size that `"mmse"` is tuned for. Bundles may have any size.

    Shape:
        - Input: a is `(..., dim)` and b is `(..., key_dim)`. Leading axes broadcast.
        - Output: `(..., dim * key_dim)`.

    Examples:
        >>> TensorProductBind(16).bound_dim
        256
    """

    def __init__(
        self, dim: int, *, key_dim: int | None = None, scale: Scale = "unbiased", pairs: int = 1
    ) -> None:
        dim = _checks.count("dim", dim)
        key_dim = dim if key_dim is None else _checks.count("key_dim", key_dim)
        super().__init__(dim, dim * key_dim, scale, pairs, key_dim)
        (factor, _), (factor_b, _) = self._sides()
        self._factor = factor / key_dim**0.5
        self._set_R(factor, factor_b)

    def bind(self, a: Tensor, b: Tensor) -> Tensor:
        return ((a * self._factor).unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2)

    def unbind_a(self, c: Tensor, b: Tensor) -> Tensor:
        return einsum("...ij,...j->...i", self._matrix(c), b * self._factor)

    def unbind_b(self, c: Tensor, a: Tensor) -> Tensor:
        return einsum("...ij,...i->...j", self._matrix(c), a * (self._factor * self._R_over_P))

    def _measurement(self, keys: Tensor, side: str) -> Measurement:
        return OuterMeasurement(self, keys, side)

    def _bundle(self, a: Tensor, b: Tensor) -> Tensor:
        outer = partial(einsum, "...pi,...pj->...ij")
        return bundle_in_runs(outer, a * self._factor, b).flatten(-2)

    def _unitary(self, b: Tensor) -> Tensor:
        return unit_length(b) / self._factor

    def _dual(self, key: Tensor, noise: float) -> Tensor:
        dual = inverse_length(key, self._factor, noise)
        return dual if int(key.shape[-1]) == self._b_dim else dual / self._R_over_P

    def _moments(self) -> tuple[Moments, Moments]:
        (_, side_a), (_, side_b) = self._sides()
        return side_a, side_b

    def _sides(self) -> list[tuple[float, Moments]]:
        return [self._shrink(1 / size, 1 / size) for size in (self._b_dim, self.dim)]

    def _matrix(self, c: Tensor) -> Tensor:
        return c.unflatten(-1, (self.dim, self._b_dim))

    def _options(self) -> dict[str, Any]:
        return {"dim": self.dim, **self._key_option(), "scale": self.scale, "pairs": self.pairs}


class OuterMeasurement(MatrixMeasurement):
    def _in_rows(self, x: Tensor) -> Tensor:
        return x.unsqueeze(-1)

    def _as_matrix(self, c: Tensor) -> Tensor:
        return self.layer._matrix(c)

    @property
    def _energy_width(self) -> int:
        return max(self.layer._abc_dims[:2])

    def _energy_features(self) -> tuple[Tensor, Features]:
        return self.echo(self.keys.new_ones(self.size)), torch.square
