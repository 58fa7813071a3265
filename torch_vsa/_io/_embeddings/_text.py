"""Reads a text file: detects the layout from its first lines, then parses the rows in batches."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain, islice
from typing import BinaryIO

import numpy as np

from ._cells import BadRow, is_number
from ._collector import Collector
from ._detect import detect_layout
from ._layout import Layout, ambiguous_number_message
from ._lines import Line, decode_bad_bytes, read_lines

_SAMPLE_LINES, _BATCH_LINES, _BATCH_CHARACTERS = 40, 4096, 2**20


def read_text_rows(file: BinaryIO, head: bytes, collector: Collector) -> None:
    with closing(read_lines(file, head, collector)) as lines:
        sample = [*islice(lines, 3), *_take_lines(lines, _SAMPLE_LINES, 4 * _BATCH_CHARACTERS)]
        layout, start = detect_layout(sample, collector)
        if type(layout) is Layout:  # Only this layout can mistake a title for the first row.
            _check_first_row(sample[start : start + 1], layout, collector)
        wanted = islice(chain(sample[start:], lines), collector.options.limit)
        last_rows: list[str] = []
        while batch := _take_lines(wanted, _BATCH_LINES, _BATCH_CHARACTERS):
            names, numbers = zip(
                *[_split_row(line, layout, collector) for line in batch], strict=True
            )
            line_numbers = [line_number for line_number, _ in batch]
            last_rows = [*last_rows, *numbers[-3:]][-3:]
            lacks_line_break = batch[-1][1][-1].isdigit()
            if lacks_line_break and _last_number_is_cut(last_rows):
                raise collector.error(
                    line_numbers[-1],
                    "the file seems cut off inside its last number. Download or copy it again, or "
                    "end it with a line break if it is complete.",
                )
            vectors = _parse_vectors(line_numbers, numbers, layout, collector)
            if not layout.named:
                names = tuple(map(str, line_numbers))
            collector.extend(line_numbers, names, vectors)


def _check_first_row(first: Sequence[Line], layout: Layout, collector: Collector) -> None:
    """Parses the first row alone, so that its error can add that the line may be a title."""
    for line_number, text in first:
        # An undecodable name does not suggest a title, so leave that error for later.
        decodable = line_number, text.encode(errors="replace").decode()
        try:
            _, numbers = _split_row(decodable, layout, collector)
            _parse_vectors([line_number], [numbers], layout, collector)
        except ValueError as error:
            raise ValueError(
                f"{error} If it is a title, delete it or pass skip={line_number}."
            ) from None


def _take_lines(lines: Iterator[Line], count: int, characters: int) -> list[Line]:
    """Takes up to ``count`` lines, and stops early once they exceed ``characters`` in all."""
    taken = []
    for line in islice(lines, count):
        taken.append(line)
        characters -= len(line[1])
        if characters < 0:
            break
    return taken


def _split_row(line: Line, layout: Layout, collector: Collector) -> tuple[str, str]:
    line_number, text = line
    try:
        name, numbers = layout.split(text)
    except BadRow as cause:
        cut = "" if text.endswith(("\n", "\r")) else " The file ends here, so it may be cut off."
        raise collector.error(line_number, f"{cause}{cut}") from None
    return name if name.isascii() else decode_bad_bytes(name, line_number, collector), numbers


def _last_number_is_cut(last_rows: Sequence[str]) -> bool:
    """Whether the last number has fewer digits after its point than all those before it."""
    numbers = re.findall(r"[^\s,;|]+", " ".join(last_rows))
    *others, last = (len(number.partition(".")[2]) for number in numbers)
    return len(others) >= 5 and last < min(others) and min(others) >= 3


def _parse_vectors(
    line_numbers: Sequence[int], numbers: Sequence[str], layout: Layout, collector: Collector
) -> np.ndarray:
    delimiter = None if layout.separator == " " else layout.separator

    def try_loadtxt(texts: Sequence[str], columns: int) -> np.ndarray | None:
        try:
            matrix = np.loadtxt(texts, np.float32, comments=None, delimiter=delimiter, ndmin=2)
        except ValueError:
            return None
        return matrix if matrix.shape == (len(texts), columns) else None

    if (matrix := try_loadtxt(numbers, layout.dim)) is not None:
        return matrix
    # The batch has a bad row. Find the first one, and the cell at fault.
    row = next(row for row, text in enumerate(numbers) if try_loadtxt([text], layout.dim) is None)
    fields = numbers[row].split(delimiter)
    bad = next(
        (field for field in fields if not field.strip() or try_loadtxt([field], 1) is None), None
    )
    if bad is None:
        cause = (
            f"the row has {len(fields)} numbers, where {layout.dim} are expected. Correct or "
            "remove it."
        )
    elif is_number(bad):
        cause = ambiguous_number_message(layout.swap_decimal_marks(bad))
    else:
        cause = (
            f"{layout.swap_decimal_marks(bad)[:40]!r} is not a number. The row is too short or "
            f"damaged: it needs a name and {layout.dim} numbers."
        )
    raise collector.error(line_numbers[row], cause)
