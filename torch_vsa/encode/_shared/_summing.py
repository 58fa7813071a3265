"""Masks and sums bound vectors in chunks, so that no temporary is as large as the input."""

from collections.abc import Callable
from itertools import repeat
from math import prod

import torch
from torch import Tensor

from ..._utils import _checks, _chunks, _dtypes, _tracing

_INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}


def sum_in_pieces(total: Callable[..., Tensor], *operands: Tensor) -> Tensor:
    """Computes `total(*operands)` in chunks, where `total` sums `(..., slots, width)` over slots.

    The operands broadcast against each other, and the first one has the full width.
    """
    # Counting the chunks would make the sizes static in a compiled or traced graph.
    if _tracing.is_recorded():
        return total(*operands)
    first = operands[0]
    lead: tuple[int, ...] = ()
    for operand in operands:
        lead = _checks.leading_axes((*lead, 1), operand.shape)
    rows = prod(lead)
    max_rows = _chunks.rows_per_chunk(first.shape[-1], _chunks.piece_elements(first.device))
    if rows <= max_rows:
        return total(*operands)
    # Split the outermost axis that is longer than 1. Chunks that are still too large recurse.
    axis, size = next((n - len(lead) - 1, size) for n, size in enumerate(lead) if size > 1)
    step = max(1, max_rows // (rows // size))
    splits = [
        x.split(step, axis) if x.ndim >= -axis and x.shape[axis] > 1 else repeat(x)
        for x in operands
    ]
    parts = (sum_in_pieces(total, *piece) for piece in zip(*splits, strict=False))
    if axis < -2:  # A batch axis was split. Otherwise the slots were, and the partial sums add up.
        return torch.cat(list(parts), axis + 1)
    head = next(parts)
    return sum(parts, head.to(_dtypes.at_least_single(head.dtype))).to(head.dtype)


def zero_outside(mask: Tensor, x: Tensor) -> Tensor:
    """``torch.where(mask, x, 0)`` for a floating ``x``, which may hold NaN."""
    needs_gradient = x.requires_grad and torch.is_grad_enabled()
    if _tracing.is_recorded_or_transformed() or _tracing.in_forward_mode() or needs_gradient:
        return torch.where(mask, x, 0)
    # On a CPU, `where` takes longer than the binding itself. Multiplying the bit patterns by 0 or 1
    # as integers takes a quarter of that time, and clears NaN too, unlike a product of floats.
    bits = _INTEGERS[x.dtype.itemsize]
    return (x.view(bits) * mask.to(bits)).view(x.dtype)
