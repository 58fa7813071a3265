"""`CompactBilinear`: a sketch of the outer product of two vectors, or of a sum of such products."""

import itertools
from typing import Self

import torch
from torch import Tensor

from ..._utils import _arrays, _checks, _dtypes
from ...kernels._tables import OCTONION
from ...layers._binding import Device
from ...layers._cayley_dickson import OctonionBind
from ...layers._guards import is_symbolic, record
from .._shared._arguments import check_device, checked_mask
from .._shared._drawing import draw_signs
from .._shared._encoder import Encoder
from ._linear_maps import (
    draw_permutations,
    fft_width,
    fold,
    has_fast_fft,
    permute,
    rotate,
    split_rows,
)

# The most rows that an input is split into. That is enough for a result 32 times as wide as the
# inputs. For a wider result, the inputs are padded with zeros before they are rotated.
_MOST_ROWS = 32


class CompactBilinear(Encoder):
    """Compact bilinear pooling: the outer product of `a` and `b` in `dim` numbers.

    `m(a, b) @ m(u, v) / dim` is an unbiased estimate of `(a @ u) * (b @ v)`, so entries have the
    variance `|a|**2 * |b|**2`. Each input is rotated and cut into rows, and each row of `a` is
    bound to each row of `b` by the octonion product. Nothing is learned.

    Sums are taken in float32 at least, and autocast does not lower the result's dtype.

    Args:
        features_a: The size of `a`.
        features_b: The size of `b`.
        dim: The size of a result. The error falls as `1 / sqrt(dim)`.
        seed: Determines the rotations, together with the sizes.
        device: Where the rotations are held.
        dtype: Their floating-point type. Results have it, or the input's if that is more precise.

    Shape:
        - Input: `(..., features_a)` and `(..., features_b)`. Leading axes broadcast.
        - Output: `(..., dim)`.

    Examples:
        >>> fuse = CompactBilinear(300, 2048, 16000)
        >>> fuse(torch.randn(4, 300), torch.randn(4, 2048)).shape
        torch.Size([4, 16000])
    """

    _settings = ("features_a", "features_b", "dim", "seed")

    _signs_a: Tensor
    _signs_b: Tensor
    _signs: Tensor
    _table: Tensor

    def __init__(
        self,
        features_a: int,
        features_b: int,
        dim: int,
        *,
        seed: int = 0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.features_a = _checks.count("features_a", features_a)
        self.features_b = _checks.count("features_b", features_b)
        self.dim, self.seed = _checks.count("dim", dim), _checks.count("seed", seed, minimum=0)
        sizes = self.features_a, self.features_b, self.dim
        _checks.size_limit("CompactBilinear", 8 * max(sizes), "Use smaller sizes", dtype)
        self._rows_a, self._rows_b, length = _cheapest_layout(*sizes)
        self._layer = OctonionBind(length)
        self._hold(device, dtype)

    def _draw(self) -> dict[str, Tensor]:
        labels = "CompactBilinear", self.features_a, self.features_b, self.dim
        length = self._layer.dim
        drawn = {"_signs": draw_signs((self._rows_a * self._rows_b * length,), self.seed, *labels)}
        for side, rows in (("a", self._rows_a), ("b", self._rows_b)):
            drawn[f"_orders_{side}"] = draw_permutations(2, rows * length, self.seed, *labels, side)
            drawn[f"_signs_{side}"] = draw_signs((rows * length,), self.seed, *labels, side)
        units = torch.eye(OCTONION, device="cpu")
        products = OctonionBind(OCTONION).bind(units[:, None], units)
        return drawn | {"_table": products.sign().flatten(0, 1)}

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        """The sketch of one outer product for each pair of `a` and `b`.

        Args:
            a: `(..., features_a)`.
            b: `(..., features_b)`.
        """
        if is_symbolic(a, b):
            return record(self, CompactBilinear.forward, a, b)
        a, b, dtype = self._checked_inputs(a, b, pooled=False)
        with _dtypes.without_autocast(a.device):
            left, right = self._rotated_rows(a, b)
            c = self._layer(left.unsqueeze(-2), right.unsqueeze(-3))
            return fold(c.flatten(-3), self._signs, self.dim).to(dtype)

    def pool(self, a: Tensor, b: Tensor, mask: Tensor | None = None) -> Tensor:
        """Sums the sketches over places, such as the pixels of a feature map.

        It equals `self(a, b).sum(-2)`, but neither the forward nor the backward pass holds a vector
        of size `dim` for each place.

        Args:
            a: `(..., places, features_a)`. For a feature map `(batch, channels, height, width)`,
                pass `x.flatten(2).mT`.
            b: `(..., places, features_b)`. It may be `a` itself.
            mask: `(..., places)`, true for the places to sum. The others may hold anything.

        Returns:
            The sum over the places, `(..., dim)`.

        Examples:
            >>> x = torch.rand(2, 64, 7, 7).flatten(2).mT
            >>> CompactBilinear(64, 64, 1024).pool(x, x).shape
            torch.Size([2, 1024])
        """
        if is_symbolic(a, b, mask):
            return record(self, CompactBilinear.pool, a, b, mask)
        a, b, dtype = self._checked_inputs(a, b, pooled=True)
        places = torch.broadcast_tensors(a.narrow(-1, 0, 1), b.narrow(-1, 0, 1))[0]
        if mask is not None:
            mask = checked_mask(mask, "a and b", places.shape[:-1], self._signs).unsqueeze(-1)
            a, b = torch.where(mask, a, 0), torch.where(mask, b, 0)
        with _dtypes.without_autocast(a.device):
            c = self._summed_products(*self._rotated_rows(a, b), places.shape[-2])
            return fold(c, self._signs, self.dim).to(dtype)

    def _checked_inputs(
        self, a: Tensor, b: Tensor, pooled: bool
    ) -> tuple[Tensor, Tensor, torch.dtype]:
        """The validated inputs in float32 or wider, and the dtype of the result."""
        a, b = _arrays.as_tensor(a, self._signs), _arrays.as_tensor(b, self._signs)
        for name, x, size in (("a", a, self.features_a), ("b", b, self.features_b)):
            _checks.real_tensor(name, x)
            if x.ndim <= pooled or x.shape[-1] != size:
                raise ValueError(
                    f"{name} must have shape (..., {'places, ' * pooled}features_{name}) with "
                    f"features_{name}={size}, but has shape {tuple(x.shape)}. For a feature map "
                    f"of shape (batch, channels, height, width), pass {name}.flatten(2).mT."
                )
            check_device(name, x, self._signs)
        _checks.broadcastable("a", a.shape, "b", b.shape)
        dtype = _dtypes.common_dtype(a, b, self._signs)
        wide = _dtypes.at_least_single(dtype)
        return _checks.plain(a).to(wide), _checks.plain(b).to(wide), dtype

    def _rotated_rows(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """Rotates each input, and splits it into rows, `(..., rows, length)`."""
        orders_a, orders_b = self._integers("_orders_a"), self._integers("_orders_b")
        a = permute(rotate(a, orders_a[0], self._signs_a), orders_a[1])
        b = permute(rotate(b, orders_b[0], self._signs_b), orders_b[1])
        return split_rows(a, self._layer.dim), split_rows(b, self._layer.dim)

    def _summed_products(self, left: Tensor, right: Tensor, places: int) -> Tensor:
        """Binds each row of `left` to each row of `right`, and sums the products over the places.

        The inputs are `(..., places, rows, length)`, and the result is
        `(..., rows_a * rows_b * length)`. The octonion product is linear in the 8 x 8 outer product
        of two blocks. So one matrix multiplication sums those outer products over the places, and
        the octonion multiplication table is applied only to the sums.
        """

        def by_block(x: Tensor) -> Tensor:  # To (..., blocks, places, rows * 8).
            x = split_rows(x, OCTONION).transpose(-2, -3).flatten(-2).transpose(-2, -3)
            return x.expand(*x.shape[:-2], places, -1)

        outer = by_block(left).transpose(-1, -2) @ by_block(right)
        outer = outer.reshape(*outer.shape[:-2], self._rows_a, OCTONION, self._rows_b, OCTONION)
        # (..., blocks, rows_a, i, rows_b, j) to (..., rows_a, rows_b, blocks, i * j).
        outer = outer.transpose(-5, -4).transpose(-3, -2).transpose(-4, -3).flatten(-2)
        return (outer @ (self._table.to(outer.dtype) / OCTONION**0.5)).flatten(-4)

    @property
    def _itself(self) -> Self:
        """Lets a `torch.fx` graph refer to this module when it is the root of the trace."""
        return self


def _cheapest_layout(features_a: int, features_b: int, dim: int) -> tuple[int, int, int]:
    """The numbers of rows of `a` and `b`, and the row length, that compute the fewest numbers.

    The rows must be large enough to hold the inputs, and their products must give at least `dim`
    numbers. Any excess is folded back into `dim`, which adds error.
    """
    counts = filter(has_fast_fft, range(1, _MOST_ROWS + 1))
    layouts = [
        (m, n, fft_width(max(features_a / m, features_b / n, dim / (m * n))))
        for m, n in itertools.product(counts, repeat=2)
    ]
    return min(layouts, key=lambda each: (each[0] * each[1] + each[0] + each[1]) * each[2])
