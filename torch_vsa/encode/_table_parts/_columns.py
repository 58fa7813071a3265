"""What a table knows of a column: its levels or categories, and the vector of each."""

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

from .._level import Level
from .._shared import _drawing, _names
from ._cells import DAY, EXACT_IN_FLOAT, Cells, Name, cells_of, restored, widened

# Rounded data often lies half-way between two levels, where float32 and float64 would fall to
# different sides. So the middle moves up by float32's error, but at most this share of the gap.
_FLOAT32_ERROR, _LARGEST_SHIFT = 2.0**-23, 1e-3


class Levels(tuple):
    """All the levels of a column, where a plain tuple would be the two ends of a range."""

    def __repr__(self) -> str:
        return f"Levels{super().__repr__()}"


class Column(NamedTuple):
    """State dicts hold these fields, in this order, as JSON."""

    name: Name
    kind: str | None
    ordered: bool
    values: list[Any]  # Plain. Levels rise.

    def described(self) -> Levels | list[Any]:
        """What `declared` would make this column from."""
        values = restored(self.name, self.kind, self.values)
        return Levels(values) if self.ordered else values

    def indices(self, cells: Cells, unknown: str) -> np.ndarray:
        """For each row, its level or category, or -1."""
        if cells.kind is None:
            return cells.codes
        if self.kind and widened(cells.kind) != widened(self.kind):
            raise TypeError(
                f"Column {self.name!r} takes {self.kind}, but holds {cells.kind} such as "
                f"{restored(self.name, cells.kind, cells.values[:1].tolist())[0]!r}. Convert it."
            )
        found = self._nearest(cells) if self.ordered else self._looked_up(cells, unknown)
        return np.append(found, -1)[cells.codes]

    def draw(self, dim: int, seed: int) -> Tensor:
        """`(values, dim)`, on the CPU."""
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
            _drawing.random_bytes(size, seed, *labels, "category", _label(value))
            for value in self.values
        )
        return _drawing.signs_from_bytes(data, dim)

    def _nearest(self, cells: Cells) -> np.ndarray:
        """Half-way between two levels counts as the lower."""
        numbers = _numbers(cells)
        is_whole = _are_integers(numbers) if numbers.dtype == object else numbers.dtype.kind != "f"
        # Floats would merge large integers that lie close together.
        if is_whole and _are_integers(self.values):
            whole = _exactly([(a + b) // 2 for a, b in pairwise(self.values)])
            dtype = whole.dtype if whole.dtype == numbers.dtype else object
            return np.searchsorted(whole.astype(dtype), numbers.astype(dtype, copy=False))
        if not _are_floats_exactly(self.values):
            exact = np.array([_middle(a, b) for a, b in pairwise(self.values)], object)
            return np.searchsorted(exact, numbers.astype(object))
        levels = np.array(self.values, np.float64)
        low, high = levels[:-1] / 2, levels[1:] / 2
        with np.errstate(invalid="ignore"):  # Between the two infinities.
            shifts = np.minimum(
                2 * _FLOAT32_ERROR * np.maximum(-low, high), 2 * _LARGEST_SHIFT * (high - low)
            )
            middles = low + high + np.where(np.isfinite(shifts), shifts, 0)
        return np.searchsorted(np.fmin(middles, np.nextafter(levels[1:], -np.inf)), numbers)

    def _looked_up(self, cells: Cells, unknown: str) -> np.ndarray:
        places = {value: place for place, value in enumerate(self.values)}
        values = cells.values.tolist()
        found = np.array([places.get(value, -1) for value in values])
        if cells.kind == "numbers" and found.min() < 0:
            rounded = {_in_float32(value): place for value, place in places.items()}
            for n in np.flatnonzero(found < 0) if len(rounded) == len(places) else ():
                found[n] = rounded.get(_in_float32(values[n]), -1)
        if cells.has_decimals and found.min() < 0:  # Earlier releases stored each as a float.
            floats = {value: place for value, place in places.items() if isinstance(value, float)}
            for n in np.flatnonzero(found < 0):
                found[n] = floats.get(float(Decimal(values[n])), -1)
        if unknown == "error" and found.min() < 0:
            (value,) = restored(self.name, cells.kind, [values[found.argmin()]])
            hint = _names.suggestion(value, self.values) if isinstance(value, str) else ""
            raise ValueError(
                f"Column {self.name!r} has no category {value!r}.{hint} To leave such cells out, "
                'make the table with unknown="missing".'
            )
        return found


def declared(name: Name, description: Any, levels: int) -> Column:
    """From a range, a list of categories, or `Levels`."""
    if isinstance(description, str) or not isinstance(description, Iterable):
        raise TypeError(
            f"Column {name!r} must be a tuple (low, high) or a list of categories, but got "
            f"{description!r}."
        )
    cells = cells_of(name, list(description))
    if (cells.codes < 0).any():
        raise ValueError(
            f"Column {name!r} lists a missing value. Any cell may be missing: drop it."
        )
    values = cells.values[cells.codes].tolist()
    restored(name, cells.kind, values)  # It refuses what `read` could not give back.
    if not isinstance(description, tuple):
        if len(set(values)) < len(values):
            raise ValueError(f"Column {name!r} lists a category twice. Give each once.")
        is_set = isinstance(description, set | frozenset)  # Its order differs between processes.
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


def fitted(name: Name, cells: Cells, levels: int) -> Levels | list[Any]:
    """What `declared` takes, for a column that holds these cells."""
    if cells.kind is None:
        return []
    if cells.kind == "booleans":
        return [False, True]
    if cells.kind == "strings" or cells.categorical:
        return restored(name, cells.kind, sorted(set(cells.values.tolist())))
    values, counts = np.unique(_numbers(cells)[cells.codes[cells.codes >= 0]], return_counts=True)
    if len(values) > levels:
        is_kept = (values == math.inf) | (values == -math.inf)
        finite = np.flatnonzero(~is_kept)  # An infinity is nearest to nothing but itself.
        is_kept[finite[_quantiles(counts[finite], max(levels - is_kept.sum(), 1))]] = True
        values = values[is_kept]
    return Levels(restored(name, cells.kind, values.tolist()))


def _quantiles(counts: np.ndarray, levels: int) -> np.ndarray:
    """The places of evenly spaced quantiles among sorted values with these counts, with both ends.

    No value counts for more than one level's share. Otherwise a column of mostly zeros would spend
    most of its levels on zero. It is all in integers, so that every machine agrees.
    """
    largest = np.sort(counts)[::-1][:levels]
    rest, shares = counts.sum() - largest.cumsum() + largest, levels - np.arange(levels)
    capped = np.argmax(largest * shares <= rest)
    ends = np.minimum(counts * shares[capped], rest[capped]).cumsum()
    return np.unique(np.searchsorted(ends * (levels - 1), np.arange(levels) * ends[-1]))


def _evenly_spaced(low: Any, high: Any, levels: int, kind: str | None) -> list[Any]:
    """Between whole numbers, each whole number is a level, or else each level is a whole number."""
    span, steps = Fraction(high) - Fraction(low), levels - 1
    is_whole = isinstance(low, int) and isinstance(high, int)
    if kind == "numbers" and is_whole and span < steps:
        steps -= steps % (high - low)
    exact = [Fraction(low) + span * n / steps for n in range(steps + 1)]
    is_large = max(abs(low), abs(high)) > EXACT_IN_FLOAT and is_whole
    if kind == "numbers" and (span < steps or not is_whole) and not is_large:
        return sorted(set(map(float, exact)))
    unit = DAY if kind == "dates" else 1
    return sorted({round(ticks / unit) * unit for ticks in exact})


def _numbers(cells: Cells) -> np.ndarray:
    return _exactly(cells.values.tolist()) if cells.values.dtype == object else cells.values


def _exactly(numbers: list[Any]) -> np.ndarray:
    """Numbers that neither int64 nor float64 holds exactly stay Python's."""
    if not _are_integers(numbers):
        return np.array(numbers, np.float64 if _are_floats_exactly(numbers) else object)
    return np.array(numbers, np.int64 if max(map(abs, numbers), default=0) < 2**63 else object)


def _are_integers(numbers: Iterable[Any]) -> bool:
    return all(isinstance(number, int) for number in numbers)


def _are_floats_exactly(numbers: Iterable[Any]) -> bool:
    return all(isinstance(number, float) or abs(number) <= EXACT_IN_FLOAT for number in numbers)


def _middle(low: Any, high: Any) -> Any:
    """The last number that is nearest to `low`. An infinity is nearest to nothing but itself."""
    if low == -math.inf:
        return low
    if high == math.inf:
        return max(low, sys.float_info.max)
    middle = (Fraction(low) + Fraction(high)) / 2
    # All cells that large are whole, and integers compare faster than fractions.
    return math.floor(middle) if abs(middle) > EXACT_IN_FLOAT else middle


def _in_float32(number: Any) -> Any:
    """Whole numbers may be ids, and stay as they are."""
    return float(np.float32(number)) if abs(number) < 2**22 and number % 1 else number


def _label(value: Any) -> str:
    """The same for 1 and 1.0, since a missing cell turns pandas' integers into floats."""
    if isinstance(value, str):
        return "=" + value
    return repr(int(value) if isinstance(value, float) and value.is_integer() else value)
