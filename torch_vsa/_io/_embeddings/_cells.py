"""Splits a line into cells, and tells what a cell holds."""

import importlib.util
import re
from collections.abc import Iterable, Sequence
from itertools import pairwise, takewhile
from typing import Any

SEPARATORS = "\t;,| "  # If several fit a file equally well, the first of them is used.
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
QUOTED = re.compile(r'"([^"]*+(?:""[^"]*+)*+)"')
SPACES = re.compile(r"[ \t]+")
WORD2VEC_HEADER = re.compile(r" *(\d{1,18})[\s,;]+([1-9]\d{0,8})[\s,;]*")  # "words dim"
NAME_HEADINGS = {
    "",
    "id",
    "index",
    "key",
    "label",
    "name",
    "term",
    "text",
    "token",
    "word",
    "unnamed: 0",
}
# A shorter column of whole numbers may be distinct, or sorted, by chance.
_FEWEST_NUMERIC_NAMES = 10
_NUMBER = re.compile(
    r"[-+\u2212]?((\d++[.,]?\d*|[.,]\d+)(e[-+\u2212]?\d+)?|nan|inf|infinity)", re.A | re.I
)
_SCALAR_WRAPPER = re.compile(r"(np\.\w+|tensor)\(|\)")  # As in np.float32(0.5) or tensor(0.5).
_LIST_SEPARATOR = re.compile(r"[\s,;|]+")

# A name may be a whole document, which is over the csv module's limit on the length of a cell.
# That limit is global, so it is raised in a private copy of the module.
_spec: Any = importlib.util.find_spec("_csv")
_csv = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(_csv)
_csv.field_size_limit(2**31 - 1)


class BadRow(Exception):
    """Says what is wrong with a row. The caller adds the file's path and the line number."""


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field.strip()) is not None


def is_fraction(field: str) -> bool:
    """Whether the field is a number that is not written as an integer, such as 0.5 or 2.0."""
    return is_number(field) and not field.strip().lstrip("-+\u2212").isalnum()


def cell_kind(cell: str) -> str:
    """One of "empty", "number", "list" (of numbers) and "text"."""
    if not cell.strip() or is_number(cell):
        return "number" if cell.strip() else "empty"
    is_list = all(is_number(item) or item == "..." for item in list_items(cell)[:4])
    return "list" if is_list else "text"


def unwrapped_list(cell: str) -> str:
    """The numbers of a printed list, array or tensor, on one line and without brackets."""
    cell = cell.strip().replace("\r", " ").replace("\n", " ")
    if cell.startswith("tensor(") and cell.endswith("])"):
        cell = cell.removeprefix("tensor")
    if cell[:1] + cell[-1:] in ("[]", "()", "{}"):
        cell = cell.strip("[]{}() ")
    return _SCALAR_WRAPPER.sub("", cell) if "(" in cell else cell


def list_items(cell: str) -> list[str]:
    return _LIST_SEPARATOR.split(unwrapped_list(cell))


def counts_up(headings: Sequence[str]) -> bool:
    """Whether the headings are exactly 0, 1, 2, ... (as pandas writes them) or 1, 2, 3, ..."""
    counted = [str(n) for n in range(len(headings) + 1)]
    return list(headings) in (counted[:-1], counted[1:])


def are_numbered_headings(headings: Iterable[str]) -> bool:
    """Whether two or more headings count up, ignoring a prefix (V1, V2) and zeros (0.00, 1.00)."""
    numbers = [re.sub(r"^\D*0*(?=\d)|[.,]0+\Z", "", heading.strip()) for heading in headings]
    return len(numbers) > 1 and counts_up(numbers)


