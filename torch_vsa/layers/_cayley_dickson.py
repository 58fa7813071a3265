"""Block-wise multiplication in the reals, complex numbers, quaternions, octonions and beyond."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import kernels
from .._utils import _checks, _tracing
from ..kernels import _edges, _scan
from ..kernels._keys import inverse_blocks, unit_blocks, unit_length
from ..kernels._product import block_product, can_skip_pairs, masked_bundle
from ..kernels._tables import BIND, OCTONION, UNBIND_A, UNBIND_B, Blocks, runs
from ._aggregate import _chunked
from ._aggregate._arguments import Edges
from ._binding import Powers
from ._measurement import BlockMeasurement, Measurement
from ._moments import Moments
from ._rotations import RotationMeasurement, SquareRotationMeasurement
from ._structured import Scale, StructuredBind, nearest_multiples

# For blocks longer than 8, the temporaries of a product are block / 8 times as large as its inputs.
MAX_BLOCK = 1024


class CayleyDicksonBind(StructuredBind):
    """The paper's sparse K-compositional binding: `c = a * b / sqrt(block)` in each block.

    Blocks are contiguous, and multiply by `(p, q)(r, s) = (p r - conj(s) q, s p + q conj(r))`.
    What is left of `dim` after the full blocks is covered by ever smaller ones.

    Args:
        dim: The size of a and b.
        bound_dim: The size of c: `dim`, or d times that, which divides the error by d.
            Then `dim` must hold whole blocks only, and at least d of them.
        block: 1, 2, 4, 8, 16 and so on, up to 1,024. The error is least at 8.
        scale: `"unbiased"` unbinds to the value on average. `"mmse"` shrinks the result to the
            least mean squared error, which turns an error e into e / (1 + e).
        pairs: The bundle size that `"mmse"` is tuned for. Bundles may have any size.

    Shape:
        - Input: a and b, each `(..., dim)`. Leading axes broadcast.
        - Output: `(..., bound_dim)`.

    Examples:
        >>> i, j = torch.eye(4)[1:3]
        >>> CayleyDicksonBind(4, block=4)(i, j) * 2  # Hamilton's i j = k
        tensor([0., 0., 0., 1.])
    """

    def __init__(
        self,
        dim: int,
        bound_dim: int | None = None,
        *,
        block: int,
        scale: Scale = "unbiased",
        pairs: int = 1,
    ) -> None:
        super().__init__(dim, bound_dim, scale, pairs)
        self.block = _checks.count("block", block)
        if self.block.bit_count() != 1 or self.block > MAX_BLOCK:
            raise ValueError(
                f"block must be a power of two up to {MAX_BLOCK}, but got {block}. "
                "8 has the least error."
            )
        copies = _count_copies(self.dim, self.bound_dim, self.block)
        sizes = [2**n for n in range(min(self.block, self.dim).bit_length())]
        scales = [self._shrink_block(size)[0] / (size * copies) ** 0.5 for size in sizes]
        self._blocks = Blocks(sizes[-1], copies, tuple(scales))

    def bind(self, a: Tensor, b: Tensor) -> Tensor:
        return block_product(a, b, BIND, self._blocks)

    def unbind_a(self, c: Tensor, b: Tensor) -> Tensor:
        return block_product(c, b, UNBIND_A, self._blocks)

    def unbind_b(self, c: Tensor, a: Tensor) -> Tensor:
        return block_product(a, c, UNBIND_B, self._blocks)

    def _measurement(self, keys: Tensor, side: str) -> Measurement:
        if self._blocks.size > OCTONION:
            return CayleyDicksonMeasurement(self, keys, side)
        if self._blocks.copies > 1:
            return HurwitzMeasurement(self, keys, side)
        return SquareHurwitzMeasurement(self, keys, side)

    def _bundle(self, a: Tensor, b: Tensor) -> Tensor:
        return block_product(a, b, BIND, self._blocks, summed=(-2,)).squeeze(-2)

    def _streams(self, a: Tensor, b: Tensor, mask: Tensor | None = None) -> bool:
        if mask is not None:
            return can_skip_pairs(a, b, mask, self._blocks)
        if _tracing.is_compiling() or self._blocks.size > OCTONION:
            return False
        return kernels.info(a.device, a.dtype).compiled

    def _masked_bundle(self, a: Tensor, b: Tensor, mask: Tensor) -> Tensor:
        if self._streams(a, b, mask):
            return masked_bundle(a, b, mask, self._blocks)
        return super()._masked_bundle(a, b, mask)

    def _aggregate(self, a: Tensor, b: Tensor, weights: Tensor | None, edges: Edges) -> Tensor:
        arguments = a, b, weights, edges.indices(), edges.size
        if self._blocks.size <= OCTONION and _edges.covers(*arguments):
            return _edges.aggregate(*arguments, self._blocks)
        # The temporaries are block / 8 times as large as the result. We pass half of that, since
        # chunks that are sized for all of it are a fifth slower.
        growth = max(1, self._blocks.size // (2 * OCTONION))
        return _chunked.aggregate(self, a, b, weights, edges, growth)

    def _scan_steps(
        self, a: Tensor, b: Tensor, left: Tensor | None, gates: Tensor | None, initial: Tensor
    ) -> Tensor:
        if _scan.covers((a, b, left, gates, initial), self._blocks):
            return _scan.scan(a, b, left, gates, initial, self._blocks)
        return super()._scan_steps(a, b, left, gates, initial)

    def _mixing_width(self) -> int:
        return self._blocks.size

    def _unitary(self, b: Tensor) -> Tensor:
        if self._blocks.size > OCTONION:
            return super()._unitary(b)
        return unit_blocks(b, self._blocks)

    def _dual(self, key: Tensor, noise: float) -> Tensor:
        if self._blocks.size > OCTONION:
            return super()._dual(key, noise)
        return inverse_blocks(key, self._blocks, noise)

    def _powers(self, directions: Tensor) -> Powers:
        if not 1 < self._blocks.size <= OCTONION or self._blocks.copies > 1:
            return super()._powers(directions)
        return _BlockPowers(self._blocks, directions)

    def _shrink_block(self, size: int) -> tuple[float, Moments]:
        swap = 2 / size - 1
        if size > OCTONION:
            # This is the share of products of basis elements that violate the Hurwitz equations.
            swap += (size - 2) * (size - 4) * (size - 8) / size**3
        copies = self.bound_dim // self.dim
        return self._shrink(1 / copies, swap / copies)

    def _moments(self) -> tuple[Moments, Moments]:
        shares = [
            [moment * (stop - start) / self.dim for moment in self._shrink_block(size)[1]]
            for start, stop, size in runs(self.dim, self.block)
        ]
        moments = Moments(*map(sum, zip(*shares, strict=True)))
        return moments, moments

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "block": self.block}


class _BlockPowers(Powers):
    """Each block rotates about its own fixed imaginary axis. A last block of size 1 is constant."""

    def __init__(self, blocks: Blocks, directions: Tensor) -> None:
        self.runs, self.count = [], 0
        for start, stop, size in runs(len(directions), blocks.size):
            if size > 1:
                axes = unit_length(directions[start:stop].unflatten(-1, (-1, size))[:, 1:])
                self.runs.append((start, stop, axes, blocks.scale(size)))
                self.count += len(axes)
        self.constant = 1 / blocks.scale(1) if len(directions) % 2 else None

    def key(self, angles: Tensor) -> Tensor:
        parts, by_run = [], angles.split([len(axes) for _, _, axes, _ in self.runs], -1)
        for (_, _, axes, scale), own in zip(self.runs, by_run, strict=True):
            own = own.unsqueeze(-1)
            parts.append(torch.cat([own.cos() / scale, own.sin() / scale * axes], -1).flatten(-2))
        if self.constant is not None:
            parts.append(torch.full_like(parts[0][..., :1], self.constant))
        return torch.cat(parts, -1)

    def phasors(self, c: Tensor) -> tuple[Tensor, Tensor]:
        real, imaginary = [], []
        for start, stop, axes, scale in self.runs:
            blocks = c[..., start:stop].unflatten(-1, (len(axes), axes.shape[1] + 1))
            real.append(blocks[..., 0] * scale)
            imaginary.append((blocks[..., 1:] * axes).sum(-1) * scale)
        return torch.cat(real, -1), torch.cat(imaginary, -1)


def _count_copies(dim: int, bound_dim: int, block: int) -> int:
    def most_copies(size: int) -> int:
        return 1 if dim % size else dim // size

    copies, left_over = divmod(bound_dim, dim)
    if not left_over and copies <= most_copies(block):
        return copies
    nearest = nearest_multiples(bound_dim, dim, dim * most_copies(block))
    sizes = [2**n for n in range(block.bit_length()) if copies <= most_copies(2**n)]
    other = f"CayleyDicksonBind with block={sizes[-1]}" if sizes and not left_over else None
    raise ValueError(
        f"bound_dim={bound_dim} is not possible with dim={dim} and block={block}: it must be "
        f"d * dim for a whole number d. For d > 1, dim must be a multiple of block, and d at most "
        f"dim / block. The nearest possible is {nearest}. "
        f"{other or 'LearnableQuadraticBind'} allows {bound_dim}."
    )


class _NamedAlgebra(CayleyDicksonBind):
    _block: ClassVar[int]

    def __init__(
        self, dim: int, bound_dim: int | None = None, *, scale: Scale = "unbiased", pairs: int = 1
    ) -> None:
        super().__init__(dim, bound_dim, block=self._block, scale=scale, pairs=pairs)

    def _options(self) -> dict[str, Any]:
        return StructuredBind._options(self)


class OctonionBind(_NamedAlgebra):
    """Multiplies each block of 8 numbers as an octonion: the least known error for equal sizes.

    Unbinding from a bundle of L Gaussian pairs has the mean squared error L - 3/4.

    Args:
        dim: The size of a and b.
        bound_dim: The size of c: `dim`, or d times that, which divides the error by d.
            Then `dim` must be a multiple of 8, and at least 8 d.
        scale: `"unbiased"` unbinds to the value on average. `"mmse"` shrinks the result to the
            least mean squared error, which turns an error e into e / (1 + e).
        pairs: The bundle size that `"mmse"` is tuned for. Bundles may have any size.

    Shape:
        - Input: a and b, each `(..., dim)`. Leading axes broadcast.
        - Output: `(..., bound_dim)`.

    Examples:
        >>> # This plain code defines the layer. The kernels compute the same product faster.
        >>> def conjugate(x):
        ...     return torch.cat([x[..., :1], -x[..., 1:]], -1)
        >>> def multiply(x, y):  # An octonion is a pair of quaternions, and so on down to reals.
        ...     if x.shape[-1] == 1:
        ...         return x * y
        ...     (p, q), (r, s) = x.chunk(2, -1), y.chunk(2, -1)
        ...     first = multiply(p, r) - multiply(conjugate(s), q)
        ...     second = multiply(s, p) + multiply(q, conjugate(r))
        ...     return torch.cat([first, second], -1)
        >>> a, b = torch.randn(2, 64, 8)  # Two vectors of 64 octonions each.
        >>> c = multiply(a, b) / 8**0.5
        >>> layer = OctonionBind(512)
        >>> torch.allclose(layer(a.flatten(), b.flatten()), c.flatten(), atol=1e-5)
        True

        `unbind_a` is `multiply(c, conjugate(b))` and `unbind_b` is `multiply(conjugate(a), c)`,
        with the same scale. With a unitary key, unbinding one pair is exact:

        >>> value, key = torch.randn(512), layer.unitary(torch.randn(512))
        >>> torch.allclose(layer.unbind_a(layer(value, key), key), value, atol=1e-5)
        True
    """

    _block = 8


class QuaternionBind(_NamedAlgebra):
    """Multiplies each block of 4 numbers by Hamilton's rule. The error for L pairs is L - 1/2.

    Args:
        dim: The size of a and b, which are `(..., dim)`.
        bound_dim: The size of c, which is `(..., bound_dim)`: `dim` or a multiple of it.
        scale: `"unbiased"` or `"mmse"`, as for `OctonionBind`.
        pairs: The bundle size that `"mmse"` is tuned for.

    Examples:
        >>> j, k = torch.eye(4)[2:]
        >>> QuaternionBind(4)(j, k) * 2  # j k = i
        tensor([0., 1., 0., 0.])
    """

    _block = 4


class ComplexBind(_NamedAlgebra):
    """Multiplies each block of 2 numbers as a complex number. The error for L pairs is L.

    Args:
        dim: The size of a and b, which are `(..., dim)`.
        bound_dim: The size of c, which is `(..., bound_dim)`: `dim` or a multiple of it.
        scale: `"unbiased"` or `"mmse"`, as for `OctonionBind`.
        pairs: The bundle size that `"mmse"` is tuned for.

    Examples:
        >>> i = torch.tensor([0.0, 1.0])
        >>> (ComplexBind(2)(i, i) * 2**0.5).round()
        tensor([-1.,  0.])
    """

    _block = 2


class HadamardBind(_NamedAlgebra):
    """The element-wise product `a * b`. The error for L pairs is L + 1.

    Args:
        dim: The size of a and b, which are `(..., dim)`.
        bound_dim: The size of c, which is `(..., bound_dim)`: `dim` or a multiple of it.
        scale: `"unbiased"` or `"mmse"`, as for `OctonionBind`.
        pairs: The bundle size that `"mmse"` is tuned for.

    Examples:
        >>> HadamardBind(2)(torch.tensor([2.0, 3.0]), torch.tensor([1.0, -1.0]))
        tensor([ 2., -3.])
    """

    _block = 1


class CayleyDicksonMeasurement(BlockMeasurement[CayleyDicksonBind]):
    @property
    def _block(self) -> int:
        return self.layer._blocks.size

    def _bound_in_blocks(self, c: Tensor) -> Tensor:
        copies = self._in_blocks(c.unflatten(-1, (-1, self.layer.dim))).unbind(-3)
        if self.side == "a":
            copies = tuple(copy.roll(-shift, -2) for shift, copy in enumerate(copies))
        return torch.cat(copies, -1)


class HurwitzMeasurement(CayleyDicksonMeasurement, RotationMeasurement[CayleyDicksonBind]):
    """For blocks of up to 8, which keep lengths."""


class SquareHurwitzMeasurement(HurwitzMeasurement, SquareRotationMeasurement[CayleyDicksonBind]):
    """For such blocks with ``bound_dim == dim``."""
