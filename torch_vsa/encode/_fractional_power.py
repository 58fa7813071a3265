"""`FractionalPower`: encodes continuous positions as real powers of commuting unitary keys."""

import math
from collections.abc import Iterable
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from .._utils import _checks, _dtypes, _interop, _tracing
from .._utils._lengths import residual_of, unit
from ..layers._binding import Binding, require_binding, require_rebinding
from ._fractional_power_decoding import find_position, pair_frequencies
from ._reading import Reading
from ._shared import _drawing
from ._shared._arguments import checked_vectors, dtype_for_numbers, finite, numbers_of, within
from ._shared._encoder import Encoder
from ._shared._text_in_buffers import Texts

Numbers = Tensor | Iterable[float] | float

# Each kernel is the Fourier transform of a distribution of frequencies. These are the quantile
# functions of those distributions.
_QUANTILES = {"gaussian": torch.special.ndtri, "sinc": lambda share: (2 * share - 1) * math.pi}

# Frequencies are stored as integer multiples of this unit, so that casts leave them exact. If
# .half() rounded them, the vector of every position far from the origin would change.
_FREQUENCY_UNIT = 2.0**-24


class FractionalPower(Encoder):
    """Gives each position a unitary key, such that binding adds positions.

    With `d = (x - y) / length_scale`, the cosine of two positions is about `exp(-|d|**2 / 2)`.

    Args:
        layer: `OctonionBind`, `QuaternionBind`, `ComplexBind` or `HRRBind`, with
            `bound_dim == dim`.
        features: The number of coordinates of a position.
        length_scale: One number, or one for each feature. An `nn.Parameter` is learned.
        kernel: `"gaussian"`, or `"sinc"` for a cosine of about `torch.sinc(d).prod()`.
        seed: Determines the frequencies, together with the other arguments.

    Shape:
        - Input: `(..., features)`, as a tensor, array, DataFrame or list.
        - Output: `(..., dim)`.

    Examples:
        >>> from torch_vsa import OctonionBind
        >>> layer = OctonionBind(1024)
        >>> place = FractionalPower(layer, 2)
        >>> place.decode(layer(place([1.0, 2.0]), place([0.5, -4.0])), -10, 10).round(decimals=3)
        tensor([ 1.5000, -2.0000])
    """

    # `_first_scale` is the initial length scale. It is hashed with the seed, so it is stored even
    # when `length_scale` is learned.
    _settings = ("features", "_first_scale", "kernel", "seed")

    length_scale: tuple[float, ...] | nn.Parameter
    _directions: Tensor
    _frequencies: Tensor

    def __init__(
        self,
        layer: Binding,
        features: int,
        length_scale: Numbers = 1.0,
        *,
        kernel: Literal["gaussian", "sinc"] = "gaussian",
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_binding(layer)
        if layer._b_dim != layer.dim:
            require_rebinding(layer, "FractionalPower")
        self.layer, self.features = layer, _checks.count("features", features)
        _checks.size_limit("FractionalPower", self.features * layer.dim, "Use fewer features")
        is_learned = isinstance(length_scale, nn.Parameter)
        if isinstance(length_scale, Tensor) and length_scale.requires_grad and not is_learned:
            raise TypeError(
                "length_scale requires a gradient but is not an nn.Parameter, so it would not be "
                "learned. Pass a parameter, or leave it at 1 and divide the input by your scale."
            )
        has_values = not getattr(length_scale, "is_meta", False)
        self._first_scale = self._per_feature("length_scale", length_scale if has_values else 1.0)
        if min(self._first_scale) <= 0:
            raise ValueError(f"length_scale must be above 0, but got {length_scale}.")
        self.length_scale = cast(nn.Parameter, length_scale) if is_learned else self._first_scale
        # A scale on the meta device has no value, so `to_empty` leaves it NaN until it is loaded.
        self._marked = None if has_values else "length_scale"
        self.kernel = _checks.choice("kernel", kernel, list(_QUANTILES))
        self.seed = _checks.count("seed", seed, minimum=0)
        self._hold(*layer._placement())

    def _draw(self) -> dict[str, Tensor]:
        labels = "FractionalPower", self.kernel, *map(repr, self._first_scale)
        directions = _drawing.normal((self.layer.dim,), self.seed, *labels)
        count = self.layer._powers(directions).count
        halves = [self._latin_hypercube((count + 1) // 2, *labels, half) for half in range(2)]
        frequencies = _QUANTILES[self.kernel](pair_frequencies(*halves)[:count]) / _FREQUENCY_UNIT
        return {"_directions": directions, "_frequencies": frequencies.round().long()}

    def _texts(self) -> Texts:
        texts = list(super()._texts()["stored_settings"])
        if isinstance(self.length_scale, Tensor):
            place = self._settings.index("_first_scale")
            texts[place] = _interop.with_fixed_length(texts[place], self.features)
        return {"stored_settings": texts}

    def _adopt(self, texts: Texts) -> None:
        super()._adopt(texts)
        if isinstance(self.length_scale, tuple):
            self.length_scale = self._first_scale

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles have no `_first_scale`.
        super().__setstate__({"_first_scale": state.get("length_scale"), **state})

    def extra_repr(self) -> str:
        return super().extra_repr().replace("_first_scale", "length_scale")

    def forward(self, x: Numbers) -> Tensor:
        """Encodes positions.

        Args:
            x: `(..., features)`.
        """
        given = [x] if isinstance(x, Tensor) else []
        x = numbers_of("x", x, self._directions)
        if x.shape[-1:] != (self.features,):
            fix = "x[..., None]" if self.features == 1 else "torch.stack(coordinates, -1)"
            raise ValueError(
                f"x must have shape (..., features) with features={self.features}, but has shape "
                f"{tuple(x.shape)}. Put the features on the last axis, as in {fix}."
            )
        dtype = _dtypes.common_dtype(self._directions, *given)
        wide = _dtypes.at_least_single(dtype)
        with _dtypes.without_autocast(x.device):
            # Reduce the angles modulo 2 pi before the cast, which would lose digits of large ones.
            angles = (x @ self._rates().t() % math.tau).to(wide)
            return self.layer._powers(self._directions.to(wide)).key(angles).to(dtype)

    def decode(self, c: Tensor, low: Numbers, high: Numbers) -> Tensor:
        """The position that matches `c` best, `(..., features)`. `read` also says how well it does.

        Args:
            c: `(..., dim)`, at any scale.
            low: The lower bound of the search: one number, or one for each feature.
            high: The upper bound.
        """
        return self.read(c, low, high).value

    @_tracing.uncompiled
    @torch.no_grad()
    def read(self, c: Tensor, low: Numbers, high: Numbers) -> Reading:
        """The position that matches best, and how well that explains `c`.

        Args:
            c: `(..., dim)`, at any scale.
            low: The lower bound of the search: one number, or one for each feature.
            high: The upper bound.

        Returns:
            A `Reading` whose `value` is `(..., features)`. It is float64 if float32 is too coarse
            for the bounds. It is NaN where `c` is all zeros or holds NaN, and also where the box is
            too large to search exhaustively and the best match could be due to chance.

            The `residual` is near 1 for a vector that this encoder did not make. The exception is a
            position near the origin, which all `FractionalPower` encoders of a layer encode alike.
        """
        c = checked_vectors("c", c, self.layer.dim, self._directions)
        low, high = self._per_feature("low", low), self._per_feature("high", high)
        if any(start > stop for start, stop in zip(low, high, strict=True)):
            raise ValueError(f"low must not be above high, but got low={low} and high={high}.")
        rates = self._rates()
        if len(rates) < 2 * self.features:
            raise ValueError(
                f"{self.layer} has {len(rates)} frequencies, too few to tell {self.features} "
                "features apart. Use a larger dim: each feature needs 2 frequencies, and "
                "8 are recommended."
            )
        given = _dtypes.at_least_single(_dtypes.common_dtype(c, self._directions))
        bounds = rates.new_tensor(low), rates.new_tensor(high)
        with _dtypes.without_autocast(c.device):
            rows = unit(c.reshape(-1, self.layer.dim).to(rates.dtype))
            powers = self.layer._powers(self._directions.to(rates.dtype))
            found = find_position(torch.complex(*powers.phasors(rows)), rates, *bounds)
        magnitude, step = max(map(abs, low + high)), float(self._scale(rates).abs().min())
        value = within(found, *bounds, dtype_for_numbers(given, magnitude, step, c))
        residual = residual_of(rows, self.forward(found)) if len(rows) else rows.sum(-1)
        return Reading(
            value.view(*c.shape[:-1], self.features), residual.to(given).view(c.shape[:-1])
        )

    def _rates(self) -> Tensor:
        """The derivative of each angle with respect to each feature, `(frequencies, features)`."""
        frequencies = self._integers("_frequencies").to(
            _dtypes.most_precise(self._directions.device)
        )
        return frequencies * _FREQUENCY_UNIT / self._scale(frequencies)

    def _scale(self, like: Tensor) -> Tensor:
        scale = self.length_scale
        return like.new_tensor(scale) if isinstance(scale, tuple) else scale.to(like)

    def _latin_hypercube(self, count: int, *labels: _drawing.Label) -> Tensor:
        """A Latin hypercube sample, `(count, features)`, from the uniform distribution on (0, 1).

        Each feature has one number in each of `count` equal intervals. That brings the cosines
        closer to the kernel's formula than independent numbers do.
        """
        order, jitter = _drawing.uniform((2, count, self.features), self.seed, *labels)
        return (order.argsort(dim=0, stable=True) + jitter) / count

    def _per_feature(self, name: str, value: Numbers) -> tuple[float, ...]:
        listed = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(listed, str) or not isinstance(listed, Iterable):
            return (finite(name, listed),) * self.features
        each = tuple(finite(f"Each entry of {name}", number) for number in listed)
        if isinstance(value, nn.Parameter) and len(each) == 1:
            return each * self.features
        if len(each) != self.features:
            raise ValueError(
                f"{name} must be one number, or one for each of the {self.features} features, "
                f"but has {len(each)}."
            )
        return each
