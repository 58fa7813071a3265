"""Converts the cells of one column, from any library, to primitive values of one kind.

A primitive value is a string, an int or a float. A date, time or duration becomes a whole number of
microseconds, so that it is the same from every library, and JSON can store it. The column's kind,
such as "dates", says which type the values stand for.
"""

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from typing import Any

import numpy as np
from torch import Tensor

from ..._utils import _arrays, _dtypes

Name = str | int

_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
DAY = timedelta(days=1) // _MICROSECOND

# For each kind, the conversion from a primitive value to its Python type. State dicts store the
# names of the kinds, so do not change them.
_TO_PYTHON: dict[str, Callable[[Any], Any]] = {
    "strings": str,
    "numbers": lambda number: number,
    "booleans": bool,
    "dates": lambda micros: (_EPOCH + micros * _MICROSECOND).date(),
    "datetimes": lambda micros: _EPOCH + micros * _MICROSECOND,
    "datetimes with a time zone": lambda micros: (_EPOCH + micros * _MICROSECOND).replace(
        tzinfo=UTC
    ),
    "times of day": lambda micros: (_EPOCH + micros * _MICROSECOND).time(),
    "durations": lambda micros: micros * _MICROSECOND,
}
_ARRAY_KINDS = {"b": "booleans", "M": "datetimes", "m": "durations"}
EXACT_IN_FLOAT = 2**53  # Above this, neighbouring integers may round to the same float.


def to_python(name: Name, kind: str | None, values: Iterable[Any]) -> list[Any]:
    """Converts primitive values back to Python's strings, numbers, dates and so on."""
    try:
        return [_TO_PYTHON[kind](value) for value in values] if kind else []
    except OverflowError:
        raise _out_of_range(name) from None


def wider_kind(kind: str) -> str:
    """Booleans also count as numbers, and dates as datetimes, so a column may mix them."""
    return {"booleans": "numbers", "dates": "datetimes"}.get(kind, kind)


@dataclass(frozen=True)
class Cells:
    kind: str | None  # None if all cells are missing.
    values: np.ndarray  # Primitive values. They may repeat, but none is missing.
    codes: np.ndarray  # For each row, the index of its value, or -1 if the cell is missing.
    categorical: bool = False  # Whether the column had a categorical dtype.
    has_decimals: bool = False  # Whether it held a `Decimal`.


def cells_of(name: Name, column: Any) -> Cells:
    """Converts a series, an array, a tensor or a list. `name` is for error messages."""
    if isinstance(column, Tensor):
        column = as_array(column)
    if isinstance(column, np.ndarray):
        return _from_array(name, column)
    if isinstance(column, Sequence) and not isinstance(column, str | bytes):
        return _from_objects(name, column)
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, np.dtype) and np.ndim(column) == 1:
        # For a series that NumPy backs, this shortcut is 4 times as fast as narwhals.
        return _from_array(name, np.asarray(getattr(column, "values", column)))
    # For these dtypes, pandas finds the distinct values without making a Python object for each
    # cell. With storage="python", however, it compares strings only up to a NUL character.
    can_factorize = str(dtype) in ("category", "str", "string") and hasattr(column, "factorize")
    if can_factorize and getattr(dtype, "storage", "") != "python":
        codes, distinct = column.factorize()
        cells = _from_objects(name, distinct.tolist())
        codes = np.append(cells.codes, -1)[codes]
        return replace(cells, codes=codes, categorical=dtype == "category")
    return _from_series(name, column)


def _from_series(name: Name, column: Any) -> Cells:
    import narwhals.stable.v2 as nw

    if (arrow := nw.dependencies.get_pyarrow()) and isinstance(column, arrow.Array):
        column = arrow.chunked_array([column])
    series = nw.from_native(column, series_only=True, pass_through=True)
    if not isinstance(series, nw.Series):
        if np.ndim(column):  # Such as pandas' indexes and extension arrays.
            return _from_objects(name, list(column))
        raise TypeError(
            f"Column {name!r} must be a list, an array or a series, but got "
            f"{type(column).__name__}."
        )
    dtype = series.dtype
    is_in_numpy = dtype.is_integer() or dtype.is_float() or dtype in (nw.Datetime, nw.Duration)
    if not is_in_numpy or dtype in (nw.Int128, nw.UInt128):
        try:
            objects = series.to_list()
        except (OverflowError, ValueError) as error:
            raise _out_of_range(name) from error
        return replace(_from_objects(name, objects), categorical=dtype in (nw.Categorical, nw.Enum))
    filled = ~series.is_null().to_numpy().astype(bool)
    if not filled.all():  # With nulls, `to_numpy` would turn integers into floats.
        series = series.drop_nulls()
    if is_zoned := isinstance(dtype, nw.Datetime) and dtype.time_zone:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    cells = _from_array(name, series.to_numpy())
    codes = np.full(len(filled), -1)
    codes[filled] = cells.codes
    kind = "datetimes with a time zone" if is_zoned and cells.kind else cells.kind
    return Cells(kind, cells.values, codes)


def as_array(tensor: Tensor) -> np.ndarray:
    if tensor.is_floating_point():  # NumPy has no bfloat16.
        tensor = tensor.to(_dtypes.at_least_single(tensor.dtype))
    return tensor.numpy(force=True)


