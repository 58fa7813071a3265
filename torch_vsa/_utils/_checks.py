"""Checks of arguments, shared so that the same mistake gets the same message everywhere."""

import math
import numbers
import operator
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

DEFAULT_MAX_ELEMENTS = 2**28
# A call that makes one tensor at the size limit typically holds this many of that size at once.
_TENSORS_AT_ONCE = 4


def count(name: str, value: Any, minimum: int = 1) -> int:
    """``value`` as an int. NumPy's integers pass; floats and bools do not."""
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be an integer, but got {value!r} ({type(value).__name__})."
        ) from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {number}.")
    return number


def non_negative(name: str, value: Any) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but got {type(value).__name__}.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, but got {value}.")
    return float(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(options)}, but got {value!r}.")
    return value


def generator(value: Any) -> None:
    if value is not None and not isinstance(value, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, but got {type(value).__name__}. "
            "For a seed, pass torch.Generator().manual_seed(seed)."
        )


def is_overridden(instance: Any, method: str, base: type) -> bool:
    """Whether a subclass, or an assignment to the instance, has replaced a method of ``base``."""
    return getattr(getattr(instance, method), "__func__", None) is not getattr(base, method)


def is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def max_elements() -> int:
    setting = os.environ.get("TORCH_VSA_MAX_ELEMENTS", str(DEFAULT_MAX_ELEMENTS))
    if not setting.isdecimal():
        raise ValueError(f"TORCH_VSA_MAX_ELEMENTS must be a whole number, but is {setting!r}.")
    return int(setting)


def size_limit(what: str, elements: int, way_out: str, dtype: torch.dtype | None = None) -> None:
    """Refuses a tensor that is too large, before it is allocated."""
    limit = max_elements()
    if elements > limit:
        gibibytes = elements * (dtype or torch.get_default_dtype()).itemsize / 2**30
        raise ValueError(
            f"{what} needs a tensor of {elements:,} numbers ({gibibytes:,.1f} GiB), over the limit "
            f"of {limit:,}. {way_out}, or raise the environment variable TORCH_VSA_MAX_ELEMENTS."
        )


def work_limit(what: str, elements: int, way_out: str, dtype: torch.dtype) -> None:
    """`size_limit` for a call that holds many temporaries, with ``elements`` numbers in all."""
    limit = _TENSORS_AT_ONCE * max_elements()
    if elements > limit:
        raise ValueError(
            f"{what} needs {elements * dtype.itemsize / 2**30:,.1f} GiB for {elements:,} numbers "
            f"in all, over the limit of {limit:,}. {way_out}, or raise the environment variable "
            f"TORCH_VSA_MAX_ELEMENTS to {-(-elements // _TENSORS_AT_ONCE)}."
        )


def plain(tensor: Tensor) -> Tensor:
    """Strips a tensor subclass that is only a label, such as torchhd's. Gradients still flow.

    Parameters stay as they are. So do subclasses that hold no plain data, such as ``FakeTensor``
    and ``DTensor``, and whatever is not a tensor.
    """
    kind = type(tensor)
    if kind is Tensor or not issubclass(kind, Tensor) or issubclass(kind, nn.Parameter):
        return tensor
    if kind.__torch_dispatch__ is not Tensor.__torch_dispatch__:
        return tensor
    return tensor.as_subclass(Tensor)


def real_tensor(name: str, value: Any) -> None:
    if not isinstance(value, Tensor):
        conversion = _conversion(name, value)
        raise TypeError(
            f"{name} must be a torch.Tensor, but got {type(value).__name__}."
            + (f" Pass {conversion}." if conversion else "")
        )
    if value.dtype.is_complex:
        resolved = f"{name}.resolve_conj()" if value.is_conj() else name
        raise TypeError(
            f"{name} must be a real tensor, but got {value.dtype}. To use the real and imaginary "
            f"parts as coordinates, pass torch.view_as_real({resolved}).flatten(-2)."
        )
    if value.is_nested:
        raise TypeError(
            f"{name} must be dense, but is nested. Pass torch.nested.to_padded_tensor({name}, 0.0)."
        )
    if value.layout != torch.strided:
        raise TypeError(f"{name} must be dense, but is {value.layout}. Pass {name}.to_dense().")
    if value.is_quantized:
        raise TypeError(f"{name} must not be quantized. Pass {name}.dequantize().")


def same_device(name: str, value: Tensor, other_name: str, other: Tensor) -> None:
    if value.device != other.device:
        raise ValueError(
            f"{name} is on {value.device} and {other_name} is on {other.device}. "
            "Move one with .to(device)."
        )


