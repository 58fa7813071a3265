"""The operator ``torch_vsa::scan``, which runs a recurrence of block products, and its gradient.

Its operands are a, b, left and gates, each ``(rows, steps, dim)``, and initial, ``(rows, dim)``.
They share a device and a dtype of at least 32 bits. Left and gates may be None.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils import _tracing
from . import _compiled, _gpu, _scan_portable
from ._keys import imaginary_parts
from ._product import is_compiled_for, product_in_backward
from ._tables import BIND, OCTONION, UNBIND_A, UNBIND_B, Blocks

_NAME, _BACKWARD_NAME = "torch_vsa::scan", "torch_vsa::scan_backward"


def covers(operands: Sequence[Tensor | None], blocks: Blocks) -> bool:
    """Whether `scan` may be called. Exporters and transforms need a loop of products instead."""
    if blocks.size > OCTONION or _tracing.is_transformed_or_forward_mode():
        return False
    if _tracing.is_compiling():
        return not _tracing.is_exporting()
    are_plain = all(x is None or _tracing.is_plain(x) for x in operands)
    return are_plain and not _tracing.is_jit_tracing()


def scan(
    a: Tensor, b: Tensor, left: Tensor | None, gates: Tensor | None, initial: Tensor, blocks: Blocks
) -> Tensor:
    """The states, for operands that have the same leading axes, however many."""
    shape = a.shape
    steps = (x if x is None else x.reshape(-1, *shape[-2:]) for x in (a, b, left, gates))
    initial = initial.reshape(-1, shape[-1])
    return torch.ops.torch_vsa.scan.default(*steps, initial, blocks.size, blocks.scales).view(shape)


def _run(
    a: Tensor,
    b: Tensor,
    left: Tensor | None,
    gates: Tensor | None,
    initial: Tensor,
    size: int,
    scales: list[float],
) -> Tensor:
    operands, blocks = (a, b, left, gates, initial), Blocks(size, 1, tuple(scales))
    if not a.numel():
        return a.new_empty(a.shape)
    if is_compiled_for(a, b):
        a, b, left, gates, initial = _compiled.of_one_dtype(operands)
        h = a.new_empty(a.shape)
        _compiled.scan([h, a, b, left, gates, initial.unsqueeze(1)], [None] * 6, blocks)
        return h
    if _gpu.covers(a, b):
        return _gpu.scan(operands, blocks)
    return _scan_portable.in_chunks(*operands, blocks)


def _run_backward(*arguments: Any) -> tuple[Tensor, ...]:
    """The five gradients in one pass of the C kernel. That of an absent operand is empty."""
    *tensors, size, scales = arguments
    grad, h, b, left, gates, initial = tensors = _compiled.of_one_dtype(tensors)
    blocks = Blocks(size, 1, tuple(scales))
    if not (grad.numel() and is_compiled_for(grad, h)):  # A graph can outlive the kernel's choice.
        found = _gradients_by_products(grad, h, b, left, gates, initial, blocks)
        return tuple(grad.new_empty(0) if x is None else x.contiguous() for x in found)
    *of_steps, of_initial = gradients = _new_gradients(*tensors)
    _compiled.scan(
        [h, None, b, left, gates, initial.unsqueeze(1)],
        [grad, *(x if x.numel() else None for x in of_steps), of_initial.unsqueeze(1)],
        blocks,
    )
    return gradients


def _new_gradients(grad: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    return tuple(grad.new_empty(0 if x is None else x.shape) for x in arguments[:5])


def _gradients_by_products(
    grad: Tensor,
    h: Tensor,
    b: Tensor,
    left: Tensor | None,
    gates: Tensor | None,
    initial: Tensor,
    blocks: Blocks,
) -> tuple[Tensor | None, ...]:
    """The five gradients from a second scan and block products, which can be differentiated again.

    The gradient of a state goes back by ``x -> (left x) conj(b)``. Its conjugate thus goes back by
    ``y -> b (y conj(left))``, which is a scan with the keys conjugated and swapped.
    """
    product = functools.partial(product_in_backward, blocks=blocks)

    def turn(y: Tensor, key: Tensor, left_key: Tensor | None) -> Tensor:
        y = product(y, key, BIND)
        return y if left_key is None else product(left_key, y, UNBIND_B)

    def backwards(key: Tensor) -> Tensor:  # Step t of the second scan undoes step t + 1.
        return (key * conjugation).flip(1).roll(1, 1)

    conjugation, zero = 1 - 2 * imaginary_parts(b, blocks), torch.zeros_like(initial)
    inputs = (grad if gates is None else grad * gates).flip(1)
    right, other = backwards(b if left is None else left), None if left is None else backwards(b)
    sign = 1 if left is None else conjugation  # Without a left key, x itself goes back by a scan.
    operands = inputs * sign, right, other, None if gates is None else gates.flip(1), zero
    if _tracing.is_transformed_or_forward_mode():
        of_turned = _scan_portable.step_by_step(turn, *operands)
    else:
        of_turned = torch.ops.torch_vsa.scan.default(*operands, blocks.size, blocks.scales)
    of_turned = of_turned.flip(1) * sign

    before = torch.cat([initial.unsqueeze(1), h[:, :-1]], 1)
    of_bound = of_turned if left is None else product(left, of_turned, BIND)
    of_before = product(of_bound, b, UNBIND_A)
    of_a = grad + torch.cat([of_before[:, 1:], zero.unsqueeze(1)], 1)
    of_left = of_gates = None
    if left is not None or gates is not None:
        turned = product(before, b, BIND)
        if left is not None:
            of_left, turned = product(turned, of_turned, UNBIND_A), product(left, turned, UNBIND_B)
        of_gates = None if gates is None else of_a * turned
    return of_a, product(before, of_bound, UNBIND_B), of_left, of_gates, of_before[:, 0]


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, b, left, gates, initial, size, scales = inputs
    ctx.blocks = Blocks(size, 1, tuple(scales))
    ctx.save_for_backward(output, b, left, gates, initial)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    h, b, left, gates, initial = ctx.saved_tensors
    arguments, blocks = (grad, h, b, left, gates, initial), ctx.blocks
    is_differentiated = torch.is_grad_enabled() or _tracing.is_transformed_or_forward_mode()
    if is_compiled_for(grad, grad) and not is_differentiated:
        found = torch.ops.torch_vsa.scan_backward.default(*arguments, blocks.size, blocks.scales)
    else:
        found = _gradients_by_products(*arguments, blocks)
    needed = zip(found, ctx.needs_input_grad, strict=False)
    return *(x if is_needed else None for x, is_needed in needed), None, None


_OPERANDS = "Tensor b, Tensor? left, Tensor? gates, Tensor initial, int size, float[] scales"
_TAGS = [torch.Tag.pt2_compliant_tag]

torch.library.define(_NAME, f"(Tensor a, {_OPERANDS}) -> Tensor", tags=_TAGS)
torch.library.impl(_NAME, "default", _run)
torch.library.register_fake(_NAME, lambda a, *_: a.new_empty(a.shape))
torch.library.register_autograd(_NAME, _backward, setup_context=_setup_context)

torch.library.define(
    _BACKWARD_NAME,
    f"(Tensor grad, Tensor h, {_OPERANDS}) -> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    tags=_TAGS,
)
torch.library.impl(_BACKWARD_NAME, "default", _run_backward)
torch.library.register_fake(_BACKWARD_NAME, _new_gradients)
