"""The operator ``torch_vsa::stored_product``, which runs layers with stored blocks on the C kernel.

The sum over all rows and groups of ``tensor[g, i, j, k] a[g, i] b[g, j] c[g, k]`` is linear in each
of its tensors. The operator computes the gradient of that sum with respect to the ``wanted`` one.
For c that is binding, and for a or b it is unbinding. So every derivative of the operator is
another call of the operator. With edges, the sum runs over them and has weights, as in _edges.py.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils import _checks, _tracing
from . import _compiled, _edges, _stored_portable
from ._product import is_compiled_for, needs_plain_operations
from ._saving import safe_to_save
from ._stored_portable import TENSOR, WEIGHTS, A, B, C

_NAME = "torch_vsa::stored_product"
_NO_EDGES = None, None, None
_OTHERS = (B, C), (A, C), (A, B)

# The kernel rearranges the tensor in each call. For a tensor of more than _SMALL_TENSOR numbers,
# that only pays if the product has as much arithmetic as _FEWEST_PASSES passes over the tensor.
_SMALL_TENSOR, _FEWEST_PASSES = 2**18, 24
# For blocks with more pairs (i, j) than this, torch sums a long bundle as fast as the kernel.
_SMALL_MATRIX = 32 * 32


def product(x: Tensor, y: Tensor, tensor: Tensor, wanted: int, width: int, copies: int) -> Tensor:
    """Contracts ``(groups, a, b, c)`` with two of a, b and c, given in that order.

    The result is the ``wanted`` one, and has ``width`` numbers. All tensors have one dtype.
    """
    call = _caller_for(x, y, tensor)
    lead = _checks.leading_axes(x.shape, y.shape) if call else ()
    rows = math.prod(lead)
    if not call or _is_little_work(tensor, rows, rows if wanted == C else _rows(y)):
        return _stored_portable.product(x, y, tensor, wanted, width, copies)
    vectors: list[Tensor | None] = [*safe_to_save(x, y, tensor, is_bind=wanted == C)]
    vectors.insert(wanted, None)
    out = call(*vectors, tensor, None, *_NO_EDGES, wanted, (*lead, width), copies)
    return _like_matmul(out, tensor)


def bundle(a: Tensor, b: Tensor, tensor: Tensor, width: int, copies: int) -> Tensor:
    """Binds ``(..., pairs, any)``, and sums over the pairs."""
    call = _caller_for(a, b, tensor)
    lead = _checks.leading_axes(a.shape, b.shape) if call else ()
    if not call or _is_little_work(tensor, math.prod(lead), math.prod(lead[:-1])):
        return _stored_portable.bundle(a, b, tensor, width, copies)
    a, b = safe_to_save(a, b, tensor, is_bind=False)
    out = call(a, b, None, tensor, None, *_NO_EDGES, C, (*lead[:-1], 1, width), copies)
    return _like_matmul(out.squeeze(-2), tensor)


def aggregate(
    a: Tensor,
    b: Tensor,
    tensor: Tensor,
    weights: Tensor | None,
    indices: Sequence[Tensor],
    size: int,
    width: int,
    copies: int,
) -> Tensor | None:
    """Like `_edges.aggregate`, but None if the C kernel cannot take these arguments."""
    if not (_edges.covers(a, b, weights, indices, size) and _caller_for(a, b, tensor)):
        return None
    shape = *_edges.batch_axes(a, b, weights), size, width
    own = weights if weights is None or weights.dtype == torch.bool else weights.to(tensor.dtype)
    return _like_matmul(_call(a, b, None, tensor, own, *indices, C, shape, copies), tensor, weights)


def _caller_for(x: Tensor, y: Tensor, tensor: Tensor) -> Callable[..., Tensor] | None:
    """How to reach the C kernel with these tensors, or None if that is not possible."""
    if not is_compiled_for(x, tensor):
        return None
    if eager := _eager_caller_for((x, y, tensor)):
        return eager
    if needs_plain_operations(x, y) or needs_plain_operations(x, tensor):
        return None
    # The operator takes the shape of its result, which make_fx would record as a constant.
    return _call if _tracing.is_compiling() or not _tracing.is_recorded() else None


def _eager_caller_for(tensors: Sequence[Tensor]) -> Callable[..., Tensor] | None:
    """A way around torch's dispatcher, which takes longer than a small product, if there is one."""
    if not _tracing.only_autograd_observes(tensors) or _tracing.is_profiling():
        return None
    learns = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    return _EagerProduct.apply if learns else _run


def _is_little_work(tensor: Tensor, rows: int, rows_of_c: int) -> bool:
    """Whether rearranging the tensor for the kernel would take longer than the portable path."""
    if tensor.numel() <= _SMALL_TENSOR or _tracing.is_recorded_or_transformed():
        return False
    _, a_size, b_size, c_size = tensor.shape
    by_rows = rows / c_size if a_size * b_size <= _SMALL_MATRIX else 0
    return rows_of_c + by_rows < _FEWEST_PASSES


def _rows(x: Tensor) -> int:
    return x.numel() // x.shape[-1]


def _like_matmul(out: Tensor, tensor: Tensor, weights: Tensor | None = None) -> Tensor:
    """Gives the result the dtype that autocast gives to a matrix product, times the weights.

    That is what the portable path returns, except for blocks of 1, which it multiplies directly.
    """
    is_scalar = tensor.shape[1:3] == (1, 1)
    if not torch.is_autocast_enabled("cpu") or out.dtype == torch.float64 or is_scalar:
        return out
    dtype = torch.get_autocast_dtype("cpu")
    return out.to(dtype if weights is None else torch.promote_types(dtype, weights.dtype))


