"""Checks and helpers for graphs in PyTorch Geometric's format of `edge_index` and `batch`."""

import math
from typing import Any

import torch
from torch import Tensor

from ..._utils import _arrays, _checks, _indices, _tracing
from ._arguments import as_int64


def checked_batch(batch: Any, size: int | None, dim: int, held: Tensor) -> tuple[Tensor, int]:
    """Returns `batch` as int64, and the number of graphs. `held` gives the encoder's device."""
    batch = _arrays.as_indices(batch, held)
    _indices.integers("batch", batch)
    batch = as_int64("batch", batch, held)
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
    edges = as_int64("edge_index", edges, held)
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
