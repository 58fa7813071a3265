"""Splits the input of a `Table` into named columns, whether it is a frame, dicts or an array."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np
from torch import Tensor

from ..._utils import _arrays
from .._shared import _names
from ._cells import Cells, Name, as_array, cells_of

# Advice for a lazy frame and for a series, which are recognised by these methods.
_FIX_BY_METHOD = {
    "collect": " Pass rows.collect().",
    "to_frame": " Pass rows.to_frame() if it is a column, or rows.to_dict() if it is a row.",
}


def columns_of(rows: Any, wanted: Sequence[Name] | None = None) -> dict[Name, Cells]:
    """Converts the `wanted` columns, in that order, and ignores the others. None means all."""
    if hasattr(type(rows), "toarray"):
        raise TypeError("rows is sparse, which a Table does not take. Pass rows.toarray().")
    given = split_columns([rows] if is_one_row(rows, wanted) else rows, wanted)
    for name in wanted or ():
        if name not in given:
            hint = _suggestion(name, [other for other in given if other not in (wanted or ())])
            if isinstance(name, int) and all(isinstance(other, str) for other in given):
                hint = " If the table was made from an array, pass an array here too."
            hint = hint or " If all its cells are missing, add it and fill it with None."
            raise KeyError(f"rows has no column {name!r}.{hint}")
    columns = {name: cells_of(name, given[name]) for name in wanted or map(checked_name, given)}
    lengths = {len(cells.codes): name for name, cells in columns.items()}
    if len(lengths) > 1:
        found = " and ".join(f"{name!r} has {length}" for length, name in lengths.items())
        raise ValueError(f"All columns must have the same number of cells, but {found}.")
    if isinstance(rows, Mapping):
        _arrays.require_one_index({name: given[name] for name in columns})
    return columns


def is_one_row(rows: Any, wanted: Sequence[Name] | None) -> bool:
    """Whether `rows` is a dict that holds one cell under each name, and not a column."""
    return isinstance(rows, Mapping) and all(
        isinstance(cell, str) or not isinstance(cell, Sized) or getattr(cell, "ndim", 1) == 0
        for cell in [rows[name] for name in wanted or () if name in rows] or rows.values()
    )


def is_named_row(row: Any) -> bool:
    """Whether `row` is a dict, a named tuple or a pandas series."""
    return isinstance(row, Mapping) or hasattr(row, "_asdict") or _arrays.has_index(row)


def checked_name(name: Any) -> Name:
    if isinstance(name, str):
        return str.__str__(name)
    if isinstance(name, numbers.Integral):
        return int(name)
    raise TypeError(f"A column's name must be a string or an integer, but got {name!r}.")


def split_columns(rows: Any, wanted: Sequence[Name] | None) -> Mapping[Any, Any]:
    """Maps each name to its column, which is not yet converted to `Cells`."""
    if isinstance(rows, Mapping):
        return rows
    if isinstance(rows, list | tuple):
        if all(map(is_named_row, rows)):
            return _split_dicts([_as_dict(row, wanted) for row in rows], wanted)
        rows = np.array(rows, object)  # Any other dtype would turn numbers into strings.
    if isinstance(rows, Tensor):
        rows = as_array(rows)
    if isinstance(rows, np.ndarray):
        return _split_array(rows, wanted)
    import narwhals.stable.v2 as nw

    if nw.dependencies.is_pandas_like_dataframe(rows):
        _require_distinct(rows.columns)
        return dict(rows.items())
    if hasattr(rows, "itercolumns"):  # Arrow's tables and record batches.
        _require_distinct(rows.column_names)
        return dict(zip(rows.column_names, rows.columns, strict=True))
    frame = nw.from_native(rows, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        fix = next((fix for method, fix in _FIX_BY_METHOD.items() if hasattr(rows, method)), "")
        raise TypeError(
            "rows must be a data frame, a dict of columns, a list of dicts or a 2-D array, but got "
            f"{type(rows).__name__}.{fix}"
        )
    return {name: frame.get_column(name) for name in frame.columns}


def _require_distinct(names: Iterable[Any]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"rows has {count} columns named {name!r}. Rename or drop some.")


def _as_dict(row: Any, wanted: Sequence[Name] | None) -> Mapping:
    """A dict may leave out its missing cells, but a named tuple or series must have all fields."""
    if isinstance(row, Mapping):
        return row
    cells = dict(row.items()) if _arrays.has_index(row) else row._asdict()
    for name in wanted or ():
        if name not in cells:
            hint = _suggestion(name, cells.keys() - set(wanted or ())) or (
                " If pandas' itertuples renamed the field, pass the frame itself."
            )
            raise KeyError(f"A row has no field {name!r}.{hint}")
    return cells


def _split_dicts(rows: Sequence[Mapping], wanted: Sequence[Name] | None) -> dict[Any, Any]:
    present = dict.fromkeys(name for row in rows for name in row)
    if wanted and (others := present.keys() - set(wanted)):
        # An absent key means a missing cell, so a misspelt key would go unnoticed. Raise if no row
        # has a column and some key resembles its name, or if the rows have none of the columns.
        for name in wanted:
            hint = "" if name in present else _suggestion(name, others)
            if hint or len(others) == len(present):
                raise KeyError(
                    f"No row has the column {name!r}.{hint} If all its cells are missing, add "
                    "that key to a row, with the value None."
                )
    return {name: [row.get(name) for row in rows] for name in wanted or present}


def _split_array(rows: np.ndarray, wanted: Sequence[Name] | None) -> dict[Any, Any]:
    if rows.dtype.names:
        return {name: rows[name] for name in rows.dtype.names}
    if rows.ndim != 2 or (wanted and rows.shape[1] != len(wanted)):
        width = f" with columns={len(wanted)}" if wanted else ""
        raise ValueError(
            f"rows must have shape (rows, columns){width}, but has shape {rows.shape}. An array's "
            "columns are matched by position, and one row needs an axis of length 1."
        )
    if isinstance(rows, np.matrix):
        rows = np.asarray(rows)
    return dict(zip(wanted or range(rows.shape[1]), rows.T, strict=True))


def _suggestion(name: Name, others: Iterable[Any]) -> str:
    return _names.suggestion(str(name), [str(other) for other in others])