def _call(*arguments: Any) -> Tensor:
    if eager := _eager_caller_for([x for x in arguments[:8] if x is not None]):
        return eager(*arguments)
    if not _tracing.is_transformed_or_forward_mode():
        return torch.ops.torch_vsa.stored_product.default(*arguments)
    if _tracing.in_forward_mode() or not _tracing.only_vmap_and_grad():
        return _stored_portable.gradient(*arguments)
    return _TransformedProduct.apply(*arguments)


def _run(*arguments: Any) -> Tensor:
    operands, (wanted, shape, copies) = _compiled.of_one_dtype(arguments[:5]), arguments[8:]
    indices = () if arguments[5] is None else arguments[5:8]
    like = operands[B if wanted == A else A]
    if wanted == WEIGHTS:  # Each batch gets a gradient of its own, so that threads share none.
        out = like.new_zeros(*_edges.batch_axes(*operands[:3]), *shape[-2:])
    else:
        out = like.new_zeros(shape) if indices else like.new_empty(shape)
    operands[wanted] = out
    rows = [_rows(x) for x in operands[:3]]
    is_empty = 0 in rows or (indices and not _has_weights_and_edges(operands[WEIGHTS], indices))
    if is_empty or not _compiled.stored(
        operands, *_roles(operands, rows, wanted, bool(indices)), (1, 1, copies), indices
    ):
        if indices:  # Raises an error that names the bad index, if there is one.
            _edges.check_range(indices, [x.shape[-2] for x in operands[:3]])
        out.zero_()
    return out.sum_to_size(shape) if wanted == WEIGHTS else out


def _has_weights_and_edges(weights: Tensor | None, indices: Sequence[Tensor]) -> bool:
    return (indices[0] if weights is None else weights).numel() > 0


def _roles(
    operands: Sequence[Tensor], rows: list[int], wanted: int, has_edges: bool
) -> tuple[list[int], int]:
    """Which of a, b and c are the kernel's x, y and z, and which result it has to find.

    The kernel meets the tensor once for each z, so z is the operand with the fewest rows. Ties go
    to the order in which the tensor is stored.
    """
    a, b, c, tensor = operands[:4]
    if wanted >= TENSOR:
        z = C if has_edges else rows.index(min(rows))
        result = _compiled.FIND_TENSOR if wanted == TENSOR else _compiled.FIND_WEIGHTS
    else:
        lead = _checks.leading_axes((*_checks.leading_axes(a.shape, b.shape), 1), c.shape)
        if not has_edges and rows[wanted] == math.prod(lead):
            z, y = _OTHERS[wanted]
            return [wanted, y, z] if rows[z] <= rows[y] else [wanted, z, y], _compiled.FIND_X
        z, result = wanted, _compiled.FIND_Z
    (y, x), sizes = _OTHERS[z], tensor.shape  # The larger is x, which fills the registers.
    return [x, y, z] if sizes[1 + x] >= sizes[1 + y] else [y, x, z], result


def _fake(*arguments: Any) -> Tensor:
    wanted, shape = arguments[8:10]
    return arguments[B if wanted == A else A].new_empty(shape)


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.wanted, _, ctx.copies = inputs[8:]
    ctx.shapes = [None if x is None else x.shape for x in inputs[:5]]
    # Each operand is needed for the others' gradients only.
    learning = {n for n, x in enumerate(inputs[:5]) if x is not None and x.requires_grad}
    ctx.save_for_backward(*(x if learning - {n} else None for n, x in enumerate(inputs[:8])))


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    saved = list(ctx.saved_tensors)
    saved[ctx.wanted] = grad

    def gradient(n: int) -> Tensor:
        return _call(*saved[:n], None, *saved[n + 1 :], n, ctx.shapes[n], ctx.copies)

    needed = ctx.needs_input_grad[:5]
    return *(gradient(n) if own else None for n, own in enumerate(needed)), *[None] * 6


class _EagerProduct(torch.autograd.Function):
    """The operator's gradient without the dispatcher. A separate ``setup_context`` is slower."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        _setup_context(ctx, arguments, out := _run(*arguments))
        return out

    backward = staticmethod(_backward)


class _TransformedProduct(torch.autograd.Function):
    """Wraps the operator for ``torch.func``, which cannot use an operator's registered gradient."""

    forward = staticmethod(lambda *inputs: torch.ops.torch_vsa.stored_product.default(*inputs))
    setup_context = staticmethod(_setup_context)
    backward = staticmethod(_backward)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> tuple[Tensor, int]:
        tensors, axes, (wanted, shape, copies) = arguments[:8], in_dims[:8], arguments[8:]
        if wanted >= TENSOR or any(axis is not None for axis in axes[TENSOR:]):
            # The kernel takes one tensor, where an ensemble or per-sample gradients have many.
            batched = torch.vmap(lambda *x: _stored_portable.gradient(*x, *arguments[8:]), axes)
            return batched(*tensors), 0
        pairs = list(zip(tensors, axes, strict=True))
        rank = max(len(shape), *(x.ndim - (n is not None) for x, n in pairs if x is not None))
        moved = (x if x is None else _tracing.axis_in_front(x, n, rank) for x, n in pairs)
        full = info.batch_size, *[1] * (rank - len(shape)), *shape
        return _call(*moved, wanted, full, copies).flatten(0, rank - len(shape)), 0


torch.library.define(
    _NAME,
    "(Tensor? a, Tensor? b, Tensor? c, Tensor? tensor, Tensor? weights, Tensor? source, "
    "Tensor? kind, Tensor? target, int wanted, SymInt[] shape, int copies) -> Tensor",
    tags=[torch.Tag.pt2_compliant_tag],
)
torch.library.impl(_NAME, "cpu", _run)
torch.library.register_fake(_NAME, _fake)
torch.library.register_autograd(_NAME, _backward, setup_context=_setup_context)
