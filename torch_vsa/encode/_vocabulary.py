"""`Vocabulary`: an embedding table that is indexed by name, and can grow."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from .._io._embeddings._read import Options, read_embeddings
from .._io._files import PathLike
from .._utils import _arrays, _checks, _indices, _interop, _tracing
from .._utils._lengths import cosines
from ..decode._cleanup import best_words, check_codebook
from ..layers._binding import Device
from ._shared import _names
from ._shared._arguments import checked_vectors
from ._shared._text_in_buffers import TextInBuffers, Texts
from ._vocabulary_parts import _new_rows, _parsing

_EMPTY = "The vocabulary is empty. Give it words with .add(names)."
_NO_DEFAULT: Any = ...
# Keeps other threads from reading a vocabulary while it grows. It is global because a lock as an
# attribute would make the module unpicklable.
_GROWTH_LOCK = threading.RLock()


class Vocabulary(TextInBuffers):
    """Gives each name a vector, and finds the nearest name for a vector.

    A name's vector is standard normal, and depends on the seed and the name alone. The state dict
    holds the names and the seed too, so an empty vocabulary can load it.

    Args:
        dim: The size of the vectors.
        names: Strings, or a dict as for `add`. A name that is given twice counts once.
        seed: Determines the vectors.
        trainable: Whether `vectors` is a parameter. Otherwise it is a buffer.
        device: Where the vectors are held.
        dtype: Their floating-point type.

    Attributes:
        vectors: `(words, dim)`.

    Shape:
        - Input: `(...)`. `words[names]` takes a name or nested lists of names, and `words(indices)`
          takes a tensor. The name None and the index -1 give zeros.
        - Output: `(..., dim)`.

    Examples:
        >>> words = Vocabulary(512, ["red", "cube", "oslo"])
        >>> words["red"].shape, words[["red", "cube"]].shape
        (torch.Size([512]), torch.Size([2, 512]))
        >>> words.nearest(words["red"] + 0.5 * words["oslo"])
        'red'
    """

    vectors: Tensor
    # DistributedDataParallel need not broadcast the buffers, so each rank may add its own words.
    # A name gets the same vector on every rank, even if its row differs.
    _is_local_to_rank = True
    # `vectors` is filled with NaN when it leaves the meta device, which tells `reset_parameters`
    # that it has no values yet.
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
        self._listed: tuple[str, ...] = ()  # The cached value of `names`.
        # `vectors` and `stored_names` are views of these tensors, which have spare rows at the end.
        self._rooms: dict[str, Tensor] = {}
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
            vectors: `(words, dim)`, as a tensor, array or DataFrame.
            seed: Determines the vectors of names that are added later.
            trainable: Whether the vectors are a parameter.
        """
        if isinstance(names, set | frozenset):
            raise TypeError("names must be in the order of the rows, but a set has no order.")
        rows, vectors = _parsing.match_names_to_rows(names, check_codebook(vectors).detach())
        return cls._from_rows(rows, vectors, seed, trainable)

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

        Names and numbers are not normalised, and the vectors are float32 on the CPU. If a file is
        ambiguous, the error names the option to pass.

        Args:
            path: The file, which may be compressed with gzip, bz2, xz or zip.
            limit: Reads only this many rows.
            encoding: The text encoding of the names, if it is neither UTF-8 nor UTF-16.
            dim: How many numbers a vector has. Pass it if names themselves end in numbers.
            skip: How many lines to skip before the first row, or before the header of columns.
            errors: How to handle names that cannot be decoded. It takes the values that
                `bytes.decode` takes, such as `"replace"`.
            name_column: The heading of the column of names, or its position counted from 0.
            vector_columns: The heading or position of one column that holds lists, or the headings
                or positions of several columns that hold one number each.
            progress: Whether a file over 16 MiB shows a progress bar.
            seed: Determines the vectors of words that are added later.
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
        return cls._from_rows(rows.names, rows.vectors, seed, trainable)

    @classmethod
    def _from_rows(cls, rows: dict[str, int], vectors: Tensor, seed: int, trainable: bool) -> Self:
        """A vocabulary that takes over `rows` and `vectors` without copying them."""
        dim, device, dtype = vectors.shape[1], vectors.device, vectors.dtype
        words = cls(dim, seed=seed, trainable=trainable, device=device, dtype=dtype)
        words._set_vectors(vectors)
        words._rows = rows
        words._write()
        return words

    @property
    def names(self) -> tuple[str, ...]:
        """The names, in the order of the rows of `vectors`."""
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
            default: The word to use in place of unknown names. With None, they give zeros.

        Returns:
            `(..., dim)`.
        """
        if _tracing.is_compiling():
            return self(self.indices(names, default=default))
        with _GROWTH_LOCK:
            return self(self.indices(names, default=default))

    def indices(self, names: Any, *, default: str | None = _NO_DEFAULT) -> Tensor:
        """The rows of `vectors` that belong to some names.

        Args:
            names: A name, or nested lists or an array of names, `(...)`. None or NaN gives -1.
            default: The word to use in place of unknown names. With None, they give -1.

        Raises:
            KeyError: For an unknown name, if there is no `default`.
        """
        known = self._rows
        unknown = None if default is _NO_DEFAULT else _parsing.look_up_rows(default, known, None)
        rows = _parsing.look_up_rows(names, known, unknown)
        return _parsing.as_index_tensor(rows, self.vectors.device)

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
        is_padding = indices == -1
        try:
            vectors = _embed(indices + is_padding, self.vectors)
        except IndexError:
            _indices.in_range("indices", indices, len(self), "words", "Use words.indices(names).")
            raise
        return vectors.masked_fill_(is_padding.unsqueeze(-1), 0)

    def similarity(self, x: Tensor) -> Tensor:
        """The cosine with every word, `(..., words)`.

        Args:
            x: `(..., dim)`.
        """
        x = checked_vectors("x", x, self.dim, self.vectors)
        if not _tracing.is_recorded():
            fix = "Pass x in batches, or use .nearest(x), which does not hold all the cosines"
            _checks.size_limit("similarity", x.numel() // self.dim * len(self), fix)
        return cosines(x, self.vectors)

    @torch.no_grad()
    def nearest(self, x: Tensor, threshold: float | None = None) -> Any:
        """The name with the largest cosine, in nested lists for a batch.

        Args:
            x: `(..., dim)`. A vector that is all zeros or holds NaN gives None.
            threshold: If the largest cosine is below this, the result is None.
        """
        x = checked_vectors("x", x, self.dim, self.vectors)
        if not self._rows:
            raise ValueError(_EMPTY)
        indices = best_words(x, self.vectors, 1, "cosine", threshold)[1].squeeze(-1)
        return self._names_of(indices.where(x.ne(0).any(-1), -1).tolist())

    def _names_of(self, rows: Any) -> Any:
        """Replaces each row in nested lists by its name, and -1 by None."""
        if isinstance(rows, list):
            return [self._names_of(row) for row in rows]
        return None if rows == -1 else self.names[rows]

    def add(
        self, names: str | Iterable[str], *, optimizer: Optimizer | list[Optimizer] | None = None
    ) -> None:
        """Gives each new name a vector. Existing names keep their rows.

        If the existing vectors were supplied by you and do not have unit variance, new random
        vectors are scaled to their median norm. A trainable `vectors` stays the same parameter
        object, so an optimiser that was created earlier trains the new rows too.

        Args:
            names: A name, several, or a dict from names to their vectors or to consecutive ids.
            optimizer: One or more optimisers whose state gets zeros for the new rows right away.
                Otherwise that happens just before their next step.

        Raises:
            RuntimeError: For trainable vectors inside `DistributedDataParallel`.
        """
        given = _parsing.given_vectors(names, self.vectors)
        names = _parsing.ordered_names([names] if isinstance(names, str) else names)
        with _GROWTH_LOCK, torch.inference_mode(False):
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
                _interop.pad_optimizer_state(each)

    def _append(self, names: list[str], given: dict[str, Tensor]) -> None:
        if self.vectors.requires_grad:
            self._require_unreplicated("words")
        known, first = len(self), next(iter(self._rows), "")
        norm = _new_rows.norm_to_match(self.vectors, first, self.seed) if known else None
        vectors = self._grown("vectors", known + len(names))
        # Writing through .data leaves autograd's version counter alone. The existing rows do not
        # change, so graphs that saved them are still valid.
        _new_rows.draw_into(vectors.data[known:], names, self.seed, norm)
        for row, name in enumerate(names if given else (), known):
            vectors.data[row] = given.get(name, vectors[row])
        self._set_vectors(vectors)

        # Extend the JSON list in `stored_names` without encoding the existing names again: the
        # new list overwrites the old closing bracket, and its opening bracket becomes a comma.
        more, end = _interop.as_bytes(names), len(self._written["stored_names"]) - 1
        more[0] = ord(",")
        more = more if known else more[1:]
        text = self._grown("stored_names", end + len(more))
        text.data[end:] = more
        self._buffers["stored_names"] = self._written["stored_names"] = text
        self._rows.update({name: row for row, name in enumerate(names, known)})

    def _grown(self, name: str, total: int) -> Tensor:
        """The tensor called `name`, extended to `total` rows. The caller fills the new ones."""
        held = getattr(self, name)
        self._rooms[name] = _new_rows.with_capacity(total, held, self._rooms.get(name))
        return self._rooms[name][:total]

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draws the seeded vectors again, if they are trainable or have no values after `to_empty`.

        Other vectors stay as they are.
        """
        if not self.vectors.is_meta and (self.vectors.requires_grad or self.vectors.isnan().all()):
            _new_rows.draw_into(self.vectors, list(self._rows), self.seed)

    def _first_value(self, name: str, like: Tensor) -> Tensor:
        """If a transformers checkpoint lacks the vectors, the names get their seeded ones."""
        if name == "vectors":
            return _new_rows.draw_into(like, list(self._rows), self.seed)
        return super()._first_value(name, like)

    def _set_vectors(self, vectors: Tensor) -> None:
        if isinstance(self.vectors, nn.Parameter):
            _interop.resize_parameter(self.vectors, vectors)
        else:
            self.vectors = vectors

    def _drop_spare_rows(self) -> None:
        """Frees the spare capacity, so that it is neither saved nor shared with other processes."""
        with _GROWTH_LOCK, torch.inference_mode(False):
            for name, storage in self._rooms.items():
                held = getattr(self, name)
                if len(storage) > len(held) and storage.data_ptr() == held.data_ptr():
                    held.data = held.data.clone()
            self._rooms = {}

    def _texts(self) -> Texts:
        return {"stored_names": self.names, "stored_seed": [str(self.seed)]}

    def _adopt(self, texts: Texts) -> None:
        self._rows, self._listed = _parsing.rows_by_name(texts["stored_names"]), ()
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
        state.pop("_room", None)  # Older pickles hold the spare rows under this name.
        super().__setstate__({**state, "_rooms": {}})

    def extra_repr(self) -> str:
        trainable = ", trainable=True" * isinstance(self.vectors, nn.Parameter)
        return f"dim={self.dim}, words={len(self)}, seed={self.seed}{trainable}"


def codebook_of(words: Vocabulary | Tensor, dim: int, held: Tensor) -> Tensor:
    """The checked `(words, dim)` matrix of a vocabulary or a codebook, on `held`'s device."""
    if isinstance(words, Vocabulary):
        if not len(words):
            raise ValueError(_EMPTY)
        words = words.vectors
    if not isinstance(words, Mapping):  # `check_codebook` has a more helpful error for a dict.
        words = checked_vectors("words", words, dim, held)
    return check_codebook(words)


def _embed(indices: Tensor, table: Tensor) -> Tensor:
    if _tracing.may_drop_repeats() and table.requires_grad and torch.is_grad_enabled():
        # Inductor's bug cannot affect `embedding_bag`, whose gradient runs torch's own kernel.
        rows = nn.functional.embedding_bag(indices.reshape(-1, 1), table, mode="sum")
        return rows.view(*indices.shape, table.shape[1])
    return nn.functional.embedding(indices, table)
