"""Checks of index tensors and of edge lists. Throughout the package, -1 stands for none."""

from typing import Any

import torch
from torch import Tensor

from . import _tracing
from ._checks import count, real_tensor


def integers(name: str, value: Any, fix: str = "") -> None:
    real_tensor(name, value)
    if value.is_floating_point() or value.dtype == torch.bool:
        raise TypeError(
            f"{name} must be integers, but got {value.dtype}. Pass {fix or name + '.long()'}."
        )


def in_range(
    name: str,
    index: Tensor,
    size: int,
    what: str,
    fix: str = "",
    error: type[Exception] = IndexError,
) -> None:
    """Requires that each entry is -1, or from 0 to below ``size``, the number of ``what``.

    In a compiled or exported graph, the check becomes an assertion.
    """
    if not _tracing.can_read(index):
        message = f"{name} must be below the number of {what}, or be -1 for none."
        _tracing.require((index >= -1) & (index < size), message, error)
    elif index.numel():
        low, high = map(int, index.aminmax())
        if low < -1 or high >= size:
            raise error(
                f"{name} must be below {size}, the number of {what}, or be -1 for none, but holds "
                f"{low if low < -1 else high}. {fix or f'Number the {what} from 0.'}"
            )


def position(name: str, value: Any, size: int, what: str) -> int:
    """One index as an int. It counts from the start, and may not be -1."""
    value = count(name, value, minimum=0)
    if value >= size:
        raise IndexError(f"{name} must be below {size}, the number of {what}, but is {value}.")
    return value


def edge_list(edge_index: Any) -> None:
    """Requires dense integers of shape ``(2, edges)``."""
    wanted = "edge_index must have shape (2, edges), the sources and then the targets"
    if entries := _sparse_entries("edge_index", edge_index):
        raise TypeError(
            f"{wanted}, but is a sparse matrix. If its rows are the sources, pass {entries}. If "
            "they are the targets, as in PyTorch Geometric's adj_t, add .flip(0) to that."
        )
    is_empty = isinstance(edge_index, (list, tuple)) and not edge_index
    if not is_empty:
        real_tensor("edge_index", edge_index)
    shape = (0,) if is_empty else tuple(edge_index.shape)
    if len(shape) != 2 or shape[0] != 2:
        fix = (
            "For a list of pairs, pass its transpose, edge_index.T. For an adjacency matrix, pass "
            "adjacency.nonzero().T."
        )
        if 0 in shape:
            fix = "For no edges, pass torch.zeros(2, 0, dtype=torch.long)."
        elif shape == (2,):
            fix = "For one edge, pass edge_index[:, None]."
        raise ValueError(f"{wanted}, but has shape {shape}. {fix}")
    integers("edge_index", edge_index)


def _sparse_entries(name: str, value: Any) -> str | None:
    """The code that gives the rows and columns of the entries, if ``value`` is a sparse matrix."""
    if isinstance(value, Tensor):
        is_sparse = value.layout != torch.strided and not value.is_nested
        return f"{name}.to_sparse_coo().coalesce().indices()" if is_sparse else None
    if hasattr(value, "toarray"):  # SciPy
        return f"torch.stack([torch.tensor(x) for x in {name}.nonzero()])"
    return f"torch.stack({name}.coo()[:2])" if hasattr(value, "coo") else None  # torch_sparse


def is_bipartite(nodes: Any) -> bool:
    """Whether this is PyTorch Geometric's ``(x_src, x_dst)``."""
    is_pair = isinstance(nodes, (tuple, list)) and len(nodes) == 2
    return is_pair and isinstance(nodes[0], Tensor) and nodes[0].ndim > 1
