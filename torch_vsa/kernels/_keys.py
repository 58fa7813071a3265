"""Rescales keys block by block, so that unbinding is exact. ``unitary`` and ``dual`` use this."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._utils import _tracing
from . import _compiled
from ._product import block_product, is_compiled_for, runs_directly
from ._tables import BIND, OCTONION, UNBIND_A, Blocks, runs


def unit_blocks(key: Tensor, blocks: Blocks) -> Tensor:
    """Scales each block so that binding with it keeps lengths."""
    if _kernel_can_rescale(key, blocks):
        return _compiled.rescale(key, blocks.size, _gains(blocks), inverse=False, noise=0.0)
    if _only_needs_a_gradient(key, blocks):
        return _UnitBlocks.apply(key.clone(), blocks)  # The caller may change the key in place.
    return _by_block(key, blocks, lambda x, gain: unit_length(x) / gain)


class _UnitBlocks(torch.autograd.Function):
    """`unit_blocks` with the C kernel in both passes."""

    @staticmethod
    def forward(ctx: Any, key: Tensor, blocks: Blocks) -> Tensor:
        ctx.blocks = blocks
        ctx.save_for_backward(key)
        return unit_blocks(key, blocks)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        """Removes the part of the gradient along each block x, and divides by the length of x.

        With ``u = x / |x|``, that is ``Im(grad conj(u)) u / |x|``, and ``u / |x|`` is the dual.
        """
        (key,), blocks = ctx.saved_tensors, Blocks(ctx.blocks.size, 1, tuple(_gains(ctx.blocks)))
        across = block_product(grad, unit_blocks(key, blocks), UNBIND_A, blocks)
        across = across * imaginary_parts(key, blocks)
        return block_product(across, inverse_blocks(key, blocks, 0.0), BIND, blocks), None


def imaginary_parts(like: Tensor, blocks: Blocks) -> Tensor:
    """A vector that is 0 at the first component of each block, and 1 elsewhere."""
    layout = runs(int(like.shape[-1]), blocks.size)
    places = [torch.arange(stop - start, device=like.device) % size for start, stop, size in layout]
    return (torch.cat(places) > 0).to(like.dtype)


def inverse_blocks(key: Tensor, blocks: Blocks, noise: float) -> Tensor:
    """Scales each block so that unbinding with it undoes binding with ``key``."""
    if _kernel_can_rescale(key, blocks):
        return _compiled.rescale(key, blocks.size, _gains(blocks), inverse=True, noise=noise)
    return _by_block(key, blocks, lambda x, gain: inverse_length(x, gain, noise))


def _kernel_can_rescale(key: Tensor, blocks: Blocks) -> bool:
    return blocks.size <= OCTONION and runs_directly(key) and key.dtype.itemsize >= 4


def _only_needs_a_gradient(key: Tensor, blocks: Blocks) -> bool:
    is_covered = blocks.size <= OCTONION and is_compiled_for(key, key) and key.dtype.itemsize >= 4
    return is_covered and _tracing.only_autograd_observes((key,))


def _gains(blocks: Blocks) -> list[float]:
    """The factor by which binding with a unit-length block scales a value, for each block size."""
    return [scale * blocks.copies**0.5 for scale in blocks.scales]


def _by_block(key: Tensor, blocks: Blocks, scale: Callable[[Tensor, float], Tensor]) -> Tensor:
    parts = []
    for start, stop, size in runs(int(key.shape[-1]), blocks.size):
        run = key.narrow(-1, start, stop - start).unflatten(-1, ((stop - start) // size, size))
        parts.append(scale(run, _gains(blocks)[size.bit_length() - 1]).flatten(-2))
    return torch.cat(parts, -1) if len(parts) > 1 else parts[0]


def unit_length(x: Tensor) -> Tensor:
    """Normalises the last axis. A zero vector becomes (1, 0, 0, ...), with a finite gradient."""
    # Dividing by the largest entry first keeps the squares from overflowing or underflowing.
    peak = x.detach().abs().amax(-1, keepdim=True)
    is_zero = peak < torch.finfo(x.dtype).tiny
    first = (torch.arange(int(x.shape[-1]), device=x.device) == 0).to(x.dtype)
    x = torch.where(is_zero, first, x / torch.where(is_zero, 1, peak))
    return x / x.square().sum(-1, keepdim=True).sqrt()


def inverse_length(x: Tensor, gain: float, noise: float) -> Tensor:
    """``x / (|gain x|^2 + noise)`` along the last axis. Zero stays zero, with a finite gradient."""
    peak = x.detach().abs().amax(-1, keepdim=True).clamp(min=noise**0.5 / gain)
    is_zero = peak < torch.finfo(x.dtype).tiny / gain**2  # Its inverse would overflow.
    peak = torch.where(is_zero, 1, peak)
    x = x / peak
    energy = gain**2 * x.square().sum(-1, keepdim=True) + (noise**0.5 / peak).square()
    return torch.where(is_zero, 0, x / torch.where(is_zero, 1, energy) / peak)
