"""The two layouts of a text file's rows. Each splits a line into its name and its numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ._cells import (
    QUOTED,
    SPACES,
    THOUSANDS,
    BadRow,
    cell_kind,
    fields_of,
    has_quoted_name,
    is_fraction,
    is_number,
    list_items,
    table_cells,
    trimmed,
    unwrapped_list,
)

_QUOTED_COMMA = re.compile(r',"[-+]?\d+,[-+.,\deE]+",')
_SWAP_MARKS = str.maketrans(",.", ".,")


def ambiguous_number_message(number: str) -> str:
    return (
        f"the point or comma in {number!r} is ambiguous. Write all numbers with a decimal point, "
        "and without thousands separators."
    )


@dataclass(frozen=True)
class Layout:
    """A plain row, as GloVe writes it: a name, and then one cell for each number."""

    separator: str  # A space stands for any run of spaces and tabs.
    dim: int
    decimal_comma: bool
    names_quoted: bool  # Whether every name is in quotation marks.
    named: bool  # False for a matrix without names.
    whole_numbers: bool = False  # Whether the first lines hold no fractions.
    checks_names: bool = True  # Whether to look for surplus numbers in a name. dim= turns it off.

    def split(self, line: str) -> tuple[str, str]:
        """Returns the name, and the numbers as one string that `numpy.loadtxt` can parse."""
        name, numbers = self._split(line)
        return name, self.swap_decimal_marks(numbers.replace("\u2212", "-"))

    def _split(self, line: str) -> tuple[str, str]:
        separator, line = self.separator, trimmed(line, self.separator)
        if not self.named:
            line = f"-{separator}{line}"  # Adds a placeholder for the name.
        name, _, numbers = line.partition(separator)
        if (
            numbers.count(separator) != self.dim - 1
            or not name
            or not numbers
            or '"' in line
            or (separator == " " and "\t" in line)
        ):
            return self._split_irregular(line)
        return name, numbers

    def swap_decimal_marks(self, numbers: str) -> str:
        """Swaps commas and points if the file has decimal commas. A second call undoes it."""
        return numbers.translate(_SWAP_MARKS) if self.decimal_comma else numbers

    def _split_irregular(self, line: str) -> tuple[str, str]:
        """The slow path. It splits from the right, since a name may hold separators and quotes."""
        separator, dim = self.separator, self.dim
        quoted = QUOTED.match(line)
        if separator == " ":
            reverse = SPACES.split(line[::-1], dim)
            fields = [field[::-1] for field in reverse[::-1]]
            fields[0] = fields[0].lstrip(" \t")
            if not fields[0]:  # The name is empty, or consists of spaces.
                fields[0] = line[: len(line) - len(line.lstrip(" \t")) - 1]
            elif self.names_quoted and quoted and quoted[0] == fields[0]:  # R quotes every name.
                self._check_length(fields)
                return quoted[1].replace('""', '"'), " ".join(fields[1:])
        elif (
            line.endswith('"')
            or _QUOTED_COMMA.search(line)
            or has_quoted_name(line, separator, self.names_quoted)
        ):
            fields = fields_of(line, separator)
            self._check_length(fields)
            return fields[0], separator.join(self._unquoted(field) for field in fields[1:])
        else:
            fields = line.rsplit(separator, dim)
        self._check_length(fields)
        name, *numbers = fields
        self._check_name(name)
        return name, separator.join(numbers)

    def _unquoted(self, number: str) -> str:
        """Turns "0,5", which a comma-separated file can hold only in quotes, into 0.5."""
        if self.separator != "," or "," not in number:
            return number
        if THOUSANDS.fullmatch(number.partition(".")[0]):
            raise BadRow(ambiguous_number_message(number))
        return number.replace(",", ".")

    def _check_length(self, fields: Sequence[str]) -> None:
        if len(fields) != self.dim + 1:
            raise BadRow(
                f"the row is too {'short' if len(fields) <= self.dim else 'long'}: it has "
                f"{len(fields) - 1} numbers, where {self.dim} are expected. Correct or remove it."
            )

    def _check_name(self, name: str) -> None:
        """Accepts the name "route 66", but reports "cat 0.418" as a row with a surplus number."""
        if "\n" in name or "\r" in name:
            raise BadRow("a quotation mark opens here and never closes. Close or remove it.")
        others = fields_of(name, self.separator)[1:]
        whole_is_name = self.separator == " " and not self.whole_numbers
        if self.checks_names and any(map(is_fraction if whole_is_name else is_number, others)):
            raise BadRow(
                f"the row is too long: it has more than the {self.dim} numbers that are expected. "
                f"If {name[:40]!r} is a name, pass dim={self.dim} to Vocabulary.from_file."
            )


@dataclass(frozen=True, kw_only=True)
class ColumnLayout(Layout):
    """A row with further columns, such as an index, or with its whole vector in one cell.

    `delimiter` separates the cells, and the inherited `separator` the numbers of the vector.
    """

    delimiter: str
    width: int
    name_column: int
    vector_columns: Sequence[int]

    def _split(self, line: str) -> tuple[str, str]:
        cells = table_cells(line, self.delimiter)
        is_name_and_list = (self.width, self.name_column) == (2, 0)
        if is_name_and_list and len(cells) > 2 and cell_kind(cells[-1]) == "list":
            name = self.delimiter.join(cells[:-1])  # An unquoted name may contain the delimiter.
            if not any(map(is_fraction, list_items(name)[1:])):
                cells = [name, cells[-1]]
        if not max(self.name_column, *self.vector_columns) < len(cells) <= self.width:
            raise BadRow(
                f"the row has {len(cells)} filled cells, where {self.width} are expected. "
                "Correct or remove it."
            )
        name = cells[self.name_column]
        numbers = unwrapped_list(";".join([cells[n] for n in self.vector_columns]))
        if line.startswith(f'"{name}"\t') and not has_quoted_name(line, "\t", self.names_quoted):
            name = f'"{name}"'
        if "..." in numbers:
            raise BadRow(
                'the vector is a printed array in which "..." replaces some numbers. Export '
                "vector.tolist() instead, or one column for each number."
            )
        if not numbers:
            raise BadRow("the vector is empty. Remove that row.")
        return name, numbers
