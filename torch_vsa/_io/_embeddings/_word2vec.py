"""Reads word2vec's binary format.

The first line is "words dim". Each word follows as its name, a space and dim float32 numbers.
"""

import re
from typing import BinaryIO

import numpy as np

from ._collector import Collector

_HEADER = re.compile(rb"(\d{1,18}) ([1-9]\d{0,8}) *\r?\n")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_MORE_OF_NAME = re.compile(rb"[^\x00-\x1f]{0,255} ")  # Text and another space, after a space.
# The magnitudes of real embeddings. Text that is misread as float32 mostly lies outside them.
_PLAUSIBLE_RANGE = 1e-15, 1e9
_BLOCK_BYTES, _LONGEST_NAME = 2**18, 2**16


def is_binary_word2vec(head: bytes) -> bool:
    """The text format has the same header, so the bytes after the header decide."""
    header = _HEADER.match(head)
    if not header:
        return False
    body, dim = head[header.end() :].lstrip(b"\r\n"), int(header[2])
    if re.match(rb"[^\n]*?([ \t]+[-+.,\deE]+){%d} *\r?\n" % min(dim, 4), body[:4096]):
        return False
    # The first row is not valid text. Either the file is binary, or that row is damaged.
    return bool(_CONTROL.search(body)) or not re.match(rb"[^ ]*( [ -~]{3,})?\r?\n", body)


def read_binary_word2vec(file: BinaryIO, collector: Collector) -> None:
    count, dim = map(int, file.readline().split())
    if collector.options.picks_columns:
        raise ValueError(
            f"{collector.path} is in word2vec's binary format, which has no columns. Leave out "
            "name_column and vector_columns."
        )
    collector.unit = "word"
    collector.expect(count, dim)
    wanted, size, rest = min(count, collector.options.limit or count), 4 * dim, b""
    while collector.count < wanted:
        block = file.read(max(_BLOCK_BYTES, size))
        data, start = rest + block, 0
        view, names, vectors = memoryview(data), [], []
        for _ in range(wanted - collector.count):
            space = data.find(b" ", start)
            # A name that contains spaces needs up to 256 more bytes, unless the file has ended.
            if space < 0 or space + size + (256 if block else 0) >= len(data):
                break
            if more := _MORE_OF_NAME.match(data, space + 1):
                space = _end_of_name(data, space, min(more.end(), len(data) - size), dim)
            # Some writers put a newline after each vector.
            names.append(data[start:space].lstrip(b"\n"))
            start = space + 1 + size
            vectors.append(view[space + 1 : start])
        rest = data[start:]
        if names:
            matrix = np.frombuffer(b"".join(vectors), "<f4").reshape(-1, dim)
            collector.position += len(names)
            positions = range(collector.count + 1, collector.position + 1)
            collector.extend(positions, list(map(collector.decode, names, positions)), matrix)
        if not block and collector.count < wanted:
            return  # The file is cut off, which `finish` reports.
        if collector.count < wanted and len(rest) > size + _LONGEST_NAME:
            raise collector.error(
                collector.position + 1, "the name never ends. The file is damaged: copy it again."
            )
    if wanted == count and (rest + file.read(64)).strip():
        raise collector.error(
            count,
            "the file goes on after the last word that its header promises. Either the header is "
            "wrong, or a name contains a space, which this format cannot represent. Save the "
            "vectors as text.",
        )


def _end_of_name(data: bytes, first: int, stop: int, dim: int) -> int:
    """The offset of the space that ends a name, for a name that may itself contain spaces.

    The format cannot escape a space. But a vector that is read from the wrong offset holds
    implausible numbers, so this picks the space that is followed by the fewest of those.
    """

    def count_implausible(space: int) -> int:
        sizes = np.abs(np.frombuffer(data, "<f4", dim, space + 1))
        plausible = (sizes > _PLAUSIBLE_RANGE[0]) & (sizes < _PLAUSIBLE_RANGE[1])
        return int(np.count_nonzero(sizes[~plausible]))

    if not count_implausible(first):
        return first
    return min((n for n in range(first, stop) if data[n] == ord(" ")), key=count_implausible)
