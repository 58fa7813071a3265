"""Opens an embedding file, decompresses it if needed, and passes it to the right reader."""

import importlib
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedReader
from pathlib import Path
from typing import Any

from ..._utils._progress import progress_bar
from .._files import PathLike
from ._collector import Collector, Options
from ._text import read_text_rows
from ._word2vec import is_binary_word2vec, read_binary_word2vec

_QUIET_BYTES = 2**24  # Files up to this size show no progress bar.
_HEAD_BYTES = 2**16  # The format and the encoding are detected from this many bytes.

# The module for each magic number. It is imported on demand, since some builds of Python lack it.
_CODECS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\xfd7zXZ": "lzma"}
_ANY_ARCHIVE = b"|".join([*_CODECS, rb"PK\x03\x04|\x28\xb5\x2f\xfd|.{257}ustar[ \0]"])
# The lookahead excludes a line such as `{"a": 0} 0.5 1`, which is a name followed by its numbers.
_JSON = rb'(?![^\n]*\}[^\n"{}]*\d\s*\n)(\xef\xbb\xbf)?[\s[]*\{\s*"[^"\n]*"\s*:'
# How each unsupported format begins, and what its error says.
_UNSUPPORTED_FORMATS = {
    _ANY_ARCHIVE: "a tar or zstd archive, or one archive inside another. Unpack it first",
    rb"\xba\x16\x4f\x2f": "a fastText model. Use the .vec file that comes with it",
    rb"\x80|\x93NUMPY|PAR1\x15": "a pickle, NumPy or Parquet file. Export it as word2vec or CSV",
    _JSON: "JSON. Convert it to CSV, for example with pandas",
    rb"version https://git-lfs": "a pointer to a file in Git LFS. Run git lfs pull",
}


def read_embeddings(location: PathLike, options: Options, *, progress: bool = True) -> Collector:
    """Reads a file's ``names`` and ``vectors``. Its contents decide the format, not its suffix."""
    path = Path(location).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    size = path.stat().st_size
    shown = progress and size > _QUIET_BYTES
    with path.open("rb") as raw, progress_bar(size >> 20, f"{path.name}, MiB", shown) as advance:
        collector = Collector(path, options, lambda n: advance(raw.tell() >> 20, f"{n:,} words"))
        with _decompressed(raw, collector) as (file, head):
            if is_binary_word2vec(head):
                read_binary_word2vec(file, collector)
            else:
                read_text_rows(file, head, collector)
    collector.finish()
    return collector


@contextmanager
def _decompressed(raw: BufferedReader, collector: Collector) -> Iterator[tuple[Any, bytes]]:
    """Yields a stream of the decompressed contents, and their first bytes."""
    file: Any = raw
    magic, archive_errors = raw.peek(8), [EOFError, zlib.error, zipfile.BadZipFile]
    try:
        with ExitStack() as stack:
            for pattern, codec in _CODECS.items():
                if re.match(pattern, magic):
                    module = importlib.import_module(codec)
                    file = stack.enter_context(module.open(raw))
                    archive_errors.append(getattr(module, "LZMAError", OSError))
            if magic.startswith(b"PK\x03\x04"):
                file = stack.enter_context(_only_member(zipfile.ZipFile(raw), collector.path))
            head = file.read(_HEAD_BYTES)
            file.seek(0)
            for pattern, what in _UNSUPPORTED_FORMATS.items():
                if re.match(pattern, head, re.S):
                    raise ValueError(f"{collector.path} is {what}.")
            yield file, head
    except tuple(archive_errors) as error:
        raise ValueError(
            f"{collector.path} is cut off or damaged, after {collector.unit} {collector.position}: "
            f"{error}. Download or copy it again."
        ) from None


def _only_member(archive: zipfile.ZipFile, path: Path) -> Any:
    """Opens the one file in a zip archive, ignoring folders and the metadata that macOS adds."""
    names = [n for n in archive.namelist() if not re.search(r"^__MACOSX/|\.DS_Store$|/$", n)]
    if len(names) != 1:
        raise ValueError(
            f"{path} is a zip archive of {len(names)} files, such as {names[:4]}. Unpack the one "
            "that you want to read. If it is a spreadsheet, save it as CSV."
        )
    try:
        return archive.open(names[0])
    except RuntimeError as error:  # It is encrypted, or Python lacks its compression method.
        raise ValueError(f"{path}: {error}. Unpack it first.") from None
