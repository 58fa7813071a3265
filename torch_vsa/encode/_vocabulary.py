"""Names and their vectors."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._io._embeddings._read import Options, read_embeddings
from .._io._files import PathLike
from .._utils import _arrays, _checks, _chunks, _dtypes, _indices, _tracing
from .._utils._lengths import cosines, unit
from ..decode._cleanup import best_words, check_codebook
from ..layers._binding import Device
from ._shared import _names
from ._shared._arguments import checked_vectors
from ._shared._described import Described, Texts, as_bytes
from ._vocabulary_parts import _given, _growing

_RAGGED = "The lists of names must be equally long. Pad the shorter ones with None."
_NO_DEFAULT: Any = ...
_GROWING = threading.RLock()  # Not in the module, which must stay picklable.


class Vocabulary(Described):
    """Names in, names out.

    A name's vector is standard normal, and depends on the seed and the name alone. The state dict
    holds the names and the seed too, so an empty vocabulary can load it.

    Args:
        dim: The size of the vectors.
        names: Strings, or a dict as for `add`. A name that is given twice counts once.
        seed: Fixes the vectors.
        trainable: Whether `vectors` is a parameter, and not a buffer.
        device: Where the vectors are held.
        dtype: Their floating-point type.

    Attributes:
        vectors: `(words, dim)`.

    Shape:
        - `words[names]` takes a name or nested lists of names, and `words(indices)` a tensor,
          `(...)`. None, and the index -1, give zeros.
        - Output: `(..., dim)`.

    Examples:
        >>> words = Vocabulary(512, ["red", "cube", "oslo"])
        >>> words["red"].shape, words[["red", "cube"]].shape
        (torch.Size([512]), torch.Size([2, 512]))
        >>> words.nearest(words["red"] + 0.5 * words["oslo"])
        'red'
    """

    vectors: Tensor
    _is_local_to_rank = True  # A name's vector is the same on every rank, whatever its row.

    _marked = "vectors"

    def __init__(
        self,
        dim: int,
        names: Iterable[str] = (),
        *,
        seed: int = 0,
        trainable: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.dim = _checks.count("dim", dim)
        self.seed = _checks.count("seed", seed, minimum=0)
        _checks.float_dtype(dtype)
        empty = torch.empty(0, self.dim, device=device, dtype=dtype)
        if trainable:
            self.vectors = nn.Parameter(empty)
        else:
            self.register_buffer("vectors", empty)
        self._rows: dict[str, int] = {}
        self._listed: tuple[str, ...] = ()
        self._rooms: dict[str, Tensor] = {}  # The tensors that grow, each with its spare rows.
        self._write(empty)
        self.add(names if isinstance(names, Mapping) else _names.checked("names", names))

    @classmethod
    def from_vectors(
        cls, names: Iterable[str], vectors: Tensor, *, seed: int = 0, trainable: bool = False
    ) -> Self:
        """Gives each name a copy of its row of a matrix.

        Args:
            names: In the order of the rows, or a dict from each name to its row, such as a
                tokenizer's `get_vocab()`.
            vectors: `(words, dim)`, as a tensor, array or frame.
            seed: Fixes the vectors of names that are added later.
            trainable: Whether the vectors are a parameter.
        """
        if isinstance(names, set | frozenset):
            raise TypeError("names must be in the order of the rows, but a set has no order.")
        vectors, ids = check_codebook(vectors).detach(), _given.ids_of(names)
        if ids is not None and max(ids) < len(vectors):
            pairs = sorted(zip(ids, _names.checked("names", names), strict=True))
            names, vectors = [name for _, name in pairs], vectors[sorted(ids)]
        names = _given.in_order(names)
        if len(names) != len(vectors):
            raise ValueError(
                f"There are {len(names)} names, but vectors has shape {tuple(vectors.shape)}. "
                "It needs one row for each name."
            )
        first_rows: dict[str, int] = {}
        repeats = [name for n, name in enumerate(names) if first_rows.setdefault(name, n) != n]
        if repeats:
            warnings.warn(
                f"Each repeated name keeps its first vector: {repeats[0]!r}, and "
                f"{len(repeats) - 1} more.",
                stacklevel=2,
            )
        rows = vectors.index_select(0, vectors.new_tensor([*first_rows.values()], dtype=torch.long))
        rows = rows.to(_dtypes.common_dtype(rows)).contiguous()
        return cls._owning(_numbered(first_rows), rows, seed, trainable)

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        *,
        limit: int | None = None,
        encoding: str | None = None,
        dim: int | None = None,
        skip: int | None = None,
        errors: str = "strict",
        name_column: str | int | None = None,
        vector_columns: str | int | Iterable[str | int] | None = None,
        progress: bool = True,
        seed: int = 0,
        trainable: bool = False,
    ) -> Self:
        r"""Reads GloVe, word2vec (text or binary), fastText `.vec`, CSV or TSV.

        Names and numbers stay as written, in float32 on the CPU. Where a file is ambiguous, the
        error names the option to pass.

        Args:
            path: The file, which may be packed with gzip, bz2, xz or zip.
            limit: Reads only this many rows.
            encoding: That of the names, if neither UTF-8 nor UTF-16.
            dim: The numbers in each row, where names end in numbers.
            skip: The lines above the first row, or above a header that names columns.
            errors: For names that cannot be decoded, as in `bytes.decode`, such as `"replace"`.
            name_column: The heading, or the position from 0, of the column of names.
            vector_columns: That of a column of lists, or those of several columns of numbers.
            progress: Whether a file over 16 MiB shows a progress bar.
            seed: For words that are added later.
            trainable: Whether `vectors` is a parameter.

        Returns:
            A vocabulary with the file's words, in its order.

        Raises:
            ValueError: If the file is damaged, ambiguous or over the size limit.

        Examples:
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "words.csv")
            ...     _ = path.write_text('id,text,embedding\nd1,apple,"[0.5, 2.0]"')
            ...     Vocabulary.from_file(path, name_column="text")["apple"].tolist()
            [0.5, 2.0]
        """
        _checks.count("seed", seed, minimum=0)
        options = Options(limit, encoding, dim, skip, errors, name_column, vector_columns)
        rows = read_embeddings(path, options, progress=progress)
        return cls._owning(rows.names, rows.vectors, seed, trainable)

    @classmethod
    def _owning(cls, rows: dict[str, int], vectors: Tensor, seed: int, trainable: bool) -> Self:
        dim, device, dtype = vectors.shape[1], vectors.device, vectors.dtype
        words = cls(dim, seed=seed, trainable=trainable, device=device, dtype=dtype)
        words._set_vectors(vectors)
        words._rows = rows
        words._write()
        return words

    @property
    def names(self) -> tuple[str, ...]:
        """In the order of the rows of `vectors`."""
        if len(self._listed or ()) != len(self._rows):
            self._listed = tuple(self._rows)
        return self._listed or ()

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._rows

    def __getitem__(self, names: Any) -> Tensor:
        return self.get(names, _NO_DEFAULT)

    def get(self, names: Any, default: str | None = None) -> Tensor:
        """`words[names]`, with a default for unknown names.

        Args:
            names: A name, or nested lists or an array of names, `(...)`.
            default: The word that stands for an unknown one, or None for zeros.

        Returns:
            `(..., dim)`.
        """
        if _tracing.is_compiling():
            return self(self.indices(names, default=default))
        with _GROWING:
            return self(self.indices(names, default=default))

    def indices(self, names: Any, *, default: str | None = _NO_DEFAULT) -> Tensor:
        """The rows of `vectors` that belong to some names.

        Args:
            names: A name, or nested lists or an array of names, `(...)`. A missing one gives -1.
            default: The word that stands for an unknown one, or None for -1.

        Raises:
            KeyError: For an unknown name, if there is no `default`.
        """
        unknown = None if default is _NO_DEFAULT else self._rows_of(default, None)
        rows = self._rows_of(names, unknown)
        try:
            return torch.tensor(rows, dtype=torch.long, device=self.vectors.device)
        except (TypeError, ValueError):
            raise ValueError(_RAGGED) from None

    def _rows_of(self, names: Any, unknown: int | None) -> Any:
        if isinstance(names, str):
            if names not in self._rows and unknown is None:
                raise KeyError(
                    f"The vocabulary has no word {names!r}.{_names.suggestion(names, self._rows)} "
                    f"To make it a word, call .add({names!r}). For a default, use .get(names)."
                )
            return self._rows.get(names, unknown)
        if not isinstance(names, (list, tuple)):
            if _arrays.is_missing(names):
                return -1
            names = _arrays.entries_of(names)  # A frame would give the names of its columns.
            if not isinstance(names, Iterable) or isinstance(names, (Tensor, bytes, Mapping)):
                raise TypeError(
                    f"Expected a name or a list of names, but got {type(names).__name__}. "
                    "For a tensor of indices, call the vocabulary: words(indices)."
                )
            if isinstance(names, (set, frozenset)):
                names = _names.checked("names", names)
        rows = [self._rows_of(name, unknown) for name in names]
        if rows and rows[0] == [] and any(row != [] for row in rows):  # torch would drop the rest.
            raise ValueError(_RAGGED)
        return rows

    def forward(self, indices: Tensor) -> Tensor:
        """The vectors of some rows, `(..., dim)`.

        Args:
            indices: Integers, `(...)`. -1 gives zeros.
        """
        indices = _arrays.as_tensor(indices, self.vectors)
        if not isinstance(indices, Tensor):
            raise TypeError(
                f"indices must be a tensor, but got {type(indices).__name__}. "
                "For names, write words[names]."
            )
        _indices.integers("indices", indices)
        indices = _checks.plain(indices).long()
        nothing = indices == -1
        try:
            vectors = _rows_at(indices + nothing, self.vectors)
        except IndexError:
            _indices.in_range("indices", indices, len(self), "words", "Use words.indices(names).")
            raise
        return vectors.masked_fill_(nothing.unsqueeze(-1), 0)

    def similarity(self, x: Tensor) -> Tensor:
        """The cosine with every word, `(..., words)`.

        Args:
            x: `(..., dim)`.
        """
        x = checked_vectors("x", x, self.dim, self.vectors)
        if not _tracing.is_recorded():
            way_out = "Pass x in batches, or use .nearest(x), which needs no such table"
            _checks.size_limit("similarity", x.numel() // self.dim * len(self), way_out)
        return cosines(x, self.vectors)

    @torch.no_grad()
    def nearest(self, x: Tensor, threshold: float | None = None) -> Any:
        """The name with the largest cosine, in nested lists for a batch.

        Args:
            x: `(..., dim)`. Zeros, or a NaN, give None.
            threshold: A cosine below this gives None.
        """
        x = checked_vectors("x", x, self.dim, self.vectors)
        if not self._rows:
            raise ValueError("The vocabulary is empty. Give it words with .add(names).")
        indices = best_words(x, self.vectors, 1, "cosine", threshold)[1].squeeze(-1)
        return self._names_of(indices.where(x.ne(0).any(-1), -1).tolist())

    def _names_of(self, rows: Any) -> Any:
        """Undoes `_rows_of`."""
        if isinstance(rows, list):
            return [self._names_of(row) for row in rows]
        return None if rows == -1 else self.names[rows]

    def add(
        self, names: str | Iterable[str], *, optimizer: Optimizer | list[Optimizer] | None = None
    ) -> None:
        """Gives each new name a vector. The others keep their rows.

        Where the words came from elsewhere and do not have unit variance, a drawn vector gets
        their typical length. Trainable vectors stay the same parameter, so an optimiser made
        earlier trains the new rows too.

        Args:
            names: A name, several, or a dict from names to their vectors or to consecutive ids.
            optimizer: Has its state grow at once, by zeros, and not just before its next step.

        Raises:
            RuntimeError: For trainable vectors inside `DistributedDataParallel`.
        """
        given = _given.vectors_of(names, self.vectors)
        names = _given.in_order([names] if isinstance(names, str) else names)
        with _GROWING, torch.inference_mode(False):
            self._follow()
            for name in given.keys() & self._rows.keys():
                if not torch.equal(given[name], self.vectors[self._rows[name]]):
                    raise ValueError(
                        f"{name!r} has another vector already. To replace that, assign to "
                        f"words.vectors.data[words.indices({name!r})]."
                    )
            new = [name for name in dict.fromkeys(names) if name not in self._rows]
            if new:
                self._append(new, given)
            for each in [optimizer] if isinstance(optimizer, Optimizer) else optimizer or []:
                _growing.pad_states(each)

    def _append(self, names: list[str], given: dict[str, Tensor]) -> None:
        if self.vectors.requires_grad:
            self._require_unreplicated("words")
        known, first = len(self), next(iter(self._rows), "")
        length = _given.length_to_match(self.vectors, first, self.seed) if known else None
        # Through .data, since graphs that hold the earlier rows are still valid.
        vectors = self._grown("vectors", known + len(names))
        self._draw_into(vectors.data[known:], names, length)
        for row, name in enumerate(names if given else (), known):
            vectors.data[row] = given.get(name, vectors[row])
        self._set_vectors(vectors)

        more, end = as_bytes(names), len(self._written["stored_names"]) - 1
        more[0] = ord(",")  # It takes the place of the closing bracket.
        more = more if known else more[1:]
        text = self._grown("stored_names", end + len(more))
        text.data[end:] = more
        self._buffers["stored_names"] = self._written["stored_names"] = text
        self._rows.update({name: row for row, name in enumerate(names, known)})

    def _grown(self, name: str, total: int) -> Tensor:
        self._rooms[name] = _growing.room_for(total, getattr(self, name), self._rooms.get(name))
        return self._rooms[name][:total]

    def _draw_into(self, rows: Tensor, names: list[str], length: float | None = None) -> Tensor:
        step = _chunks.rows_per_chunk(self.dim, _chunks.CACHED)
        for start in range(0, 0 if rows.is_meta else len(names), step):
            drawn = _given.draw(names[start : start + step], self.dim, self.seed)
            drawn = drawn if length is None else unit(drawn) * length
            rows[start : start + step] = drawn.to(rows.dtype)
        return rows

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Gives every name its drawn vector, if they are trainable or have left the meta device."""
        if not self.vectors.is_meta and (self.vectors.requires_grad or self.vectors.isnan().all()):
            self._draw_into(self.vectors, list(self._rows))

    def _first_value(self, name: str, like: Tensor) -> Tensor:
        if name == "vectors":
            return self._draw_into(like, list(self._rows))
        return super()._first_value(name, like)

    def _set_vectors(self, vectors: Tensor) -> None:
        if isinstance(self.vectors, nn.Parameter):
            _growing.resize(self.vectors, vectors)
        else:
            self.vectors = vectors

    def _drop_spare_rows(self) -> None:
        """Keeps them out of files, and out of memory that other processes share."""
        with _GROWING, torch.inference_mode(False):
            for name, room in self._rooms.items():
                held = getattr(self, name)
                if len(room) > len(held) and room.data_ptr() == held.data_ptr():
                    held.data = held.data.clone()
            self._rooms = {}

    def _texts(self) -> Texts:
        return {"stored_names": self.names, "stored_seed": [str(self.seed)]}

    def _adopt(self, texts: Texts) -> None:
        self._rows, self._listed = _numbered(texts["stored_names"]), ()
        self.seed = int(texts["stored_seed"][0])

    def _fit(self, state: dict[str, Tensor], texts: Texts) -> str | None:
        if "vectors" in state and "stored_names" in texts:
            shape, count = tuple(state["vectors"].shape), len(texts["stored_names"])
            if shape != (count, self.dim):
                return (
                    f"vectors has shape {shape}, but {count} names at dim={self.dim} need "
                    f"{(count, self.dim)}."
                )
            if count != len(self):
                self._set_vectors(self.vectors.new_empty(shape))
        return None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._drop_spare_rows()
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if not (keep_vars or _tracing.is_compiling()):
            self._drop_spare_rows()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def __getstate__(self) -> dict[str, Any]:
        self._drop_spare_rows()
        return super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_room", None)
        super().__setstate__({**state, "_rooms": {}})

    def extra_repr(self) -> str:
        trainable = ", trainable=True" * isinstance(self.vectors, nn.Parameter)
        return f"dim={self.dim}, words={len(self)}, seed={self.seed}{trainable}"


def codebook_of(words: Vocabulary | Tensor, dim: int, held: Tensor) -> Tensor:
    """The ``(words, dim)`` vectors of a vocabulary, or of a codebook."""
    if isinstance(words, Vocabulary):
        if not len(words):
            raise ValueError("The vocabulary is empty. Give it words with .add(names).")
        words = words.vectors
    if not isinstance(words, Mapping):
        words = checked_vectors("words", words, dim, held)
    return check_codebook(words)


def _numbered(names: Iterable[str]) -> dict[str, int]:
    return {name: row for row, name in enumerate(names)}


def _rows_at(indices: Tensor, table: Tensor) -> Tensor:
    if _tracing.may_drop_repeats() and table.requires_grad and torch.is_grad_enabled():
        # Inductor leaves the gradient of a bag to torch's own kernel.
        rows = nn.functional.embedding_bag(indices.reshape(-1, 1), table, mode="sum")
        return rows.view(*indices.shape, table.shape[1])
    return nn.functional.embedding(indices, table)
