"""The products of one row from each codebook, and the best of them for a vector."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from ..._utils import _chunks
from ...layers._binding import Binding
from ._tuning import NEGATIVE_GAIN_PENALTY

Step = Callable[[Tensor, Tensor], Tensor]
Report = Callable[[float], None]  # Takes the multiply-adds just done. May raise OutOfTime.


@dataclass(frozen=True)
class Chain:
    """Each row of the first codebook, taken through ``step`` with each row of the later ones."""

    codebooks: Sequence[Tensor]
    step: Step

    @property
    def sizes(self) -> list[int]:
        return [len(codebook) for codebook in self.codebooks]

    def __len__(self) -> int:
        return math.prod(self.sizes)

    def without_last(self) -> "Chain":
        return Chain(self.codebooks[:-1], self.step)

    def chunks(self, rows: int) -> Iterator[Tensor]:
        """All results in order, the last codebook running fastest, at most ``rows`` at a time."""
        last = self.codebooks[-1]
        if len(self.codebooks) == 1:
            yield from last.split(rows)
            return
        for heads in self.without_last().chunks(rows):
            for part in heads.split(max(1, rows // len(last))):
                for keys in last.split(rows):
                    yield self.step(part[:, None], keys).flatten(0, 1)


@dataclass(frozen=True)
class Answer:
    indices: Tensor  # (factors,)
    residual: float


class Products:
    """All candidates, named by their indices."""

    def __init__(self, layer: Binding, codebooks: Sequence[Tensor]) -> None:
        self.layer, self.codebooks = layer, codebooks
        self.sizes = [len(codebook) for codebook in codebooks]
        self.candidates = math.prod(self.sizes)
        device = codebooks[0].device
        self.rows_at_once = _chunks.rows_per_chunk(layer.dim, _chunks.piece_elements(device))

    def at(self, indices: Tensor) -> Tensor:
        """``(n, factors)`` to ``(n, dim)``."""
        pairs = zip(self.codebooks, indices.unbind(1), strict=True)
        return reduce(self.layer.bind, (book.index_select(0, rows) for book, rows in pairs))

    def residuals(self, c: Tensor, indices: Tensor) -> Tensor:
        """``(n, factors)`` to ``(n,)``, for a ``c`` of length 1."""
        return torch.cat([_residuals(c, self.at(x)) for x in indices.split(self.rows_at_once)])

    def best_of(self, c: Tensor, indices: Tensor) -> Answer:
        residual, row = self.residuals(c, indices).min(0)
        return Answer(indices[row], float(residual))

    def polished(self, c: Tensor, answer: Answer) -> Answer:
        """Changes one factor at a time, for as long as that helps."""
        factor = settled = 0
        margin = NEGATIVE_GAIN_PENALTY / 2
        while settled < len(self.sizes) and answer.residual > margin:
            trials = answer.indices.repeat(self.sizes[factor], 1)
            trials[:, factor] = torch.arange(len(trials), device=c.device)
            best = self.best_of(c, trials)
            if best.residual < answer.residual - margin:
                answer, settled = best, 0
            factor, settled = (factor + 1) % len(self.sizes), settled + 1
        return answer


def _residuals(c: Tensor, products: Tensor) -> Tensor:
    """What each product leaves of a ``c`` of length 1, at its best gain. Overwrites them."""
    # Making the products unit first would add a tenth to a search of 1,000^3.
    lengths = torch.linalg.vector_norm(products, dim=-1)
    lengths.masked_fill_(lengths == 0, 1)
    gains = products @ c / lengths / lengths
    # 1 - cosine**2 would lose half the digits.
    left_over = torch.linalg.vector_norm(products.mul_(gains[:, None]).sub_(c), dim=-1)
    return left_over + NEGATIVE_GAIN_PENALTY * (gains < 0)


def unravel(positions: Tensor, sizes: Sequence[int]) -> Tensor:
    strides = [math.prod(sizes[n + 1 :]) for n in range(len(sizes))]
    return positions[:, None] // positions.new_tensor(strides) % positions.new_tensor(sizes)
