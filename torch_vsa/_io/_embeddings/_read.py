"""Reads embeddings as people have them: GloVe, word2vec, fastText, CSV and TSV."""

from pathlib import Path

from ..._utils._progress import progress_bar
from .._files import PathLike
from ._binary import is_word2vec, read_binary
from ._packing import unpacked
from ._rows import Options, Rows
from ._text import read_text

_QUIET_BYTES = 2**24


def read_embeddings(location: PathLike, options: Options, *, progress: bool = True) -> Rows:
    """The contents decide the format, not the file's name."""
    path = Path(location).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    size = path.stat().st_size
    shown = progress and size > _QUIET_BYTES
    with path.open("rb") as raw, progress_bar(size >> 20, f"{path.name}, MiB", shown) as advance:
        rows = Rows(path, options, lambda words: advance(raw.tell() >> 20, f"{words:,} words"))
        with unpacked(raw, rows) as (file, head):
            if is_word2vec(head):
                read_binary(file, rows)
            else:
                read_text(file, head, rows)
    rows.finish()
    return rows
