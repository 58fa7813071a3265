"""The arguments of ``aggregate``, checked as far as their shapes and dtypes go."""

from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..._utils import _arrays, _checks, _dtypes, _indices, _tracing
from .._guards import check_vectors

if TYPE_CHECKING:
    from .._binding import Binding


class Edges(NamedTuple):
    """Three indices ``(edges,)`` of int32 or int64, whose range is yet to be checked."""

    source: Tensor
    kind: Tensor
    target: Tensor
    size: int

    def indices(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.source, self.kind, self.target


def checked(
    layer: "Binding", a: Tensor, b: Tensor, edge_index: Any, edge_type: Any, weights: Any, size: Any
) -> tuple[Tensor, Tensor, Tensor | None, Edges]:
    """Plain tensors of one dtype. The weights become ``(..., edges, 1)``, and may stay boolean."""
    if _indices.is_bipartite(a):
        raise TypeError(
            "a must hold the sources alone, but is a pair. For PyTorch Geometric's (x_src, x_dst), "
            "pass a[0]" + ("." if a[1] is None else " and size=a[1].shape[-2].")
        )
    is_sized = hasattr(type(edge_index), "sparse_size")  # torch.compile misses it on the instance.
    declared = edge_index.sparse_size() if is_sized else (None, None)
    edge_index, edge_type = _arrays.as_indices(edge_index), _arrays.as_indices(edge_type)
    _indices.edge_list(edge_index)
    _indices.integers("edge_type", edge_type)
    edge_index, edge_type = _index(edge_index), _index(edge_type)
    count = edge_index.shape[1]
    if edge_type.ndim != 1 or edge_type.shape[0] != count:
        raise ValueError(
            f"edge_type must have shape (edges,) with edges={count}, the row of b for each column "
            f"of edge_index, but has shape {tuple(edge_type.shape)}."
        )
    floats = {"a": _rows(layer, "a", a, "nodes"), "b": _rows(layer, "b", b, "types")}
    if weights is not None:
        _checks.real_tensor("weights", weights)
        if weights.ndim == 0 or weights.shape[-1] != count:
            raise ValueError(
                f"weights must have shape (..., edges) with edges={count}, one weight for each "
                f"column of edge_index, but has shape {tuple(weights.shape)}."
            )
        floats["weights"] = weights = _checks.plain(weights).unsqueeze(-1)
    for name, tensor in {**floats, "edge_index": edge_index, "edge_type": edge_type}.items():
        _checks.same_device(name, tensor, "a", a)
    for x, y in ("a", "b"), ("a", "weights"), ("b", "weights"):
        if y in floats and _checks.clash(floats[x].shape[:-1], floats[y].shape[:-1]) is not None:
            raise ValueError(
                f"The batch axes of {x}, {tuple(floats[x].shape[:-2])}, and of {y}, "
                f"{tuple(floats[y].shape[:-2])}, do not broadcast. They come first: a is "
                "(..., nodes, dim), b is (..., types, dim) and weights is (..., edges)."
            )
    if size is None:
        size = _count_targets(a.shape[-2], *declared)
    elif not _is_traced_size(size):
        size = _checks.count("size, the number of targets,", size, 0)
    dtype = _dtypes.common_dtype(*floats.values())
    if weights is not None and weights.dtype != torch.bool:
        weights = weights.to(dtype)
    edges = Edges(edge_index[0], edge_type, edge_index[1], size)
    return floats["a"].to(dtype), floats["b"].to(dtype), weights, edges


def _count_targets(nodes: int, sources: int | None, targets: int | None) -> int:
    """The number of targets, from the ``sparse_size`` of PyTorch Geometric's `EdgeIndex`."""
    if targets is None:
        return nodes
    # A sorted EdgeIndex infers its size from its largest index, which misses nodes without edges.
    return targets if sources == nodes else max(nodes, targets)


def _is_traced_size(size: Any) -> bool:
    """Whether a tracer made this size. Converting it to an int would make it a constant."""
    if _tracing.is_compiling():
        return isinstance(size, (int, torch.SymInt)) and size >= 0
    return _tracing.is_jit_tracing() and isinstance(size, Tensor)


def _rows(layer: "Binding", name: str, value: Tensor, axis: str) -> Tensor:
    check_vectors(layer, name, value, name)
    _checks.has_rows(name, value, axis)
    return _checks.plain(value)


def _index(value: Tensor) -> Tensor:
    return _checks.plain(value if value.dtype == torch.int32 else value.long())
