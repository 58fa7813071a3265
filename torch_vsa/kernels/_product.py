"""The operator ``torch_vsa::block_product``, and the choice between its implementations."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils import _checks, _tracing
from . import _compiled, _gpu, _portable
from ._tables import BIND, OCTONION, UNBIND_A, UNBIND_B, Blocks

_NAME = "torch_vsa::block_product"


def block_product(
    x: Tensor, y: Tensor, mode: int, blocks: Blocks, summed: Sequence[int] = ()
) -> Tensor:
    """Multiplies block by block, broadcasting the leading axes and summing those in ``summed``.

    The axes in ``summed`` are negative indices, and remain in the result with length 1. No argument
    holds a batch size, so a captured graph still broadcasts inputs of other shapes.
    """
    if blocks.size <= OCTONION and runs_directly(x, y) and not _tracing.is_profiling():
        # Skip torch's dispatcher, which takes longer than the product of two vectors.
        lead = () if x.ndim == y.ndim == 1 else _result_leading_axes(x.shape, y.shape, summed)
        return _compiled.product(x, y, mode, blocks, lead)
    if (out := _tracing.below_vmap(block_product, x, y, mode, blocks, summed)) is not None:
        return out
    if blocks.size > OCTONION or needs_plain_operations(x, y):
        return _portable.traceable_product(x, y, mode, blocks, summed)
    if _tracing.is_transformed():
        return _BlockProductFunction.apply(x, y, mode, *blocks, summed)
    return torch.ops.torch_vsa.block_product.default(x, y, mode, *blocks, summed)


def runs_directly(x: Tensor, y: Tensor | None = None) -> bool:
    """Whether the C kernel may read these tensors' memory, without going through the dispatcher."""
    y = x if y is None else y
    if not (_compiled.enabled and _tracing.is_unobserved(x, y)):
        return False
    dtype = x.dtype
    return dtype is y.dtype and dtype in _compiled.DTYPES


def can_skip_pairs(x: Tensor, y: Tensor, mask: Tensor, blocks: Blocks) -> bool:
    """Whether `masked_bundle`, which runs only on the C kernel, accepts these arguments."""
    return blocks.size <= OCTONION and runs_directly(x, y) and _tracing.is_unobserved(mask, mask)


def masked_bundle(x: Tensor, y: Tensor, mask: Tensor, blocks: Blocks) -> Tensor:
    """Sums the products where ``mask``, ``(..., pairs)``, is true. Ask `can_skip_pairs` first."""
    slots = _checks.leading_axes((*_checks.leading_axes(x.shape, y.shape), 1), (*mask.shape, 1))
    x, mask = x.expand(*slots, -1), mask.unsqueeze(-1)
    return _compiled.product(x, y, BIND, blocks, (*slots[:-1], 1), mask).squeeze(-2)


def is_compiled_for(x: Tensor, y: Tensor) -> bool:
    """Whether the C kernel is enabled, and supports the device and dtype of these tensors."""
    dtype = x.dtype
    return (
        _compiled.enabled
        and x.is_cpu
        and y.is_cpu
        and dtype == y.dtype
        and dtype in _compiled.DTYPES
    )


def needs_plain_operations(x: Tensor, y: Tensor) -> bool:
    """Whether a transform, an exporter or a tensor subclass cannot handle our custom operator."""
    if _tracing.in_forward_mode():
        return True
    if _tracing.is_compiling():
        return _tracing.is_transformed() or _tracing.is_exporting() or not is_compiled_for(x, y)
    if _tracing.is_transformed() and not _tracing.only_vmap_and_grad():
        return True
    return not (_tracing.is_plain(x) and _tracing.is_plain(y)) or _tracing.is_jit_tracing()


def _result_leading_axes(
    x: Sequence[int], y: Sequence[int], summed: Sequence[int]
) -> Sequence[int]:
    lead = _checks.leading_axes(x, y)
    if not summed:
        return lead
    return [1 if axis in summed else size for axis, size in enumerate(lead, -len(lead) - 1)]


