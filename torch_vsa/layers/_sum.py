"""The additive baseline."""

from typing import Any

from torch import Tensor

from ._binding import Binding
from ._moments import Moments


class SumBind(Binding):
    """`c = a + b`: exact for one pair, but a bundle loses which a belongs to which b.

    The error for L pairs is 2 (L - 1). It is not bilinear, so decoders and encoders refuse it.

    Args:
        dim: The size of a, b and c.

    Examples:
        >>> import torch
        >>> SumBind(2)(torch.tensor([1.0, 2.0]), torch.tensor([3.0, 4.0]))
        tensor([4., 6.])
    """

    bilinear = False

    def __init__(self, dim: int) -> None:
        super().__init__(dim)

    def bind(self, a: Tensor, b: Tensor) -> Tensor:
        return a + b

    def unbind_a(self, c: Tensor, b: Tensor) -> Tensor:
        return c - b

    def unbind_b(self, c: Tensor, a: Tensor) -> Tensor:
        return c - a

    def _moments(self) -> tuple[Moments, Moments]:
        # Every pair adds two vectors of noise, except the one that is asked for.
        side = Moments(signal=1.0, gain=1.0, cross=2.0, swap=-2.0)
        return side, side

    def _noise_gains(self) -> tuple[float, float]:
        return 2.0, 2.0  # The power of a + b, which unbinding does not amplify.

    def _options(self) -> dict[str, Any]:
        return {"dim": self.dim}
