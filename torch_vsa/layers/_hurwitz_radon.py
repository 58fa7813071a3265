"""The product of Hurwitz and Radon, which keeps lengths as the octonions do, with shorter keys.

A block of a is two matrices p and q, each of n rows of 8 numbers. A block of b is an octonion x,
followed by a real, complex, quaternion or octonion y of n numbers. x multiplies each row from the
right, and y multiplies each column from the left, so the two commute. One doubling step then gives

    (p, q)(x, y) = (p x - conj(y) q, q conj(x) + y p),

whose length is that of (p, q) times that of (x, y). For n = 1, 2, 4 and 8, a block has 16 n numbers
and its key 8 + n. By the theorem of Hurwitz and Radon, no such product has a longer key.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils import _checks
from ..kernels._keys import inverse_length, unit_length
from ..kernels._product import block_product
from ..kernels._tables import BIND, OCTONION, UNBIND_A, UNBIND_B, Blocks
from ._measurement import Measurement
from ._moments import Moments
from ._rotations import RotationMeasurement, SquareRotationMeasurement
from ._structured import Scale, StructuredBind, nearest_multiples

KEY_BLOCKS = {16: 9, 32: 10, 64: 12, 128: 16}  # The size of the key for each size of block.


class HurwitzRadonBind(StructuredBind):
    """A product with keys shorter than values, which recovers values better than the octonion.

    In each block, `c = sum(b[j] * A[j] @ a) / sqrt(rho)`. The `rho` matrices `A[j]` are signed
    permutations with `A[i].T @ A[j] + A[j].T @ A[i] = 2 * (i == j) * I`. Blocks of 16, 32, 64 and
    128 have `rho` = 9, 10, 12 and 16, and `key_dim` is `rho` for each block.

    For L Gaussian pairs, the error of a is `L - 1 + 2 / rho`. That of b is
    `((L - 1) * rho + 2) / block`. Unitary keys make one pair exact, as with the octonion.

    Args:
        dim: The size of a and c. It must be a multiple of `block`.
        block: 16, 32, 64 or 128.
        scale: `"unbiased"` unbinds to the value on average. `"mmse"` shrinks the result to the
            least mean squared error, which turns an error e into e / (1 + e).
        pairs: The bundle size that `"mmse"` is tuned for. Bundles may have any size.

    Shape:
        - Input: a is `(..., dim)` and b is `(..., key_dim)`. Leading axes broadcast.
        - Output: `(..., dim)`.

    Examples:
        >>> layer = HurwitzRadonBind(512, block=32)
        >>> layer.key_dim
        160
        >>> value, key = torch.randn(512), layer.unitary(torch.randn(160))
        >>> torch.allclose(layer.unbind_a(layer(value, key), key), value, atol=1e-5)
        True
    """

    def __init__(
        self, dim: int, *, block: int = 32, scale: Scale = "unbiased", pairs: int = 1
    ) -> None:
        dim, block = _checks.count("dim", dim), _checks.count("block", block)
        if block not in KEY_BLOCKS:
            raise ValueError(
                f"block must be 16, 32, 64 or 128, but got {block}. For blocks of 8, whose keys "
                "are as long as their values, use OctonionBind."
            )
        if dim % block:
            raise ValueError(
                f"dim must be a multiple of block={block}, but got {dim}. The nearest possible is "
                f"{nearest_multiples(dim, block, dim + block)}."
            )
        super().__init__(dim, dim, scale, pairs, dim // block * KEY_BLOCKS[block])
        self.block, self._key_block = block, KEY_BLOCKS[block]
        (factor, _), (factor_b, _) = self._sides()
        self._factor = factor / self._key_block**0.5
        self._set_R(factor, factor_b)

    def bind(self, a: Tensor, b: Tensor) -> Tensor:
        return self._turn(a, b)

    def unbind_a(self, c: Tensor, b: Tensor) -> Tensor:
        return self._turn(c, b, backwards=True)

    def unbind_b(self, c: Tensor, a: Tensor) -> Tensor:
        (p, q), (r, s), scale = self._halves(a), self._halves(c), self._factor * self._R_over_P

        def summed(left: Tensor, right: Tensor, mode: int) -> Tensor:
            return _multiply(left, right, mode, scale, (-2,)).squeeze(-2)

        x = summed(p, r, UNBIND_B) + summed(s, q, UNBIND_B)
        y = summed(_columns(s), _columns(p), UNBIND_A) - summed(_columns(q), _columns(r), UNBIND_A)
        return torch.cat([x, y], -1).flatten(-2)

    def _turn(self, a: Tensor, b: Tensor, backwards: bool = False) -> Tensor:
        """Multiplies by the key. Its transpose, ``backwards``, is the key (conj(x), -y)."""
        p, q = self._halves(a)
        key = b.unflatten(-1, (-1, 1, self._key_block))
        x, y = key.split([OCTONION, self._key_block - OCTONION], -1)
        modes, sign = ((UNBIND_A, BIND), -1) if backwards else ((BIND, UNBIND_A), 1)

        def half(own: Tensor, mode: int, other: Tensor, left_mode: int, sign: int) -> Tensor:
            columns = _multiply(y, _columns(other), left_mode, sign * self._factor)
            return _multiply(own, x, mode, self._factor) + _columns(columns)

        halves = half(p, modes[0], q, UNBIND_B, -sign), half(q, modes[1], p, BIND, sign)
        return torch.cat(halves, -2).flatten(-3)

    def _halves(self, x: Tensor) -> Sequence[Tensor]:
        """p and q, each ``(..., groups, n, 8)``."""
        return x.unflatten(-1, (-1, 2, self._key_block - OCTONION, OCTONION)).unbind(-3)

    def _unitary(self, b: Tensor) -> Tensor:
        return unit_length(b.unflatten(-1, (-1, self._key_block))).flatten(-2) / self._factor

    def _dual(self, key: Tensor, noise: float) -> Tensor:
        blocks = key.unflatten(-1, (self.dim // self.block, -1))
        dual = inverse_length(blocks, self._factor, noise).flatten(-2)
        return dual / self._R_over_P if int(key.shape[-1]) == self.dim else dual

    def _measurement(self, keys: Tensor, side: str) -> Measurement:
        return (_ValueMeasurement if side == "a" else _Measurement)(self, keys, side)

    def _moments(self) -> tuple[Moments, Moments]:
        (_, side_a), (_, side_b) = self._sides()
        return side_a, side_b

    def _sides(self) -> list[tuple[float, Moments]]:
        rho, block = self._key_block, self.block
        return [self._shrink(1.0, 2 / rho - 1), self._shrink(rho / block, (2 - rho) / block)]

    def _options(self) -> dict[str, Any]:
        return {"dim": self.dim, "block": self.block, "scale": self.scale, "pairs": self.pairs}


def _multiply(x: Tensor, y: Tensor, mode: int, scale: float, summed: Sequence[int] = ()) -> Tensor:
    """Multiplies in the algebra whose size is that of the last axis."""
    size = int(x.shape[-1])
    return block_product(x, y, mode, Blocks(size, 1, (scale,) * size.bit_length()), summed)


def _columns(x: Tensor) -> Tensor:
    return x.transpose(-2, -1)


class _Measurement(RotationMeasurement[HurwitzRadonBind]):
    @property
    def _block(self) -> int:
        return self.layer.block if self.side == "a" else self.layer._key_block

    def _bound_in_blocks(self, c: Tensor) -> Tensor:
        return c.unflatten(-1, (-1, self.layer.block))


class _ValueMeasurement(_Measurement, SquareRotationMeasurement[HurwitzRadonBind]):
    def _for_keys(self, gains: Tensor) -> Tensor:
        return self._in_blocks(gains)[..., : self.layer._key_block].flatten(-2)
