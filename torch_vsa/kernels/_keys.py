"""Rescales keys block by block, so that unbinding is exact. ``unitary`` and ``dual`` use this."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import _compiled
from ._product import runs_directly
from ._tables import OCTONION, Blocks, runs


def unit_blocks(key: Tensor, blocks: Blocks) -> Tensor:
    """Scales each block so that binding with it keeps lengths."""
    if _kernel_can_rescale(key, blocks):
        return _compiled.rescale(key, blocks.size, _gains(blocks), inverse=False, noise=0.0)
    return _by_block(key, blocks, lambda x, gain: unit_length(x) / gain)


def inverse_blocks(key: Tensor, blocks: Blocks, noise: float) -> Tensor:
    """Scales each block so that unbinding with it undoes binding with ``key``."""
    if _kernel_can_rescale(key, blocks):
        return _compiled.rescale(key, blocks.size, _gains(blocks), inverse=True, noise=noise)
    return _by_block(key, blocks, lambda x, gain: inverse_length(x, gain, noise))


def _kernel_can_rescale(key: Tensor, blocks: Blocks) -> bool:
    return blocks.size <= OCTONION and runs_directly(key) and key.dtype.itemsize >= 4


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
