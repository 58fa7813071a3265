"""The rules that decide which columns of a table hold the vector.

There are three ordered lists of rules. A rule returns an answer, raises an error that asks the user
for an option, or returns None to leave the question to the next rule. The first answer counts.

1. `_LIST_RULES`: is a column that looks like lists of numbers really the vector?
2. `_NAME_RULES`: if so, is the first number of each list in fact the end of a name? Then the
   "plain reading", which splits the lines at the separator of the numbers, is the right one.
3. `_NUMBER_RULES`: in a table without lists, which columns of numbers are the vector?

A "fraction" is a number with decimals, such as 0.5 or 2.0. A "plain" table has only a name and its
numbers in each row, and needs no choice of columns.
"""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from statistics import mode
from typing import TypeVar

from ._cells import (
    NAME_HEADINGS,
    are_numbered_headings,
    fields_of,
    is_coordinate,
    is_number,
    list_items,
)
from ._layout import ambiguous_number_message
from ._sample_table import SampleTable

Subject = TypeVar("Subject")
Answer = TypeVar("Answer")

_GROUPED_DIGITS = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+[.,]\d+")  # As in 1.234,5.
_HEADING = re.compile(r"([^\W\d]\w*)?")
_METADATA_HEADING = re.compile(
    r"|unnamed: 0|id|index|(\w+_)?tokens|(token_)?count|freq(uency)?", re.I
)
_WHOLE_OR_EMPTY = re.compile(r"\s*(-?\d+([.,]0*)?)?\s*")


def holds_lists(table: SampleTable, separator: str) -> bool:
    """Whether the table's lists are vectors. Otherwise its lines are split at ``separator``."""
    if not _first_answer(_LIST_RULES, _ListColumn(table)):
        return False
    return not _first_answer(_NAME_RULES, _PlainReading(table, separator))


def number_columns(table: SampleTable) -> list[int]:
    """The columns of numbers that hold the vector, or an empty list for a plain table."""
    chosen = table.chosen_columns("vector_columns")
    return chosen or _first_answer(_NUMBER_RULES, _ColumnChoice(table))


def _first_answer(rules: Sequence[Callable[[Subject], Answer | None]], subject: Subject) -> Answer:
    """The last rule of each list always answers or raises."""
    return next(answer for rule in rules if (answer := rule(subject)) is not None)


# 1. Is a column that looks like lists of numbers really the vector?


class _ListColumn:
    """The last column that looks like lists. Names and decimal commas can look like them too."""

    def __init__(self, table: SampleTable) -> None:
        self.table, self.delimiter, self.position = table, table.delimiter, table.candidates[-1]
        self.has_fractions = table.has_fractions(table.candidates)
        self.cells = [cell.strip() for cell in table.column(self.position)]
        self.cells_before = table.column(self.position - 1)


def _lists_in_first_column(lists: _ListColumn) -> bool | None:
    """Lists in the first column are vectors only if they hold fractions and text follows them."""
    if lists.position == 0:
        return "text" in lists.table.kinds and lists.has_fractions
    return None


def _fractions_in_other_columns(lists: _ListColumn) -> bool | None:
    """Lists of whole numbers are not vectors if there are several number columns with fractions."""
    numbers = [n for n, kind in enumerate(lists.table.kinds) if kind == "number"]
    if not lists.has_fractions and len(numbers) > 1 and lists.table.has_fractions(numbers):
        return False
    return None


def _years_in_parentheses(lists: _ListColumn) -> bool | None:
    """One whole number in parentheses after a space ends a name, as in "Heat (1995)"."""
    if lists.delimiter == " " and all(re.fullmatch(r"\(\d+\)", cell) for cell in lists.cells):
        return False
    return None


def _brackets(lists: _ListColumn) -> bool | None:
    """Any other list in brackets is a vector."""
    if any(cell.startswith(("[", "(", "{", "tensor(")) for cell in lists.cells):
        return True
    return None


