"""The operator ``torch_vsa::edge_product``, which runs ``aggregate`` on the C kernel.

The sum over the edges of ``weights[e] * <a[source[e]] b[kind[e]], c[target[e]]>`` is linear in each
of its four tensors. The operator computes the gradient of that sum with respect to one of them,
which its argument ``wanted`` selects. The gradient with respect to c is ``aggregate``. Every
derivative of the operator is therefore another call of the operator.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils import _checks, _dtypes, _indices, _tracing
from . import _compiled
from ._product import block_product, is_compiled_for, needs_plain_operations
from ._tables import BIND, UNBIND_A, UNBIND_B, Blocks

NO_EDGE = -1

_NAME = "torch_vsa::edge_product"
_A, _B, _C, _WEIGHTS = range(4)
_INT32_MAX = 2**31 - 1  # The kernel stores each edge as four 32-bit integers.

# For each wanted result: the mode of the product, the tensors that are the kernel's operands x, y
# and z, and the tensors whose indices are its rows, keys and items. See csrc/product.h.
_CALLS = {
    _A: (UNBIND_A, (_C, _B, _WEIGHTS), (_A, _B, _C)),
    _B: (UNBIND_B, (_A, _C, _WEIGHTS), (_B, _C, _A)),
    _C: (BIND, (_A, _B, _WEIGHTS), (_C, _B, _A)),
    _WEIGHTS: (UNBIND_A, (_C, _B, _A), (_C, _B, _A)),
}


def covers(
    a: Tensor, b: Tensor, weights: Tensor | None, indices: Sequence[Tensor], size: int
) -> bool:
    """Whether the C kernel can sum along these edges."""
    if not is_compiled_for(a, b) or _tracing.is_transformed():
        return False
    if needs_plain_operations(a, b) or needs_plain_operations(a, a if weights is None else weights):
        return False
    return all(n < _INT32_MAX for n in (a.shape[-2], b.shape[-2], size, indices[0].shape[0]))


def aggregate(
    a: Tensor,
    b: Tensor,
    weights: Tensor | None,
    indices: Sequence[Tensor],
    size: int,
    blocks: Blocks,
) -> Tensor:
    """Sums the bound messages at each of ``size`` targets.

    The indices are the sources, types and targets. The weights are ``(..., edges, 1)``.
    """
    shape = [*batch_axes(a, b, weights), size, a.shape[-1] * blocks.copies]
    return torch.ops.torch_vsa.edge_product.default(
        a, b, None, weights, *indices, _C, shape, *blocks
    )


def batch_axes(a: Tensor, b: Tensor, third: Tensor | None) -> tuple[int, ...]:
    """Broadcasts all but the last two axes."""
    lead = _checks.leading_axes(a.shape[:-1], b.shape[:-1])
    return lead if third is None else _checks.leading_axes((*lead, 1), third.shape[:-1])


def is_edge(indices: Sequence[Tensor]) -> Tensor:
    """A mask that is false for padding, which is any edge with an index of `NO_EDGE`."""
    source, kind, target = indices
    return (source != NO_EDGE) & (kind != NO_EDGE) & (target != NO_EDGE)


def check_range(indices: Sequence[Tensor], counts: Sequence[int]) -> None:
    """Requires that each source, type and target is below its count, or is `NO_EDGE`."""
    descriptions = (
        ("edge_index[0]", "nodes in a", "The shape of a must be (..., nodes, dim)."),
        ("edge_type", "types in b", "The shape of b must be (..., types, dim)."),
        ("edge_index[1]", "targets", "If there are more targets than sources, pass size."),
    )
    for (name, what, fix), index, count in zip(descriptions, indices, counts, strict=True):
        _indices.in_range(name, index, count, what, fix)


def _run(*arguments: Any) -> Tensor:
    tensors = _compiled.of_one_dtype(arguments[:4])
    indices, (wanted, shape, *blocks) = arguments[4:7], arguments[7:]
    mode, operands, fields = _CALLS[wanted]
    like, scoring = tensors[operands[0]], wanted == _WEIGHTS
    if scoring:
        out = like.new_zeros(shape, dtype=_dtypes.at_least_single(like.dtype))
    else:
        out = like.new_empty(shape)
    tensors[wanted] = out
    counts = [x.shape[-2] for x in tensors[:3]]
    is_empty = not len(indices[0]) or any(x is not None and not x.numel() for x in tensors)
    if is_empty or not _compiled.aggregate(
        out,
        [tensors[n] for n in operands],
        [(indices[n], counts[n]) for n in fields],
        mode,
        Blocks(*blocks),
        scoring,
    ):
        check_range(indices, counts)  # Raises an error that names the bad index, if there is one.
        out.zero_()
    return out.to(like.dtype)


def _run_portably(*arguments: Any) -> Tensor:
    """The operator in plain torch, which holds a vector for each edge. Indices must be in range."""
    tensors, indices, (wanted, shape, *blocks) = arguments[:4], arguments[4:7], arguments[7:]
    mode, operands, _ = _CALLS[wanted]
    kept = is_edge(indices).nonzero().squeeze(1)
    places = [*(index[kept].long() for index in indices), kept]
    x, y, *rest = (
        tensors[n].index_select(-2, places[n]) for n in operands if tensors[n] is not None
    )
    if rest and rest[0].dtype == torch.bool:
        x, y = torch.where(rest[0], x, 0), torch.where(rest.pop(), y, 0)
    rows = block_product(x, y, mode, Blocks(*blocks)).to(_dtypes.at_least_single(x.dtype))
    rows = rows * rest[0] if rest else rows
    out = rows.new_zeros(*rows.shape[:-2], shape[-2], rows.shape[-1])
    return out.index_add(-2, places[wanted], rows).sum_to_size(shape).to(x.dtype)


def _fake(*arguments: Any) -> Tensor:
    wanted, shape = arguments[7:9]
    return arguments[_A if wanted == _B else _B].new_empty(shape)


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:7])
    ctx.wanted, _, *ctx.blocks = inputs[7:]


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    saved = list(ctx.saved_tensors)
    saved[ctx.wanted] = grad
    # torch.func and forward mode cannot differentiate the operator, and would treat its result as a
    # constant.
    can_use_operator = not _tracing.is_transformed_or_forward_mode()
    run = torch.ops.torch_vsa.edge_product.default if can_use_operator else _run_portably

    def gradient(n: int) -> Tensor:
        others = *saved[:n], None, *saved[n + 1 :]
        return run(*others, n, saved[n].shape, *ctx.blocks)

    return tuple(gradient(n) if needed else None for n, needed in enumerate(ctx.needs_input_grad))


torch.library.define(
    _NAME,
    "(Tensor? a, Tensor? b, Tensor? c, Tensor? weights, Tensor source, Tensor kind, Tensor target, "
    "int wanted, SymInt[] shape, int size, int copies, float[] scales) -> Tensor",
    tags=[torch.Tag.pt2_compliant_tag],
)
torch.library.impl(_NAME, "cpu", _run)
torch.library.register_fake(_NAME, _fake)
torch.library.register_autograd(_NAME, _backward, setup_context=_setup_context)
