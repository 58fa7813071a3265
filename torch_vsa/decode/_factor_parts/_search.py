"""Finds the candidate product p that minimises `|c - gain * p|`, or a sum of such products.

For one product:

1. Run rounds of the meet-in-the-middle search, which is fast but can miss under noise. Refine the
   best match of each round by coordinate descent, and stop if it is clearly better than chance.
2. If no round gives such a match, run the exhaustive search.

A sum of products is taken apart by orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad,
1993): search exhaustively for the best match to the residual, refit all gains by least squares, and
repeat. Each product is then refined with the others subtracted.
"""

import math
from contextlib import suppress

import torch
from torch import Tensor

from ..._utils._lengths import unit
from ._candidates import Candidates, Match, ReportWork
from ._exhaustive import exhaustive_cost, exhaustive_search
from ._meet_in_the_middle import MeetInTheMiddle, split_in_halves

# The limit on the multiply-adds of exhaustive search. This many take minutes on a CPU.
_MAX_EXHAUSTIVE_WORK = 2**44
# The limit on the combinations in one half of a meet-in-the-middle search. They take about 1 GiB.
_MAX_HALF = 2**24
# The budget for all rounds of meet-in-the-middle is the cost of the exhaustive search divided by
# this, so little is lost if they find nothing.
_EXHAUSTIVE_COST_RATIO = 8
# If the exhaustive search is too large to run, there are at least this many rounds.
_MIN_ROUNDS = 16
# A match is better than chance if the probability that pure noise has one as good is below
# exp(-_SIGNIFICANCE).
_SIGNIFICANCE = 5.0
# If all words resemble each other, even a wrong candidate has a small residual. So a match ends the
# rounds only if it beats chance by _CLEAR_MATCH_FACTOR, relative to the median residual of
# _BASELINE_CANDIDATES unrelated candidates. For HRRBind on words with a common mean, 30 of 30
# answers are then right. If either the factor or the baseline is left out, only 1 of 30 is right.
_CLEAR_MATCH_FACTOR, _BASELINE_CANDIDATES = 0.5, 15
# A gain counts as a whole number of repeats of a product if it is within this of that number.
_REPEAT_TOLERANCE = 0.2


class OutOfTime(Exception):
    """Ends the search of one vector, which then returns its best answer so far."""


