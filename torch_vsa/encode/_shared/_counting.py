"""Counts the runs of n consecutive symbols (n-grams) in texts, and sums their vectors.

Each distinct run is encoded only once, however often it occurs in the batch.
"""

from collections.abc import Callable, Iterator
from math import prod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._utils import _dtypes
from ..._utils._chunks import piece_elements, rows_per_chunk

# Limits the memory. The distinct runs are encoded in chunks, whose vectors form a table of at most
# this many numbers. The sums over a table are computed a quarter as many numbers at a time.
_TABLE_ELEMENTS = 2**23


class RunCounts(NamedTuple):
    """A chunk of the distinct runs, and a sparse matrix (CSR) of their counts in each text."""

    runs: Tensor  # The symbols of each run, (runs, n).
    texts: Tensor  # The indices of the texts that contain any of these runs.
    # Where each text starts in `run_indices` and `counts`, and where the last one ends.
    offsets: Tensor
    run_indices: Tensor  # For each entry of the matrix, its row in `runs`.
    counts: Tensor  # For each entry, how often the text contains that run.


def shifted(x: Tensor, n: int, axis: int) -> list[Tensor]:
    """n views of `x`, of which view k holds element k of every run of length n along `axis`."""
    length = x.shape[axis]
    if length < n:
        return [x.narrow(axis, 0, 0)] * n
    return [x.narrow(axis, k, length - n + 1) for k in range(n)]


def sum_runs(
    indices: Tensor,
    n: int,
    symbols: int,
    encode: Callable[[Tensor, torch.dtype], Tensor],
    width: int,
    like: Tensor,
    power: float = 1.0,
) -> Tensor:
    """Sums the vectors of each text's runs, each weighted by its count raised to `power`.

    `indices` is `(..., length)`, with values below `symbols`, and the result is `(..., width)` on
    the device and in the dtype of `like`. `encode(runs, dtype)` maps `(runs, n)` indices to
    `(runs, width)` vectors of that dtype.
    """
    *lead, length = indices.shape
    texts, dtype = indices.reshape(prod(lead), length), _dtypes.common_dtype(like)
    total = like.new_zeros(len(texts), width, dtype=_dtypes.at_least_single(dtype))
    runs_per_chunk = rows_per_chunk(width, _TABLE_ELEMENTS)
    step = max(1, runs_per_chunk // 4)
    for chunk in _count_runs(texts, n, symbols, runs_per_chunk):
        pieces = chunk.runs.split(rows_per_chunk(width, piece_elements(texts.device)))
        table = torch.cat([encode(runs, total.dtype) for runs in pieces])
        weights = chunk.counts.to(total.dtype) ** power
        for start in range(0, len(chunk.texts), step):
            offsets = chunk.offsets[start : start + step + 1]
            own = slice(int(offsets[0]), int(offsets[-1]))
            sums = nn.functional.embedding_bag(
                chunk.run_indices[own],
                table,
                offsets[:-1] - own.start,
                mode="sum",
                per_sample_weights=weights[own],
            )
            total.index_add_(0, chunk.texts[start : start + step], sums)
        del table  # Free it before the next table is allocated.
    return total.to(dtype).view(*lead, width)


def _count_runs(texts: Tensor, n: int, symbols: int, runs_per_chunk: int) -> Iterator[RunCounts]:
    """Counts the runs in `(texts, length)` indices, in chunks of `runs_per_chunk` distinct runs.

    Runs that contain -1 are left out.
    """
    is_complete = torch.stack(shifted(texts >= 0, n, 1)).all(0)
    text, start = is_complete.nonzero().unbind(1)
    if not len(text):
        return
    # Read each run as an integer in base `symbols`. `codes` is an upper bound on these integers.
    # Before they would overflow int64, replace them by their ranks, which are small.
    code, codes = torch.zeros_like(text), 1
    for members in shifted(texts, n, 1):
        if codes * symbols >= 2**63:
            code, codes = code.unique(return_inverse=True)[1], len(code)
        code, codes = code * symbols + members[text, start], codes * symbols
    distinct, code = code.unique(return_inverse=True)
    # Recover the symbols of each distinct run from any one of its occurrences.
    example = torch.empty_like(distinct).scatter_(0, code, text * texts.shape[1] + start)
    runs = texts.flatten()[example[:, None] + torch.arange(n, device=texts.device)]

    # Give each occurrence an integer key for (chunk, text, run). One call of `unique` then sorts
    # the occurrences in that order, and counts the equal ones.
    keys_per_chunk = len(texts) * runs_per_chunk
    keys = code // runs_per_chunk * keys_per_chunk + text * runs_per_chunk + code % runs_per_chunk
    del text, start, code
    entries, counts = keys.unique(return_counts=True)
    sizes = (entries // keys_per_chunk).bincount().tolist()
    chunks = zip(runs.split(runs_per_chunk), entries.split(sizes), counts.split(sizes), strict=True)
    for some_runs, some_entries, some_counts in chunks:
        text_of_entry = some_entries % keys_per_chunk // runs_per_chunk
        found, lengths = text_of_entry.unique_consecutive(return_counts=True)
        offsets = nn.functional.pad(lengths.cumsum(0), (1, 0))
        yield RunCounts(some_runs, found, offsets, some_entries % runs_per_chunk, some_counts)
