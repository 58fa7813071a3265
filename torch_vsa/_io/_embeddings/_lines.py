"""Decodes a text file into numbered lines, joining those that belong to one quoted cell."""

import codecs
import io
import re
from collections import Counter
from collections.abc import Generator
from typing import BinaryIO, NamedTuple

from ._cells import SEPARATORS, is_fraction, trailing_numbers, trimmed
from ._collector import Collector

Line = tuple[int, str]  # The line number, from 1, and the text.

_LONGEST_LINE = 2**22
_ENDING_CHARACTERS = 400
_BYTE_ORDER_MARKS = {  # UTF-32 comes first, because its mark starts with that of UTF-16.
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_BAD_BYTES = re.compile("[\udc80-\udcff]+")  # Invalid bytes, after errors="surrogateescape".
_OPENING_QUOTE = re.compile(r'(^|[\t;,|])"')
# A list that starts inside quotes, or that is followed by a quoted cell.
_LIST_BY_QUOTE = re.compile(r'[\t;,|]"(tensor\()?\[ *-?\d|\d\]"?[\t;,|]"')


class _LineEnding(NamedTuple):
    """The run of numbers at the end of a line."""

    closing: str  # The brackets and quotes after the last number.
    separator: str
    numbers: int  # How many there are, counted up to 8.


def read_lines(file: BinaryIO, head: bytes, collector: Collector) -> Generator[Line, None, None]:
    """Yields each non-blank row with its line break. A quoted cell may span many lines."""
    encoding = _detect_encoding(head, collector)
    first_lines = re.split("[\r\n]+", head.decode(encoding, "replace"))[:200]
    endings = Counter(map(_ending_of, first_lines))
    usual = max(endings, key=lambda ending: ending.numbers * endings[ending])
    text = io.TextIOWrapper(file, encoding, "surrogateescape", newline="")
    try:
        while line := _next_line(text, collector):
            line_number = collector.position
            if line_number <= (collector.options.skip or 0) or not trimmed(line, ",;"):
                continue
            is_cut = len(line) == _LONGEST_LINE
            if '"' in line and (is_cut or line.count('"') % 2) and _OPENING_QUOTE.search(line):
                if is_cut or not _is_complete_row(line, usual):
                    line = _read_to_closing_quote(line, text, collector)
            elif is_cut:
                cause = f"the line is over the limit of {len(line):,} characters."
                raise collector.error(line_number, f"{cause} Put each row on a line of its own.")
            yield line_number, line
    finally:
        text.detach()  # Otherwise the wrapper would close the caller's file.


def decode_bad_bytes(name: str, line_number: int, collector: Collector) -> str:
    """Applies ``errors=`` to a name. It never applies to numbers, which it would change."""
    return _BAD_BYTES.sub(
        lambda run: collector.decode(run[0].encode(errors="surrogateescape"), line_number), name
    )


def _detect_encoding(head: bytes, collector: Collector) -> str:
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if head.startswith(marks):
            return encoding
    if collector.options.encoding is not None:
        return collector.options.encoding
    # Most of the text is digits, and in UTF-16 one of a digit's two bytes is zero.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even + odd > 2:  # One or two zero bytes may be part of a name.
        raise ValueError(
            f"{collector.path} is neither text nor word2vec's binary format. Export it as "
            "word2vec or CSV."
        )
    return "utf-8"


def _ending_of(line: str) -> _LineEnding:
    line = trimmed(line[-_ENDING_CHARACTERS:], ",;")
    bare = line.rstrip(']"')
    runs = {each: trailing_numbers([*filter(None, bare.split(each))]) for each in SEPARATORS}
    separator = max(runs, key=lambda each: len(runs[each]))
    count = min(len(runs[separator]), 8)
    if separator == " " and count == 1 and not is_fraction(runs[" "][0]):
        count = 0  # This is prose, such as "chapter 1".
    return _LineEnding(line[len(bare) :], separator, count)


def _is_complete_row(line: str, usual: _LineEnding) -> bool:
    """Whether a line ends as the file's rows do, so that its unpaired quote is part of the name."""
    ending = _ending_of(line)
    return (
        (ending.closing, ending.separator) == (usual.closing, usual.separator)
        and ending.numbers >= max(usual.numbers, 1)
        and not _LIST_BY_QUOTE.search(line)
    )


def _read_to_closing_quote(start: str, text: io.TextIOWrapper, collector: Collector) -> str:
    """Extends ``start`` to the end of the line on which its open quotation mark closes."""
    parts, quotes, characters = [start], start.count('"'), 0
    while quotes % 2 or not parts[-1].endswith(("\r", "\n")):
        if not (line := _next_line(text, collector)):
            break
        parts.append(line)
        quotes, characters = quotes + line.count('"'), characters + len(line)
        if characters > _LONGEST_LINE:
            collector.check_size(1, characters)
    return "".join(parts)


def _next_line(text: io.TextIOWrapper, collector: Collector) -> str:
    try:
        line = text.readline(_LONGEST_LINE)
    except UnicodeError as error:
        raise ValueError(
            f"{collector.path} is cut off, or is not {text.encoding}, after line "
            f"{collector.position}: {error}. Copy it again, or save it as UTF-8."
        ) from None
    collector.position += bool(line)
    if collector.position % 1024 == 0:
        collector.check_size()
    return line
