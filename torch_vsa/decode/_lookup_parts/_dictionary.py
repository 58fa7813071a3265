"""The codebook as `lookup` uses it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._utils import _chunks
from ...kernels._posterior import WordTable
from . import _tuning

EMPTY = -1


@dataclass(frozen=True)
class Dictionary:
    """The codebook over ``scale``, and after it a row of zeros: the value of index -1."""

    rows: Tensor  # (words + 1, dim)
    centred: Tensor  # the same less ``mean``, which tells nothing and would cost digits
    mean: Tensor
    typical: Tensor  # (words,): weights that average over all but the outliers
    length: Tensor  # of a typical centred word
    scale: Tensor
    zero_word: int | None  # A row of zeros, such as padding, is the same as an empty slot.

    @classmethod
    def of(cls, codebook: Tensor) -> "Dictionary":
        peaks = torch.maximum(codebook.amax(1), -codebook.amin(1))
        is_zero = peaks == 0
        scale = torch.where(is_zero, torch.nan, peaks).nanmedian().nan_to_num(1)
        rows = torch.cat([codebook, torch.zeros_like(codebook[:1])]).div_(scale).contiguous()
        typical = (peaks <= _tuning.OUTLIER * scale).to(codebook.dtype)
        typical /= typical.sum()
        mean = typical @ rows[:-1]
        centred = rows - mean
        length = typical @ centred[:-1].norm(dim=1).nan_to_num(posinf=0)
        zero_word = int(is_zero.nonzero()[0]) if is_zero.any() else None
        return cls(rows, centred, mean, typical, length, scale, zero_word)

    def __len__(self) -> int:
        return len(self.rows) - 1

    def have_multiples(self, words: Tensor) -> Tensor:
        """Whether another row is each of these times some positive number other than 1."""
        lengths = self.rows.norm(dim=1)
        ratios = lengths / lengths[words, None]
        cosines = self.rows[words] @ self.rows.mT / lengths / lengths[words, None]
        return ((cosines > 1 - 1e-5) & (ratios.log().abs() > 0.01)).any(1)

    @property
    def tile(self) -> int:
        """How many slots to score at once."""
        return max(_tuning.TILE_ROWS, _chunks.CACHED // len(self))

    @cached_property
    def table(self) -> WordTable:
        return WordTable(self.centred)