def _run(
    x: Tensor, y: Tensor, mode: int, size: int, copies: int, scales: list[float], summed: list[int]
) -> Tensor:
    blocks = Blocks(size, copies, tuple(scales))
    lead = _result_leading_axes(x.shape, y.shape, summed)
    if is_compiled_for(x, y):
        return _compiled.product(x, y, mode, blocks, lead)
    if _gpu.covers(x, y):
        return _gpu.product(x, y, mode, blocks, lead)
    return _portable.product(x, y, mode, blocks, lead)


def _fake(
    x: Tensor, y: Tensor, mode: int, size: int, copies: int, scales: list[float], summed: list[int]
) -> Tensor:
    width = Blocks(size, copies, tuple(scales)).width(mode, x.shape[-1], y.shape[-1])
    return x.new_empty(*_result_leading_axes(x.shape, y.shape, summed), width)


def _vmap(info: Any, in_dims: Any, x: Tensor, y: Tensor, *options: Any) -> tuple[Tensor, int]:
    x, y = _tracing.with_vmap_axis_first(x, y, in_dims)
    return torch.ops.torch_vsa.block_product.default(x, y, *options), 0


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, y, ctx.mode, size, copies, scales, _ = inputs
    ctx.blocks = Blocks(size, copies, tuple(scales))
    ctx.shapes = x.shape, y.shape
    # Each operand is needed for the other's gradient only.
    ctx.save_for_backward(x if y.requires_grad else None, y if x.requires_grad else None)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    """Computes both gradients as block products.

    The three modes are the three partial derivatives of ``<a b, c>``, so the gradients of each mode
    are the other two modes.
    """
    x, y = ctx.saved_tensors
    calls = {
        BIND: ((grad, y, UNBIND_A), (x, grad, UNBIND_B)),
        UNBIND_A: ((grad, y, BIND), (grad, x, UNBIND_B)),
        UNBIND_B: ((y, grad, UNBIND_A), (x, grad, BIND)),
    }[ctx.mode]
    gradients = [
        _gradient(*call, ctx.blocks, shape) if needed else None
        for call, shape, needed in zip(calls, ctx.shapes, ctx.needs_input_grad, strict=False)
    ]
    return *gradients, None, None, None, None, None


def _gradient(x: Tensor, y: Tensor, mode: int, blocks: Blocks, shape: Sequence[int]) -> Tensor:
    """The product, summed over the axes along which an operand of this shape was broadcast."""
    rank = max(x.ndim, y.ndim)
    summed = [-back for back in range(2, rank + 1) if back > len(shape) or shape[-back] == 1]
    out = product_in_backward(x, y, mode, blocks, summed)
    if rank > len(shape):
        out = out.reshape(out.shape[rank - len(shape) :])  # A batched gradient cannot flatten.
    return out if out.shape == shape else out.expand(shape)


def product_in_backward(
    x: Tensor, y: Tensor, mode: int, blocks: Blocks, summed: Sequence[int] = ()
) -> Tensor:
    """`block_product` for the backward pass of an operator."""
    if _tracing.is_transformed_or_forward_mode():
        return block_product(x, y, mode, blocks, summed)
    # The operator also accepts the tensor subclasses that torch.compile traces with.
    return torch.ops.torch_vsa.block_product.default(x, y, mode, *blocks, summed)


class _BlockProductFunction(torch.autograd.Function):
    """Wraps the operator for ``torch.func``, which cannot use an operator's registered gradient.

    There is no ``jvp`` rule, because torch would not differentiate such a rule a second time.
    Forward mode uses the portable path instead.
    """

    forward = staticmethod(lambda *inputs: torch.ops.torch_vsa.block_product.default(*inputs))
    setup_context = staticmethod(_setup_context)
    backward = staticmethod(_backward)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, y: Tensor, *options: Any) -> tuple[Tensor, int]:
        mode, *blocks, summed = options
        x, y = _tracing.with_vmap_axis_first(x, y, in_dims)
        return block_product(x, y, mode, Blocks(*blocks), summed), 0


torch.library.define(
    _NAME,
    "(Tensor x, Tensor y, int mode, int size, int copies, float[] scales, int[] summed) -> Tensor",
    tags=[torch.Tag.pt2_compliant_tag],
)
torch.library.impl(_NAME, "default", _run)
torch.library.register_fake(_NAME, _fake)
torch.library.register_autograd(_NAME, _backward, setup_context=_setup_context)
torch.library.register_vmap(_NAME, _vmap)
