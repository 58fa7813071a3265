"""The set-up that the decoders share: converting, checking and flattening their arguments."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ParamSpec, Self, TypeVar

import torch
from torch import Tensor

from .._utils import _arrays, _checks, _dtypes, _tracing
from .._utils._progress import Advance, delayed_progress
from ..layers._binding import Binding, require_bilinear
from ..layers._guards import check_vectors, other_side
from ._cleanup import check_codebook

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The rounding error that a decoder's own arithmetic may add up to, in machine epsilons.
_ARITHMETIC_EPSILONS = 30


def discrete_search(decoder: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Runs a decoder without gradients, and eagerly even inside a compiled model."""
    return _tracing.uncompiled(torch.no_grad()(decoder))


@dataclass(frozen=True)
class FlatBatch:
    """The vectors to decode, with their batch axes flattened into one."""

    c: Tensor  # (vectors, bound_dim), still in the caller's dtype
    shape: torch.Size  # the caller's batch axes
    dtype: torch.dtype  # the dtype to compute in

    @classmethod
    def of(
        cls, layer: Binding, c: Tensor, *operands: Tensor, shape: torch.Size | None = None
    ) -> Self:
        """The `operands` take part in choosing the dtype. `c` is broadcast to the batch `shape`."""
        shape = c.shape[:-1] if shape is None else shape
        flat = _checks.plain(c).expand(*shape, -1).reshape(shape.numel(), layer.bound_dim)
        return cls(flat, shape, layer._working_dtype(c, *operands))

    def __len__(self) -> int:
        return len(self.c)

    def flatten(self, x: Tensor, axes: int) -> Tensor:
        """Broadcasts and flattens the batch axes of `x`, which are all but its last `axes`."""
        each = x.shape[x.ndim - axes :]
        return x.expand(self.shape + each).reshape(len(self), *each)

    def unflatten(self, x: Tensor) -> Tensor:
        """Restores the caller's batch axes on a result."""
        return x.view(self.shape + x.shape[1:])

    def rounding_error(self, input_epsilons: float = 1) -> float:
        """The relative residual that rounding alone can explain.

        It comes from our arithmetic, or from storing `c`, which is taken to cost `input_epsilons`
        machine epsilons of its own dtype.
        """
        of_input = input_epsilons * torch.finfo(_dtypes.common_dtype(self.c)).eps
        return max(of_input, _ARITHMETIC_EPSILONS * torch.finfo(self.dtype).eps)

    @contextmanager
    def solving(self, total: int, title: str, progress: bool) -> Iterator[Advance]:
        """Turns off autocast and TF32, and yields the callback of a progress bar."""
        with (
            _dtypes.without_autocast(self.c.device),
            delayed_progress(total, title, progress) as advance,
        ):
            yield advance


def as_tensors(layer: Binding, *arguments: Any) -> list[Any]:
    """Converts arrays and frames to the device and precision of the first floating-point tensor.

    If there is none among the arguments, the layer's own tensors decide.
    """
    held = _dtypes.held_by(layer) if isinstance(layer, Binding) else ()
    floats = (x for x in (*arguments, *held) if isinstance(x, Tensor) and x.is_floating_point())
    like = next(floats, None)
    return [_arrays.as_tensor(argument, like) for argument in arguments]


def as_tensors_in_own_dtype(layer: Binding, *arguments: Any) -> list[Any]:
    """Like `as_tensors`, but an array keeps its dtype, so that its rounding error is known."""
    device = next((x.device for x in arguments if isinstance(x, Tensor)), layer._placement()[0])
    tensors = map(_arrays.as_tensor, arguments)
    return [x if x is given else x.to(device) for x, given in zip(tensors, arguments, strict=True)]


def checked_bundle(
    layer: Binding, c: Tensor, keys: Tensor, weights: Tensor | None, side: str
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Checks the arguments of a decoder that is given all the keys of each bundle."""
    require_bilinear(layer, "cannot be decoded jointly")
    _checks.choice("side", side, ("a", "b"))
    _checks.vectors("c", c, "bound_dim", layer.bound_dim)
    check_vectors(layer, "keys", keys, other_side(side), paired=True)
    _checks.broadcastable("c", c.shape, "each key", (*keys.shape[:-2], keys.shape[-1]))
    _checks.same_device("keys", keys, "c", c)
    if weights is not None:
        _checks.pair_weights(weights, "keys", keys.shape)
        _checks.broadcastable("c", c.shape, "weights", weights.shape)
        weights = _checks.plain(weights)
    return _checks.plain(c), _checks.plain(keys), weights


def checked_codebook(
    layer: Binding, name: str, codebook: Tensor, side: str, *, may_be_empty: bool = False
) -> Tensor:
    """Requires a finite `(words, size)` tensor with the size of this side of the layer."""
    codebook = check_codebook(codebook, name, may_be_empty=may_be_empty)
    check_vectors(layer, name, codebook, side)
    return codebook


def weighted_keys(keys: Tensor, weights: Tensor) -> Tensor:
    """Multiplies each key by its weight. A key of weight zero becomes zero even if it holds NaN."""
    weights = weights.to(keys.dtype).unsqueeze(-1)
    return torch.where(weights == 0, 0, keys) * weights
