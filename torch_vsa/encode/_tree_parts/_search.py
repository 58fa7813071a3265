"""Reads a tree by approximate message passing (Donoho, Maleki and Montanari, 2009).

The model is `c = gain * A x + noise`. x is 1 for each symbol at each path of the tree, and a column
of A is that symbol, bound along that path. With r the residual and v its variance, a round is

    scores   = A^T r + gain * dim * x
    evidence = gain * (scores - gain * dim / 2) / v
    x        = the posterior mean under a prior over trees (`Belief`)
    r        = c - gain * A x + r * gain^2 * doubt / v,    doubt = the summed variance of x

There are endlessly many paths, so x covers a set of places. It starts as the root. Each round opens
the children that the belief makes likely, and closes the places that it refutes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from . import _tuning
from ._belief import SYMBOL_MARKS, Belief, Place, part_marks
from ._code import Level, TreeCode, unit_variance
from ._nodes import CHARACTERS, MAX_DEPTH, MAX_WIDTH, Step

_MAX_ROUNDS = 2 * MAX_DEPTH

# The chance, the parent and the key's row of a place worth a look. Row -1 extends a list.
_Opening = tuple[float, Place, int]


@dataclass(frozen=True)
class _Estimate:
    gain: float
    residual: Tensor  # (dim,)
    symbols: Tensor  # (places, dim): the mean of what each place holds, parts aside
    parts: Tensor  # (places, parts): the chance of each key and character
    doubt: float  # The variance of all that, in terms.

    @property
    def variance(self) -> float:
        return float(self.residual.square().mean())

    def at_rows(self, rows: list[int], width: int) -> "_Estimate":
        """Row -1 gives zeros, and so do the parts that `width` adds."""
        parts = pad(self.parts, (0, width - self.parts.shape[1], 0, 1))
        return replace(self, symbols=pad(self.symbols, (0, 0, 0, 1))[rows], parts=parts[rows])


def most_places(dim: int) -> int:
    """Several times as many as can be read."""
    return max(64, dim // 4)


class TreeSearch:
    def __init__(self, code: TreeCode, names: Sequence[str], vectors: Tensor) -> None:
        self._code, self._names = code, names
        words = unit_variance(vectors.to(code.signs))
        self._symbols = torch.cat([words, code.marks(SYMBOL_MARKS)])
        self._parts = code.marks(part_marks(names))
        self._probe = code.probe()
        self._roles: dict[Step, Tensor] = {}

    def __call__(self, c: Tensor, report: Callable[[str], None]) -> tuple[Any, float]:
        """The likeliest tree in ``c``, which has unit variance, and the nats it takes to name."""
        dim, root = len(c), Place()
        gain = _gain(float(torch.cat([self._symbols @ c, self._parts @ c]).max()), 1.0, 1.0, dim)
        estimate = _Estimate(gain, c, c.new_zeros(0, dim), c.new_zeros(0, 0), 0.0)
        width = len(self._names) + _tuning.FIRST_CHARACTERS * len(CHARACTERS)
        lowest, idle, rounds = math.inf, 0, 0
        while True:
            report(f"round {rounds + 1}")
            places, levels, old_rows = self._lay_out(root)
            belief, estimate = self._update(c, places, levels, estimate.at_rows(old_rows, width))
            if estimate.variance < _tuning.EXACT * estimate.gain**2:
                break
            level, rounds = dim / 2 * math.log(estimate.variance), rounds + 1
            lowest, idle = (level, 0) if level < lowest - _tuning.PROGRESS else (lowest, idle + 1)
            bar = _tuning.OPEN_WHEN_STUCK if idle else _tuning.OPEN
            openings = _openings(places, belief, bar)
            is_settled = not openings and estimate.doubt < _tuning.NO_DOUBT
            if idle >= (2 if is_settled else _tuning.PATIENCE) or rounds == _MAX_ROUNDS:
                break
            width = len(self._parts) if belief.longer_number > bar else width
            _close_unlikely(places, bar)
            self._open(openings, most_places(dim) - len(places))
        return belief.likeliest(self._names)

    def require_distinct(self, leaves: set[str]) -> None:
        """No residual would show that a leaf was taken for its twin."""
        rows = [row for row, name in enumerate(self._names) if name in leaves]
        words = self._symbols[: len(self._names)]
        is_twin = words[rows] @ words.mT > (1 - 2 * _tuning.EXACT) * words.shape[1]
        for n, other in is_twin.nonzero().tolist():
            if other != rows[n]:
                raise ValueError(
                    f"This tree holds {self._names[rows[n]]!r} or {self._names[other]!r}, but "
                    "their vectors point the same way. Leave one out of the vocabulary, or give "
                    "it another vector."
                )

    def _update(
        self, c: Tensor, places: list[Place], levels: list[Level], old: _Estimate
    ) -> tuple[Belief, _Estimate]:
        dim, gain, noise = len(c), old.gain, old.variance
        # Under unitary roles a term has variance 1, and every view the residual's variance.
        # Taking that for granted reads 7 of 12 trees of a learned layer, not 11.
        views, probes = (self._code.views(x[None], levels) for x in (old.residual, self._probe))
        power, view_noise = (x.square().mean(1, keepdim=True) for x in (probes, views))

        # Each place is scored with its own share of the estimate put back.
        scores = (views + gain * power * old.symbols) @ self._symbols.mT
        marks = self._parts[: old.parts.shape[1]]
        part_scores = torch.addmm(gain * dim * power * old.parts, views, marks.mT)
        half, weight = gain * dim / 2 * power, gain * power / view_noise.clamp(min=1e-30)
        belief = Belief(places, *((x - half) * weight for x in (scores, part_scores)))

        chances, parts = (
            torch.threshold(x, _tuning.NEGLIGIBLE, 0) for x in (belief.symbols, belief.parts)
        )
        symbols = _mixture(chances, self._symbols)
        means = symbols + _mixture(parts, marks)
        terms = float((chances.sum(1) + parts.sum(1)) @ power[:, 0])
        # A place holds many parts, so their marks' chance overlaps are no part of the variance.
        doubts = chances.sum(1) - symbols.square().mean(1) + (parts * (1 - parts)).sum(1)
        doubt = max(0.0, float(doubts @ power[:, 0]))
        onsager = doubt * gain**2 / noise
        if terms > 0:
            fit = float((chances * scores).sum() + (parts * part_scores).sum())
            gain = _gain(fit, terms, noise, dim)
        residual = c - gain * self._code.assemble(means, levels)[0] + onsager * old.residual
        return belief, _Estimate(gain, residual, symbols, parts, doubt)

    def _lay_out(self, root: Place) -> tuple[list[Place], list[Level], list[int]]:
        """Numbers the places level by level. Also gives the rows that they had before."""
        places, generation, pairs = [root], [root], []
        while below := [(n, child) for n, x in enumerate(generation) for child in x.children()]:
            pairs.append(below)
            generation = [child for _, child in below]
            places += generation
        old_rows = [place.row for place in places]
        for row, place in enumerate(places):
            place.row = row
        if new := list({place.step for place in places[1:]} - self._roles.keys()):
            self._roles.update(zip(new, self._code.roles(new), strict=True))
        levels = [
            Level(
                torch.tensor([n for n, _ in below], device=self._parts.device),
                torch.stack([self._roles[child.step] for _, child in below]),
            )
            for below in pairs
        ]
        return places, levels, old_rows

    def _open(self, openings: list[_Opening], room: int) -> None:
        for _, place, key in sorted(openings, key=lambda opening: -opening[0]):
            if room <= 0:
                return
            if key >= 0:
                place.entries[key] = Place(self._names[key], place.depth + 1)
                room -= 1
            else:
                known = len(place.items)
                positions = range(
                    known, min(known + min(max(_tuning.FIRST_ITEMS, known), room), MAX_WIDTH)
                )
                place.items += [Place(position, place.depth + 1) for position in positions]
                room -= len(positions)


def _openings(places: list[Place], belief: Belief, bar: float) -> list[_Opening]:
    likely = belief.keys > bar
    keys = zip(belief.keys[likely].tolist(), likely.nonzero().tolist(), strict=True)
    openings = [(chance, places[row], key) for chance, (row, key) in keys]
    openings += [(x.at_least[-1], x, -1) for x in places if len(x.items) < MAX_WIDTH]
    return [
        (chance, place, key)
        for chance, place, key in openings
        if chance > bar and key not in place.entries and place.depth < MAX_DEPTH
    ]


def _close_unlikely(places: list[Place], bar: float) -> None:
    """The place that ends a list stays, or it would be opened again."""
    for place in places:
        del place.items[sum(chance > bar for chance in place.at_least) :]
        place.entries = {key: child for key, child in place.entries.items() if child.chance > bar}


def _gain(fit: float, terms: float, noise: float, dim: int) -> float:
    """The terms' common amplitude, less its uncertainty: too high a guess hides the other terms."""
    margin = _tuning.CAUTION * (noise / (dim * max(terms, 1))) ** 0.5
    return max(fit / (dim * terms) - margin, _tuning.LEAST_SCORE / dim**0.5)


def _mixture(weights: Tensor, table: Tensor) -> Tensor:
    """``weights @ table``, for weights that are nearly all zero."""
    rows, columns = weights.nonzero().unbind(1)
    starts = torch.searchsorted(rows.contiguous(), torch.arange(len(weights), device=rows.device))
    return embedding_bag(
        columns, table, starts, mode="sum", per_sample_weights=weights[rows, columns]
    )
