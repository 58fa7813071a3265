"""A batch of decoding problems, and their answers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from ...kernels._posterior import Posterior, posterior
from ...layers._measurement import Measurement
from . import _tuning
from ._dictionary import EMPTY, Dictionary


@dataclass
class PerBundle:
    """Each tensor and measurement has the bundles on its first axis."""

    def __getitem__(self, rows: Tensor) -> Self:
        chosen: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                chosen[name] = value.index_select(0, rows)
            elif isinstance(value, Measurement):
                chosen[name] = value.with_keys(value.keys.index_select(0, rows))
        return replace(self, **chosen)


@dataclass
class Decision(PerBundle):
    words: Tensor  # (bundles, pairs): each slot's likeliest word, even if it seems empty
    chance: Tensor  # (bundles, pairs): that word's probability
    emptiness: Tensor  # (bundles, pairs): the probability of no word
    gain: Tensor
    miss: Tensor  # |c - gain * bundle of the indices|^2 / |c|^2
    explained: Tensor  # whether the words fit exactly, or are all certain

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(torch.cat([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    @property
    def indices(self) -> Tensor:
        return torch.where(self.emptiness > self.chance, EMPTY, self.words)

    def doubt(self, rows: Tensor, trust: Tensor | float) -> None:
        self.chance[rows] *= trust
        self.emptiness[rows] *= trust

    def update(self, rows: Tensor, other: "Decision", chosen: Tensor) -> None:
        """Takes over the ``chosen`` bundles of ``other``, which holds our ``rows``."""
        for field in fields(self):
            ours, theirs = getattr(self, field.name), getattr(other, field.name)
            mask = chosen if ours.ndim == 1 else chosen.unsqueeze(1)
            # Indexing by the mask would wait for the device.
            ours.index_copy_(0, rows, theirs.where(mask, ours.index_select(0, rows)))


@dataclass(frozen=True)
class Search:
    """What all bundles of a batch share."""

    dictionary: Dictionary
    rounding: float  # A relative squared miss this small is rounding error.
    absent: bool
    gain_is_known: bool
    iterations: int
    restarts: int
    report: Callable[[], None]  # Keeps the progress bar alive.


@dataclass(frozen=True)
class Energies:
    """Too large to copy whenever some bundles are done, so they keep their rows in it."""

    table: Tensor  # (slots, words + 1): of each centred word under each key


@dataclass
class Bundles(PerBundle):
    search: Search
    measurement: Measurement
    c: Tensor  # of unit length
    nominal_gain: Tensor  # the known gain, or else what the caller's gain of 1 comes to
    energies: Energies
    slots: Tensor  # (bundles, pairs): rows of the energies
    used: Tensor  # (bundles, pairs): whether the key is not zero
    correlated: Tensor  # whether some keys resemble each other
    base: Tensor  # the bundle of the mean word in every slot
    mean_energy: Tensor  # (bundles, pairs): the energy of the mean word
    spread: Tensor  # (bundles, pairs): the mean energy of a centred word
    weakest: Tensor  # the least spread under a used key

    @classmethod
    def of(cls, search: Search, measurement: Measurement, c: Tensor, gain: Tensor) -> "Bundles":
        dictionary, length = search.dictionary, c.norm(dim=-1)
        energies = measurement.energies(dictionary.centred)
        shape, used = energies.shape[:2], measurement.keys.norm(dim=-1) > 0
        spread = energies[..., :EMPTY] @ dictionary.typical
        return cls(
            search,
            measurement,
            c / length.unsqueeze(-1),
            gain / length,
            Energies(energies.flatten(0, 1)),
            slots=torch.arange(shape.numel(), device=c.device).view(shape),
            used=used,
            correlated=_are_correlated(measurement.keys),
            base=measurement(dictionary.mean.expand(shape[1], -1)),
            mean_energy=energies[..., EMPTY].clone(),
            spread=spread,
            weakest=spread.where(spread > 0, torch.inf).amin(-1),
        )

    @property
    def rows(self) -> Tensor:
        return torch.arange(len(self.c), device=self.c.device)

    def believe(self, at: Tensor, evidence: Tensor, noise: Tensor, vacancy: Tensor) -> Posterior:
        """The posterior of the flat slots `at`, given the `noise` on each entry."""
        words, rows = self.search.dictionary, self.slots.take(at)
        return posterior(
            evidence, words.table, self.energies.table, rows, noise, vacancy, words.tile
        )

    def sureness(self, chance: Tensor, emptiness: Tensor) -> Tensor:
        """The probability of each slot's answer, be that a word or none."""
        return torch.where(self.used, chance.maximum(emptiness), 1)

    def gain_by_energy(self, filled: Tensor) -> Tensor:
        """The gain at which random words in that share of the slots would be as long as c."""
        variance = self.spread + (1 - filled).unsqueeze(-1) * self.mean_energy
        return (filled**2 * dot(self.base, self.base) + filled * variance.sum(-1)).rsqrt()

    def bundle(self, indices: Tensor) -> Tensor:
        rows = self.search.dictionary.rows
        return self.measurement(torch.nn.functional.embedding(indices % len(rows), rows))

    def fit(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The best gain for these words, and the squared miss that is left."""
        bundle = self.bundle(indices)
        gain = self.nominal_gain
        if not self.search.gain_is_known:
            gain = (dot(self.c, bundle) / dot(bundle, bundle)).nan_to_num(0, 0, 0).clamp(min=0)
        miss = self.c - gain.unsqueeze(-1) * bundle
        return gain, dot(miss, miss)

    def residual(self, indices: Tensor, gain: Tensor) -> Tensor:
        return self.c / gain.unsqueeze(-1) - self.bundle(indices)

    def judged(self, indices: Tensor, gain: Tensor, inflation: Tensor | float = 1) -> Decision:
        """Each slot's posterior if all the others are right."""
        residual, device = self.residual(indices, gain), indices.device
        shares = self.measurement.each(self.search.dictionary.centred[indices])
        evidence = self.measurement.adjoint_each(residual.unsqueeze(1) + shares).flatten(0, 1)
        noise = dot(residual, residual).maximum(self.search.rounding / gain.square())
        noise = (noise.unsqueeze(-1).expand_as(indices) * inflation).flatten() / residual.shape[-1]
        at = torch.arange(len(noise), device=device)
        belief = self.believe(at, evidence, noise, torch.full_like(noise, 0.5))
        best, chance, emptiness = (
            x.reshape_as(indices) for x in (belief.word, belief.chance, belief.emptiness)
        )
        words = torch.where(indices == EMPTY, best, indices)
        chance = torch.where(
            words == best, chance, (1 - chance - emptiness).clamp(0).minimum(chance)
        )
        gain, miss = self.fit(torch.where(emptiness > chance, EMPTY, words))
        return Decision(words, chance, emptiness, gain, miss, miss <= self.search.rounding)

    def cost(self, decision: Decision) -> Tensor:
        """The nats that describe c by these words: a word must explain more than chance would."""

        def nats(miss: Tensor) -> Tensor:
            return self.c.shape[-1] / 2 * miss.clamp(min=self.search.rounding).log()

        filled = ((decision.indices != EMPTY) & self.used).sum(-1)
        cost = nats(decision.miss) + filled * math.log(len(self.search.dictionary))
        # Without `absent`, the guesses for slots that seem empty are part of the answer.
        return cost if self.search.absent else (cost + nats(self.fit(decision.words)[1])) / 2


def dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(-1)


def where(condition: Tensor) -> Tensor:
    return condition.nonzero()[:, 0]


def key_cosines(keys: Tensor) -> Tensor:
    """Between each two keys, and zero for a key with itself."""
    gram = keys @ keys.mT
    inverse = gram.diagonal(dim1=1, dim2=2).rsqrt().nan_to_num(0, 0)
    cosines = gram.mul_(inverse.unsqueeze(1)).mul_(inverse.unsqueeze(2))
    cosines.diagonal(dim1=1, dim2=2).zero_()
    return cosines


def _are_correlated(keys: Tensor) -> Tensor:
    """Whether a bundle's keys are more alike than independent ones would be."""
    squares, (pairs, dim) = key_cosines(keys).square_(), keys.shape[1:]
    beyond_chance = squares.sum(-1) > (2 * pairs + 30) / dim
    return (beyond_chance | (squares.amax(-1) > _tuning.PARALLEL**2)).any(-1)
