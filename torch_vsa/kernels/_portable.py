"""The portable path: the block product in plain PyTorch, for every device and every tracer."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._utils import _tracing
from ._tables import BIND, OCTONION, SIGNS, UNBIND_A, UNBIND_B, Blocks, runs

# Multiplies (..., size) by (..., size), given a mode and a scale.
Multiply = Callable[[Tensor, Tensor, int, float], Tensor]


def multiply_in_place(x: Tensor, y: Tensor, mode: int, scale: float) -> Tensor:
    """The fastest form in eager mode, which updates its sums in place.

    It moves the components to the first axis. Each component of ``x`` then takes one batched call.
    """
    size = x.shape[-1]
    left, right = torch.stack(x.unbind(-1)), torch.stack(y.unbind(-1))
    shape = torch.broadcast_tensors(left[0], right[0])[0].shape
    sums = left.new_zeros(size, *shape).unbind()
    for i in range(size):
        factors = [SIGNS[mode][i][i ^ k] * scale for k in range(size)]
        partners = [right[i ^ k] for k in range(size)]
        torch._foreach_addcmul_(sums, [left[i]] * size, partners, factors)
    del left, right, partners
    return torch.stack(sums, -1)


def multiply_traceably(x: Tensor, y: Tensor, mode: int, scale: float) -> Tensor:
    """A form without in-place updates, which autograd, vmap, compilers and exporters support."""
    size = int(x.shape[-1])
    if size > OCTONION:
        return _multiply_by_halves(x, y, mode, scale)
    left, right = x.unbind(-1), y.unbind(-1)
    components = []
    for k in range(size):
        total = left[k] * right[0] * SIGNS[mode][k][0]
        for j in range(1, size):
            term = left[j ^ k] * right[j]
            total = total + term if SIGNS[mode][j ^ k][j] > 0 else total - term
        components.append(total * scale)
    return torch.stack(components, -1)


def _conjugate(x: Tensor) -> Tensor:
    real, imaginary = x.split([1, int(x.shape[-1]) - 1], -1)
    return torch.cat([real, -imaginary], -1)


def _multiply_by_halves(x: Tensor, y: Tensor, mode: int, scale: float) -> Tensor:
    """One Cayley-Dickson step, with its four half-size products in one batch."""
    x = _conjugate(x) if mode == UNBIND_B else x
    y = _conjugate(y) if mode == UNBIND_A else y
    x, y = torch.broadcast_tensors(x, y)
    (p, q), (r, s) = x.chunk(2, -1), y.chunk(2, -1)
    left = torch.stack([p, _conjugate(s), s, q])
    right = torch.stack([r, q, p, _conjugate(r)])
    terms = multiply_traceably(left, right, BIND, scale)
    return torch.cat([terms[0] - terms[1], terms[2] + terms[3]], -1)


def product(x: Tensor, y: Tensor, mode: int, blocks: Blocks, lead: Sequence[int]) -> Tensor:
    """The product of ``x`` and ``y``, summed down to the leading axes ``lead``."""
    out = _unsummed(x, y, mode, blocks, multiply_in_place)
    return out.sum_to_size(*lead, out.shape[-1]).to(x.dtype).contiguous()


def traceable_product(
    x: Tensor, y: Tensor, mode: int, blocks: Blocks, summed: Sequence[int]
) -> Tensor:
    """Like `product`, but for tracers. The axes in ``summed`` are reduced to length 1.

    ``jit.trace`` records the axis in ``x.shape[-1]`` or ``x[..., :n]`` by its position from the
    front, which is wrong for a later input with more axes. So this file and the layers convert
    sizes with ``int``, and slice with ``split`` or ``narrow``.
    """
    out = _unsummed(x, y, mode, blocks, multiply_traceably)
    return (out.sum(list(summed), keepdim=True) if summed else out).to(x.dtype)


def _unsummed(x: Tensor, y: Tensor, mode: int, blocks: Blocks, multiply: Multiply) -> Tensor:
    if x.dtype.itemsize < 4:
        x, y = x.float(), y.float()
    if blocks.copies > 1:
        return _extended(x, y, mode, blocks, multiply)
    layout = runs(int(x.shape[-1]), blocks.size)
    widths = [stop - start for start, stop, _ in layout]
    parts = []
    for left, right, (start, stop, size) in zip(
        x.split(widths, -1), y.split(widths, -1), layout, strict=True
    ):
        shape = (stop - start) // size, size
        left, right = left.unflatten(-1, shape), right.unflatten(-1, shape)
        parts.append(multiply(left, right, mode, blocks.scale(size)).flatten(-2))
    return torch.cat(parts, -1) if len(parts) > 1 else parts[0]


def _extended(x: Tensor, y: Tensor, mode: int, blocks: Blocks, multiply: Multiply) -> Tensor:
    """The product with several copies. Copy m pairs block r of b and c with block r - m of a."""
    size, copies = blocks.size, blocks.copies
    count = min(int(x.shape[-1]), int(y.shape[-1])) // size
    block = torch.arange(count, device=x.device)
    copy = torch.arange(copies, device=x.device)[:, None]
    if mode == UNBIND_A:
        x = x.unflatten(-1, (copies, count, size))
    else:
        index = (block + count - copy) % count
        if _tracing.may_drop_repeats():  # Duplicate x, so that no index occurs twice.
            x, index = torch.cat([x] * copies, -1), copy * count + index
        x = _pick_blocks(x, index, size)
    out = multiply(x, y.unflatten(-1, (-1, count, size)), mode, blocks.scale(size))
    if mode == BIND:
        return out.flatten(-3)
    if mode == UNBIND_A:
        out = _pick_blocks(out.flatten(-3), copy * count + (block + copy) % count, size)
    return out.sum(-3).flatten(-2)


def _pick_blocks(x: Tensor, index: Tensor, size: int) -> Tensor:
    picked = x.unflatten(-1, (-1, size)).index_select(-2, index.flatten())
    return picked.unflatten(-2, (-1, int(index.shape[1])))
