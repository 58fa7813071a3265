"""`Level`: encodes numbers in a range or on a circle, by quantising them."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor, nn

from .._utils import _checks, _chunks, _dtypes, _tracing
from .._utils._lengths import residual_of
from ..decode._cleanup import best_words
from ..layers._binding import Device
from ._reading import Reading
from ._shared import _drawing
from ._shared._arguments import checked_vectors, dtype_for_numbers, finite, numbers_of, within
from ._shared._drawing import draw_signs
from ._shared._encoder import Encoder

_UNITS_PER_SECOND = {"ms": 1e3, "us": 1e6, "ns": 1e9}


class Level(Encoder):
    """Gives each number the vector of the nearest of ``levels`` evenly spaced ones.

    The cosine of two levels falls linearly with their distance, and is zero between the two ends of
    the range. The first level is a vector of random signs. Along the range, one pair of coordinates
    after another is gradually rotated by 90 degrees. So all levels differ, even if there are more
    levels than coordinates.

    Args:
        dim: The size of the vectors.
        low: The first level. Numbers outside the range are clamped.
        high: The last level.
        levels: The number of levels.
        circular: If true, the range is a circle on which `high` equals `low`. Numbers wrap around,
            and the cosine is zero between opposite points.
        seed: Determines the vectors, together with the other arguments.
        device: Where the vectors are held.
        dtype: Their floating-point type.

    Attributes:
        vectors: All levels, `(levels, dim)`.

    Shape:
        - Input: `(...)`, as a tensor, array, DataFrame, list or number. A `datetime64` or
          `timedelta64` is read as a count of its own unit, such as seconds or nanoseconds.
        - Output: `(..., dim)`. A missing number gives a vector of NaN.

    Examples:
        >>> level = Level(512, 0, 10, levels=11)
        >>> (level(torch.tensor([0.0, 2.5, 10.0])) @ level(0) / 512).round(decimals=2).abs()
        tensor([1.0000, 0.8000, 0.0000])
        >>> level.decode(level(torch.tensor([3.2, 99.0])))
        tensor([ 3., 10.])
    """

    _settings = ("dim", "low", "high", "levels", "circular", "seed")

    vectors: Tensor

    def __init__(
        self,
        dim: int,
        low: float,
        high: float,
        levels: int = 100,
        circular: bool = False,
        *,
        seed: int = 0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.dim = _checks.count("dim", dim, minimum=4)
        self.low, self.high = finite("low", low), finite("high", high)
        if not 0 < self.high - self.low < math.inf:
            raise ValueError(f"low must be below high, but got low={low} and high={high}.")
        self.levels = _checks.count("levels", levels, minimum=2)
        self.circular, self.seed = bool(circular), _checks.count("seed", seed, minimum=0)
        _checks.size_limit("Level", self.levels * self.dim, "Use fewer levels", dtype)
        self.register_buffer("vectors", torch.empty(0, dtype=dtype))  # Tells `_draw` the dtype.
        self._hold(device, dtype)

    def forward(self, x: Tensor | float) -> Tensor:
        """Encodes numbers.

        Args:
            x: `(...)`. Quantising has no useful gradient, so the backward pass uses the gradient of
                linear interpolation between the two levels around `x`.
        """
        position, missing = self._position(x)
        vectors = self._embed_or_nan(position.round().long() % self.levels, missing)
        if position.requires_grad:
            below = position.floor().long().clamp(max=self._steps - 1)
            ends = [
                nn.functional.embedding(n % self.levels, self.vectors) for n in (below, below + 1)
            ]
            slope = ends[1] - ends[0]
            vectors = vectors + (position - position.detach()).to(slope.dtype).unsqueeze(-1) * slope
        return vectors

    def indices(self, x: Tensor | float) -> Tensor:
        """Rows of `vectors`, `(...)`, for another encoder's `from_indices`.

        Args:
            x: `(...)`. A missing number gives -1.
        """
        position, missing = self._position(x)
        return (position.round().long() % self.levels).masked_fill(missing, -1)

    @torch.no_grad()
    def decode(self, c: Tensor) -> Tensor:
        """The value of the level nearest to `c`, `(...)`. `read` also says how well it matches.

        Args:
            c: `(..., dim)`, at any scale. A vector that is all zeros or holds NaN gives NaN.
        """
        return self._nearest(checked_vectors("c", c, self.dim, self.vectors))[0]

    @torch.no_grad()
    def read(self, c: Tensor) -> Reading:
        """The value of the level nearest to `c`, and how well that level explains `c`.

        Args:
            c: `(..., dim)`, at any scale.

        Returns:
            A `Reading` whose `value` is `(...)`, in float64 where float32 is too coarse for the
            range. Its `residual` is near 1 for a vector that this encoder did not make.
        """
        c = checked_vectors("c", c, self.dim, self.vectors)
        value, best = self._nearest(c)
        residual = residual_of(c.to(_dtypes.most_precise(c.device)), self.vectors[best])
        dtype = _dtypes.at_least_single(_dtypes.common_dtype(c, self.vectors))
        return Reading(value, residual.to(dtype))

    def _nearest(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """The value of the nearest level, and its row in `vectors`."""
        magnitude, step = max(abs(self.low), abs(self.high)), self._span / self._steps
        dtype = dtype_for_numbers(_dtypes.common_dtype(c, self.vectors), magnitude, step, c)
        c = c.to(_dtypes.most_precise(c.device))
        # Compare cosines, not dot products: rounding makes the levels' norms slightly unequal,
        # which can outweigh the difference between two neighbouring levels.
        best = best_words(c, self.vectors, 1, "cosine", None)[1].squeeze(-1)
        number = self.low + best.to(c.dtype) / self._steps * self._span
        number = number.where((best >= 0) & c.ne(0).any(-1), math.nan)
        value = within(number, c.new_tensor([self.low]), c.new_tensor([self.high]), dtype)
        return value.view(best.shape), best

    @property
    def _steps(self) -> int:
        return self.levels if self.circular else self.levels - 1

    @property
    def _span(self) -> float:
        return self.high - self.low

    def _position(self, x: Tensor | float) -> tuple[Tensor, Tensor]:
        """The distance of `x` from `low` in steps between levels, and a mask of missing numbers."""
        numbers = numbers_of("x", x, self.vectors)
        if not (_tracing.is_compiling() or isinstance(x, Tensor)):
            self._check_time_unit(np.asarray(x).dtype, numbers)
        position = (numbers - self.low) * (self._steps / self._span)
        if self.circular:
            position = position % self._steps
        else:
            # A number that equals a bound must still get a gradient. Whether `clamp` itself passes
            # one there depends on the release of torch.
            clamped = position.detach().clamp(0, self._steps)
            position = position.where(position == clamped, clamped)
        missing = position.isnan()
        return position.where(~missing, 0), missing

    def _check_time_unit(self, dtype: np.dtype, numbers: Tensor) -> None:
        """Detects times that are in another unit than `low` and `high`, such as ns instead of s.

        Such units differ by a factor of 1,000 or more, so every time would be silently clamped.
        """
        times = numbers[numbers > 0] if dtype.kind in "mM" else numbers.new_empty(0)
        if not len(times) or self.low / 100 <= times.median() <= 100 * abs(self.high):
            return
        message = (
            f"x is {dtype}, and its median is {times.median():.3g} in that unit, but the levels "
            f"run from {self.low:g} to {self.high:g}. Convert it to their unit, as in "
            f"x.astype('{dtype.name.split('[')[0]}[s]')."
        )
        if not self.circular:
            raise ValueError(message)
        # Times far outside a circular range are normal, since they wrap around. So warn only if
        # the period would be under a second in the unit of x, which is seldom intended.
        if self._span < _UNITS_PER_SECOND.get(np.datetime_data(dtype)[0], 0):
            warnings.warn(message, stacklevel=4)

    def _embed_or_nan(self, index: Tensor, missing: Tensor) -> Tensor:
        """The vectors of the levels at `index`, with NaN where `missing` is true."""
        # Either fill NaN into the result, or append a row of NaN to a copy of the table. Choose
        # the way that touches the smaller tensor.
        if _tracing.is_recorded() or index.numel() < self.levels:
            rows = nn.functional.embedding(index, self.vectors)
            return rows.masked_fill(missing.unsqueeze(-1), math.nan)
        table = nn.functional.pad(self.vectors, (0, 0, 0, 1), value=math.nan)
        return nn.functional.embedding(index.masked_fill(missing, self.levels), table)

    def _draw(self) -> dict[str, Tensor]:
        labels = "Level", repr(self.low), repr(self.high), self.levels, int(self.circular)
        start = draw_signs((self.dim,), self.seed, *labels)
        order = _drawing.permutation(self.dim, self.seed, *labels)
        rows = _chunks.rows_per_chunk(self.dim, _chunks.CACHED)
        vectors = start.new_empty(self.levels, self.dim, dtype=self.vectors.dtype)
        for levels in torch.arange(self.levels, device="cpu").split(rows):
            rotated = self._rotated(start, levels.to(start.dtype) / self._steps)
            vectors[levels] = rotated[:, order].to(vectors.dtype)
        return {"vectors": vectors}

    def _rotated(self, start: Tensor, fractions: Tensor) -> Tensor:
        """The vectors at these fractions of the range, given the vector `start` at `low`."""
        pairs = self.dim // 2
        along = fractions[:, None] * pairs * (1 + self.circular) - torch.arange(pairs, device="cpu")
        # On a circle, the pairs rotate back during the second half, in the same order.
        rotated = along.clamp(0, 1) - self.circular * (along - pairs).clamp(0, 1)
        cos, sin = ((1 - rotated) * math.pi / 2).sin(), (rotated * math.pi / 2).sin()
        x, y, odd = start.tensor_split([pairs, 2 * pairs])
        return torch.cat([x * cos - y * sin, x * sin + y * cos, odd.expand(len(fractions), -1)], 1)
