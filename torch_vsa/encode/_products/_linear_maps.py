"""The linear maps of a sketch: a random rotation before the binding, and a fold to `dim` after it.

Why the sketches are unbiased: take blocks A, B, U and V of up to 8 numbers. The inner product
`<A B, U V>` of their products is `<A, U> <B, V>` plus a cross term, which changes sign when the
entries of A and U swap places. After a random permutation, the cross term has mean zero, and each
block holds an equal part of the inputs' inner product on average. A rotation preserves the sum of
these parts exactly, so they add far less variance than in a count sketch.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._utils import _checks, _tracing
from ...kernels._tables import OCTONION
from .._shared import _drawing


def has_fast_fft(number: int) -> bool:
    """Whether no prime factor is above 7. With a factor of 127, an FFT takes 6 times as long."""
    return pow(2 * 3 * 5 * 7, number.bit_length(), number) == 0


def fft_width(size: float) -> int:
    """The smallest multiple of 8 (one octonion) that is at least `size` and has a fast FFT."""
    blocks = math.ceil(size / OCTONION)
    while not has_fast_fft(blocks):
        blocks += 1
    return blocks * OCTONION


def draw_permutations(count: int, width: int, seed: int, *labels: _drawing.Label) -> Tensor:
    """Random permutations, `(count, width)`."""
    return torch.stack([_drawing.permutation(width, seed, *labels, n) for n in range(count)])


def split_rows(x: Tensor, length: int) -> Tensor:
    """Splits the last axis into rows of `length`."""
    # With `unflatten`, the older ONNX exporter would make all sizes static, including the batch.
    return x.reshape(*x.shape[:-1], int(x.shape[-1]) // length, length)


def permute(x: Tensor, order: Tensor) -> Tensor:
    # `index_select` would take 3 times as long as `gather` in float64.
    return x.gather(-1, order.flatten().expand_as(x))


def rotate(x: Tensor, order: Tensor, signs: Tensor) -> Tensor:
    """Pads `x` to the width of `signs`, then permutes it, flips its signs and applies an FFT.

    That is a random rotation, scaled so that the mean square of the entries is `|x|**2`.
    """
    width = int(signs.shape[-1])
    if x.shape[-1] < width:
        x = pad(x, (0, width - int(x.shape[-1])))
    return _fourier(permute(x, order) * (signs.to(x.dtype) * 2**0.5))


def fold(c: Tensor, signs: Tensor, dim: int) -> Tensor:
    """Reduces `c` to `dim` numbers, by summing the entries whose indices are equal modulo `dim`.

    The random signs keep these collisions from biasing inner products.
    """
    width = int(signs.shape[-1])
    if width == dim:
        return c
    c = c * (signs.to(c.dtype) * (dim / width) ** 0.5)
    return split_rows(pad(c, (0, -width % dim)), dim).sum(-2)


def _fourier(x: Tensor) -> Tensor:
    """The unscaled DFT, with pairs of coordinates as complex numbers."""
    if _tracing.is_tracing_for_onnx():  # The older exporter has no FFT.
        width = int(x.shape[-1])
        _checks.size_limit("The rotation as a matrix", width**2, "Export with dynamo=True")
        matrix = np.fft.fft(np.eye(width).view(complex)).view(float)
        return x @ torch.from_numpy(matrix).to(x)
    if x.numel() == 0:  # MKL's FFT raises an error for an empty tensor.
        return x
    pairs = torch.view_as_complex(x.unflatten(-1, (-1, 2)).contiguous())
    return torch.view_as_real(torch.fft.fft(pairs)).flatten(-2)
