"""Finds the layout of a text file, and where its rows begin, from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from statistics import median_high

from ._cells import (
    NAME_HEADINGS,
    PROMISE,
    SEPARATORS,
    fields_of,
    has_decimal_commas,
    is_coordinate,
    is_fraction,
    is_number,
    numbers_of,
)
from ._columns import find_columns
from ._layout import Layout
from ._lines import Line
from ._rows import Rows

_GLUED_NUMBER = re.compile(r"[^\w\s.,+-](-?)\d+\.\d+(e[-+]?\d+)?\Z")  # apple=-0.5


def detect(sample: Sequence[Line], rows: Rows) -> tuple[Layout, int]:
    """The layout, and how many of the lines stand above the first row."""
    separator = max(SEPARATORS, key=lambda each: _numbers_in(sample, each))
    if found := find_columns(sample, separator, rows):
        return found
    table = [fields_of(line, separator) for _, line in sample]
    whole_numbers = not any(is_fraction(field) for fields in table for field in fields[1:])
    widths = Counter(filter(None, (len(numbers_of(fields)) for fields in table)))
    dim = rows.options.dim or max(widths, key=lambda width: (widths[width], width), default=1)
    start, stated = 0, rows.options.dim is not None
    for fields, (place, line) in zip(table, sample, strict=True):
        if rows.options.skip is not None:
            break
        promise = PROMISE.fullmatch(line)
        # Without names, it may as well be the first row of a matrix with two columns.
        if promise and (dim > 1 or (separator == " " and not _is_bare(table[start:], rows))):
            dim, start, stated = int(promise[2]), start + 1, True
            rows.promise(int(promise[1]), dim)
            break
        if not _is_title(fields, dim, whole_numbers):
            if separator == " " and len(fields) == dim:  # A header's empty first cell was trimmed.
                fields = ["", *fields]
            if _heads_bare_matrix(fields, rows):
                start += 1
            elif separator != " " or dim > 3 or not fields[0]:
                start += _is_numbered_header(place, fields, dim, whole_numbers, rows)
            break
        start += 1

    names = [fields[0] for fields in table[start:] if any(fields)]
    named = stated or not (all(map(is_number, names)) and any(map(is_fraction, names)))
    if named and not stated and not rows.options.needs_names:
        header = table[start - 1] if start else []
        named = not is_coordinate(names, header if len(header) == dim + 1 else [], whole_numbers)
    if not named and rows.options.needs_names:
        raise ValueError(
            f"{rows.path} has numbers in its first column, where the names belong. Give the matrix "
            f"to Vocabulary.from_vectors, or pass dim={dim} if those numbers are the names."
        )
    glued = [_GLUED_NUMBER.search(name) for name in names]
    if not stated and all(glued) and any(match and match[1] for match in glued):
        raise rows.error(
            sample[start][0],
            f"{names[0][-40:]!r} seems to be a name and its first number. Put a tab between them. "
            f"Only if all of it is the name, pass dim={dim} to Vocabulary.from_file.",
        )
    numbers = [number for fields in table[start:] for number in numbers_of(fields)]
    layout = Layout(
        separator,
        dim + (not named),
        decimal_comma=separator != "," and has_decimal_commas(numbers),
        whole_numbers=whole_numbers,
        names_quoted=all(line.startswith('"') for _, line in sample[start:]),
        named=named,
        checks_names=rows.options.dim is None,
    )
    return layout, start


def _is_bare(table: Sequence[Sequence[str]], rows: Rows) -> bool:
    return not rows.options.needs_names and all(is_number(fields[0]) for fields in table)


def _numbers_in(sample: Sequence[Line], separator: str) -> int:
    """In a typical row."""
    counts = (sum(map(is_number, fields_of(line, separator)[1:])) for _, line in sample[-8:])
    return median_high([count for count in counts if count] or [0])


def _is_title(fields: Sequence[str], dim: int, whole_numbers: bool) -> bool:
    """Whatever could be a damaged first row is no title, so that it gives an error."""
    if 0 < len(numbers_of(fields)) >= min(dim, len(fields) - 1):
        return False
    return not any(map(is_number if whole_numbers else is_fraction, fields[1:]))


def _heads_bare_matrix(fields: Sequence[str], rows: Rows) -> bool:
    """pandas heads a matrix with 0, 1, 2 and so on, and others with 1, 2, 3."""
    counted, heads = [str(n) for n in range(len(fields) + 1)], [field.strip() for field in fields]
    return not rows.options.needs_names and len(heads) > 2 and heads in (counted[:-1], counted[1:])


def _is_numbered_header(
    place: int, fields: Sequence[str], dim: int, whole_numbers: bool, rows: Rows
) -> bool:
    """pandas heads its columns 0, 1, 2 and so on. A spreadsheet may format them as 0.00."""
    counted, heads = [str(n) for n in range(dim + 1)], [field.strip() for field in fields[1:]]
    has_heading = fields[0].strip().lower().removesuffix("s") in NAME_HEADINGS
    if has_heading and (dim > 3 or not fields[0]):
        heads = [_as_whole_number(head) for head in heads]
    if heads not in (counted[:-1], counted[1:]):
        return False
    if has_heading:
        return True
    if not whole_numbers and 1 < dim < 4:
        raise rows.error(
            place,
            "this may be a header or a row. Give the columns names, or tell "
            f"Vocabulary.from_file: skip={place} for a header, skip={place - 1} for a row.",
        )
    return not whole_numbers and dim > 1


def _as_whole_number(field: str) -> str:
    try:
        number = float(field.replace(",", "."))
    except ValueError:
        return field
    return str(int(number)) if number.is_integer() else field
