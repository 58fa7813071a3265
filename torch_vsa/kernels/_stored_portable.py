"""The product with stored blocks in plain PyTorch, for every device and every tracer.

A tensor is ``(groups, a, b, c)``. A vector holds ``copies`` runs of equal length, and each group
owns one block of each run. Only c has several copies.
"""

import math
from collections.abc import Sequence
from itertools import chain
from string import ascii_uppercase
from typing import Any

import torch
from torch import Tensor, nn

from .._utils import _checks, _chunks, _dtypes, _tracing
from .._utils._linalg import einsum
from .._utils._sums import bundle_in_runs
from ._edges import is_edge

A, B, C, TENSOR, WEIGHTS = range(5)

# A chunk with fewer rows than this makes loops that are too short for vector instructions.
_FEWEST_ROWS = 64


def split(x: Tensor, size: int, copies: int = 1) -> Tensor:
    """``(..., width)`` to ``(..., groups, size)``, with zeros in what the last group lacks."""
    block, length = size // copies, int(x.shape[-1]) // copies
    if copies > 1:
        return split(x.unflatten(-1, (copies, length)), block).transpose(-3, -2).flatten(-2)
    if length % block:
        x = nn.functional.pad(x, (0, -length % block))
    return x.unflatten(-1, (-1, block))