def is_coordinate(column: Sequence[str], header: Sequence[str], whole_numbers: bool) -> bool:
    """Whether the first column is part of the vectors, in a file that need not have names.

    A column of whole numbers holds names if its heading says so, if it counts the rows, or if its
    values are distinct and the column differs from the others: it alone is whole, it is sorted, or
    its heading breaks their pattern. ``whole_numbers`` says that the others hold no fractions.
    """
    cells = [cell for cell in column if is_number(cell)]
    # The majority decides, so that a few damaged cells raise an error instead of becoming names.
    if 2 * len(cells) <= len(column):
        return False
    if any(map(is_fraction, cells)):
        return True
    heads = [heading.strip().lower() for heading in header]
    if heads and (heads[0].removesuffix("s") in NAME_HEADINGS or heads[0].endswith(("_id", " id"))):
        return False
    numbers = [float(cell.replace("\u2212", "-")) for cell in cells]
    if len(numbers) > 2 and all(b == a + 1 for a, b in pairwise(numbers)):
        return False
    if len(set(numbers)) < len(numbers) or len(numbers) < _FEWEST_NUMERIC_NAMES:
        return True
    stems = [heading.rstrip("0123456789") for heading in heads]
    # The header "trial, n1, n2" is an example.
    breaks_pattern = len(stems) > 2 and len(set(stems[1:])) == 1 and stems[0] != stems[1]
    return whole_numbers and numbers != sorted(numbers) and not breaks_pattern


def trimmed(line: str, separator: str) -> str:
    return line.rstrip(" \t\r\n\xa0" + separator)


def fields_of(line: str, separator: str) -> list[str]:
    """Splits a line as the csv module does, or at every separator if its quoting is invalid."""
    line = trimmed(line, separator)
    if separator == " ":
        name, tab, numbers = line.partition("\t")
        # The text before a tab is one name even if it ends in a whole number, as "Apollo 11" does.
        if tab and not any(map(is_fraction, name.split()[1:])):
            return [name, *SPACES.split(numbers.lstrip(" \t"))]
        return SPACES.split(line.lstrip(" \t"))
    if '"' in line:
        try:
            return list(next(_csv.reader([line], delimiter=separator, strict=True)))
        except _csv.Error:
            pass
    return line.split(separator)


def table_cells(line: str, delimiter: str) -> list[str]:
    """Like `fields_of`, but a list at the end of the line is one cell even without quotes."""
    line = trimmed(line, delimiter)
    rest, bracket, vector = line.rpartition("[")
    if line.endswith("]") and delimiter in (rest[-1:], rest.rstrip(" ")[-1:]):
        rest = rest[: rest.rfind(delimiter) + 1]
        if delimiter in ": ":
            return [rest[:-1].rstrip(" "), bracket + vector]
        # The "0" stands in for the list, so that empty cells before it are not trimmed.
        return [*fields_of(rest + "0", delimiter)[:-1], bracket + vector]
    if delimiter == " ":  # The list may lack brackets too, as in "new york 0.5, 1.5".
        words = line.split(" ")
        first = len(words) - 1
        while (
            first > 1 and words[first - 1][-1:] in (",", ";") and is_number(words[first - 1][:-1])
        ):
            first -= 1
        if first and cell_kind(vector := " ".join(words[first:])) == "list":
            return [" ".join(words[:first]), vector]
    return line.rsplit(":", 1) if delimiter == ":" else fields_of(line, delimiter)


def trailing_numbers(fields: Sequence[str]) -> list[str]:
    """The run of numbers at the end of a row, not counting the first field, which is the name."""
    return list(takewhile(is_number, fields[:0:-1]))[::-1]


def has_decimal_commas(numbers: Sequence[str]) -> bool:
    """Whether commas outnumber points. The comma in 1,234 may mark thousands, and is ignored."""
    commas = [n for n in numbers if "," in n and not THOUSANDS.fullmatch(n.strip())]
    return len(commas) > sum("." in number for number in numbers)


def has_quoted_name(line: str, separator: str, names_quoted: bool) -> bool:
    """Whether the quotation marks around the first cell are CSV quoting, not part of the name.

    Tools that write TSV often quote nothing. So before a tab, the marks count as quoting only if
    the file quotes every name (``names_quoted``), or if this name needs the quoting.
    """
    quoted = QUOTED.match(line)
    if not quoted or not line.startswith(separator, quoted.end()):
        return False
    return separator != "\t" or names_quoted or bool(re.search('["\t\r\n]', quoted[1]))
