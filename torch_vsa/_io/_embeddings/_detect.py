"""Finds the layout of a text file, and where its rows begin, from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from statistics import median_high

from ._cells import (
    NAME_HEADINGS,
    SEPARATORS,
    WORD2VEC_HEADER,
    counts_up,
    fields_of,
    has_decimal_commas,
    is_coordinate,
    is_fraction,
    is_number,
    trailing_numbers,
)
from ._collector import Collector, Options
from ._columns import find_column_layout
from ._layout import Layout
from ._lines import Line

_NAME_WITH_NUMBER = re.compile(r"[^\w\s.,+-](-?)\d+\.\d+(e[-+]?\d+)?\Z")  # As in apple=-0.5.


def detect_layout(sample: Sequence[Line], collector: Collector) -> tuple[Layout, int]:
    """Returns the layout, and how many lines of the sample come before the first row."""
    separator = max(SEPARATORS, key=lambda each: _numbers_per_row(sample, each))
    found = find_column_layout(sample, separator, collector)
    return found or _plain_layout(sample, separator, collector)


def _numbers_per_row(sample: Sequence[Line], separator: str) -> int:
    """How many numbers a typical row has if it is split at this separator."""
    counts = (sum(map(is_number, fields_of(line, separator)[1:])) for _, line in sample[-8:])
    return median_high([count for count in counts if count] or [0])


def _plain_layout(
    sample: Sequence[Line], separator: str, collector: Collector
) -> tuple[Layout, int]:
    """`detect_layout` for rows that are a name and then one cell for each number."""
    options = collector.options
    table = [fields_of(line, separator) for _, line in sample]
    whole_numbers = not any(is_fraction(field) for fields in table for field in fields[1:])
    widths = Counter(filter(None, (len(trailing_numbers(fields)) for fields in table)))
    dim = options.dim or max(widths, key=lambda width: (widths[width], width), default=1)
    start, dim_is_given = 0, options.dim is not None
    # Skip the titles and at most one header, unless skip= has said where the rows begin.
    for fields, (line_number, line) in zip(table, sample, strict=True):
        if options.skip is not None:
            break
        sizes = WORD2VEC_HEADER.fullmatch(line)
        # Two whole numbers may also be an ordinary row of a file that has two columns.
        if sizes and (
            dim > 1 or (separator == " " and not _is_bare_matrix(table[start:], options))
        ):
            dim, start, dim_is_given = int(sizes[2]), start + 1, True
            collector.expect(int(sizes[1]), dim)
            break
        if not _is_title(fields, dim, whole_numbers):
            if separator == " " and len(fields) == dim:  # A header's empty first cell was trimmed.
                fields = ["", *fields]
            if _is_matrix_header(fields, options):
                start += 1
            elif separator != " " or dim > 3 or not fields[0]:
                start += _is_numbered_header(line_number, fields, dim, whole_numbers, collector)
            break
        start += 1

    named = True
    if not dim_is_given:
        names = [fields[0] for fields in table[start:] if any(fields)]
        header = table[start - 1] if start and len(table[start - 1]) == dim + 1 else []
        named = _are_names(names, header, whole_numbers, options)
        if not named and options.needs_names:
            raise ValueError(
                f"{collector.path} has numbers in its first column, where the names belong. Give "
                f"the matrix to Vocabulary.from_vectors, or pass dim={dim} if those numbers are "
                "the names."
            )
        if _include_first_number(names):
            raise collector.error(
                sample[start][0],
                f"{names[0][-40:]!r} seems to be a name and its first number. Put a tab between "
                f"them. If all of it is the name, pass dim={dim} to Vocabulary.from_file.",
            )
    numbers = [number for fields in table[start:] for number in trailing_numbers(fields)]
    layout = Layout(
        separator,
        dim + (not named),
        decimal_comma=separator != "," and has_decimal_commas(numbers),
        whole_numbers=whole_numbers,
        names_quoted=all(line.startswith('"') for _, line in sample[start:]),
        named=named,
        checks_names=options.dim is None,
    )
    return layout, start


def _are_names(
    column: Sequence[str], header: Sequence[str], whole_numbers: bool, options: Options
) -> bool:
    """Whether the first column holds names rather than the first number of each vector."""
    if all(map(is_number, column)) and any(map(is_fraction, column)):
        return False
    return options.needs_names or not is_coordinate(column, header, whole_numbers)


def _include_first_number(names: Sequence[str]) -> bool:
    """Whether each name ends in a symbol and a fraction, and one of those is negative.

    That is how a file with an unknown delimiter looks, as in "apple=-0.5". Names such as "lr=0.1"
    have no minus sign.
    """
    matches = [_NAME_WITH_NUMBER.search(name) for name in names]
    return all(matches) and any(match and match[1] for match in matches)


def _is_bare_matrix(table: Sequence[Sequence[str]], options: Options) -> bool:
    return not options.needs_names and all(is_number(fields[0]) for fields in table)


def _is_title(fields: Sequence[str], dim: int, whole_numbers: bool) -> bool:
    """Whether a line is text to skip. One that could be a damaged row is not, so that it raises."""
    if 0 < len(trailing_numbers(fields)) >= min(dim, len(fields) - 1):
        return False
    return not any(map(is_number if whole_numbers else is_fraction, fields[1:]))


def _is_matrix_header(fields: Sequence[str], options: Options) -> bool:
    """Whether a line numbers all columns of a matrix without names, as "0,1,2" does."""
    headings = [field.strip() for field in fields]
    return not options.needs_names and len(headings) > 2 and counts_up(headings)


def _is_numbered_header(
    line_number: int, fields: Sequence[str], dim: int, whole_numbers: bool, collector: Collector
) -> bool:
    """Whether a line such as "word,0,1,2" is a header, and not a row with those values."""
    headings = [field.strip() for field in fields[1:]]
    has_name_heading = fields[0].strip().lower().removesuffix("s") in NAME_HEADINGS
    if has_name_heading and (dim > 3 or not fields[0]):
        # A spreadsheet may have formatted the headings as 0.00, 1.00 and so on.
        headings = [_as_whole_number(heading) for heading in headings]
    if len(headings) != dim or not counts_up(headings):
        return False
    if has_name_heading:
        return True
    if not whole_numbers and 1 < dim < 4:
        raise collector.error(
            line_number,
            "this may be a header or a row. Give the columns names, or tell Vocabulary.from_file: "
            f"skip={line_number} for a header, skip={line_number - 1} for a row.",
        )
    return not whole_numbers and dim > 1


def _as_whole_number(field: str) -> str:
    try:
        number = float(field.replace(",", "."))
    except ValueError:
        return field
    return str(int(number)) if number.is_integer() else field
