"""The base class of the layers that have no parameters, and P = Q."""

from typing import Any, Literal

from torch import Tensor

from .._utils import _checks
from ._binding import Binding
from ._moments import Moments, ScoreMoments

Scale = Literal["unbiased", "mmse"]


class StructuredBind(Binding):
    """``"unbiased"`` gives ``E[a_hat] = a``; ``"mmse"`` the least error for ``pairs`` pairs."""

    _R_over_P = 1.0  # R is this multiple of P. Only keys of another size than values change it.

    def __init__(
        self, dim: int, bound_dim: int | None, scale: Scale, pairs: int, key_dim: int | None = None
    ) -> None:
        super().__init__(dim, bound_dim, key_dim=key_dim)
        self.scale = _checks.choice("scale", scale, ("unbiased", "mmse"))
        self.pairs = _checks.count("pairs", pairs)

    def _shrink(self, cross: float, swap: float) -> tuple[float, Moments]:
        """The factor by which `scale` multiplies P, Q and R, and the moments after that.

        The arguments are the `Moments` of those names for the unbiased layer.
        """
        unbiased = Moments(1.0, 1.0, cross, swap)
        factor = 1 / (1 + unbiased.error(self.pairs)) if self.scale == "mmse" else 1.0
        return factor**0.5, unbiased.scaled(factor)

    def _set_R(self, factor_a: float, factor_b: float) -> None:
        """Scales R for the size of the keys, given the factors of `_shrink` for a and for b."""
        self._R_over_P = (factor_b / factor_a) ** 2 * self._b_dim / self.dim

    def _adjoint(self, c: Tensor, key: Tensor, side: str) -> Tensor:
        if side == "b" and self._R_over_P != 1:
            return self.unbind_b(c, key) / self._R_over_P
        return unbind(self, c, key, side)

    def _noise_gains(self) -> tuple[float, float]:
        # Q and R are multiples of P, so each signal is the product of their norms with that of P.
        side_a, side_b = self._moments()
        dim, key_dim, bound_dim = self._abc_dims
        return side_a.signal**2 * dim / bound_dim, side_b.signal**2 * key_dim / bound_dim

    def _score_moments(self) -> ScoreMoments:
        # The scores take the moments of b with Q in place of R, and divide them by dim.
        side_a, side_b = self._moments()
        over_words = (x * (self._b_dim / self.dim) for x in side_b.scaled(1 / self._R_over_P))
        return ScoreMoments.tied(side_a, Moments(*over_words))

    def _takes_any_dtype(self) -> bool:
        return True

    def _scratch_size(self) -> int:
        return 0

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "scale": self.scale, "pairs": self.pairs}


def unbind(layer: Binding, c: Tensor, key: Tensor, side: str) -> Tensor:
    """Unbinds the named side."""
    return layer.unbind_a(c, key) if side == "a" else layer.unbind_b(c, key)


def nearest_multiples(value: int, step: int, largest: int) -> str:
    """The multiples of ``step``, up to ``largest``, on either side of ``value``."""
    below = value // step * step
    found = sorted({min(max(multiple, step), largest) for multiple in (below, below + step)})
    return " or ".join(map(str, found))
