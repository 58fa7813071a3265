"""Checks and converts the encoders' arguments.

Throughout, `name` is the argument's name for error messages, and `held` is one of the encoder's own
tensors. The argument must be on the same device as `held`.
"""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils import _arrays, _checks, _dtypes, _indices, _tracing


def check_device(name: str, value: Tensor, held: Tensor) -> None:
    _checks.same_device(name, value, "the encoder", held)


def as_int64(name: str, value: Tensor, held: Tensor) -> Tensor:
    check_device(name, value, held)
    return _checks.plain(value).long()


def check_not_names(name: str, value: Any, fix: str = "words[names]") -> None:
    """Raises a `TypeError` if `value` holds strings where a tensor is expected."""
    if _arrays.is_array(value):
        value = np.asarray(value).ravel()[:1].tolist()
    while isinstance(value, (list, tuple)) and value:
        value = value[0]
    if isinstance(value, str):
        raise TypeError(
            f"{name} must be a torch.Tensor, but holds text: {value[:40]!r}. Look names up in a "
            f"Vocabulary first, and pass {fix}."
        )


def checked_vectors(name: str, value: Any, dim: int, held: Tensor, axis: str = "dim") -> Tensor:
    """A tensor or an array as a plain, real tensor of shape `(..., dim)`."""
    value = _arrays.as_tensor(value, held)
    check_not_names(name, value)
    _checks.vectors(name, value, axis, dim)
    check_device(name, value, held)
    return _checks.plain(value)


def checked_rows(name: str, value: Any, axis: str, dim: int, held: Tensor) -> Tensor:
    """`checked_vectors` for the shape `(..., rows, dim)`. Messages call the rows `axis`."""
    value = checked_vectors(name, value, dim, held)
    _checks.has_rows(name, value, axis)
    return value


def checked_mask(mask: Any, name: str, shape: tuple[int, ...], held: Tensor) -> Tensor:
    """The mask of argument `name`, as a boolean `(..., slots)` that broadcasts with `shape`."""
    mask = _arrays.as_tensor(mask, held)
    _checks.real_tensor("mask", mask)
    if mask.dtype.is_floating_point:
        raise TypeError(
            f"mask must be boolean or integer, true where a slot is filled, but is {mask.dtype}. "
            "For ones and zeros, pass mask.bool()."
        )
    if mask.shape[-1:] != shape[-1:]:
        raise ValueError(
            f"mask must have shape (..., {shape[-1]}), one entry for each slot of {name}, "
            f"but has shape {tuple(mask.shape)}."
        )
    _checks.broadcastable("mask", mask.shape, f"the slots of {name}", shape)
    check_device("mask", mask, held)
    return _checks.plain(mask).bool()


def checked_indices(indices: Tensor, words: int, mask: Tensor | None, held: Tensor) -> Tensor:
    """Indices below `words` as int64, with -1 at padded and masked positions."""
    indices = _arrays.as_tensor(indices, held)
    check_not_names("indices", indices, "words.indices(names)")
    _indices.integers("indices", indices)
    if indices.ndim == 0:
        raise ValueError(
            "indices must have shape (..., length). For a single index, pass indices[None]."
        )
    indices = as_int64("indices", indices, held)
    if mask is not None:
        indices = indices.where(checked_mask(mask, "indices", indices.shape, held), -1)
    _indices.in_range("indices", indices, words, "words", "Replace or mask such entries.")
    return indices


def finite(name: str, value: Any) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be one number, but got {type(value).__name__}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but got {value}.")
    # Adding 0.0 turns -0.0 into 0.0. Their reprs are hashed with the seed, and would differ.
    return float(value) + 0.0


def numbers_of(name: str, value: Any, held: Tensor) -> Tensor:
    """A tensor, array, list or number as a tensor of the device's most precise floating dtype.

    Missing values become NaN.
    """
    precise = _dtypes.most_precise(held.device)
    if _tracing.is_compiling() and isinstance(value, (numbers.Real, list, tuple)):
        return torch.tensor(np.array(value, np.float64), dtype=precise, device=held.device)
    if not isinstance(value, (Tensor, str)):  # torch 2.6 cannot compile `Tensor | str`.
        array = _arrays.numbers_in(value)
        if array is not None:
            value = torch.from_numpy(array)
            value = value if value.is_complex() else _dtypes.moved(value, held.device, precise)
    _checks.real_tensor(name, value)
    check_device(name, value, held)
    return _checks.plain(value).to(precise)


def dtype_for_numbers(dtype: torch.dtype, reach: float, step: float, held: Tensor) -> torch.dtype:
    """The dtype in which to return decoded numbers whose magnitude is at most `reach`.

    It is `dtype`, but float32 at least. If the rounding error of such numbers could exceed 1 or a
    thousandth of `step`, it is the device's most precise dtype instead.
    """
    dtype = _dtypes.at_least_single(dtype)
    is_coarse = torch.finfo(dtype).eps * reach > min(1, step / 1000)
    return _dtypes.most_precise(held.device) if is_coarse else dtype


def within(x: Tensor, low: Tensor, high: Tensor, dtype: torch.dtype) -> Tensor:
    """Clamps `x` and casts it, rounding inwards where the cast would take it out of the bounds."""
    x = x.clamp(low, high).to(dtype)
    x = x.where(x >= low, x.nextafter(x.new_tensor(math.inf)))
    return x.where(x <= high, x.nextafter(x.new_tensor(-math.inf)))