def join(x: Tensor, width: int, copies: int = 1) -> Tensor:
    """The inverse of `split`."""
    if copies > 1:
        return join(x.unflatten(-1, (copies, -1)).transpose(-3, -2), width // copies).flatten(-2)
    return x.flatten(-2).narrow(-1, 0, width).contiguous()


def product(x: Tensor, y: Tensor, tensor: Tensor, wanted: int, width: int, copies: int) -> Tensor:
    """Contracts the tensor with two of a, b and c, given in that order, to the ``wanted`` one."""
    first, second = (n for n in (A, B, C) if n != wanted)
    sizes, counts = [int(size) for size in tensor.shape[1:]], (1, 1, copies)
    in_chunks = _suits_chunks(x, y, wanted)
    x, y = split(x, sizes[first]), split(y, sizes[second], counts[second])
    if in_chunks:
        out = _in_chunks(x, y, tensor.movedim(1 + wanted, 1))
    elif wanted == C:
        out = einsum("...gij,gijk->...gk", x.unsqueeze(-1) * y.unsqueeze(-2), tensor)
    else:
        # Contracting c first shares the large product among all the keys that query it.
        out = apply_matrices(einsum("...gk,gijk->...gij", y, tensor), x, wanted)
    return join(out, width, counts[wanted])


def apply_matrices(matrices: Tensor, key: Tensor, wanted: int) -> Tensor:
    """Contracts ``(..., groups, a, b)`` with a split key."""
    # With the operands in this order, the gradient of the matrices is contiguous.
    if wanted == A:
        return einsum("...gij,...gj->...gi", matrices, key)
    return einsum("...gi,...gij->...gj", key, matrices)


def outer_sums(a: Tensor, b: Tensor, a_size: int, b_size: int) -> Tensor:
    """Each group's outer products, summed over the pairs, as ``(..., groups, a, b)``."""

    def outer(a: Tensor, b: Tensor) -> Tensor:
        return einsum("...pgi,...pgj->...gij", split(a, a_size), split(b, b_size))

    return bundle_in_runs(outer, a, b)


def bundle(a: Tensor, b: Tensor, tensor: Tensor, width: int, copies: int) -> Tensor:
    """Sums the outer products first, which leaves one product with the tensor for each bundle."""
    outer = outer_sums(a, b, int(tensor.shape[1]), int(tensor.shape[2]))
    return join(einsum("...gij,gijk->...gk", outer, tensor), width, copies)


def _suits_chunks(x: Tensor, y: Tensor, wanted: int) -> bool:
    """Whether there are many rows on a CPU, and no c that several of them share."""
    if _tracing.is_recorded_or_transformed() or not (x.is_cpu and _tracing.is_plain(x)):
        return False
    rows = math.prod(_checks.leading_axes(x.shape, y.shape))
    return rows >= _FEWEST_ROWS and (wanted == C or rows == math.prod(y.shape[:-1]))


def _in_chunks(x: Tensor, y: Tensor, tensor: Tensor) -> Tensor:
    """Contracts ``(groups, result, x, y)``, with the rows as the last axis of every temporary."""
    lead, matrix = _checks.leading_axes(x.shape[:-1], y.shape[:-1]), tensor.flatten(2)
    rows = max(_FEWEST_ROWS, _chunks.rows_per_chunk(matrix[:, 0].numel(), _chunks.CACHED))
    x, y = (each.expand(*lead, -1, -1).flatten(0, -3) for each in (x, y))

    def contract(*pair: Tensor) -> Tensor:
        left, right = (each.permute(1, 2, 0).contiguous() for each in pair)
        return (matrix @ (left[:, :, None] * right[:, None]).flatten(1, 2)).permute(2, 0, 1)

    parts = map(contract, x.split(rows), y.split(rows))
    first = next(parts)
    if first.requires_grad:  # The backward pass would copy the whole gradient for each assignment.
        return torch.cat([first, *parts]).unflatten(0, lead)
    # Storing each part while it is still in the cache takes a quarter less time than `cat`.
    out = first.new_empty(len(x), *first.shape[1:])
    for n, part in enumerate(chain([first], parts)):
        out[n * rows : (n + 1) * rows] = part
    return out.unflatten(0, lead)


def gradient(*arguments: Any) -> Tensor:
    """The definition of the operator in _stored.py. With edges, it holds a vector for each."""
    *vectors, tensor, weights = arguments[:5]
    indices, (wanted, shape, copies) = arguments[5:8], arguments[8:]
    with torch.autocast("cpu", enabled=False):
        if indices[0] is None:
            return _contraction(vectors, tensor, wanted, shape, copies)
        return _along_edges(vectors, tensor, weights, indices, wanted, shape, copies)


def _along_edges(
    vectors: Sequence[Any],
    tensor: Any,
    weights: Tensor | None,
    indices: Sequence[Tensor],
    wanted: int,
    shape: Sequence[int],
    copies: int,
) -> Tensor:
    kept = is_edge(indices).nonzero().squeeze(1)
    places = [*(index[kept].long() for index in indices), None, kept]
    rows: list[Any] = [
        x if x is None else x.index_select(-2, at) for x, at in zip(vectors, places, strict=False)
    ]
    if weights is not None:
        weights, first = weights.index_select(-2, kept), B if wanted == A else A
        if weights.dtype == torch.bool:
            rows = [x if x is None else torch.where(weights, x, 0) for x in rows]
        else:
            rows[first] = rows[first] * weights
    if wanted == TENSOR:
        return _contraction(rows, tensor, wanted, shape, copies)
    if wanted == WEIGHTS:
        found = product(rows[A], rows[B], tensor, C, rows[C].shape[-1], copies) * rows[C]
        found = found.sum(-1, keepdim=True)
    else:
        x, y = (each for each in rows if each is not None)
        found = product(x, y, tensor, wanted, shape[-1], copies)
    lead = _checks.leading_axes(found.shape[:-1], shape[:-1])
    wide = found.to(_dtypes.at_least_single(found.dtype)).expand(*lead, -1, -1)
    out = wide.new_zeros(*lead, *shape[-2:]).index_add(-2, places[wanted], wide)
    return out.sum_to_size(shape).to(found.dtype)


def _contraction(
    vectors: Sequence[Any], tensor: Any, wanted: int, shape: Sequence[int], copies: int
) -> Tensor:
    sizes, counts = (shape if wanted == TENSOR else tensor.shape)[1:], (1, 1, copies)
    layouts = zip(vectors, sizes, counts, strict=True)
    grouped: list[Any] = [x if x is None else split(x, size, count) for x, size, count in layouts]
    a, b, c = grouped
    if wanted == TENSOR:
        return _summed("gij,gk->gijk", _summed("gi,gj->gij", a, b, c.shape[:-2]), c, ())
    if wanted == C:
        outer = _summed("gi,gj->gij", a, b, shape[:-1])
        out = torch.einsum("...gij,gijk->...gk", outer, tensor)
    else:
        matrices = torch.einsum("...gk,gijk->...gij", c, tensor)
        equation, key = ("gij,gj->gi", b) if wanted == A else ("gij,gi->gj", a)
        out = _summed(equation, matrices, key, shape[:-1])
    return join(out, shape[-1], counts[wanted]).expand(shape)


def _summed(equation: str, x: Tensor, y: Tensor, lead: Sequence[int]) -> Tensor:
    """An einsum over the last axes, which also sums the leading axes where ``lead`` has none."""
    left, right, result = equation.replace("->", ",").split(",")
    names = ascii_uppercase[: max(x.ndim - len(left), y.ndim - len(right), len(lead))]
    x, y = (z[(None,) * (len(names) + len(own) - z.ndim)] for z, own in ((x, left), (y, right)))
    wanted = dict(zip(names[len(names) - len(lead) :], lead, strict=True))
    kept = "".join(name for name, size in wanted.items() if size != 1)
    out = torch.einsum(f"{names}{left},{names}{right}->{kept}{result}", x, y)
    return out[tuple(None if size == 1 else slice(None) for size in lead)]
