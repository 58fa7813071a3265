"""The linear maps on either side of the binding: a fast random rotation, and a fold to `dim`.

Why the sketches are unbiased: for blocks of up to 8, `<A B, U V>` is `<A, U> <B, V>` plus a term
that changes sign when the entries of A and U swap places. After a random permutation that term has
mean zero, and each block holds an equal share of the inner product on average. Since a rotation
keeps the sum of the shares exactly, they add far less variance than a count sketch does.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._utils import _checks, _tracing
from ...kernels._tables import OCTONION
from .._shared import _drawing


def is_smooth(number: int) -> bool:
    """Whether no prime factor is above 7. An FFT takes 6 times as long with a factor of 127."""
    return pow(2 * 3 * 5 * 7, number.bit_length(), number) == 0


def width_for(size: float) -> int:
    """The least width from `size` on that holds whole octonions, and has a fast FFT."""
    blocks = math.ceil(size / OCTONION)
    while not is_smooth(blocks):
        blocks += 1
    return blocks * OCTONION


def draw_orders(count: int, width: int, seed: int, *labels: _drawing.Label) -> Tensor:
    return torch.stack([_drawing.permutation(width, seed, *labels, n) for n in range(count)])


def cut(x: Tensor, length: int) -> Tensor:
    """Cuts the last axis into rows. After `unflatten`, the older ONNX exporter fixes all sizes."""
    return x.reshape(*x.shape[:-1], int(x.shape[-1]) // length, length)


def permute(x: Tensor, order: Tensor) -> Tensor:
    # index_select takes 3 times as long in float64.
    return x.gather(-1, order.flatten().expand_as(x))


def spread(x: Tensor, order: Tensor, signs: Tensor) -> Tensor:
    """Rotates `x` into the width of `signs`, scaled so that the mean square is `|x|**2`."""
    width = int(signs.shape[-1])
    if x.shape[-1] < width:
        x = pad(x, (0, width - int(x.shape[-1])))
    return _fourier(permute(x, order) * (signs.to(x.dtype) * 2**0.5))


def fold(c: Tensor, signs: Tensor, dim: int) -> Tensor:
    """Wraps a wider `c` around `dim`. The signs keep what lands together from adding bias."""
    width = int(signs.shape[-1])
    if width == dim:
        return c
    c = c * (signs.to(c.dtype) * (dim / width) ** 0.5)
    return cut(pad(c, (0, -width % dim)), dim).sum(-2)


def _fourier(x: Tensor) -> Tensor:
    """The unscaled DFT, with pairs of coordinates as complex numbers."""
    if _tracing.is_tracing_for_onnx():  # The older exporter has no FFT.
        width = int(x.shape[-1])
        _checks.size_limit("The rotation as a matrix", width**2, "Export with dynamo=True")
        matrix = np.fft.fft(np.eye(width).view(complex)).view(float)
        return x @ torch.from_numpy(matrix).to(x)
    if x.numel() == 0:  # MKL refuses it.
        return x
    pairs = torch.view_as_complex(x.unflatten(-1, (-1, 2)).contiguous())
    return torch.view_as_real(torch.fft.fft(pairs)).flatten(-2)
