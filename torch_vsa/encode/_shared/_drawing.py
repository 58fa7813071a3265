"""Random numbers, keys and signed permutations that depend only on a seed and some labels.

Users store the vectors that are made from these numbers, so the numbers must never change. Neither
torch nor NumPy promises that its random distributions stay the same across releases, so we derive
them from a hash of the seed and the labels. The labels, such as an encoder's name and settings,
select an independent stream. Random numbers are drawn on the CPU, and floats in float64.
"""

import hashlib
import json
import math

import numpy as np
import torch
from torch import Tensor

from ..._utils import _checks, _chunks, _dtypes
from ...layers._binding import Binding

Label = str | int

# `scramble` shifts by multiples of this fraction of the vector. Multiples of the golden ratio stay
# as far as possible from whole numbers and from each other, so no two shifts nearly coincide.
_GOLDEN_TURN = (5**0.5 - 1) / 2


def random_bytes(count: int, seed: int, *labels: Label) -> bytes:
    return hashlib.shake_128(json.dumps([seed, *labels]).encode()).digest(count)


def uniform_from_bytes(data: bytes) -> Tensor:
    """One number strictly between 0 and 1 for each four bytes."""
    return torch.from_numpy((np.frombuffer(data, "<u4") + 0.5) / 2**32)


def signs_from_bytes(data: bytes, dim: int) -> Tensor:
    """A row of `dim` ones and minus ones, as int8, for each `ceil(dim / 8)` bytes."""
    rows = np.frombuffer(data, np.uint8).reshape(-1, math.ceil(dim / 8))
    return torch.from_numpy(np.unpackbits(rows, axis=1, count=dim).view(np.int8) * 2 - 1)


def uniform(shape: tuple[int, ...], seed: int, *labels: Label) -> Tensor:
    """Numbers strictly between 0 and 1. Asking for more rows does not change the first rows."""
    return uniform_from_bytes(random_bytes(4 * math.prod(shape), seed, *labels)).view(shape)


def normal(shape: tuple[int, ...], seed: int, *labels: Label) -> Tensor:
    return torch.special.ndtri(uniform(shape, seed, *labels))


def permutation(size: int, seed: int, *labels: Label) -> Tensor:
    return uniform((size,), seed, *labels).argsort(stable=True)


def draw_keys(layer: Binding, count: int, seed: int, *labels: Label) -> Tensor:
    """`(count, key_dim)` keys for an encoder's `_draw`, unitary if the layer supports that.

    Asking for more keys does not change the first keys.
    """
    return as_keys(layer, _rows(count, layer._b_dim, seed, *labels))


def draw_values(layer: Binding, count: int, seed: int, *labels: Label) -> Tensor:
    """`(count, dim)` vectors for side a. They are drawn as keys are, if they have that size."""
    rows = _rows(count, layer.dim, seed, *labels)
    return as_keys(layer, rows) if layer._b_dim == layer.dim else rows


def _rows(count: int, size: int, seed: int, *labels: Label) -> Tensor:
    _checks.size_limit(f"Drawing {count:,} keys", count * size, "Use fewer, or a smaller dim")
    return normal((count, size), seed, *labels)


def as_keys(layer: Binding, keys: Tensor) -> Tensor:
    """Makes Gaussian rows unitary, if the layer supports that."""
    layer, held = layer._in_training_mode(), _dtypes.held_by(layer)
    if held and not held[0].is_meta:
        keys = keys.to(*layer._placement())
    try:
        # Work in chunks, since `unitary` makes temporaries several times as large as its input.
        pieces = keys.split(_chunks.rows_per_chunk(keys[:1].numel()))
        return torch.cat([layer.unitary(piece).detach() for piece in pieces])
    except NotImplementedError:
        return keys


def draw_signs(shape: tuple[int, ...], seed: int, *labels: Label) -> Tensor:
    return (uniform(shape, seed, *labels, "signs") - 0.5).sign()


def scramble(x: Tensor, signs: Tensor, turns: int = 1) -> Tensor:
    """Shifts the coordinates cyclically and flips their signs, so that bindings do not commute.

    Block-wise layers need the shift, which moves coordinates into other blocks. Circular
    convolution commutes with shifts, so it needs the signs. Together they work like a random
    permutation, in a third of the time. Each value of `turns` gives a different shift.
    """
    return x.roll(_shift(signs, turns), -1).mul_(signs.to(x.dtype))


def unscramble(x: Tensor, signs: Tensor) -> Tensor:
    return (x * signs.to(x.dtype)).roll(-_shift(signs, 1), -1)


def _shift(signs: Tensor, turns: int) -> int:
    return int(signs.shape[-1] * (turns * _GOLDEN_TURN % 1))