class FactorSearch:
    """Searches vectors of length 1. A residual up to ``tolerance`` counts as an exact fit."""

    def __init__(self, candidates: Candidates, count: int, tolerance: float) -> None:
        self._candidates, self._tolerance = candidates, tolerance
        self.count, self.factors = count, len(candidates.sizes)
        self._fast_search, self._rounds = None, 0
        work = count * exhaustive_cost(candidates)
        self._can_try_all = work <= _MAX_EXHAUSTIVE_WORK
        self.max_work = work if self._can_try_all else 0  # For one vector, in multiply-adds.
        if count == 1 and _larger_half(candidates) <= _MAX_HALF:
            with suppress(NotImplementedError):
                self._fast_search = MeetInTheMiddle(candidates)
                cost = self._fast_search.cost_per_round
                affordable = 1 + min(work, _MAX_EXHAUSTIVE_WORK) // (_EXHAUSTIVE_COST_RATIO * cost)
                self._rounds = max(affordable, 1 if self._can_try_all else _MIN_ROUNDS)
                self.max_work += self._rounds * cost
        if not (self._can_try_all or self._fast_search):
            raise ValueError(_too_large_message(candidates, work))
        # If c is pure noise, even the best candidate almost always has a residual above this.
        nats = math.log(candidates.total) + _SIGNIFICANCE
        self._chance_residual = math.exp(-nats / max(1, candidates.layer.dim - 1))

    def __call__(self, c: Tensor, report: ReportWork) -> tuple[list[list[int]], float, bool]:
        """Up to `count` rows of indices, the residual, and whether the search gave up."""
        found: list[Tensor] = []  # Filled in place, so that it survives `OutOfTime`.
        find = self._find_product if self.count == 1 else self._find_sum
        gave_up = True
        with suppress(OutOfTime):
            gave_up = not find(c, found, report)
        if self.count > 1:
            self._prune(c, found)
        gains, residual = self._fit(c, found)
        repeats = zip(found, _repeats(gains, self.count), strict=True)
        rows = sorted(x.tolist() for x, times in repeats for _ in range(times))
        return rows, float(residual.norm()), gave_up

    def _find_product(self, c: Tensor, found: list[Tensor], report: ReportWork) -> bool:
        """Keeps the best product so far in `found`. Returns False if a better one may exist."""
        least = math.inf
        for number in range(self._rounds):
            if self._fast_search and (match := self._fast_search.run_round(c, number, report)):
                match = self._candidates.refined(c, match)  # Hashing confuses similar words.
                if match.residual < least:
                    found[:], least = [match.indices], match.residual
                    if self._is_clear(c, match):
                        return True
        if self._can_try_all:
            match = self._best_refined(c, exhaustive_search(self._candidates, c, report))
            if match.residual < least:
                found[:] = [match.indices]
        return self._can_try_all

    def _is_clear(self, c: Tensor, match: Match) -> bool:
        """Whether the match is exact, or fits far better than unrelated candidates do."""
        if match.residual <= self._tolerance:
            return True
        offsets = torch.arange(1, _BASELINE_CANDIDATES + 1, device=c.device)[:, None]
        unrelated = (match.indices + offsets) % offsets.new_tensor(self._candidates.sizes)
        baseline = float(self._candidates.residuals(c, unrelated).median())
        return match.residual < baseline * self._chance_residual * _CLEAR_MATCH_FACTOR

    def _find_sum(self, c: Tensor, found: list[Tensor], report: ReportWork) -> bool:
        """Adds products to `found` by matching pursuit.

        An early product may be wrong, so this goes on past `count` while matches beat chance.
        """
        candidates, residual, shortlist = self._candidates, c, None
        while len(found) < 2 * self.count and residual.norm() > self._tolerance:
            report(0)
            match = None if shortlist is None else candidates.best_of(unit(residual), shortlist)
            if match is None or match.residual > self._chance_residual:
                shortlist = exhaustive_search(candidates, unit(residual), report)
                match = candidates.best_of(unit(residual), shortlist)
            if len(found) >= self.count and match.residual > self._chance_residual:
                break
            found.append(match.indices)
            residual = self._fit(c, found)[1]
        # While each product was chosen, the later ones acted as noise, which may have confused
        # similar words. So each is refined now, with all the others subtracted.
        for n, indices in enumerate(found):
            gains, residual = self._fit(c, found)
            alone = unit(residual + gains[n] * candidates.products(indices[None])[0])
            found[n] = self._best_refined(alone, indices[None]).indices
        return True

    def _prune(self, c: Tensor, found: list[Tensor]) -> None:
        """Drops the least useful product until at most `count` remain, and each beats chance."""
        while found:
            others = (found[:n] + found[n + 1 :] for n in range(len(found)))
            without, n = min((float(self._fit(c, x)[1].norm()), n) for n, x in enumerate(others))
            is_needed = self._fit(c, found)[1].norm() < without * self._chance_residual
            if is_needed and without > self._tolerance and len(found) <= self.count:
                return
            del found[n]

    def _best_refined(self, c: Tensor, indices: Tensor) -> Match:
        """Refining also tells a word from its negative, which the exhaustive search cannot do."""
        return self._candidates.refined(c, self._candidates.best_of(c, indices))

    def _fit(self, c: Tensor, found: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The products' least-squares gains, and the residual vector."""
        if not found:
            return c.new_empty(0), c
        columns = self._candidates.products(torch.stack(found)).mT
        on_cpu = (x.cpu().double() for x in (columns, c[:, None]))
        gains = torch.linalg.lstsq(*on_cpu, rcond=1e-6, driver="gelsd").solution[:, 0].to(c)
        return gains, c - columns @ gains


def _repeats(gains: Tensor, count: int) -> list[int]:
    """How many times to list each product.

    If the gains are nearly proportional to whole numbers that sum to ``count``, those are the
    repeats. They are reduced to lowest terms, because the scale of c is unknown and ``count`` is
    only an upper limit. Otherwise each product is listed once.
    """
    shares = gains / gains.sum() * count
    whole = shares.round()
    if whole.sum() == count and ((whole >= 1) & ((shares - whole).abs() < _REPEAT_TOLERANCE)).all():
        times = whole.long().tolist()
        return [n // math.gcd(*times) for n in times]
    return [1] * len(gains)


def _larger_half(candidates: Candidates) -> int:
    return max(split_in_halves(candidates.sizes)[1])


def _too_large_message(candidates: Candidates, work: int) -> str:
    sizes = " x ".join(f"{size:,}" for size in candidates.sizes)
    return (
        f"A search among {sizes} = {candidates.total:,} candidates is too large. Scoring them all "
        f"takes {work:,} multiply-adds, over the limit of {_MAX_EXHAUSTIVE_WORK:,}. The faster "
        "meet-in-the-middle search needs a single product, a layer that supports dual, and at most "
        f"{_MAX_HALF:,} combinations in each half of the codebooks (the larger half has "
        f"{_larger_half(candidates):,}). Use smaller or fewer codebooks."
    )
