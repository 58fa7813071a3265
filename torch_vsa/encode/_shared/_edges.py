"""Checks and sums for graphs in PyTorch Geometric's format of `edge_index` and `batch`."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._utils import _arrays, _checks, _chunks, _indices, _sums, _tracing
from ._arguments import check_device


def checked_batch(batch: Any, size: int | None, dim: int, held: Tensor) -> tuple[Tensor, int]:
    """Returns `batch` as int64, and the number of graphs. `held` gives the encoder's device."""
    batch = _arrays.as_indices(batch, held)
    _indices.integers("batch", batch)
    batch = _as_int64("batch", batch, held)
    if batch.ndim != 1:
        raise ValueError(
            f"batch must have shape (nodes,), the graph of each node, but has shape "
            f"{tuple(batch.shape)}."
        )
    if size is None:
        size = max(0, int(batch.max()) + 1) if len(batch) else 0
    if not _tracing.is_recorded():
        size = _checks.count("size", size, minimum=0)
        _checks.size_limit(f"Encoding {size:,} graphs", size * dim, "Number the graphs from 0")
    _indices.in_range("batch", batch, size, "graphs")
    return batch, size


def require_no_size(size: int | None) -> None:
    if size is not None:
        raise ValueError(
            "size is the number of graphs in batch, but batch is None. Pass batch too, or leave "
            "size out."
        )


def checked_edges(edge_index: Any, nodes: int, batch: Tensor | None, held: Tensor) -> Tensor:
    """Returns `(2, edges)` as int64. An edge that touches padding gets -1 at both ends."""
    edges = _arrays.as_indices(edge_index, held)
    _indices.edge_list(edges)
    edges = _as_int64("edge_index", edges, held)
    _indices.in_range("edge_index", edges, nodes, "nodes")
    if batch is None:
        return edges.where((edges >= 0).all(0), -1)
    graphs = gather_padded(batch, edges)
    used = (graphs >= 0).all(0)
    _tracing.require(
        (graphs[0] == graphs[1]) | ~used,
        "edge_index joins nodes of different graphs. In a batch, number the nodes of each graph "
        "after those of the one before it.",
    )
    return edges.where(used, -1)


def gather_padded(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]` for a 1-D table of integers, except that an index of -1 gives -1."""
    return torch.cat([table.new_full((1,), -1), table])[index + 1]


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
            dtype = _sums.dtype_for(_sums.most_repeats(groups), rows)
            total = rows.new_zeros(*rows.shape[:-2], size + 1, rows.shape[-1], dtype=dtype)
        total = _add_rows(total, index, rows.to(total.dtype))
    return total[..., :size, :].to(rows.dtype)


def split_by_target(
    sources: Tensor, targets: Tensor, nodes: int, step: int
) -> list[tuple[Tensor, Tensor]]:
    """Cuts the nodes into chunks of `step`, and returns the edges that end in each chunk.

    The edges keep their order. Their targets are numbered from the start of the chunk.
    """
    chunks, order = (targets // step).sort(stable=True)
    counts = (chunks + 1).bincount(minlength=1 + math.ceil(nodes / step)).tolist()
    parts = sources[order].split(counts), (targets[order] % step).split(counts)
    return list(zip(*parts, strict=True))[1:]  # The first group holds the padding edges.


def _add_rows(total: Tensor, index: Tensor, rows: Tensor) -> Tensor:
    if _tracing.is_jit_tracing():
        # The ONNX exporter that is built on tracing does not sum repeated indices in `index_add`.
        return total.scatter_add(-2, index.unsqueeze(-1).expand_as(rows), rows)
    return total.index_add(-2, index, rows)


def _as_int64(name: str, value: Tensor, held: Tensor) -> Tensor:
    check_device(name, value, held)
    return _checks.plain(value).long()
