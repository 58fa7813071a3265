"""Unit vectors, cosines and residuals that neither overflow nor underflow."""

import torch
from torch import Tensor

from . import _checks, _dtypes


def unit(x: Tensor) -> Tensor:
    """Length 1 along the last axis. Zeros stay zeros, with a finite gradient."""
    largest = x.detach().abs().amax(-1, keepdim=True)
    x = x / largest.masked_fill(largest == 0, 1)  # The squares could overflow or vanish.
    return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True).masked_fill(largest == 0, 1)


def cosines(x: Tensor, rows: Tensor) -> Tensor:
    """``(..., dim)`` and ``(rows, dim)`` to ``(..., rows)``."""
    dtype = _dtypes.at_least_single(_dtypes.common_dtype(x, rows))
    found = unit(_checks.plain(x).to(dtype)) @ unit(rows.to(dtype)).t()
    # Rounding can give a value just above 1, for which acos would give NaN.
    return found.clamp(-1, 1)


def residual_of(c: Tensor, encoded: Tensor) -> Tensor:
    """The length of what ``encoded`` leaves unexplained of ``c``, relative to ``|c|``.

    ``encoded`` is first scaled by the best gain that is not negative. Both are ``(..., dim)``.
    """
    c, encoded = unit(c), unit(encoded.to(c.dtype))
    gain = (c * encoded).sum(-1, keepdim=True).clamp(min=0)
    residual = torch.linalg.vector_norm(c - gain * encoded, dim=-1)
    return residual.where(encoded.isfinite().all(-1) | ~c.isfinite().all(-1), 1)
