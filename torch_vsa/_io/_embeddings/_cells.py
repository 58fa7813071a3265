"""Splits a row into cells, and tells what a cell holds."""

import importlib.util
import re
from collections.abc import Sequence
from itertools import pairwise, takewhile
from typing import Any

SEPARATORS = "\t;,| "  # A tie goes to the first.
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
QUOTED = re.compile(r'"([^"]*+(?:""[^"]*+)*+)"')
SPACES = re.compile(r"[ \t]+")
PROMISE = re.compile(r" *(\d{1,18})[\s,;]+([1-9]\d{0,8})[\s,;]*")  # word2vec's header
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
_TOO_MANY_FOR_CHANCE = 10  # Fewer numbers may well be distinct, or in order, without being names.
_NUMBER = re.compile(
    r"[-+\u2212]?((\d++[.,]?\d*|[.,]\d+)(e[-+\u2212]?\d+)?|nan|inf|infinity)", re.A | re.I
)

# The csv module's limit on a cell's length holds for the whole program. A copy has its own.
_spec: Any = importlib.util.find_spec("_csv")
_csv = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(_csv)
_csv.field_size_limit(2**31 - 1)


class BadRow(Exception):
    """Its text is the cause. The reader adds the place."""


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field.strip()) is not None


def is_fraction(field: str) -> bool:
    """A number that is not written as a whole one."""
    return is_number(field) and not field.strip().lstrip("-+\u2212").isalnum()


def is_coordinate(column: Sequence[str], header: Sequence[str], whole_numbers: bool) -> bool:
    """Whether a first column belongs to the vectors, in a table that need not have names.

    Whole numbers are names if their heading says so, if they count the rows, or if they are
    distinct and unlike the other columns. ``whole_numbers`` says that those hold no fractions.
    """
    cells = [cell for cell in column if is_number(cell)]
    if 2 * len(cells) <= len(column):  # A few damaged cells must give an error, not make names.
        return False
    if any(map(is_fraction, cells)):
        return True
    heads = [heading.strip().lower() for heading in header]
    if heads and (heads[0].removesuffix("s") in NAME_HEADINGS or heads[0].endswith(("_id", " id"))):
        return False
    numbers = [float(cell.replace("\u2212", "-")) for cell in cells]
    if len(numbers) > 2 and all(b == a + 1 for a, b in pairwise(numbers)):
        return False
    if len(set(numbers)) < len(numbers) or len(numbers) < _TOO_MANY_FOR_CHANCE:
        return True
    stems = [heading.rstrip("0123456789") for heading in heads]
    # As in trial, n1, n2.
    is_headed_apart = len(stems) > 2 and len(set(stems[1:])) == 1 and stems[0] != stems[1]
    return whole_numbers and numbers != sorted(numbers) and not is_headed_apart


def trimmed(line: str, separator: str) -> str:
    return line.rstrip(" \t\r\n\xa0" + separator)


def fields_of(line: str, separator: str) -> list[str]:
    """As the csv module reads them, unless the row's quotation marks are bare."""
    line = trimmed(line, separator)
    if separator == " ":
        name, tab, numbers = line.partition("\t")
        if tab and not any(map(is_fraction, name.split()[1:])):  # A tab ends "Apollo 11".
            return [name, *SPACES.split(numbers.lstrip(" \t"))]
        return SPACES.split(line.lstrip(" \t"))
    if '"' in line:
        try:
            return list(next(_csv.reader([line], delimiter=separator, strict=True)))
        except _csv.Error:
            pass
    return line.split(separator)


def numbers_of(fields: Sequence[str]) -> list[str]:
    """The numbers that end a row. The first field is never one."""
    return list(takewhile(is_number, fields[:0:-1]))[::-1]


def has_decimal_commas(numbers: Sequence[str]) -> bool:
    """1,234 alone proves nothing."""
    commas = [n for n in numbers if "," in n and not THOUSANDS.fullmatch(n.strip())]
    return len(commas) > sum("." in number for number in numbers)


def unquotes(line: str, separator: str, always: bool) -> bool:
    """Tools that write tabs often quote nothing, so there quotes count only where needed."""
    quoted = QUOTED.match(line)
    if not quoted or not line.startswith(separator, quoted.end()):
        return False
    return separator != "\t" or always or bool(re.search('["\t\r\n]', quoted[1]))
