"""NumPy, pandas and polars data as tensors."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _dtypes


def is_array(value: Any) -> bool:
    return not isinstance(value, Tensor) and hasattr(value, "__array__")


def as_tensor(value: Any, like: Tensor | None = None) -> Any:
    """A copy of an array, series or frame of numbers. Anything else comes back as it is.

    Missing entries become NaN. With `like`, the result is on its device, and floats have its
    dtype, but at least float32.
    """
    if not is_array(value):
        return value
    array = numbers_in(value)
    if array is None:
        return value
    tensor = torch.from_numpy(array)
    if like is None:
        return tensor
    if tensor.is_floating_point():
        return _dtypes.moved(tensor, like.device, _dtypes.at_least_single(like.dtype))
    return tensor.to(like.device)


def as_indices(value: Any, like: Tensor | None = None) -> Any:
    """`as_tensor`, which also unwraps PyTorch Geometric's `EdgeIndex` and `Index`."""
    is_wrapped = isinstance(value, Tensor) and hasattr(value, "as_tensor")
    return value.as_tensor() if is_wrapped else as_tensor(value, like)


def numbers_in(value: Any) -> np.ndarray | None:
    """A new array that torch can share, or None unless all entries are numbers or missing.

    Dates and durations become counts of their own unit, such as days or nanoseconds.
    """
    try:
        if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
            value = np.ma.array(value)
        array = np.asarray(_decoded(value))
    except ValueError:  # Rows of unequal lengths.
        return None
    missing = np.ma.getmask(value) if np.ma.isMaskedArray(value) else False
    if array.dtype.kind in "mM":
        missing, array = missing | np.isnat(array), array.astype(np.int64)
    elif array.dtype.kind == "O":
        entries = [np.nan if is_missing(entry) else entry for entry in array.flat]
        if any(isinstance(entry, str | bytes) for entry in entries):
            return None
        try:  # An entry may be a whole vector, as in a column of embeddings.
            inner = np.array(entries)
            inner = inner.astype(np.float64) if inner.dtype.kind == "O" else inner
        except (TypeError, ValueError):
            return None
        array = inner.reshape(array.shape + inner.shape[1:])
    if array.dtype.kind not in "biufc":
        return None
    if np.any(missing):
        array = np.where(missing, np.nan, array)
    wide = array.dtype.kind == "u" and array.dtype.itemsize > 1  # torch barely supports these.
    return array.astype(np.int64 if wide else array.dtype.newbyteorder("="), order="C")


def entries_of(value: Any) -> Any:
    """A series as a list, and a frame as an array. Anything else comes back as it is.

    A list keeps the entries as they are. In an array, a missing entry would turn integers into
    floats, and an Arrow null could turn into a category.
    """
    if hasattr(value, "to_numpy") and len(getattr(value, "shape", ())) < 2:
        for method in ("to_pylist", "to_list", "tolist"):
            if hasattr(value, method):
                return getattr(value, method)()
    return value.to_numpy() if hasattr(value, "to_numpy") else _decoded(value)


def _decoded(value: Any) -> Any:
    """Expands Arrow's dictionary columns, whose nulls NumPy would read as ordinary values."""
    if hasattr(value, "itercolumns"):
        return value.from_arrays([*map(_decoded, value.columns)], value.column_names)
    kind: Any = getattr(value, "type", None)
    return value.cast(kind.value_type) if hasattr(kind, "index_type") else value


def has_index(value: Any) -> bool:
    """Whether this is a pandas series."""
    return getattr(value, "ndim", 0) == 1 and hasattr(getattr(value, "index", None), "equals")


def require_one_index(columns: Mapping[Any, Any]) -> None:
    """Refuses series whose indexes differ, since we align by position and pandas by label."""
    indexes = [(name, column.index) for name, column in columns.items() if has_index(column)]
    for (name, index), (other, others) in pairwise(indexes):
        if not index.equals(others):
            raise ValueError(
                f"The series {name!r} and {other!r} have different indexes. Match them by label "
                "in one pd.DataFrame, or by position with .to_numpy()."
            )


def is_missing(entry: Any) -> bool:
    """Whether this is None, NaN, NaT, `pandas.NA` or a masked entry."""
    if entry is None or entry is np.ma.masked or type(entry).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(entry, float | np.generic) and bool(entry != entry)
