"""The reader's options, and the object that collects names and vectors as a file is read."""

import codecs
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..._utils import _checks

# The memory that Python needs for a name beyond its characters, counted in float32 numbers.
_NAME_OVERHEAD = 32

# An embedding file may repeat a few names by accident, and those rows are dropped. If the caller
# needs no names and more than this share of rows repeat one, they are class labels: all rows stay.
_MOST_REPEATS = 0.1


@dataclass(frozen=True)
class Options:
    """The options of ``Vocabulary.from_file``. ``needs_names=False`` also admits a bare matrix."""

    limit: int | None = None
    encoding: str | None = None
    dim: int | None = None
    skip: int | None = None
    errors: str = "strict"
    name_column: str | int | None = None
    vector_columns: str | int | Iterable[str | int] | None = None
    needs_names: bool = True

    def __post_init__(self) -> None:
        for name, minimum in (("limit", 1), ("dim", 1), ("skip", 0)):
            if getattr(self, name) is not None:
                _checks.count(name, getattr(self, name), minimum)
        try:
            codecs.lookup_error(self.errors)
        except (LookupError, TypeError):
            raise ValueError(
                f'errors must be a handler such as "strict" or "replace", not {self.errors!r}.'
            ) from None

    @property
    def picks_columns(self) -> bool:
        return self.name_column is not None or self.vector_columns is not None


class Collector:
    """Collects a file's names and vectors within the size limit, and builds the error messages."""

    def __init__(self, path: Path, options: Options, report: Callable[[int], None]) -> None:
        self.path, self.options, self._report = path, options, report
        self.names: dict[str, int] = {}  # The index of each distinct name.
        self.unit, self.position = "line", 0  # The last line, or word of a binary file, read.
        self.count = 0  # The rows read, including those that repeat a name.
        self._promised: int | None = None  # The number of words in a word2vec header.
        self._numbers = bytearray()  # It grows in place, so the matrix is never held twice.
        self._characters = 0
        self._first_repeat = ""
        self._repeats: list[int] = []  # Rows that repeat a name, kept in case names are labels.

    def error(self, position: int, cause: str) -> ValueError:
        return ValueError(f"{self.path}, {self.unit} {position}: {cause}")

    def decode(self, name: bytes, position: int) -> str:
        encoding = self.options.encoding or "utf-8"
        try:
            return name.decode(encoding, self.options.errors)
        except UnicodeDecodeError as error:
            raise self.error(
                position,
                f"the byte {name[error.start]:#x} in the name is not {encoding}. If a few names "
                'are cut or damaged, pass errors="replace" to Vocabulary.from_file. If the file '
                'has another encoding, pass that, such as encoding="cp1252" for Western Windows.',
            ) from None

    def expect(self, count: int, dim: int) -> None:
        """Records the sizes in a word2vec header, and refuses a file that is too large."""
        if self.options.dim not in (None, dim):
            raise ValueError(
                f"dim={self.options.dim} was passed, but the header of {self.path} says {dim}. "
                "Leave out dim, or correct the header."
            )
        self._promised = count
        self.check_size(min(count, self.options.limit or count), dim)

    def check_size(self, more_rows: int = 0, dim: int = 0) -> None:
        """Counts names and blank lines too, so that an archive full of them also hits the limit."""
        held = len(self._numbers) // 4 + self._characters + _NAME_OVERHEAD * self.position
        _checks.size_limit(
            f"Reading {self.path} past {self.unit} {self.position}",
            held + more_rows * (dim + _NAME_OVERHEAD),
            "Pass limit= to Vocabulary.from_file to read only its first rows",
            torch.float32,
        )

    def extend(self, positions: Sequence[int], names: Sequence[str], vectors: np.ndarray) -> None:
        finite = np.isfinite(vectors).all(1)
        if not finite.all():
            row = int(finite.argmin())
            raise self.error(
                positions[row],
                f"the vector of {names[row][:40]!r} holds NaN, infinity or a number too large "
                "for float32. Remove that row.",
            )
        self._characters += sum(map(len, names))
        self.check_size(*vectors.shape)
        known, kept = self.names, []
        for row, name in enumerate(names):
            if name not in known:
                known[name] = len(known)
                kept.append(row)
                continue
            if not self._first_repeat:
                self._first_repeat = f"{name[:40]!r} in {self.unit} {positions[row]}"
            if not self.options.needs_names:
                self._repeats.append(self.count + row)
                kept.append(row)
        vectors = vectors[kept] if len(kept) < len(names) else vectors
        self._numbers += vectors.astype(np.float32, copy=False).data
        self.count += len(names)
        self._report(self.count)

    def finish(self) -> None:
        """Checks the number of rows against the header, and warns about repeated names."""
        promised = self._promised
        if promised is not None and self.count < min(promised, self.options.limit or promised):
            raise self.error(
                self.position,
                f"the file is cut off. Its header promises {promised:,} words, but it holds "
                f"{self.count:,}. Download or copy it again, or correct the header.",
            )
        # GloVe appends the word <unk> without counting it in the header.
        uncounted = next(reversed(self.names), "") == "<unk>"
        if promised is not None and self.count - uncounted > promised:
            raise ValueError(
                f"{self.path} holds more than the {promised:,} words that its header promises. "
                "Correct the header."
            )
        if not self.count:
            raise ValueError(f"{self.path} holds no vectors. Each row needs a name, then numbers.")
        if self._first_repeat and not self._names_are_labels():
            warnings.warn(
                f"{self.path} repeats a name in {self.count - len(self.names):,} of its rows, "
                f"first {self._first_repeat}. Each name keeps its first vector.",
                stacklevel=4,
            )

    def _names_are_labels(self) -> bool:
        return len(self._repeats) > _MOST_REPEATS * self.count

    @property
    def vectors(self) -> Tensor:
        numbers = np.frombuffer(self._numbers, np.float32)
        matrix = numbers.reshape(len(self.names) + len(self._repeats), -1)
        if self._repeats and not self._names_are_labels():
            matrix = np.delete(matrix, self._repeats, 0)
        return torch.from_numpy(matrix)
