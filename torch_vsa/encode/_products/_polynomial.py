"""`Polynomial`: random features whose inner products estimate a polynomial kernel."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._utils import _checks, _dtypes, _interop
from ...kernels._tables import OCTONION
from ...layers._binding import Device
from ...layers._cayley_dickson import CayleyDicksonBind
from .._shared._arguments import checked_vectors
from .._shared._drawing import draw_signs
from .._shared._encoder import Encoder
from ._linear_maps import draw_permutations, fft_width, fold, permute, rotate


class Polynomial(Encoder):
    """Random features for the polynomial kernel, in place of Tensor Sketch.

    `p(x) @ p(y) / dim` is an unbiased estimate of `(gamma * x @ y + coef0) ** degree`. The input
    is rotated, and `degree` permutations of it are bound one after another. Degree 1 is a random
    projection. Entries have unit variance where `gamma * x @ x + coef0` is 1.

    Args:
        features: The size of an input.
        dim: The size of a result. The error falls as `1 / sqrt(dim)`.
        degree: The number of factors.
        gamma: The weight of the inner product, at least 0.
        coef0: The constant, at least 0. Above 0, the kernel has terms of all lower degrees too.
        block: The size of the blocks that are multiplied: 1, 2, 4 or 8. 8 has the least error.
        seed: Determines the rotation and the permutations, together with the other arguments.
        device: Where the rotation and the permutations are held.
        dtype: Their floating-point type. Results have it, or the input's if that is more precise.

    Shape:
        - Input: `(..., features)`, as a tensor, array or DataFrame.
        - Output: `(..., dim)`. A row with a missing number gives NaN.

    Examples:
        >>> p = Polynomial(2, 4096, degree=3)
        >>> x, y = torch.tensor([[1.0, 0.0], [0.8, 0.6]])
        >>> round(float(p(x) @ p(y)) / 4096, 1)  # 0.8 ** 3
        0.5
    """

    _settings = ("features", "dim", "degree", "gamma", "coef0", "block", "seed")

    _signs: Tensor

    def __init__(
        self,
        features: int,
        dim: int,
        degree: int = 2,
        *,
        gamma: float = 1.0,
        coef0: float = 0.0,
        block: int = OCTONION,
        seed: int = 0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.features, self.dim = _checks.count("features", features), _checks.count("dim", dim)
        self.degree = _checks.count("degree", degree)
        # Adding 0.0 turns -0.0 into 0.0. Their reprs are hashed with the seed, and would differ.
        self.gamma = _checks.non_negative("gamma", gamma) + 0.0
        self.coef0 = _checks.non_negative("coef0", coef0) + 0.0
        self.block = _checks.count("block", block)
        if self.block not in (1, 2, 4, OCTONION):
            raise ValueError(f"block must be 1, 2, 4 or 8, but got {block}.")
        self.seed = _checks.count("seed", seed, minimum=0)
        size = max(self.features + (self.coef0 > 0), self.dim)
        _checks.size_limit("Polynomial", 8 * self.degree * size, "Use smaller sizes", dtype)
        self._layer = CayleyDicksonBind(fft_width(size), block=self.block)
        self._hold(device, dtype)

    def _draw(self) -> dict[str, Tensor]:
        width = self._layer.dim
        labels = "Polynomial", *(repr(getattr(self, name)) for name in self._settings[:-1])
        orders = draw_permutations(2 * self.degree - 1, width, self.seed, *labels)
        return {
            # `block` is part of this shape, so a state dict with another `block` fails to load.
            "_orders": orders.unflatten(-1, (-1, self.block)),
            "_signs": draw_signs((self.degree + 1, width), self.seed, *labels),
        }

    def forward(self, x: Tensor) -> Tensor:
        """The random features, `(..., dim)`.

        Args:
            x: The input, `(..., features)`.
        """
        x = checked_vectors("x", x, self.features, self._signs, "features")
        dtype = _dtypes.common_dtype(x, self._signs)
        with _dtypes.without_autocast(x.device):
            x = x.to(_dtypes.at_least_single(dtype))
            orders = self._integers("_orders")
            signs = _interop.safe_from_broadcasts(self._signs, x.dtype)
            if self.gamma != 1:
                x = x * self.gamma**0.5
            if self.coef0:
                x = pad(x, (0, 1), value=self.coef0**0.5)
            c = factor = rotate(x, orders[0], signs[0])
            for n in range(1, self.degree):
                # Mix the coordinates between products. If the blocks stayed the same, their norms
                # would multiply, and a few large blocks would dominate the result.
                c = permute(c, orders[2 * n - 1]) * signs[n]
                c = self._layer(c, permute(factor, orders[2 * n]))
            return fold(c, signs[-1], self.dim).to(dtype)
