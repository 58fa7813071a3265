"""The candidates of `factor`: all products of one word from each codebook."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from ..._utils import _chunks
from ...layers._binding import Binding

# This is added to the residual of a candidate whose gain is negative. Of two candidates that differ
# only in sign, the one with the positive gain then wins.
_NEGATIVE_GAIN_PENALTY = 1e-5

Operation = Callable[[Tensor, Tensor], Tensor]  # Such as `layer.bind` or `layer.unbind_a`.
# Takes the number of multiply-adds done since the last call. It may raise `OutOfTime`.
ReportWork = Callable[[float], None]


@dataclass(frozen=True)
class Chain:
    """All results of ``operation(operation(A[i], B[j]), C[k]) ...`` for these codebooks."""

    codebooks: Sequence[Tensor]
    operation: Operation

    @property
    def sizes(self) -> list[int]:
        return [len(codebook) for codebook in self.codebooks]

    def __len__(self) -> int:
        return math.prod(self.sizes)

    def without_last(self) -> "Chain":
        return Chain(self.codebooks[:-1], self.operation)

    def chunks(self, rows: int) -> Iterator[Tensor]:
        """All results, at most ``rows`` at a time. The last codebook's index varies fastest."""
        last = self.codebooks[-1]
        if len(self.codebooks) == 1:
            yield from last.split(rows)
            return
        for prefixes in self.without_last().chunks(rows):
            for part in prefixes.split(max(1, rows // len(last))):
                for keys in last.split(rows):
                    yield self.operation(part[:, None], keys).flatten(0, 1)


@dataclass(frozen=True)
class Match:
    """One candidate, and the relative residual of fitting it to a vector."""

    indices: Tensor  # (factors,)
    residual: float


class Candidates:
    """Computes and compares candidates, each given as one index for each codebook.

    In every method, ``c`` must have length 1.
    """

    def __init__(self, layer: Binding, codebooks: Sequence[Tensor]) -> None:
        self.layer, self.codebooks = layer, codebooks
        self.sizes = [len(codebook) for codebook in codebooks]
        self.total = math.prod(self.sizes)
        device = codebooks[0].device
        self.rows_at_once = _chunks.rows_per_chunk(layer.dim, _chunks.piece_elements(device))

    def products(self, indices: Tensor) -> Tensor:
        """``(n, factors)`` to ``(n, dim)``."""
        pairs = zip(self.codebooks, indices.unbind(1), strict=True)
        return reduce(self.layer.bind, (book.index_select(0, rows) for book, rows in pairs))

    def residuals(self, c: Tensor, indices: Tensor) -> Tensor:
        """``(n, factors)`` to ``(n,)``."""
        parts = indices.split(self.rows_at_once)
        return torch.cat([_residuals(c, self.products(part)) for part in parts])

    def best_of(self, c: Tensor, indices: Tensor) -> Match:
        residual, row = self.residuals(c, indices).min(0)
        return Match(indices[row], float(residual))

    def refined(self, c: Tensor, match: Match) -> Match:
        """Coordinate descent: replaces one factor at a time, for as long as the residual falls."""
        factor = factors_checked = 0
        margin = _NEGATIVE_GAIN_PENALTY / 2  # Small enough that correcting the sign is progress.
        while factors_checked < len(self.sizes) and match.residual > margin:
            trials = match.indices.repeat(self.sizes[factor], 1)
            trials[:, factor] = torch.arange(len(trials), device=c.device)
            best = self.best_of(c, trials)
            if best.residual < match.residual - margin:
                match, factors_checked = best, 0
            factor, factors_checked = (factor + 1) % len(self.sizes), factors_checked + 1
        return match


def _residuals(c: Tensor, products: Tensor) -> Tensor:
    """``|c - gain * product|`` at each product's best gain. It overwrites ``products``."""
    # Normalising the products first would make a search of 1,000^3 candidates 10% slower.
    lengths = torch.linalg.vector_norm(products, dim=-1)
    lengths.masked_fill_(lengths == 0, 1)
    gains = products @ c / lengths / lengths
    # The shortcut sqrt(1 - cosine**2) would lose half the significant digits.
    residuals = torch.linalg.vector_norm(products.mul_(gains[:, None]).sub_(c), dim=-1)
    return residuals + _NEGATIVE_GAIN_PENALTY * (gains < 0)


def unravel(positions: Tensor, sizes: Sequence[int]) -> Tensor:
    """Converts positions in the order of `Chain.chunks` to indices, ``(n, factors)``."""
    strides = [math.prod(sizes[n + 1 :]) for n in range(len(sizes))]
    return positions[:, None] // positions.new_tensor(strides) % positions.new_tensor(sizes)
