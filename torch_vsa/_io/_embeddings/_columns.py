"""Tables with more than a name and its numbers in a row, or with the vector in one cell."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from statistics import mode

from . import _cells
from ._cells import BadRow, fields_of, is_fraction, is_number
from ._layout import Layout, ambiguity
from ._lines import Line
from ._rows import Rows

_REPR = re.compile(r"(np\.\w+|tensor)\(|\)")
_BETWEEN = re.compile(r"[\s,;|]+")
_BOOKKEEPING = re.compile(r"|unnamed: 0|id|index|(\w+_)?tokens|(token_)?count|freq(uency)?", re.I)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+[.,]\d+")  # 1.234,5
_WHOLE = re.compile(r"\s*(-?\d+([.,]0*)?)?\s*")
_HEADING = re.compile(r"([^\W\d]\w*)?")
_MISSING = {"", "[]", "na", "n/a", "nan", "none", "null"}


@dataclass(frozen=True, kw_only=True)
class Columns(Layout):
    """Its `separator` stands between the numbers, and `delimiter` between the cells."""

    delimiter: str
    width: int
    name: int
    vector: Sequence[int]

    def _split(self, line: str) -> tuple[str, str]:
        cells = _cells_of(line, self.delimiter)
        if (self.width, self.name) == (2, 0) and len(cells) > 2 and _kind(cells[-1]) == "list":
            name = self.delimiter.join(cells[:-1])  # Unquoted, it may hold delimiters.
            if not any(map(is_fraction, _parts(name)[1:])):
                cells = [name, cells[-1]]
        if not max(self.name, *self.vector) < len(cells) <= self.width:
            raise BadRow(f"the row has {len(cells)} filled cells, where {self.width} are expected.")
        name, numbers = cells[self.name], _unwrapped(";".join([cells[n] for n in self.vector]))
        if line.startswith(f'"{name}"\t') and not _cells.unquotes(line, "\t", self.names_quoted):
            name = f'"{name}"'
        if "..." in numbers:
            raise BadRow(
                "the vector is a printed array, which has lost its middle. Write "
                "vector.tolist() instead, or one column for each number."
            )
        if not numbers:
            raise BadRow("the vector is empty. Remove that row.")
        return name, numbers


def find_columns(sample: Sequence[Line], separator: str, rows: Rows) -> tuple[Layout, int] | None:
    """As `detect`, or None if each row is a name and then one cell for each number."""
    for delimiter in "\t;,|: ":
        table = _Table(sample, delimiter, "list", rows)
        if table.vector and table.holds_lists() and not table.cuts_names(separator):
            return table.layout(table.list_column()), table.start
    if separator != " " or rows.options.picks_columns:
        table = _Table(sample, separator, "number", rows)
        if table.vector and (vector := table.number_columns()):
            return table.layout(vector), table.start
    return None


def _cells_of(line: str, delimiter: str) -> list[str]:
    """A list at the end of a row is one cell, even without quotation marks."""
    line = _cells.trimmed(line, delimiter)
    rest, bracket, vector = line.rpartition("[")
    if line.endswith("]") and delimiter in (rest[-1:], rest.rstrip(" ")[-1:]):
        rest = rest[: rest.rfind(delimiter) + 1]
        if delimiter in ": ":
            return [rest[:-1].rstrip(" "), bracket + vector]
        return [*fields_of(rest + "0", delimiter)[:-1], bracket + vector]
    if delimiter == " ":
        words = line.split(" ")
        first = len(words) - 1
        while (
            first > 1 and words[first - 1][-1:] in (",", ";") and is_number(words[first - 1][:-1])
        ):
            first -= 1
        if first and _kind(vector := " ".join(words[first:])) == "list":
            return [" ".join(words[:first]), vector]
    return line.rsplit(":", 1) if delimiter == ":" else fields_of(line, delimiter)


def _unwrapped(cell: str) -> str:
    """The numbers of a printed list, array or tensor, on one line."""
    cell = cell.strip().replace("\r", " ").replace("\n", " ")
    if cell.startswith("tensor(") and cell.endswith("])"):
        cell = cell.removeprefix("tensor")
    if cell[:1] + cell[-1:] in ("[]", "()", "{}"):
        cell = cell.strip("[]{}() ")
    return _REPR.sub("", cell) if "(" in cell else cell


def _parts(cell: str) -> list[str]:
    return _BETWEEN.split(_unwrapped(cell))


def _kind(cell: str) -> str:
    if not cell.strip() or is_number(cell):
        return "number" if cell.strip() else "empty"
    return "list" if all(is_number(part) or part == "..." for part in _parts(cell)[:4]) else "text"


def _numbered(headings: Iterable[str]) -> bool:
    """Such as 0, 1, 2 or V1, V2, V3. A spreadsheet may have made 0.00 of the first."""
    ends = [re.sub(r"^\D*0*(?=\d)|[.,]0+\Z", "", heading.strip()) for heading in headings]
    counted = [str(n) for n in range(len(ends) + 1)]
    return len(ends) > 1 and ends in (counted[:-1], counted[1:])


class _Table:
    """The first lines, split at one delimiter. `vector` lists the columns of the wanted kind."""

    def __init__(self, sample: Sequence[Line], delimiter: str, wanted: str, rows: Rows) -> None:
        self.sample, self.delimiter, self.rows, self.options = sample, delimiter, rows, rows.options
        self.vector: list[int] = []
        table = [_cells_of(line, delimiter) for _, line in sample]
        filled = [n for n, cells in enumerate(table) if cells[1:] and wanted in map(_kind, cells)]
        if not filled or 2 * len(filled) + ("[" in sample[filled[0]][1]) <= len(table) - filled[0]:
            return
        width = mode(len(table[n]) for n in reversed(filled))
        self.body = [table[n] for n in filled if len(table[n]) >= width]
        self.kinds = [mode(_kind(row[n]) for row in self.body[:-10:-1]) for n in range(width)]
        self.vector = [n for n in range(width) if self.kinds[n] == wanted]
        self.start, self.promise = filled[0], None
        self.header: list[str] = []
        for n, cells in enumerate(table if self.vector else []):
            if promise := _cells.PROMISE.fullmatch(sample[n][1]):
                self.start, self.promise = n + 1, (int(promise[1]), int(promise[2]))
            elif len(cells) >= width and self._is_header(cells):
                self.start, self.header = n + 1, [cell.strip() for cell in cells]
            elif len(cells) == width or any(
                is_fraction(c) or _kind(c) == "list" for c in cells[1:]
            ):
                self.start = self.start if self.header else n  # A damaged row must give an error.
                break
        self.body = [cells for cells in table[self.start :] if len(cells) >= width]
        self.vector = self.vector if self.body else []
        self.dim = self.options.dim or (self.promise[1] if self.promise else None)

    def _is_header(self, cells: Sequence[str]) -> bool:
        heads = [cells[n].strip() for n in self.vector if n or len(self.vector) == 1]
        numbers = [head for head in heads if _kind(head) in ("number", "list")]
        if not numbers:
            return not _MISSING.issuperset(head.lower() for head in heads)
        if self.kinds[-1] == "text" and _numbered(cells[:-1]):  # Names come last.
            return True
        if len(numbers) < 4 and cells[0] and any(map(is_fraction, numbers)):
            return False
        return not is_number(cells[0]) and (_numbered(numbers) or [cells[0], *heads] == ["", "0"])

    def _has_fractions(self, columns: Iterable[int]) -> bool:
        cells = (row[n] for n in columns for row in self.body)
        return any(is_fraction(cell) or any(map(is_fraction, _parts(cell))) for cell in cells)

    def _ask(self, option: str, columns: Iterable[int], cause: str) -> ValueError:
        choices = [self.header[n] or n if self.header else n for n in columns][:8]
        place = self.sample[self.start - bool(self.header)][0]
        return self.rows.error(place, f"{cause} {choices}. Pass {option}= to Vocabulary.from_file.")

    def _chosen(self, option: str) -> list[int]:
        chosen, width, positions = getattr(self.options, option), len(self.kinds), []
        if isinstance(chosen, str) or not isinstance(chosen, Iterable):
            chosen = [] if chosen is None else [chosen]
        for column in chosen:
            if isinstance(column, Integral) and -width <= int(column) < width:
                positions.append(int(column) % width)
            elif self.header[:width].count(column) == 1:
                positions.append(self.header.index(column))
            else:
                raise self._ask(option, range(width), f"{column!r} is not one of the columns")
        return positions

    def holds_lists(self) -> bool:
        """Names such as "[1, 2]", "item 1" or "user:7", and decimal commas, only look like them."""
        column, delimiter = self.vector[-1], self.delimiter
        fractions = self._has_fractions(self.vector)
        numbers = [n for n, kind in enumerate(self.kinds) if kind == "number"]
        if column == 0:
            return "text" in self.kinds and fractions
        if not fractions and numbers[1:] and self._has_fractions(numbers):
            return False
        cells, before = [r[column].strip() for r in self.body], [r[column - 1] for r in self.body]
        if delimiter == " " and all(re.fullmatch(r"\(\d+\)", cell) for cell in cells):
            return False  # Heat (1995)
        if any(cell.startswith(("[", "(", "{", "tensor(")) for cell in cells):
            return True
        if delimiter != " " and all(map(_GROUPED.fullmatch, cells)):
            raise self.rows.error(self.sample[self.start][0], ambiguity(cells[0]))
        spaces = "" if any("." in cell for cell in cells) else " "
        halves = [re.search(rf"[\t;|{spaces}][-+\u2212]?[\d.]+\Z", cell) for cell in before]
        if delimiter == "," and mode(map(bool, halves)):
            return False
        if delimiter not in ": ":
            return not any(row[column].startswith("\t") for row in self.body)
        if all(cell.endswith(tuple(",;|\t")) for cell in before):
            return False
        if self.dim:
            return self.dim == mode(len(_parts(cell)) for cell in cells)
        signed_or_split = any(re.match(r"-|\d*\.|\d+,\d+[ ;]", cell) for cell in cells)
        return signed_or_split or (not fractions and len(set(before)) == len(before) > 1)

    def cuts_names(self, separator: str) -> bool:
        """Whether the lists would take the ends of names such as "Apollo 11" or "TP53|7157"."""
        if self.delimiter not in "|: " or self.delimiter == separator:
            return False
        table = [fields_of(line, separator) for _, line in self.sample]
        if len(table[0]) == len(table[-1]) > 2 and all(map(_HEADING.fullmatch, table[0])):
            return True  # Each cell has a heading.
        body = [row for row in table if row[1:] and all(map(is_number, row[1:]))]
        cut = [row[0].rpartition(self.delimiter) for row in body if self.delimiter in row[0]]
        if not cut or not all(end.isdigit() for *_, end in cut):
            return False
        dim = len(body[-1]) - 1
        if self.dim:
            return self.dim == dim
        are_alike = all(number.strip().isdigit() for row in body for number in row[1:])
        if separator == "\t" or not are_alike or len({stem for stem, *_ in cut}) < len(body):
            return True
        raise self.rows.error(
            self.sample[self.start][0],
            f"{body[0][0][-40:]!r} may be a name, or a name and its first number. Tell "
            f"Vocabulary.from_file: dim={dim} for the former, dim={dim + 1} for the latter.",
        )

    def list_column(self) -> list[int]:
        if chosen := self._chosen("vector_columns"):
            return chosen
        lists = [n for n in self.vector if n not in self._chosen("name_column")] or self.vector
        lists = [n for n in lists if self._has_fractions([n])] or lists  # not those of token ids
        if len(lists) == len(self.kinds) == 2 and self.options.needs_names:
            return lists[1:]
        if len(lists) > 1:
            raise self._ask("vector_columns", lists, "the vectors may be in any of the columns")
        return lists

    def number_columns(self) -> list[int]:
        """Empty for a plain table."""
        if chosen := self._chosen("vector_columns"):
            return chosen
        header, name = self.header, self._chosen("name_column")
        has_names = bool(name) or "text" in self.kinds
        vector = [n for n in self.vector if n not in name]
        if not has_names or not self._starts_with_coordinate(vector):
            vector = [n for n in vector if n]  # An index, or the names
        is_plain = vector == list(range(1, len(self.kinds))) and not name
        if is_plain and self.dim == len(vector):
            return []
        if header:
            vector, odd, is_plain = self._by_headings(vector, is_plain)
        elif self.dim and not name:
            return []
        else:
            counts = vector[1:] and not is_plain and not self._has_fractions(vector[:1])
            odd = vector[:1] if counts and self._has_fractions(vector) else []
        for n in set(range(1, len(self.kinds))) - {*self.vector, *name}:  # Mostly missing, perhaps
            if vector and (vector[0] < n < vector[-1] or (header and header[n][-1:].isdigit())):
                odd.append(n)
        if odd:
            raise self._ask("vector_columns", odd, "the vector may or may not include the columns")
        return [] if is_plain else vector

    def _starts_with_coordinate(self, vector: list[int]) -> bool:
        if self._has_fractions([0]) or _numbered(self.header[:2]):
            return True
        first, are_whole = [row[0] for row in self.body], not self._has_fractions(vector)
        return not self.options.needs_names and _cells.is_coordinate(first, self.header, are_whole)

    def _by_headings(self, vector: list[int], is_plain: bool) -> tuple[list[int], list[int], bool]:
        """The vector's columns, those in doubt, and whether the table is still plain."""
        header = self.header
        whole = {n for n in vector if all(_WHOLE.fullmatch(row[n]) for row in self.body)}
        booked = [n for n in vector if header[n] and _BOOKKEEPING.fullmatch(header[n])]
        counts = [n for n in booked if n in whole and all("-" not in row[n] for row in self.body)]
        coordinates = [n for n in vector if n not in booked and header[n][-1:].isdigit()]
        if not _numbered(header[n] for n in coordinates):
            return vector, counts if is_plain else booked, is_plain
        vector = [n for n in vector if header[n] and n not in counts]
        odd, is_plain = [n for n in vector if n not in coordinates], is_plain and not counts
        if is_plain:  # A column like the others, as in PC1, PC2, bias, is one of them.
            booked += [n for n in odd if header[n].lower() in _cells.NAME_HEADINGS]
            odd = [n for n in odd if n in booked or (n in whole) != whole.issuperset(coordinates)]
        return vector, odd, is_plain

    def layout(self, vector: Sequence[int]) -> Columns:
        others = [n for n in range(len(self.kinds)) if n not in vector]
        others = [n for n in others if self.kinds[n] != "empty" or any(self.header[n : n + 1])]
        texts = [n for n in others if self.kinds[n] == "text"]
        varied = [n for n in texts if len({row[n] for row in self.body}) >= len(self.body[:2])]
        names = self._chosen("name_column") or varied or others
        is_usable = len(names) == 1 and names[0] not in vector and self.kinds[names[0]] != "empty"
        if not is_usable and self.options.needs_names:
            choices = varied or others or range(len(self.kinds))
            raise self._ask("name_column", choices, "the names need one column to themselves, of")
        if self.promise:
            self.rows.promise(*self.promise)
        cells = [_unwrapped(";".join(row[n] for n in vector)) for row in self.body]
        spaced = re.search(r"[\d.]\s+[-+.\d\u2212]", cells[0])
        separator = next((each for each in ";|" if each in cells[0]), " " if spaced else ",")
        numbers = [cell.split(separator.strip() or None) for cell in cells]
        return Columns(
            separator,
            self.dim or mode(map(len, numbers)),
            decimal_comma=_cells.has_decimal_commas([n for row in numbers for n in row]),
            names_quoted=all(line.startswith('"') for _, line in self.sample[self.start :]),
            named=is_usable,
            delimiter=self.delimiter,
            width=max(len(self.header) if self.delimiter != " " else 0, len(self.kinds)),
            name=names[0] if names else 0,
            vector=vector,
        )
