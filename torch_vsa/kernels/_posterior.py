"""The posterior over the words of a codebook, which ``decode.lookup`` computes in every round.

A slot is the position of one key in a bundle, and holds one word or is empty. Its evidence is
scored against every word, and a softmax turns the scores into probabilities. The posterior mean is
taken over the likely words only.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from . import _compiled
from ._product import runs_directly

# A word's odds are its likelihood divided by that of the best word. The posterior mean leaves out
# words whose odds are below a floor, which lies between these two limits.
_MIN_FLOOR, _MAX_FLOOR = 0.02, 0.9
# Within the limits, the floor is this multiple of the other words' mean odds, so it rises when no
# word stands out yet. That mean counts a small codebook as if it had _MIN_WORDS words.
_FLOOR_OVER_MEAN, _MIN_WORDS = 4, 256
_MIN_LOG2_ODDS = -70  # Clamping here avoids subnormal numbers, which are slow.


@dataclass(frozen=True)
class WordTable:
    """The codebook, with a copy in the C kernel's layout that is cached between rounds."""

    rows: Tensor  # (words + 1, dim): the last row stands for an empty slot

    @cached_property
    def panels(self) -> Tensor:
        return _compiled.panels(self.rows)


class Posterior(NamedTuple):
    word: Tensor  # the index of each slot's most likely word
    values: Tensor  # the posterior mean of the table's rows, (slots, dim)
    chance: Tensor  # the probability of the most likely word
    emptiness: Tensor  # the probability that the slot is empty
    energy: Tensor  # the expected energy, counting only the rows that went into `values`


def posterior(
    evidence: Tensor,
    table: WordTable,
    energies: Tensor,
    rows: Tensor,
    variance: Tensor,
    vacancy: Tensor,
    tile: int,
) -> Posterior:
    """Computes each slot's posterior from its ``evidence``, ``(slots, dim)``.

    A word's log-likelihood is ``(evidence @ word - energy / 2) / variance``. Its energy is its
    squared length after binding with the slot's key, and slot n has the energies
    ``energies[rows[n]]``. ``vacancy`` is the prior probability that a slot is empty. To limit
    memory, only ``tile`` slots are scored at a time.
    """
    (slots, dim), words = evidence.shape, len(table.rows) - 1
    floor_factor = _FLOOR_OVER_MEAN / max(words, _MIN_WORDS)
    word, values = rows.new_empty(slots), evidence.new_empty(slots, dim)
    numbers, is_compiled = evidence.new_empty(slots, 3), runs_directly(evidence, table.rows)
    for start in range(0, slots, tile):
        part = slice(start, start + tile)
        inputs = table.rows, energies, rows[part], variance[part], vacancy[part]
        outputs = word[part], values[part], numbers[part]
        if is_compiled:
            limits = _MIN_FLOOR, floor_factor, _MAX_FLOOR
            _compiled.weigh((evidence[part], table.panels, *inputs), outputs, limits)
        else:
            results = _portable_posterior(evidence[part], *inputs, floor_factor)
            for out, result in zip(outputs, results, strict=True):
                out.copy_(result)
    return Posterior(word, values, *numbers.unbind(1))


def _portable_posterior(
    evidence: Tensor,
    table: Tensor,
    energies: Tensor,
    rows: Tensor,
    variance: Tensor,
    vacancy: Tensor,
    floor_factor: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The plain PyTorch version of csrc/scores.h and csrc/posterior.h."""
    energies = energies.index_select(0, rows)
    scores = (evidence @ table.mT).sub_(energies, alpha=0.5)
    best, word = scores[:, :-1].max(1)
    log2_odds = scores.sub_(best.unsqueeze(1)).div_(variance.unsqueeze(1) * math.log(2))
    odds = log2_odds[:, :-1].clamp_(min=_MIN_LOG2_ODDS).exp2_()
    total = odds.sum(1)
    logit = log2_odds[:, -1] * math.log(2) + vacancy.logit() - (total / odds.shape[1]).log()
    emptiness, chance = logit.sigmoid(), (-logit).sigmoid() / total

    floor = (floor_factor * (total - 1)).clamp(_MIN_FLOOR, _MAX_FLOOR)
    slots, words = (odds > floor.unsqueeze(1)).nonzero().unbind(1)
    odds = odds[slots, words]
    starts = torch.searchsorted(slots.contiguous(), torch.arange(len(rows), device=rows.device))
    # Subtracting the floor makes a word's weight start at zero. That keeps the mean continuous in
    # the evidence, which message passing relies on.
    weights = (odds - floor[slots]) * (chance / (1 - _MIN_FLOOR))[slots]
    values = embedding_bag(words, table, starts, mode="sum", per_sample_weights=weights)
    values.addcmul_(emptiness.unsqueeze(1), table[-1])

    energy = torch.zeros_like(total).index_add_(0, slots, odds * energies[slots, words]) * chance
    energy += emptiness * energies[:, -1]
    return word, values, torch.stack([chance, emptiness, energy], 1)
