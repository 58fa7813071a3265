"""A column of a `Table`: its levels or categories, their vectors, and which one a cell gets."""

import math
import sys
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._pickled_names import keeps_pickled_name
from .._level import Level
from .._shared import _drawing, _names
from ._cells import DAY, EXACT_IN_FLOAT, Cells, Name, cells_of, to_python, wider_kind

# Rounded data often lies exactly half-way between two levels, where its float32 and float64 forms
# could fall on different sides. So the boundary between two levels moves up by float32's relative
# error, but by no more than _LARGEST_SHIFT times the distance between them.
_FLOAT32_ERROR, _LARGEST_SHIFT = 2.0**-23, 1e-3


@keeps_pickled_name
class Levels(tuple):
    """A tuple that lists all levels of a column. An ordinary tuple means a range `(low, high)`."""

    def __repr__(self) -> str:
        return f"Levels{super().__repr__()}"


@keeps_pickled_name
class Column(NamedTuple):
    """One column's levels or categories. State dicts store these fields, in this order, as JSON."""

    name: Name
    kind: str | None  # As in `Cells`.
    ordered: bool  # True for levels, and False for categories.
    values: list[Any]  # Primitive values, as in `Cells`. Levels are in ascending order.

    def description(self) -> Levels | list[Any]:
        """The description from which `make_column` makes this column again."""
        values = to_python(self.name, self.kind, self.values)
        return Levels(values) if self.ordered else values

    def indices(self, cells: Cells, unknown: str) -> np.ndarray:
        """For each row, the index of its level or category, or -1 if it is missing."""
        if cells.kind is None:
            return cells.codes
        if self.kind and wider_kind(cells.kind) != wider_kind(self.kind):
            (example,) = to_python(self.name, cells.kind, cells.values[:1].tolist())
            raise TypeError(
                f"Column {self.name!r} takes {self.kind}, but holds {cells.kind} such as "
                f"{example!r}. Convert its cells to {self.kind}."
            )
        if self.ordered:
            found = self._nearest_levels(cells)
        else:
            found = self._find_categories(cells, unknown)
        return np.append(found, -1)[cells.codes]

    def draw(self, dim: int, seed: int) -> Tensor:
        """The vector of each level or category, `(values, dim)`, on the CPU."""
        labels = "Table", self.name
        if self.ordered:
            own_seed = int.from_bytes(_drawing.random_bytes(8, seed, *labels, "levels"), "little")
            count = len(self.values)
            level = Level(
                dim, 0, 1, max(count, 2), seed=own_seed, device="cpu", dtype=torch.float64
            )
            return level.vectors[:count]
        size = math.ceil(dim / 8)
        data = b"".join(
            _drawing.random_bytes(size, seed, *labels, "category", _category_label(value))
            for value in self.values
        )
        return _drawing.signs_from_bytes(data, dim)

    def _nearest_levels(self, cells: Cells) -> np.ndarray:
        """The index of the nearest level for each value. A tie goes to the lower level."""
        numbers = _numbers(cells)
        is_whole = _are_integers(numbers) if numbers.dtype == object else numbers.dtype.kind != "f"
        # Integers are compared as such, since large ones may become equal as floats.
        if is_whole and _are_integers(self.values):
            whole = _exact_array([(a + b) // 2 for a, b in pairwise(self.values)])
            dtype = whole.dtype if whole.dtype == numbers.dtype else object
            return np.searchsorted(whole.astype(dtype), numbers.astype(dtype, copy=False))
        if not _are_floats_exactly(self.values):
            exact = np.array([_boundary(a, b) for a, b in pairwise(self.values)], object)
            return np.searchsorted(exact, numbers.astype(object))
        levels = np.array(self.values, np.float64)
        low, high = levels[:-1] / 2, levels[1:] / 2
        with np.errstate(invalid="ignore"):  # Neighbouring levels of -inf and inf give NaN.
            shifts = np.minimum(
                2 * _FLOAT32_ERROR * np.maximum(-low, high), 2 * _LARGEST_SHIFT * (high - low)
            )
            boundaries = low + high + np.where(np.isfinite(shifts), shifts, 0)
        return np.searchsorted(np.fmin(boundaries, np.nextafter(levels[1:], -np.inf)), numbers)

    def _find_categories(self, cells: Cells, unknown: str) -> np.ndarray:
        """The index of each value's category, or -1 if it is unknown and that is allowed."""
        index_of = {value: index for index, value in enumerate(self.values)}
        values = cells.values.tolist()
        found = np.array([index_of.get(value, -1) for value in values])
        if cells.kind == "numbers" and found.min() < 0:
            # Let 0.1 in float32 match 0.1 in float64, unless two categories are equal in float32.
            rounded = {_rounded_to_float32(value): index for value, index in index_of.items()}
            for n in np.flatnonzero(found < 0) if len(rounded) == len(index_of) else ():
                found[n] = rounded.get(_rounded_to_float32(values[n]), -1)
        if cells.has_decimals and found.min() < 0:
            # A table from an earlier release holds large whole decimals as floats.
            floats = {value: index for value, index in index_of.items() if isinstance(value, float)}
            for n in np.flatnonzero(found < 0):
                found[n] = floats.get(float(Decimal(values[n])), -1)
        if unknown == "error" and found.min() < 0:
            (value,) = to_python(self.name, cells.kind, [values[found.argmin()]])
            hint = _names.suggestion(value, self.values) if isinstance(value, str) else ""
            raise ValueError(
                f"Column {self.name!r} has no category {value!r}.{hint} To leave such cells out, "
                'make the table with unknown="missing".'
            )
        return found


def make_column(name: Name, description: Any, levels: int) -> Column:
    """Makes a column from a range `(low, high)`, a list of categories, or `Levels`."""
    if isinstance(description, str) or not isinstance(description, Iterable):
        raise TypeError(
            f"Column {name!r} must be a tuple (low, high) or a list of categories, but got "
            f"{description!r}."
        )
    cells = cells_of(name, list(description))
    if (cells.codes < 0).any():
        raise ValueError(
            f"Column {name!r} lists a missing value, such as None or NaN. Remove it from the "
            "column's description. Missing cells are always allowed."
        )
    values = cells.values[cells.codes].tolist()
    to_python(name, cells.kind, values)  # Raises now for times that `read` could not return.
    if not isinstance(description, tuple):
        if len(set(values)) < len(values):
            raise ValueError(f"Column {name!r} lists a category twice. Give each once.")
        is_set = isinstance(description, set | frozenset)  # A set's order varies between runs.
        return Column(name, cells.kind, False, sorted(values) if is_set else values)
    if isinstance(description, Levels):
        return Column(name, cells.kind, True, values)
    if len(values) != 2 or cells.kind == "strings" or not 0 < values[1] - values[0] < math.inf:
        raise ValueError(
            f"Column {name!r} is a tuple, so it must be a finite range (low, high) with low below "
            f"high, but got {description!r:.80}. For categories, pass a list."
        )
    kind = "numbers" if cells.kind == "booleans" else cells.kind
    return Column(name, kind, True, _evenly_spaced(values[0], values[1], levels, kind))


def describe_cells(name: Name, cells: Cells, levels: int) -> Levels | list[Any]:
    """Chooses the levels or categories for these cells, as a description for `make_column`."""
    if cells.kind is None:
        return []
    if cells.kind == "booleans":
        return [False, True]
    if cells.kind == "strings" or cells.categorical:
        return to_python(name, cells.kind, sorted(set(cells.values.tolist())))
    values, counts = np.unique(_numbers(cells)[cells.codes[cells.codes >= 0]], return_counts=True)
    if len(values) > levels:
        # An infinity gets a level of its own, and the finite values share the other levels.
        is_kept = (values == math.inf) | (values == -math.inf)
        finite = np.flatnonzero(~is_kept)
        is_kept[finite[_quantile_indices(counts[finite], max(levels - is_kept.sum(), 1))]] = True
        values = values[is_kept]
    return Levels(to_python(name, cells.kind, values.tolist()))


def _quantile_indices(counts: np.ndarray, levels: int) -> np.ndarray:
    """The indices of evenly spaced quantiles, with both ends, in sorted values with these counts.

    Each count is capped at one level's share of the total. Otherwise a column of mostly zeros would
    spend most of its levels on zero. The arithmetic is in integers, so that all machines agree.
    """
    largest = np.sort(counts)[::-1][:levels]
    rest, shares = counts.sum() - largest.cumsum() + largest, levels - np.arange(levels)
    capped = np.argmax(largest * shares <= rest)
    ends = np.minimum(counts * shares[capped], rest[capped]).cumsum()
    return np.unique(np.searchsorted(ends * (levels - 1), np.arange(levels) * ends[-1]))


def _evenly_spaced(low: Any, high: Any, levels: int, kind: str | None) -> list[Any]:
    """At most `levels` evenly spaced levels from `low` to `high`.

    If both ends are integers, the levels include every integer between them if there is room.
    If there is not, each level is rounded to an integer.
    """
    span, steps = Fraction(high) - Fraction(low), levels - 1
    is_whole = isinstance(low, int) and isinstance(high, int)
    if kind == "numbers" and is_whole and span < steps:
        steps -= steps % (high - low)
    exact = [Fraction(low) + span * n / steps for n in range(steps + 1)]
    is_large = max(abs(low), abs(high)) > EXACT_IN_FLOAT and is_whole
    if kind == "numbers" and (span < steps or not is_whole) and not is_large:
        return sorted(set(map(float, exact)))
    unit = DAY if kind == "dates" else 1
    return sorted({round(level / unit) * unit for level in exact})


def _numbers(cells: Cells) -> np.ndarray:
    return _exact_array(cells.values.tolist()) if cells.values.dtype == object else cells.values


def _exact_array(numbers: list[Any]) -> np.ndarray:
    """An array of int64 or float64 if that holds the numbers exactly, or else of Python objects."""
    if not _are_integers(numbers):
        return np.array(numbers, np.float64 if _are_floats_exactly(numbers) else object)
    return np.array(numbers, np.int64 if max(map(abs, numbers), default=0) < 2**63 else object)


def _are_integers(numbers: Iterable[Any]) -> bool:
    return all(isinstance(number, int) for number in numbers)


def _are_floats_exactly(numbers: Iterable[Any]) -> bool:
    return all(isinstance(number, float) or abs(number) <= EXACT_IN_FLOAT for number in numbers)


def _boundary(low: Any, high: Any) -> Any:
    """The largest number that gets the level `low`. No finite number gets an infinite level."""
    if low == -math.inf:
        return low
    if high == math.inf:
        return max(low, sys.float_info.max)
    middle = (Fraction(low) + Fraction(high)) / 2
    # Cells this large are whole numbers, and integers compare faster than fractions.
    return math.floor(middle) if abs(middle) > EXACT_IN_FLOAT else middle


def _rounded_to_float32(number: Any) -> Any:
    """Leaves large numbers and whole numbers unchanged, since they may be ids."""
    return float(np.float32(number)) if abs(number) < 2**22 and number % 1 else number


def _category_label(value: Any) -> str:
    """The text that seeds a category's vector.

    It is the same for 1 and 1.0, because pandas turns integers into floats if a cell is missing.
    """
    if isinstance(value, str):
        return "=" + value
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)
