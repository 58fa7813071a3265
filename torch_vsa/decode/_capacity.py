"""`capacity_weights`: decaying weights, so that `lookup` decodes the strongest pairs first."""

import math

import torch
from torch import Tensor

from .._utils import _checks, _dtypes
from ..layers._binding import Device

# The threshold for decoding a word is exact only as dim goes to infinity. At a dim of a few hundred
# it needs this safety factor, because one wrong word spoils all the weaker pairs.
_MARGIN = 2.0


def capacity_weights(
    pairs: int, dim: int, words: int, *, device: Device = None, dtype: torch.dtype | None = None
) -> Tensor:
    """Gives decaying weights with which a bundle holds more words.

    Pass them to both `bundle` and `lookup`. Each weight is large enough for its word to be decoded
    while all weaker pairs still act as noise. The weakest pairs all have the same weight. The price
    is that the weak pairs tolerate less noise and rounding.

    Args:
        pairs: The number of pairs in a bundle.
        dim: The size of the bundle: the layer's `bound_dim`.
        words: The number of words in the codebook.
        device: Where to put the weights.
        dtype: Their floating-point type.

    Returns:
        The weights, `(pairs,)`, with a mean square of 1.

    Examples:
        >>> weights = capacity_weights(96, dim=256, words=256)
        >>> round(float(weights[0] / weights[-1]))
        28
    """
    pairs = _checks.count("pairs", pairs, minimum=0)
    dim, words = _checks.count("dim", dim), _checks.count("words", words)
    _checks.size_limit("capacity_weights", pairs, "Use fewer pairs")
    # A word can be decoded if its power, over the total power of the weaker pairs, is above this.
    threshold = 2 * math.log(max(words, 2)) / dim
    # The last `flat` pairs have power 1. Each earlier one has `ratio` times the total after it.
    ratio, flat = _MARGIN * threshold, math.ceil(1 / threshold)
    above_flat = torch.arange(pairs - 1, -1, -1, dtype=torch.float64, device="cpu") - flat
    log_power = math.log(ratio * flat) + above_flat * math.log1p(ratio)
    log_power = torch.where(above_flat < 0, 0, log_power)
    weights = (pairs * log_power.softmax(0)).sqrt()
    return _dtypes.moved(
        weights, device or torch.get_default_device(), dtype or torch.get_default_dtype()
    )
