"""The base class of the layers that have no parameters and P = Q = R."""

from typing import Any, Literal

from torch import Tensor

from .._utils import _checks
from ._binding import Binding
from ._moments import Moments, ScoreMoments

Scale = Literal["unbiased", "mmse"]


class StructuredBind(Binding):
    """``"unbiased"`` gives ``E[a_hat] = a``; ``"mmse"`` the least error for ``pairs`` pairs."""

    def __init__(self, dim: int, bound_dim: int | None, scale: Scale, pairs: int) -> None:
        super().__init__(dim, bound_dim)
        self.scale = _checks.choice("scale", scale, ("unbiased", "mmse"))
        self.pairs = _checks.count("pairs", pairs)

    def _shrink(self, cross: float, swap: float) -> tuple[float, Moments]:
        """The factor by which `scale` multiplies P, Q and R, and the moments after that.

        The arguments are the `Moments` of those names for the unbiased layer.
        """
        unbiased = Moments(1.0, 1.0, cross, swap)
        factor = 1 / (1 + unbiased.error(self.pairs)) if self.scale == "mmse" else 1.0
        return factor**0.5, unbiased.scaled(factor)

    def _adjoint(self, c: Tensor, key: Tensor, side: str) -> Tensor:
        return unbind(self, c, key, side)

    def _score_moments(self) -> ScoreMoments:
        return ScoreMoments.tied(self._moments()[0])

    def _takes_any_dtype(self) -> bool:
        return True

    def _scratch_size(self) -> int:
        return 0

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "scale": self.scale, "pairs": self.pairs}


def unbind(layer: Binding, c: Tensor, key: Tensor, side: str) -> Tensor:
    """Unbinds the named side. Where P = Q = R, this is also the adjoint of binding."""
    return layer.unbind_a(c, key) if side == "a" else layer.unbind_b(c, key)


def nearest_multiples(value: int, step: int, largest: int) -> str:
    """The multiples of ``step``, up to ``largest``, on either side of ``value``."""
    below = value // step * step
    found = sorted({min(max(multiple, step), largest) for multiple in (below, below + step)})
    return " or ".join(map(str, found))