def _from_array(name: Name, array: np.ndarray) -> Cells:
    if array.ndim != 1:
        raise ValueError(
            f"Column {name!r} must have one cell for each row, but has shape {array.shape}."
        )
    letter = array.dtype.kind
    if letter not in "biufMm" or array.itemsize > 8 or np.ma.isMaskedArray(array):
        return _from_objects(name, list(array) if letter in "Mm" else array.tolist())
    filled = array == array  # Not NaN or NaT.
    is_full = filled.all()
    values = array if is_full else array[filled]
    if letter in "Mm":
        values = _microseconds(values)
    elif values.dtype != np.uint64:
        values = values.astype(np.float64 if letter == "f" else np.int64)
    codes = np.arange(len(array)) if is_full else np.where(filled, filled.cumsum() - 1, -1)
    return Cells(_kind_of(array.dtype) if len(values) else None, values, codes)


def _kind_of(dtype: np.dtype) -> str:
    return "dates" if dtype == "M8[D]" else _ARRAY_KINDS.get(dtype.kind, "numbers")


def _microseconds(times: np.ndarray) -> np.ndarray:
    """Uses integers, since NumPy's own cast overflows, even on the earliest `datetime64[ns]`."""
    unit: Any = np.datetime_data(times.dtype)[0]
    unit = {"Y": "s", "M": "s", "generic": "us"}.get(unit, unit)
    counts = times.astype(f"{times.dtype.kind}8[{unit}]").astype(np.int64)
    step, tick = np.timedelta64(1, unit), np.timedelta64(1, "us")
    if step < tick:
        return counts // int(tick // step)
    factor = int(step // tick)
    fits = int(np.abs(counts).max(initial=0)) * factor < 2**63
    return (counts if fits else counts.astype(object)) * factor


def _from_objects(name: Name, objects: Sequence[Any]) -> Cells:
    """Converts Python objects, and each distinct one only once."""
    try:
        code_of = dict.fromkeys(objects, -1)
    except TypeError:
        raise _unsupported(name, next(x for x in objects if not _is_hashable(x))) from None
    distinct, types = list(code_of), set(map(type, code_of))
    has_times = any(issubclass(each, datetime) for each in types)
    if has_times and any(getattr(cell, "tzinfo", None) is not None for cell in distinct):
        # When daylight saving time ends, an hour of local times occurs twice. Python treats the two
        # occurrences as equal, and only `fold` tells them apart.
        objects = [(cell, getattr(cell, "fold", 0)) for cell in objects]
        code_of = dict.fromkeys(objects, -1)
        distinct = [cell for cell, _ in code_of]
    values: list[Any] = []
    examples: dict[str, Any] = {}
    for key, cell in zip(code_of, distinct, strict=True):
        if (primitive := _to_primitive(name, cell)) is not None:
            examples.setdefault(primitive[0], cell)
            code_of[key] = len(values)
            values.append(primitive[1])
    kinds = set(examples) if len(examples) < 2 else set(map(wider_kind, examples))
    if len(kinds) > 1:
        mixture = " and ".join(f"{kind} such as {cell!r}" for kind, cell in examples.items())
        raise TypeError(
            f"Column {name!r} mixes {mixture}. Convert it to one type, with None where a cell is "
            "missing."
        )
    codes = np.fromiter(map(code_of.__getitem__, objects), np.int64, len(objects))
    kind = next(iter(kinds), None)
    return Cells(kind, np.array(values, object), codes, has_decimals=Decimal in types)


def _to_primitive(name: Name, cell: Any) -> tuple[str, Any] | None:
    """The kind and the primitive value of a cell, or None if it is missing."""
    if isinstance(cell, Enum):
        cell = cell.value
    if isinstance(cell, Tensor) and cell.ndim == 0:
        cell = cell.item()
    if _arrays.is_missing(cell):
        return None
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return _kind_of(cell.dtype), int(_microseconds(np.array([cell]))[0])
    if isinstance(cell, np.generic):
        cell = cell.item()
    match cell:
        case str():
            return "strings", str.__str__(cell)
        case bool():
            return "booleans", int(cell)
        case int():
            return "numbers", cell
        case float():
            return "numbers", float(cell)
        case numbers.Real() | Decimal():
            return ("numbers", _exact_if_whole(cell)) if cell == cell else None
        case datetime() if cell.utcoffset() is not None:
            return "datetimes with a time zone", (cell - _EPOCH.replace(tzinfo=UTC)) // _MICROSECOND
        case datetime():
            return "datetimes", (cell - _EPOCH) // _MICROSECOND
        case date():
            return "dates", (cell - _EPOCH.date()).days * DAY
        case time() if cell.tzinfo is None:
            return "times of day", (datetime.combine(_EPOCH, cell) - _EPOCH) // _MICROSECOND
        case timedelta():
            return "durations", cell // _MICROSECOND
    raise _unsupported(name, cell)


def _exact_if_whole(number: Any) -> int | float:
    """A float, or an int for a large whole number. SQL drivers return large ids as decimals."""
    rounded = float(number)
    is_large = EXACT_IN_FLOAT <= abs(rounded) < math.inf
    return int(number) if is_large and number == int(number) else rounded


def _out_of_range(name: Name) -> ValueError:
    return ValueError(
        f"Column {name!r} holds a time that Python cannot represent: a date outside the years 1 to "
        "9999, or a duration of a billion days or more. Clip such cells, or replace them with None."
    )


def _is_hashable(cell: Any) -> bool:
    try:
        hash(cell)
    except TypeError:
        return False
    return True


def _unsupported(name: Name, cell: Any) -> TypeError:
    """scikit-learn's estimator checks require the words "argument must be", "string", "number"."""
    return TypeError(
        f"Column {name!r} holds a {type(cell).__name__}: {cell!r:.60}. Each cell of the argument "
        "must be a string, a number, a boolean, a date or a time. Convert the column, or drop it."
    )
