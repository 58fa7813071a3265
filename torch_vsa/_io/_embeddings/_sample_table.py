"""The first lines of a file as a table: its header, its rows, and what each column holds."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Integral
from statistics import mode

from ._cells import (
    WORD2VEC_HEADER,
    are_numbered_headings,
    cell_kind,
    is_fraction,
    is_number,
    list_items,
    table_cells,
)
from ._collector import Collector
from ._lines import Line

_MISSING_VALUES = {"", "[]", "na", "n/a", "nan", "none", "null"}
_OPTION_VALUES = {
    "name_column": "the heading or position of the column of names",
    "vector_columns": "the headings or positions of all columns that hold the vector",
}


class SampleTable:
    """The first lines of a file, split at one delimiter, in search of one kind of column.

    Attributes:
        kinds: The `cell_kind` of most cells in each column.
        candidates: The columns of the wanted kind, which may hold the vector. If there are none,
            the file is not a table with this delimiter, and the other attributes mean nothing.
        header: The headings, or an empty list.
        start: The number of lines before the first row.
        body: The cells of each row that has all columns.
        word2vec_sizes: The word count and dim of a word2vec header, if there is one.
    """

    def __init__(
        self, sample: Sequence[Line], delimiter: str, wanted: str, collector: Collector
    ) -> None:
        self.sample, self.delimiter = sample, delimiter
        self.collector, self.options = collector, collector.options
        self.candidates: list[int] = []
        self.header: list[str] = []
        self.word2vec_sizes: tuple[int, int] | None = None

        lines = [table_cells(line, delimiter) for _, line in sample]
        fitting = [n for n, row in enumerate(lines) if row[1:] and wanted in map(cell_kind, row)]
        if not fitting:
            return
        # From the first such line on, most must hold the wanted kind. A bracket breaks a tie.
        if 2 * len(fitting) + ("[" in sample[fitting[0]][1]) <= len(lines) - fitting[0]:
            return
        # The last lines decide the width and the kinds, since the first may be titles or headers.
        width = mode(len(lines[n]) for n in reversed(fitting))
        last_rows = [lines[n] for n in reversed(fitting) if len(lines[n]) >= width][:9]
        self.kinds = [mode(cell_kind(row[n]) for row in last_rows) for n in range(width)]
        self.candidates = [n for n in range(width) if self.kinds[n] == wanted]
        if not self.candidates:
            return
        self.start = fitting[0]
        self._skip_headers(lines)
        self.body = [cells for cells in lines[self.start :] if len(cells) >= width]
        if not self.body:
            self.candidates = []

    @property
    def width(self) -> int:
        return len(self.kinds)

    @property
    def dim(self) -> int | None:
        """The length of a vector, if the user or a word2vec header has stated it."""
        return self.options.dim or (self.word2vec_sizes[1] if self.word2vec_sizes else None)

    @cached_property
    def chosen_names(self) -> list[int]:
        """The column that ``name_column=`` selects, as a list that is empty without that option."""
        return self.chosen_columns("name_column")

    def column(self, position: int) -> list[str]:
        return [row[position] for row in self.body]

    def has_fractions(self, columns: Iterable[int]) -> bool:
        cells = (row[n] for n in columns for row in self.body)
        return any(is_fraction(cell) or any(map(is_fraction, list_items(cell))) for cell in cells)

    def chosen_columns(self, option: str) -> list[int]:
        """The positions of the columns that the user has passed as this option."""
        chosen, width, positions = getattr(self.options, option), self.width, []
        if isinstance(chosen, str) or not isinstance(chosen, Iterable):
            chosen = [] if chosen is None else [chosen]
        for column in chosen:
            if isinstance(column, Integral) and -width <= int(column) < width:
                positions.append(int(column) % width)
            elif self.header[:width].count(column) == 1:
                positions.append(self.header.index(column))
            else:
                raise self.ask_for(option, f"{column!r} is not one of the columns", range(width))
        return positions

    def ask_for(self, option: str, cause: str, columns: Iterable[int]) -> ValueError:
        """An error that lists some columns after its cause, and asks the user for an option."""
        labels = [self.header[n] or n if self.header else n for n in columns][:8]
        return self.collector.error(
            self.sample[self.start - bool(self.header)][0],
            f"{cause} {labels}. Pass {option}= to Vocabulary.from_file, with "
            f"{_OPTION_VALUES[option]}.",
        )

    def error_in_first_row(self, cause: str) -> ValueError:
        return self.collector.error(self.sample[self.start][0], cause)

    def _skip_headers(self, lines: Sequence[Sequence[str]]) -> None:
        """Sets `start`, `header` and `word2vec_sizes` from the lines before the first row."""
        for n, cells in enumerate(lines):
            if sizes := WORD2VEC_HEADER.fullmatch(self.sample[n][1]):
                self.start, self.word2vec_sizes = n + 1, (int(sizes[1]), int(sizes[2]))
            elif len(cells) >= self.width and self._is_header(cells):
                self.start, self.header = n + 1, [cell.strip() for cell in cells]
            elif len(cells) == self.width or any(
                is_fraction(cell) or cell_kind(cell) == "list" for cell in cells[1:]
            ):
                # This line may be a damaged row, which must raise an error and not be skipped.
                self.start = self.start if self.header else n
                return

    def _is_header(self, cells: Sequence[str]) -> bool:
        """A header has text above the vector, or numbers that count its columns."""
        headings = [cells[n].strip() for n in self.candidates if n or len(self.candidates) == 1]
        numbers = [heading for heading in headings if cell_kind(heading) in ("number", "list")]
        if not numbers:  # "a,NA,NA" is a row without its vector.
            return not _MISSING_VALUES.issuperset(heading.lower() for heading in headings)
        if self.kinds[-1] == "text" and are_numbered_headings(cells[:-1]):  # As in "0,1,word".
            return True
        if len(numbers) < 4 and cells[0] and any(map(is_fraction, numbers)):
            return False  # A short row such as "a,0.0,1.0" may count up by chance.
        if is_number(cells[0]):
            return False
        # pandas writes the header ",0" above an unnamed series.
        return are_numbered_headings(numbers) or [cells[0], *headings] == ["", "0"]