def _thousands_separators(lists: _ListColumn) -> None:
    """Cells such as 1.234,5 may be one number or two, which is an error."""
    if lists.delimiter != " " and all(map(_GROUPED_DIGITS.fullmatch, lists.cells)):
        raise lists.table.error_in_first_row(ambiguous_number_message(lists.cells[0]))


def _decimal_commas(lists: _ListColumn) -> bool | None:
    """A comma is no delimiter if it mostly follows a separator and a number, as in "a;0,5;1"."""
    if lists.delimiter != ",":
        return None
    # A space counts as a separator only if the lists show no decimal points.
    space = "" if any("." in cell for cell in lists.cells) else " "
    ends_in_number = re.compile(rf"[\t;|{space}][-+\u2212]?[\d.]+\Z").search
    return False if mode(bool(ends_in_number(cell)) for cell in lists.cells_before) else None


def _unambiguous_delimiter(lists: _ListColumn) -> bool | None:
    """After any delimiter but a space or colon, a list is a vector unless it starts with a tab."""
    if lists.delimiter in ": ":
        return None
    return not any(cell.startswith("\t") for cell in lists.table.column(lists.position))


def _padding_after_separator(lists: _ListColumn) -> bool | None:
    """A space or colon is no delimiter if it always follows a separator, as in "a, 0.5, 1"."""
    if all(cell.endswith((",", ";", "|", "\t")) for cell in lists.cells_before):
        return False
    return None


def _lists_of_stated_dim(lists: _ListColumn) -> bool | None:
    """If dim is stated, the lists are vectors exactly if most of them have that length."""
    if lists.table.dim:
        return lists.table.dim == mode(len(list_items(cell)) for cell in lists.cells)
    return None


def _negative_or_fractional_start(lists: _ListColumn) -> bool | None:
    """The lists are vectors if one of them starts with a negative number or a fraction."""
    if any(re.match(r"-|\d*\.|\d+,\d+[ ;]", cell) for cell in lists.cells):
        return True
    return None


def _whole_numbers_after_distinct_names(lists: _ListColumn) -> bool:
    """Otherwise they are vectors only if all numbers are whole and all names before them differ."""
    names = lists.cells_before
    return not lists.has_fractions and len(set(names)) == len(names) > 1


_LIST_RULES = (
    _lists_in_first_column,
    _fractions_in_other_columns,
    _years_in_parentheses,
    _brackets,
    _thousands_separators,
    _decimal_commas,
    _unambiguous_delimiter,
    _padding_after_separator,
    _lists_of_stated_dim,
    _negative_or_fractional_start,
    _whole_numbers_after_distinct_names,
)


# 2. Is the first number of each list in fact the end of a name?


class _PlainReading:
    """The same lines as a plain table, in which "Apollo 11,3,1" has the name "Apollo 11"."""

    def __init__(self, table: SampleTable, separator: str) -> None:
        self.table, self.delimiter, self.separator = table, table.delimiter, separator

    @cached_property
    def lines(self) -> list[list[str]]:
        return [fields_of(line, self.separator) for _, line in self.table.sample]

    @cached_property
    def rows(self) -> list[list[str]]:
        return [row for row in self.lines if row[1:] and all(map(is_number, row[1:]))]

    @property
    def split_names(self) -> list[list[str]]:
        """Each name that contains the delimiter, as the parts before and after the last one."""
        return [row[0].rsplit(self.delimiter, 1) for row in self.rows if self.delimiter in row[0]]

    @property
    def dim(self) -> int:
        return len(self.rows[-1]) - 1


def _delimiter_cannot_be_in_names(plain: _PlainReading) -> bool | None:
    """Only a bar, colon or space can be part of a name, and only if it is not the separator."""
    if plain.delimiter not in "|: " or plain.delimiter == plain.separator:
        return False
    return None


def _heading_for_each_cell(plain: _PlainReading) -> bool | None:
    """The plain reading is right if the first line has a heading for each of its cells."""
    first, last = plain.lines[0], plain.lines[-1]
    if len(first) == len(last) > 2 and all(map(_HEADING.fullmatch, first)):
        return True
    return None


