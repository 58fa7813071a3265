"""`Reading`, the result of every encoder's `read` method."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Reading:
    """What `read` found in `c`. Trust it if `residual` is close to the relative noise on `c`.

    Attributes:
        value: The decoded structure, or for a batch, nested lists of them in the batch's shape.
            Encoders of numbers return a tensor instead.
        residual: `(...)`, the relative error `|c - gain * encode(value)| / |c|` at the best gain.
            It is 0 for a perfect match, and near 1 if `value` explains nothing of `c`.

    Examples:
        >>> import torch_vsa as vsa
        >>> level = vsa.encode.Level(512, 0, 10, levels=11)
        >>> found = level.read(level(3.0))
        >>> float(found.value), bool(found.residual < 1e-3)
        (3.0, True)
    """

    value: Any
    residual: Tensor


def nested(values: Sequence[Any], shape: Sequence[int]) -> Any:
    """Reshapes a flat list into nested lists. For the shape `()`, returns its only value."""
    if not shape:
        return values[0]
    step = prod(shape[1:])
    return [nested(values[n * step : (n + 1) * step], shape[1:]) for n in range(shape[0])]
