"""Checks what a user's loader, or a subclass's hook, gives to a `BindingModule`."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..layers._quadratic import StoredBind
from ._datasets._pairs import Pair


def loaded_pairs(batch: Any, layer: StoredBind, pairs: int, otherwise: str) -> Pair | None:
    """A loader's batch as `(a, b)`. If it is something else, warns that ``otherwise`` happens."""
    if not _are_two_arrays(batch) or not all(_holds_vectors(x, layer.dim) for x in batch):
        warnings.warn(
            "The loader's items are not pairs (a, b), each of shape (bundles, pairs, dim), so "
            f"{otherwise}.",
            stacklevel=2,
        )
        return None
    return checked_pairs(batch, layer, pairs, "The loader")


def checked_pairs(batch: Any, layer: StoredBind, pairs: int, origin: str) -> Pair:
    """Both sides as `(bundles, pairs, dim)`, on the layer's device and in its dtype."""
    if not _are_two_arrays(batch):
        raise TypeError(f"{origin} must give two tensors (a, b), but gave {type(batch).__name__}.")
    a, b = (torch.as_tensor(x) for x in batch)
    # Keys that all bundles share need no first axis, and neither do such values.
    counts = {len(x) for x in (a, b) if x.ndim == 3}
    is_shaped = all(x.ndim < 4 and x.shape[-2:] == (pairs, layer.dim) for x in (a, b))
    if not is_shaped or not counts or 0 in counts or len(counts - {1}) > 1:
        raise ValueError(
            f"{origin} must give a and b of shape (bundles, pairs, dim), with pairs={pairs} and "
            f"dim={layer.dim}, but gave {tuple(a.shape)} and {tuple(b.shape)}. Reshape them, or "
            "make the module with other pairs or another layer."
        )
    if a.is_complex() or b.is_complex():
        raise TypeError(f"{origin} must give real numbers, but gave {a.dtype} and {b.dtype}.")
    a, b = torch.broadcast_tensors(a.to(layer.P), b.to(layer.P))
    if not (a.isfinite().all() and b.isfinite().all()):
        raise ValueError(f"{origin} gave NaN or infinity, which would ruin the layer. Remove them.")
    return a, b


def checked_scalar(hook: str, value: Any) -> Any:
    if isinstance(value, int | float) or (isinstance(value, Tensor) and value.numel() == 1):
        return value
    found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
    raise TypeError(f"{hook} must return a scalar, such as a sum or a mean, but returned {found}.")


def _are_two_arrays(batch: Any) -> bool:
    is_two = isinstance(batch, list | tuple) and len(batch) == 2
    return is_two and all(isinstance(x, Tensor | np.ndarray) for x in batch)


def _holds_vectors(x: Tensor, dim: int) -> bool:
    """True also for some wrong shapes, so that a slip gets an error and not only a warning."""
    return x.ndim == 3 or (x.ndim > 1 and x.shape[-1] == dim)