def _names_end_in_digits(plain: _PlainReading) -> bool | None:
    """The first number can end a name only if it is all digits, as in "TP53|7157"."""
    ends = [end for _, end in plain.split_names]
    return None if ends and all(map(str.isdigit, ends)) else False


def _plain_rows_of_stated_dim(plain: _PlainReading) -> bool | None:
    """If dim is stated, the plain reading is right exactly if its vectors have that length."""
    return plain.table.dim == plain.dim if plain.table.dim else None


def _tab_after_digits(plain: _PlainReading) -> bool | None:
    """Digits before a tab belong to the name."""
    return True if plain.separator == "\t" else None


def _digits_unlike_the_vector(plain: _PlainReading) -> bool | None:
    """The digits belong to the name if some other number has a sign or a fraction."""
    if not all(number.strip().isdigit() for row in plain.rows for number in row[1:]):
        return True
    return None


def _names_need_their_digits(plain: _PlainReading) -> bool | None:
    """The digits belong to the name if only some names have them, or names repeat without them."""
    return True if len({stem for stem, _ in plain.split_names}) < len(plain.rows) else None


def _ask_for_dim(plain: _PlainReading) -> bool:
    """Otherwise both readings fit, and the user must state dim."""
    raise plain.table.error_in_first_row(
        f"{plain.rows[0][0][-40:]!r} may be a name, or a name and its first number. Tell "
        f"Vocabulary.from_file: dim={plain.dim} for the former, dim={plain.dim + 1} for the latter."
    )


_NAME_RULES = (
    _delimiter_cannot_be_in_names,
    _heading_for_each_cell,
    _names_end_in_digits,
    _plain_rows_of_stated_dim,
    _tab_after_digits,
    _digits_unlike_the_vector,
    _names_need_their_digits,
    _ask_for_dim,
)


# 3. Which columns of numbers are the vector? These rules may also narrow the choice for later ones.


class _ColumnChoice:
    """The columns that are taken for the vector so far, and those that are "in doubt".

    A column in doubt may or may not be part of the vector, so the user is asked about it.
    """

    def __init__(self, table: SampleTable) -> None:
        self.table, self.header = table, table.header
        self.vector = [n for n in table.candidates if n not in table.chosen_names]
        self.doubtful: list[int] = []
        self.is_plain = False

    def is_whole(self, n: int) -> bool:
        return all(_WHOLE_OR_EMPTY.fullmatch(row[n]) for row in self.table.body)

    def is_metadata(self, n: int) -> bool:
        """Whether the column's heading is one such as id, index, count, freq or n_tokens."""
        return bool(self.header[n] and _METADATA_HEADING.fullmatch(self.header[n]))

    def is_count(self, n: int) -> bool:
        """Whether the column is metadata, and holds only whole numbers without a minus sign."""
        return self.is_metadata(n) and self.is_whole(n) and "-" not in "".join(self.table.column(n))

    @cached_property
    def numbered(self) -> set[int]:
        """The vector's columns with headings such as x1, x2, x3, if those count up without gaps."""
        if not self.header:
            return set()
        columns = [n for n in self.vector if self.header[n][-1:].isdigit()]
        columns = [n for n in columns if not self.is_metadata(n)]
        return set(columns) if are_numbered_headings(self.header[n] for n in columns) else set()


def _first_column(choice: _ColumnChoice) -> None:
    """The first column is dropped, unless it looks like a coordinate and names are elsewhere."""
    table = choice.table
    has_names_elsewhere = bool(table.chosen_names) or "text" in table.kinds
    if not (has_names_elsewhere and _starts_with_coordinate(table, choice.vector)):
        choice.vector = [n for n in choice.vector if n]


def _starts_with_coordinate(table: SampleTable, vector: list[int]) -> bool:
    if table.has_fractions([0]) or are_numbered_headings(table.header[:2]):
        return True
    if table.options.needs_names:
        return False
    return is_coordinate(table.column(0), table.header, not table.has_fractions(vector))


def _plain_table(choice: _ColumnChoice) -> None:
    """The table is plain if the vector is every column but the first, without ``name_column=``."""
    table = choice.table
    choice.is_plain = choice.vector == list(range(1, table.width)) and not table.chosen_names


