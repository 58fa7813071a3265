"""The search for the product p that leaves least of a unit c: `min |c - gain * p|`.

1. Match halves. With `c = gain * bind(left, key)`, `unbind_a(c, dual(key))` is parallel to `left`.
   Vectors at an angle t share a side of a random plane with chance `1 - t / pi` (Charikar, 2002),
   so sorting both halves by their sides of a few planes pairs them. Noise flips sides, so each
   round takes new planes. Its best pair is polished, one factor at a time.
2. If no round gives a clear answer, scan: score every p by `<c, p>^2 / |p|^2`.

A sum of products comes apart by orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad,
1993): scan the rest, fit all gains by least squares, and repeat. Then polish each product
with the others taken out.
"""

import math
from contextlib import suppress

import torch
from torch import Tensor

from ..._utils._lengths import unit
from ._hashing import Hashing, halves
from ._products import Answer, Products, Report
from ._scan import scan, scan_cost
from ._tuning import CERTAINTY, CLEAR_SHARE, LEAST_ROUNDS, MAX_HALF, MAX_WORK, SCAN_SHARE, UNRELATED


class OutOfTime(Exception):
    """Ends the search of one vector, which then gives what it has."""


class Search:
    """For vectors of length 1, on which a residual below ``rounding`` is none."""

    def __init__(self, products: Products, count: int, rounding: float) -> None:
        self._products, self._count, self._rounding = products, count, rounding
        self._hashing, self._rounds = None, 0
        scan_work = count * scan_cost(products)
        self._can_scan = scan_work <= MAX_WORK
        if count == 1 and max(halves(products.sizes)[1]) <= MAX_HALF:
            with suppress(NotImplementedError):
                self._hashing = Hashing(products)
                affordable = 1 + min(scan_work, MAX_WORK) // (SCAN_SHARE * self._hashing.cost)
                self._rounds = max(affordable, 1 if self._can_scan else LEAST_ROUNDS)
        if not (self._can_scan or self._hashing):
            raise ValueError(_too_large(products, count))
        self.most_work = scan_work * self._can_scan
        if self._hashing:
            self.most_work += self._rounds * self._hashing.cost
        # The best of all candidates leaves more of mere noise than this.
        nats = math.log(products.candidates) + CERTAINTY
        self._chance = math.exp(-nats / max(1, products.layer.dim - 1))

    def __call__(self, c: Tensor, report: Report) -> tuple[list[list[int]], float, bool]:
        """Up to `count` rows of indices, the residual, and whether the search gave up."""
        found: list[Tensor] = []
        gave_up = True
        with suppress(OutOfTime):
            gave_up = not (self._one if self._count == 1 else self._several)(c, found, report)
        if self._count > 1:
            self._drop_needless(c, found)
        gains, rest = self._fit(c, found)
        repeats = zip(found, _repeats(gains, self._count), strict=True)
        rows = sorted(x.tolist() for x, times in repeats for _ in range(times))
        return rows, float(rest.norm()), gave_up

    def _one(self, c: Tensor, found: list[Tensor], report: Report) -> bool:
        """Keeps the best product so far in `found`. False if a better one may be untried."""
        least = math.inf
        for turn in range(self._rounds):
            if self._hashing and (answer := self._hashing.attempt(c, turn, report)):
                answer = self._products.polished(c, answer)  # Tells similar words apart.
                if answer.residual < least:
                    found[:], least = [answer.indices], answer.residual
                    if self._stands_out(c, answer):
                        return True
        if self._can_scan:
            answer = self._best_near(c, scan(self._products, c, report))
            if answer.residual < least:
                found[:] = [answer.indices]
        return self._can_scan

    def _stands_out(self, c: Tensor, answer: Answer) -> bool:
        """Where all words resemble each other, even a wrong answer leaves little."""
        if answer.residual <= self._rounding:
            return True
        offsets = torch.arange(1, UNRELATED + 1, device=c.device)[:, None]
        others = (answer.indices + offsets) % offsets.new_tensor(self._products.sizes)
        usual = float(self._products.residuals(c, others).median())
        return answer.residual < usual * self._chance * CLEAR_SHARE

    def _several(self, c: Tensor, found: list[Tensor], report: Report) -> bool:
        """Goes on past `count` while products beat chance, since an early one may be wrong."""
        rest, shortlist = c, None
        while len(found) < 2 * self._count and rest.norm() > self._rounding:
            report(0)
            answer = None if shortlist is None else self._products.best_of(unit(rest), shortlist)
            if answer is None or answer.residual > self._chance:
                shortlist = scan(self._products, unit(rest), report)
                answer = self._products.best_of(unit(rest), shortlist)
            if len(found) >= self._count and answer.residual > self._chance:
                break
            found.append(answer.indices)
            rest = self._fit(c, found)[1]
        # The other products were noise, in which a word could pass for its near twin.
        for n, indices in enumerate(found):
            gains, rest = self._fit(c, found)
            share = unit(rest + gains[n] * self._products.at(indices[None])[0])
            found[n] = self._best_near(share, indices[None]).indices
        return True

    def _drop_needless(self, c: Tensor, found: list[Tensor]) -> None:
        while found:
            others = (found[:n] + found[n + 1 :] for n in range(len(found)))
            least, n = min((float(self._fit(c, x)[1].norm()), n) for n, x in enumerate(others))
            is_needed = self._fit(c, found)[1].norm() < least * self._chance
            if is_needed and least > self._rounding and len(found) <= self._count:
                return
            del found[n]

    def _best_near(self, c: Tensor, candidates: Tensor) -> Answer:
        """A scan cannot tell a word from its opposite. Polishing does."""
        return self._products.polished(c, self._products.best_of(c, candidates))

    def _fit(self, c: Tensor, found: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The products' best gains, and what they leave."""
        if not found:
            return c.new_empty(0), c
        columns = self._products.at(torch.stack(found)).mT
        on_cpu = (x.cpu().double() for x in (columns, c[:, None]))
        gains = torch.linalg.lstsq(*on_cpu, rcond=1e-6, driver="gelsd").solution[:, 0].to(c)
        return gains, c - columns @ gains


def _repeats(gains: Tensor, count: int) -> list[int]:
    """How often each product occurs, if the gains share ``count`` out evenly, and else once.

    The scale is unknown and ``count`` is only a limit, so the fewest repeats that fit are taken.
    """
    shares = gains / gains.sum() * count
    whole = shares.round()
    if whole.sum() == count and ((whole >= 1) & ((shares - whole).abs() < 0.2)).all():
        times = whole.long().tolist()
        return [n // math.gcd(*times) for n in times]
    return [1] * len(gains)


def _too_large(products: Products, count: int) -> str:
    sizes = " x ".join(f"{size:,}" for size in products.sizes)
    work = count * scan_cost(products)
    reason = f"Matching halves needs one product, a layer with dual, and halves of {MAX_HALF:,}"
    return (
        f"A search among {sizes} = {products.candidates:,} candidates is too large. Scoring them "
        f"all takes {work:,} multiply-adds, over the limit of {MAX_WORK:,}. {reason} or fewer "
        f"(here {max(halves(products.sizes)[1]):,}). Use smaller or fewer codebooks."
    )
