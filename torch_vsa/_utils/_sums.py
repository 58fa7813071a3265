"""Keeps rounding errors small in sums of very many terms.

`Tensor.sum` adds pairwise, which is accurate. `index_add` and small matrix products add one term at
a time, and in float32 a sum of a million similar terms is then off by 1%.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import _chunks, _dtypes, _tracing

# A float32 sum of this many terms, added one at a time, has a relative error below 1e-4. The C
# kernel uses the same number.
LONGEST_RUN = 4096


def dtype_for(terms: int, like: Tensor) -> torch.dtype:
    """The dtype in which to add ``terms`` tensors like this one, one at a time."""
    dtype = _dtypes.at_least_single(like.dtype)
    return _dtypes.most_precise(like.device) if terms > LONGEST_RUN else dtype


def most_repeats(index: Tensor) -> int:
    """How often the most frequent index other than -1 occurs, or 0 if it cannot be read."""
    if not _tracing.can_read(index):
        return 0
    if len(index) <= LONGEST_RUN:
        return len(index)  # This upper bound is enough for `dtype_for`.
    return int(torch.bincount(index + 1, minlength=2)[1:].max())


def bundle_in_runs(bundle: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor) -> Tensor:
    """``bundle(a, b)`` in runs of pairs, for a function that sums them in a matrix product."""
    if _tracing.is_recorded() or (pairs := max(a.shape[-2], b.shape[-2])) <= LONGEST_RUN:
        return bundle(a, b)
    runs = (x.expand(*x.shape[:-2], pairs, -1).split(LONGEST_RUN, -2) for x in (a, b))
    parts = torch.stack([bundle(x, y) for x, y in zip(*runs, strict=True)])
    return parts.sum(0, dtype=parts.dtype)


def sum_by(
    groups: Tensor, size: int, rows_of: Callable[..., Tensor], *inputs: Tensor, width: int
) -> Tensor:
    """A scatter sum of `rows_of(*inputs)` that computes only one chunk of those rows at a time.

    A chunk has at least `size` rows, because adding a chunk copies the whole result.

    Args:
        groups: `(rows,)`, the row of the result that each row is added to, or -1 to drop it.
        size: The number of rows of the result.
        rows_of: Maps a chunk of each input to a chunk of the rows, `(..., rows, dim)`.
        *inputs: Each is either indices, `(rows,)`, or vectors, `(..., rows, any)`.
        width: How many numbers one row has, over all leading axes. It sets the size of a chunk.

    Returns:
        `(..., size, dim)`.
    """
    operands = [groups.where(groups >= 0, size), *inputs]
    pieces: Any = [operands]
    if not _tracing.is_recorded():
        count = max(size, _chunks.rows_per_chunk(width, _chunks.piece_elements(groups.device)))
        pieces = zip(*(x.split(count, max(0, x.ndim - 2)) for x in operands), strict=True)
    total: Any = None
    for index, *chunk in pieces:
        rows = rows_of(*chunk)
        if total is None:
            dtype = dtype_for(most_repeats(groups), rows)
            total = rows.new_zeros(*rows.shape[:-2], size + 1, rows.shape[-1], dtype=dtype)
        total = _add_rows(total, index, rows.to(total.dtype))
    return total[..., :size, :].to(rows.dtype)


def _add_rows(total: Tensor, index: Tensor, rows: Tensor) -> Tensor:
    if _tracing.is_jit_tracing():
        # The ONNX exporter that is built on tracing does not sum repeated indices in `index_add`.
        return total.scatter_add(-2, index.unsqueeze(-1).expand_as(rows), rows)
    return total.index_add(-2, index, rows)
