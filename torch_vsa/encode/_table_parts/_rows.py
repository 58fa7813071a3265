"""A table in any of its forms, taken apart into named columns."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np
from torch import Tensor

from ..._utils import _arrays
from .._shared import _names
from ._cells import Cells, Name, as_array, cells_of

_FIXES = {
    "collect": " Pass rows.collect().",
    "to_frame": " Pass rows.to_frame() if it is a column, or rows.to_dict() if it is a row.",
}


def columns_of(rows: Any, wanted: Sequence[Name] | None = None) -> dict[Name, Cells]:
    """The `wanted` columns in that order, or else all. Others are not looked at."""
    if hasattr(type(rows), "toarray"):
        raise TypeError("rows is sparse, which a Table does not take. Pass rows.toarray().")
    held = split([rows] if is_one_row(rows, wanted) else rows, wanted)
    for name in wanted or ():
        if name not in held:
            hint = _suggestion(name, [other for other in held if other not in (wanted or ())])
            if isinstance(name, int) and all(isinstance(other, str) for other in held):
                hint = " If the table was made from an array, pass an array here too."
            raise KeyError(f"rows has no column {name!r}.{hint or ' Add it, filled with None.'}")
    columns = {name: cells_of(name, held[name]) for name in wanted or map(checked_name, held)}
    lengths = {len(cells.codes): name for name, cells in columns.items()}
    if len(lengths) > 1:
        found = " and ".join(f"{name!r} has {length}" for length, name in lengths.items())
        raise ValueError(f"All columns must have the same number of cells, but {found}.")
    if isinstance(rows, Mapping):
        _arrays.require_one_index({name: held[name] for name in columns})
    return columns


def is_one_row(rows: Any, wanted: Sequence[Name] | None) -> bool:
    """Whether this is a dict of cells, not of columns."""
    return isinstance(rows, Mapping) and all(
        isinstance(cell, str) or not isinstance(cell, Sized) or getattr(cell, "ndim", 1) == 0
        for cell in [rows[name] for name in wanted or () if name in rows] or rows.values()
    )


def is_named_row(row: Any) -> bool:
    """A dict, a named tuple, or a pandas series."""
    return isinstance(row, Mapping) or hasattr(row, "_asdict") or _arrays.has_index(row)


def checked_name(name: Any) -> Name:
    if isinstance(name, str):
        return str.__str__(name)
    if isinstance(name, numbers.Integral):
        return int(name)
    raise TypeError(f"A column's name must be a string or an integer, but got {name!r}.")


def split(rows: Any, wanted: Sequence[Name] | None) -> Mapping[Any, Any]:
    """Each column by its name, in the form in which `rows` holds it."""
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
        fix = next((fix for method, fix in _FIXES.items() if hasattr(rows, method)), "")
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
    """Only a dict may leave out its missing cells."""
    if isinstance(row, Mapping):
        return row
    cells = dict(row.items()) if _arrays.has_index(row) else row._asdict()
    for name in wanted or ():
        if name not in cells:
            hint = _suggestion(name, cells.keys() - set(wanted or ())) or (
                " If pandas' itertuples renamed it, pass the frame itself."
            )
            raise KeyError(f"A row has no field {name!r}.{hint}")
    return cells


def _split_dicts(rows: Sequence[Mapping], wanted: Sequence[Name] | None) -> dict[Any, Any]:
    present = dict.fromkeys(name for row in rows for name in row)
    if wanted and (others := present.keys() - set(wanted)):
        # A key that is left out means a missing cell, so a misspelt one would pass unnoticed.
        for name in wanted:
            hint = "" if name in present else _suggestion(name, others)
            if hint or len(others) == len(present):
                raise KeyError(
                    f"No row has the column {name!r}.{hint} If its cells are missing, give None."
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
