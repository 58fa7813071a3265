"""The linear map from values to their bundle, which is all that decoders know of a layer.

Once the keys are fixed, a bundle is a linear measurement of its values, as in compressed sensing.
The classes here serve any layer, or several families. A family's own is in the family's file.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import torch
from torch import Tensor

from .._utils import _chunks, _dtypes
from .._utils._linalg import LinearMap, conjugate_gradients, ridge_solve

if TYPE_CHECKING:
    from ._binding import Binding

Layer = TypeVar("Layer", bound="Binding")
Features = Callable[[Tensor], Tensor]

# Whitening treats a direction's energy as at least this share of the mean energy, so that it does
# not amplify the noise in directions that the keys hardly measure.
_MIN_ENERGY = 1e-3
# A direct solve holds at most this many matrix entries at once. If a single bundle needs more,
# conjugate gradients are used.
_MAX_MATRIX_ELEMENTS = _chunks.LARGE


@dataclass(frozen=True)
class Measurement(Generic[Layer]):
    """The map A from values ``(..., pairs, size)`` to their bundle ``(..., bound_dim)``.

    The values are the vectors of ``side``, and the keys are those of the other side.

    This form works for any bilinear layer. A family's subclass replaces what it can do faster.
    """

    layer: Layer
    keys: Tensor
    side: str

    @property
    def size(self) -> int:
        return self.layer._size_of(self.side)

    def __call__(self, values: Tensor) -> Tensor:
        return self.layer.bundle(*self._in_order(values))

    def each(self, values: Tensor) -> Tensor:
        """Each pair's term of the bundle, ``(..., pairs, bound_dim)``."""
        return self.layer.bind(*self._in_order(values))

    def adjoint(self, c: Tensor) -> Tensor:
        return self.adjoint_each(c.unsqueeze(-2))

    def adjoint_each(self, shares: Tensor) -> Tensor:
        return self.layer._adjoint(shares, self.keys, self.side)

    def echo(self, values: Tensor) -> Tensor:
        """Binds each value to its own key and applies the transpose: ``A.T A`` pair by pair."""
        return self.adjoint_each(self.each(values.to(self.keys)))

    def with_keys(self, keys: Tensor) -> Self:
        return replace(self, keys=keys)

    def solve(self, c: Tensor, noise: float) -> Tensor:
        """The values that minimise ``|A values - c|^2 + noise |values|^2``, in any dtype."""
        dtype = self.layer._working_dtype(c.new_empty(0, dtype=_dtypes.most_precise(c.device)))
        precise, c = self.with_keys(self.keys.to(dtype)), c.to(dtype)
        if c.numel() == 0 or self.keys.numel() == 0:
            return precise.adjoint(c)
        return precise._solve(c, noise)

    def energies(self, codebook: Tensor) -> Tensor:
        """``|bind(word, key)|^2`` for every key and word, ``(..., pairs, words)``."""
        parts = self.keys.flatten(0, -2).split(_chunks.rows_per_chunk(self._energy_width))
        rows = [self.with_keys(part)._energies(codebook) for part in parts]
        return _joined(rows, 0).view(*self.keys.shape[:-1], -1)

    def energy_cost(self) -> int | None:
        """The multiply-adds for one entry of `energies`, or None if each needs a whole bind."""
        features = self._energy_features()
        return None if features is None else features[0].shape[-1]

    def whitened(self, c: Tensor) -> tuple[Self, Tensor]:
        """Multiplies the map and the bundle by ``(A A.T)**-0.5``, if the family has a way to.

        This helps when the keys measure some directions far more strongly than others, as keys
        with a shared mean do. The general version changes nothing.
        """
        return self, c

    def _solve(self, c: Tensor, noise: float) -> Tensor:
        return _solve_iteratively(self, c, noise)

    @property
    def _energy_width(self) -> int:
        """The size of the temporaries that `energies` needs for one key or word."""
        return max(self.layer._abc_dims)

    def _energy_features(self) -> tuple[Tensor, Features] | None:
        """Features of the keys, and a map to those of words, whose dot products are the energies.

        They exist where ``A.T A`` has a known structure. Otherwise the result is None.
        """
        return None

    def _energies(self, codebook: Tensor) -> Tensor:
        features, rows = self._energy_features(), _chunks.rows_per_chunk(self._energy_width)
        if features is None:
            by_word = self.with_keys(self.keys.unsqueeze(1))
            chunks = codebook.split(max(1, rows // len(self.keys)))
            return torch.cat([by_word.each(words).square().sum(-1) for words in chunks], 1)
        of_keys, of_words = features
        chunks = codebook.split(rows)
        return _joined([of_keys @ of_words(words).mT for words in chunks], 1)

    def _in_order(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return (values, self.keys) if self.side == "a" else (self.keys, values)


class BlockMeasurement(Measurement[Layer], ABC):
    """A measurement that acts on each block of coordinates separately."""

    @property
    @abstractmethod
    def _block(self) -> int:
        """The length of a block of values."""

    @abstractmethod
    def _bound_in_blocks(self, c: Tensor) -> Tensor:
        """``(..., bound_dim)`` to ``(..., groups, outputs)``: what each block of values affects."""

    def _matrices(self) -> Tensor:
        """A itself, ``(..., pairs, groups, outputs, block)``."""
        place = torch.arange(self.size, device=self.keys.device) % self._block
        columns = [self.each((place == n).to(self.keys)) for n in range(self._block)]
        return torch.stack([self._bound_in_blocks(column) for column in columns], -1)

    def _in_blocks(self, values: Tensor) -> Tensor:
        """``(..., size)`` to ``(..., groups, block)``, padded with zeros."""
        if self.size % self._block:
            values = torch.nn.functional.pad(values, (0, -self.size % self._block))
        return values.unflatten(-1, (-1, self._block))

    def _solve(self, c: Tensor, noise: float) -> Tensor:
        keys = self.keys
        chunk = _MAX_MATRIX_ELEMENTS // (keys.shape[-2] * self.layer.bound_dim * self._block)
        if chunk == 0:
            return super()._solve(c, noise)
        lead = torch.broadcast_shapes(c.shape[:-1], keys.shape[:-2])
        if lead.numel() <= chunk:
            return self._solve_blocks(c, noise)
        c, keys = c.expand(*lead, -1).flatten(0, -2), keys.expand(*lead, -1, -1).flatten(0, -3)
        parts = zip(c.split(chunk), keys.split(chunk), strict=True)
        values = [self.with_keys(own)._solve_blocks(part, noise) for part, own in parts]
        return torch.cat(values).unflatten(0, lead)

    def _solve_blocks(self, c: Tensor, noise: float) -> Tensor:
        matrices = self._matrices().movedim(-4, -2)
        values = ridge_solve(matrices.flatten(-2), self._bound_in_blocks(c).unsqueeze(-1), noise)
        values = values.squeeze(-1).unflatten(-1, matrices.shape[-2:]).transpose(-3, -2)
        return values.flatten(-2)[..., : self.size]

    @property
    def _energy_width(self) -> int:
        return max(self.size * self._block, self.layer.bound_dim)

    def _energy_features(self) -> tuple[Tensor, Features]:
        def block_products(words: Tensor) -> Tensor:
            blocks = self._in_blocks(words)
            return (blocks.unsqueeze(-1) * blocks.unsqueeze(-2)).flatten(1)

        matrices = self._matrices()
        return (matrices.mT @ matrices).flatten(1), block_products


class MatrixMeasurement(Measurement[Any]):
    """For VTB and the tensor product, where the key multiplies each row of the value alike."""

    def _solve(self, c: Tensor, noise: float) -> Tensor:
        keys, targets = self._in_rows(self.keys * self.layer._factor), self._as_matrix(c)
        targets = targets.mT if self.side == "a" else targets
        values = ridge_solve(keys.transpose(-3, -2).flatten(-2), targets, noise)
        return values.unflatten(-2, (keys.shape[-3], -1)).mT.flatten(-2)

    def _in_rows(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (math.isqrt(self.layer.bound_dim), -1))

    def _as_matrix(self, c: Tensor) -> Tensor:
        return self._in_rows(c)


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def whitening_gains(energies: Tensor) -> Tensor:
    """The factors that bring the energy of each direction to the mean."""
    mean = energies.mean(-1, keepdim=True)
    return torch.where(mean > 0, energies / mean, 1).clamp(min=_MIN_ENERGY).rsqrt()


def _solve_iteratively(measurement: Measurement, c: Tensor, noise: float) -> Tensor:
    """Least squares by conjugate gradients, for layers without a closed form.

    The gradient comes from the derivative of the pseudo-inverse, not from the iterations.
    """
    fixed = measurement.with_keys(measurement.keys.detach())
    unknowns = fixed.keys.shape[-2] * fixed.size
    # Exact arithmetic would need only as many steps as the rank.
    effort = 50 + 10 * min(unknowns, c.shape[-1]), 30 * torch.finfo(c.dtype).eps

    def divide(values: Tensor) -> Tensor:
        def normal(x: Tensor) -> Tensor:
            return fixed.adjoint(fixed(x)) + noise * x

        return conjugate_gradients(normal, values, (-2, -1), *effort)[0]

    def inverse(bound: Tensor) -> Tensor:
        return divide(fixed.adjoint(bound))

    def inverse_transposed(values: Tensor) -> Tensor:
        def normal(x: Tensor) -> Tensor:
            return fixed(fixed.adjoint(x)) + noise * x

        return conjugate_gradients(normal, fixed(values), (-1,), *effort)[0]

    with torch.no_grad():
        solution = inverse(c)
    residual = c - measurement(solution)
    solution = solution + 0 * residual.detach().sum(-1)[..., None, None]  # Propagates NaN.
    if not residual.requires_grad:
        return solution

    def through(tensor: Tensor, transpose: LinearMap) -> Tensor:
        return _GradientOnly.apply(tensor, solution, transpose)

    result = solution + through(residual, inverse_transposed)
    slope = measurement.adjoint(residual.detach())
    if noise > 0:
        return result + through(slope, divide)
    with torch.no_grad():
        dual = inverse_transposed(solution)
    result = result + through(slope, lambda grad: inverse(inverse_transposed(grad)))
    return result + through(
        measurement.adjoint(dual), lambda grad: grad - fixed.adjoint(inverse_transposed(grad))
    )


class _GradientOnly(torch.autograd.Function):
    """Zeros shaped as ``like``, with the derivative of a linear map of ``tensor``."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, like: Tensor, transpose: LinearMap) -> Tensor:
        ctx.transpose = transpose
        return torch.zeros_like(like)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "For this layer and size, least_squares uses an iterative solver, which has first "
                "derivatives only. Leave out create_graph, or use a layer with a closed form."
            )
        return ctx.transpose(grad), None, None
