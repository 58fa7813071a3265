"""Graphs as PyTorch Geometric holds them: `edge_index`, and `batch` for several at once."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._utils import _arrays, _checks, _chunks, _indices, _sums, _tracing
from ._arguments import check_device


def checked_batch(batch: Any, size: int | None, dim: int, held: Tensor) -> tuple[Tensor, int]:
    """Each node's graph as int64, or -1 for none, and the number of graphs."""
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
            "size is the number of graphs in batch. Pass batch too, or leave size out."
        )


def checked_edges(edge_index: Any, nodes: int, batch: Tensor | None, held: Tensor) -> Tensor:
    """`(2, edges)` as int64. An edge that is left out has -1 at both ends."""
    edges = _arrays.as_indices(edge_index, held)
    _indices.edge_list(edges)
    edges = _as_int64("edge_index", edges, held)
    _indices.in_range("edge_index", edges, nodes, "nodes")
    if batch is None:
        return edges.where((edges >= 0).all(0), -1)
    graphs = at(batch, edges)
    used = (graphs >= 0).all(0)
    _tracing.require(
        (graphs[0] == graphs[1]) | ~used,
        "edge_index joins nodes of different graphs. In a batch, number the nodes of each graph "
        "after those of the one before it.",
    )
    return edges.where(used, -1)


def at(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]` for a row of integers, and -1 where the index is -1."""
    return torch.cat([table.new_full((1,), -1), table])[index + 1]


def sum_by(
    place: Tensor, size: int, rows_of: Callable[..., Tensor], *indices: Tensor, width: int
) -> Tensor:
    """Sums `rows_of(*indices)`, `(..., rows, dim)`, into `(..., size, dim)`. -1 is no place.

    Only a piece of the rows exists at a time, at `width` numbers each. A piece is no smaller than
    the result, which each piece copies. In place of an index, there may be the rows themselves.
    """
    operands = [place.where(place >= 0, size), *indices]
    pieces: Any = [operands]
    if not _tracing.is_recorded():
        count = max(size, _chunks.rows_per_chunk(width, _chunks.piece_elements(place.device)))
        pieces = zip(*(x.split(count, max(0, x.ndim - 2)) for x in operands), strict=True)
    total: Any = None
    for places, *own in pieces:
        rows = rows_of(*own)
        if total is None:
            dtype = _sums.dtype_for(_sums.most_repeats(place), rows)
            total = rows.new_zeros(*rows.shape[:-2], size + 1, rows.shape[-1], dtype=dtype)
        total = _add_rows(total, places, rows.to(total.dtype))
    return total[..., :size, :].to(rows.dtype)


def by_target(
    sources: Tensor, targets: Tensor, nodes: int, step: int
) -> list[tuple[Tensor, Tensor]]:
    """The edges into each run of `step` nodes, in their order. Targets count from its start."""
    runs, order = (targets // step).sort(stable=True)
    counts = (runs + 1).bincount(minlength=1 + math.ceil(nodes / step)).tolist()
    parts = sources[order].split(counts), (targets[order] % step).split(counts)
    return list(zip(*parts, strict=True))[1:]  # The first are those with -1.


def _add_rows(total: Tensor, places: Tensor, rows: Tensor) -> Tensor:
    if _tracing.is_jit_tracing():  # Its ONNX exporter loses the repeats in `index_add`.
        return total.scatter_add(-2, places.unsqueeze(-1).expand_as(rows), rows)
    return total.index_add(-2, places, rows)


def _as_int64(name: str, value: Tensor, held: Tensor) -> Tensor:
    check_device(name, value, held)
    return _checks.plain(value).long()
