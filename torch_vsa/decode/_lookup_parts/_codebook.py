"""The codebook, rescaled and centred for message passing."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._utils import _chunks
from ...kernels._posterior import WordTable

EMPTY = -1  # The index of a slot that holds no word.

# A word whose largest entry is over this many times the median word's is an outlier, and is left
# out of averages. Without that, three very long words raise the error rate from 0% to 15%.
_OUTLIER_RATIO = 10
# At least this many slots are scored at once, which spreads the cost of reading a large codebook.
# Without this floor, a lookup against 50,000 words takes 1.1 times as long.
_MIN_SLOTS_AT_ONCE = 256
# One word is a multiple of another if their cosine is above the first of these, and the logarithms
# of their lengths differ by more than the second.
_MULTIPLE_COSINE, _MULTIPLE_LOG_RATIO = 1 - 1e-5, 0.01


@dataclass(frozen=True)
class ScaledCodebook:
    """The codebook divided by ``scale``, with a last row of zeros that index `EMPTY` selects."""

    rows: Tensor  # (words + 1, dim)
    # ``rows - mean``. The mean does not help to tell words apart, and would cost precision.
    centred: Tensor
    mean: Tensor  # (dim,): the mean word, without outliers
    averaging_weights: Tensor  # (words,): equal weights that sum to 1, but 0 for outliers
    centred_length: Tensor  # the mean length of a centred word
    scale: Tensor  # the median over the non-zero words of their largest absolute entry
    # The first all-zero word, such as padding. It cannot be told from an empty slot.
    zero_word: int | None

    @classmethod
    def of(cls, codebook: Tensor) -> "ScaledCodebook":
        peaks = max_abs(codebook)
        is_zero = peaks == 0
        scale = torch.where(is_zero, torch.nan, peaks).nanmedian().nan_to_num(1)
        rows = torch.cat([codebook, torch.zeros_like(codebook[:1])]).div_(scale).contiguous()
        weights = (peaks <= _OUTLIER_RATIO * scale).to(codebook.dtype)
        weights /= weights.sum()
        mean = weights @ rows[:-1]
        centred = rows - mean
        length = weights @ centred[:-1].norm(dim=1).nan_to_num(posinf=0)
        zero_word = int(is_zero.nonzero()[0]) if is_zero.any() else None
        return cls(rows, centred, mean, weights, length, scale, zero_word)

    def __len__(self) -> int:
        return len(self.rows) - 1

    def have_multiples(self, words: Tensor) -> Tensor:
        """For each of these indices, whether another row is a positive multiple of that word."""
        lengths = self.rows.norm(dim=1)
        ratios = lengths / lengths[words, None]
        cosines = self.rows[words] @ self.rows.mT / lengths / lengths[words, None]
        return ((cosines > _MULTIPLE_COSINE) & (ratios.log().abs() > _MULTIPLE_LOG_RATIO)).any(1)

    @property
    def slots_at_once(self) -> int:
        """How many slots to score at once, so that their scores stay in the cache if possible."""
        return max(_MIN_SLOTS_AT_ONCE, _chunks.CACHED // len(self))

    @cached_property
    def table(self) -> WordTable:
        return WordTable(self.centred)


def max_abs(x: Tensor) -> Tensor:
    """The largest absolute value along the last axis, or 0 if that axis is empty."""
    if x.shape[-1] == 0:
        return x.sum(-1)
    return torch.maximum(x.amax(-1), -x.amin(-1))