def _plain_table_of_stated_dim(choice: _ColumnChoice) -> list[int] | None:
    """A plain table whose vectors have the stated dim is read as it is, whatever its headings."""
    return [] if choice.is_plain and choice.table.dim == len(choice.vector) else None


def _stated_dim_without_header(choice: _ColumnChoice) -> list[int] | None:
    """If dim is stated, a table without a header or ``name_column=`` is read as plain."""
    table = choice.table
    return [] if table.dim and not table.header and not table.chosen_names else None


def _leading_count_without_header(choice: _ColumnChoice) -> None:
    """Integers before fractions are in doubt, in a table that has no header and is not plain."""
    if choice.header or choice.is_plain:
        return
    first, rest = choice.vector[:1], choice.vector[1:]
    if not choice.table.has_fractions(first) and choice.table.has_fractions(rest):
        choice.doubtful += first


def _metadata_among_named_columns(choice: _ColumnChoice) -> None:
    """Without numbered headings, metadata is in doubt, but in a plain table only counts are."""
    if choice.header and not choice.numbered:
        is_doubtful = choice.is_count if choice.is_plain else choice.is_metadata
        choice.doubtful += filter(is_doubtful, choice.vector)


def _counts_beside_numbered_columns(choice: _ColumnChoice) -> None:
    """Beside numbered headings, counts are dropped, so the table is no longer plain."""
    if choice.numbered and (counts := [n for n in choice.vector if choice.is_count(n)]):
        choice.vector = [n for n in choice.vector if n not in counts]
        choice.is_plain = False


def _others_beside_numbered_columns(choice: _ColumnChoice) -> None:
    """Unless the table is plain, a column beside numbered ones is dropped or in doubt."""
    if choice.numbered and not choice.is_plain:
        # A column without a heading is an index, and is dropped.
        choice.vector = [n for n in choice.vector if choice.header[n]]
        choice.doubtful += [n for n in choice.vector if n not in choice.numbered]


def _odd_column_in_plain_table(choice: _ColumnChoice) -> None:
    """In a plain table, a column beside numbered ones is in doubt only if it stands out."""
    if not (choice.numbered and choice.is_plain):
        return
    numbered_are_whole = all(map(choice.is_whole, choice.numbered))
    headings = NAME_HEADINGS - {""}
    for n in choice.vector:
        if n in choice.numbered:
            continue
        # Beside PC1 and PC2, the columns "label" and "year" stand out, but "bias" does not.
        has_special_heading = choice.is_metadata(n) or choice.header[n].lower() in headings
        if has_special_heading or choice.is_whole(n) != numbered_are_whole:
            choice.doubtful.append(n)


def _gaps_in_the_vector(choice: _ColumnChoice) -> None:
    """A non-numeric column is in doubt if it is inside the vector or has a heading such as x1."""
    table, vector = choice.table, choice.vector
    for n in sorted(set(range(1, table.width)) - {*table.candidates, *table.chosen_names}):
        is_numbered = choice.header and choice.header[n][-1:].isdigit()
        if vector and (vector[0] < n < vector[-1] or is_numbered):
            choice.doubtful.append(n)


def _ask_about_doubtful_columns(choice: _ColumnChoice) -> None:
    """If any column is in doubt, the user must pass ``vector_columns=``."""
    if choice.doubtful:
        cause = "it is unclear whether the vector includes the columns"
        raise choice.table.ask_for("vector_columns", cause, choice.doubtful)


def _remaining_columns(choice: _ColumnChoice) -> list[int]:
    """Otherwise the columns that remain are the vector."""
    return [] if choice.is_plain else choice.vector


_NUMBER_RULES = (
    _first_column,
    _plain_table,
    _plain_table_of_stated_dim,
    _stated_dim_without_header,
    _leading_count_without_header,
    _metadata_among_named_columns,
    _counts_beside_numbered_columns,
    _others_beside_numbered_columns,
    _odd_column_in_plain_table,
    _gaps_in_the_vector,
    _ask_about_doubtful_columns,
    _remaining_columns,
)