def float_dtype(dtype: torch.dtype | None) -> None:
    if dtype is not None and not dtype.is_floating_point:
        raise TypeError(f"dtype must be a floating-point type, but got {dtype}.")


def has_rows(name: str, value: Tensor, axis: str) -> None:
    if value.ndim < 2:
        raise ValueError(
            f"{name} must have shape (..., {axis}, dim), but has shape {tuple(value.shape)}. "
            f"For a single one, pass {name}.unsqueeze(-2)."
        )


def _conversion(name: str, value: Any) -> str | None:
    """The code that makes a tensor of ``value``, if we know any."""
    for attribute in ("weight", "vectors"):
        if isinstance(getattr(value, attribute, None), Tensor):
            return f"{name}.{attribute}"
    for method in ("toarray", "to_numpy"):
        if hasattr(value, method):
            return f"torch.tensor({name}.{method}())"
    if isinstance(value, Mapping):
        return _conversion(f"list({name}.values())", list(value.values()))
    if isinstance(value, list | tuple) and value:
        return _stacking(name, value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        # torch refuses the negative strides of a reversed array.
        return f"torch.as_tensor({name}{'.copy()' * any(step < 0 for step in value.strides)})"
    return f"torch.as_tensor({name})" if isinstance(value, numbers.Number) else None


def _stacking(name: str, items: Sequence[Any]) -> str | None:
    """`_conversion` for a list, whose items may differ in length."""
    item = "row" if isinstance(items[0], list | tuple) and name != "row" else "item"
    each = item if isinstance(items[0], Tensor) else _conversion(item, items[0])
    if each is None:
        return None
    parts = name if each == item else f"[{each} for {item} in {name}]"
    if len({operator.length_hint(x) for x in items}) > 1:
        return f"torch.nn.utils.rnn.pad_sequence({parts}, batch_first=True)"
    if each == f"torch.as_tensor({item})" and not isinstance(items[0], np.ndarray):
        return f"torch.as_tensor({name})"
    return f"torch.stack({parts})"


def vectors(name: str, value: Any, axis: str, size: int, *, paired: bool = False) -> None:
    """Requires a real tensor of shape ``(..., size)``, or ``(..., pairs, size)`` if ``paired``."""
    real_tensor(name, value)
    shape = value.shape
    if len(shape) <= paired or shape[-1] != size:
        fix = f"Put the {size} coordinates of each vector on the last axis."
        if len(shape) == 1 and shape[0] == size:
            fix = f"For one pair, pass {name}.unsqueeze(-2)."
        raise ValueError(
            f"{name} must have shape (..., {'pairs, ' * paired}{axis}) with {axis}={size}, "
            f"but has shape {tuple(shape)}. {fix}"
        )


def leading_axes(x: Sequence[int], y: Sequence[int]) -> tuple[int, ...]:
    """Broadcasts all but the last axis of two shapes that are known to fit."""
    x, y = tuple(x)[:-1], tuple(y)[:-1]
    if len(x) == len(y) and x == y:
        return x
    if len(x) < len(y):
        x, y = y, x
    extra = len(x) - len(y)
    return x[:extra] + tuple([q if p == 1 else p for p, q in zip(x[extra:], y, strict=True)])


def clash(x: Sequence[int], y: Sequence[int]) -> int | None:
    """A leading axis along which two shapes do not broadcast, counted from the end."""
    for back in range(2, min(len(x), len(y)) + 1):
        if x[-back] != y[-back] and x[-back] != 1 and y[-back] != 1:
            return -back
    return None


def broadcastable(x_name: str, x: Sequence[int], y_name: str, y: Sequence[int]) -> None:
    """Requires that two shapes broadcast, leaving aside the last axis of each."""
    axis = clash(x, y)
    if axis is not None:
        raise ValueError(
            f"The leading axes of {x_name}, shape {tuple(x)}, and {y_name}, shape {tuple(y)}, "
            f"do not broadcast: {x[axis]} against {y[axis]}. Make them equal, or insert an "
            "axis of length 1 with unsqueeze, as in c.unsqueeze(-2) against several keys."
        )


def pair_weights(weights: Any, name: str, shape: Sequence[int]) -> None:
    """Requires ``(..., pairs)`` weights for vectors of shape ``(..., pairs, dim)``."""
    real_tensor("weights", weights)
    if weights.ndim == 0 or weights.shape[-1] != shape[-2]:
        raise ValueError(
            f"weights must have shape (..., pairs) with pairs={shape[-2]}, one weight for each "
            f"pair of {name}, but has shape {tuple(weights.shape)}."
        )
    broadcastable("weights[..., None]", (*weights.shape, 1), name, shape)
