"""A batch of bundles to decode, and the decoder's answer for each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from ...kernels._posterior import Posterior, posterior
from ...layers._measurement import Measurement
from ._codebook import EMPTY, ScaledCodebook

# Two keys with a cosine above this count as correlated, even in so few dimensions that independent
# keys often have large cosines.
_CORRELATED_COSINE = 0.95


@dataclass
class PerBundle:
    """A dataclass whose tensors and measurements all have the bundles on their first axis."""

    def __getitem__(self, rows: Tensor) -> Self:
        """A copy that holds only these bundles. Fields of other types are shared."""
        chosen: dict[str, Any] = {}
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                chosen[name] = value.index_select(0, rows)
            elif isinstance(value, Measurement):
                chosen[name] = value.with_keys(value.keys.index_select(0, rows))
        return replace(self, **chosen)


@dataclass
class Decision(PerBundle):
    """The decoder's answer for each bundle."""

    words: Tensor  # (bundles, pairs): each slot's likeliest word, even if the slot seems empty
    p_word: Tensor  # (bundles, pairs): the posterior probability of that word
    p_empty: Tensor  # (bundles, pairs): the posterior probability that the slot is empty
    gain: Tensor
    squared_error: Tensor  # |c - gain * bundle of the indices|^2 / |c|^2
    explained: Tensor  # whether the words fit exactly, or are all nearly certain

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(torch.cat([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    @property
    def indices(self) -> Tensor:
        """The words, with `EMPTY` where an empty slot is likelier."""
        return torch.where(self.p_empty > self.p_word, EMPTY, self.words)

    def scale_confidence(self, rows: Tensor, factor: Tensor | float) -> None:
        self.p_word[rows] *= factor
        self.p_empty[rows] *= factor

    def update(self, rows: Tensor, other: "Decision", chosen: Tensor) -> None:
        """Copies bundle n of ``other`` into bundle ``rows[n]``, wherever ``chosen[n]`` is true."""
        for field in fields(self):
            ours, theirs = getattr(self, field.name), getattr(other, field.name)
            mask = chosen if ours.ndim == 1 else chosen.unsqueeze(1)
            # Indexing with the boolean mask would force a synchronisation with the GPU.
            ours.index_copy_(0, rows, theirs.where(mask, ours.index_select(0, rows)))


@dataclass(frozen=True)
class LookupSettings:
    """What all bundles of one call share."""

    codebook: ScaledCodebook
    tolerance: float  # A `squared_error` up to this is rounding error, so the fit is exact.
    absent: bool
    gain_is_known: bool
    iterations: int
    restarts: int
    report_progress: Callable[[], None] = lambda: None  # Called in every round.


@dataclass(frozen=True)
class EnergyTable:
    """The energy of each centred word under each slot's key.

    The table is too large to copy whenever a subset of the bundles is taken. This wrapper keeps
    `PerBundle` from indexing it, and `Bundles.slots` says which of its rows belong to a bundle.
    """

    table: Tensor  # (slots, words + 1)


@dataclass
class Bundles(PerBundle):
    """The bundles to decode, with the quantities that stay the same from pass to pass."""

    settings: LookupSettings
    measurement: Measurement
    c: Tensor  # (bundles, bound_dim), of unit length
    nominal_gain: Tensor  # converted to the scale of `c` above
    energies: EnergyTable
    slots: Tensor  # (bundles, pairs): each slot's row in `energies`
    has_key: Tensor  # (bundles, pairs): False where the weighted key is zero
    correlated: Tensor  # whether some of the bundle's keys resemble each other
    mean_bundle: Tensor  # (bundles, bound_dim): the bundle with the mean word in every slot
    mean_word_energy: Tensor  # (bundles, pairs): the energy of the mean word
    average_energy: Tensor  # (bundles, pairs): the average energy of a centred word
    weakest_energy: Tensor  # the smallest non-zero `average_energy` in the bundle

    @classmethod
    def of(
        cls, settings: LookupSettings, measurement: Measurement, c: Tensor, gain: Tensor
    ) -> "Bundles":
        codebook, length = settings.codebook, c.norm(dim=-1)
        energies = measurement.energies(codebook.centred)
        shape, has_key = energies.shape[:2], measurement.keys.norm(dim=-1) > 0
        average = energies[..., :EMPTY] @ codebook.averaging_weights
        return cls(
            settings,
            measurement,
            c / length.unsqueeze(-1),
            gain / length,
            EnergyTable(energies.flatten(0, 1)),
            slots=torch.arange(shape.numel(), device=c.device).view(shape),
            has_key=has_key,
            correlated=_are_correlated(measurement.keys),
            mean_bundle=measurement(codebook.mean.expand(shape[1], -1)),
            mean_word_energy=energies[..., EMPTY].clone(),  # The centred zero row is -mean.
            average_energy=average,
            weakest_energy=average.where(average > 0, torch.inf).amin(-1),
        )

    @property
    def rows(self) -> Tensor:
        return torch.arange(len(self.c), device=self.c.device)

    def posteriors(
        self, at: Tensor, evidence: Tensor, noise: Tensor, prior_empty: Tensor
    ) -> Posterior:
        """The posterior of each slot in `at`, which indexes a flattened ``(bundles, pairs)``.

        `noise` is the variance of the noise on each entry of the bundle.
        """
        codebook, rows = self.settings.codebook, self.slots.take(at)
        energies, at_once = self.energies.table, codebook.slots_at_once
        return posterior(evidence, codebook.table, energies, rows, noise, prior_empty, at_once)

    def confidence(self, p_word: Tensor, p_empty: Tensor) -> Tensor:
        """The probability of each slot's answer, whether that is a word or `EMPTY`."""
        return torch.where(self.has_key, p_word.maximum(p_empty), 1)

    def gain_from_length(self, filled: Tensor) -> Tensor:
        """The gain that makes a bundle of random words as long as c, on average.

        `filled` is the fraction of the slots that hold a word.
        """
        variance = self.average_energy + (1 - filled).unsqueeze(-1) * self.mean_word_energy
        of_mean = filled**2 * dot(self.mean_bundle, self.mean_bundle)
        return (of_mean + filled * variance.sum(-1)).rsqrt()

    def bundle(self, indices: Tensor) -> Tensor:
        rows = self.settings.codebook.rows
        return self.measurement(torch.nn.functional.embedding(indices % len(rows), rows))

    def fit(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The gain for these words, by least squares unless it is known, and the squared error."""
        bundle = self.bundle(indices)
        gain = self.nominal_gain
        if not self.settings.gain_is_known:
            gain = (dot(self.c, bundle) / dot(bundle, bundle)).nan_to_num(0, 0, 0).clamp(min=0)
        error = self.c - gain.unsqueeze(-1) * bundle
        return gain, dot(error, error)

    def residual(self, indices: Tensor, gain: Tensor) -> Tensor:
        return self.c / gain.unsqueeze(-1) - self.bundle(indices)

    def rescored(self, indices: Tensor, gain: Tensor, noise_factor: Tensor | float = 1) -> Decision:
        """A decision for these words, with each slot's posterior given that the others are right.

        The noise is estimated from the residual, and multiplied by `noise_factor`.
        """
        residual, tolerance = self.residual(indices, gain), self.settings.tolerance
        contributions = self.measurement.each(self.settings.codebook.centred[indices])
        evidence = self.measurement.adjoint_each(residual.unsqueeze(1) + contributions)
        noise = dot(residual, residual).maximum(tolerance / gain.square())
        noise = noise.unsqueeze(-1).expand_as(indices) * noise_factor
        noise = noise.flatten() / residual.shape[-1]
        at = torch.arange(len(noise), device=indices.device)
        found = self.posteriors(at, evidence.flatten(0, 1), noise, torch.full_like(noise, 0.5))
        best, p_best, p_empty = (
            x.reshape_as(indices) for x in (found.word, found.chance, found.emptiness)
        )
        words = torch.where(indices == EMPTY, best, indices)
        # Only the best word's probability is computed. Any other word gets an upper bound.
        p_word = torch.where(words == best, p_best, (1 - p_best - p_empty).clamp(0).minimum(p_best))
        gain, squared_error = self.fit(torch.where(p_empty > p_word, EMPTY, words))
        return Decision(words, p_word, p_empty, gain, squared_error, squared_error <= tolerance)

    def description_length(self, decision: Decision) -> Tensor:
        """The nats needed to encode the words and the residual. The shorter answer is better.

        Each word costs ``log(words)``, so it has to lower the error by more than chance would.
        """

        def nats(squared_error: Tensor) -> Tensor:
            return self.c.shape[-1] / 2 * squared_error.clamp(min=self.settings.tolerance).log()

        filled = ((decision.indices != EMPTY) & self.has_key).sum(-1)
        length = nats(decision.squared_error) + filled * math.log(len(self.settings.codebook))
        if self.settings.absent:
            return length
        # The caller gets a word even for a slot that seems empty, so those guesses count too.
        return (length + nats(self.fit(decision.words)[1])) / 2


def dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(-1)


def rows_where(condition: Tensor) -> Tensor:
    return condition.nonzero()[:, 0]


def key_cosines(keys: Tensor) -> Tensor:
    """The cosines between the keys of each bundle, with zeros on the diagonal."""
    gram = keys @ keys.mT
    inverse = gram.diagonal(dim1=1, dim2=2).rsqrt().nan_to_num(0, 0)
    cosines = gram.mul_(inverse.unsqueeze(1)).mul_(inverse.unsqueeze(2))
    cosines.diagonal(dim1=1, dim2=2).zero_()
    return cosines


def _are_correlated(keys: Tensor) -> Tensor:
    """Whether a bundle's keys are more alike than independent ones would be."""
    squares, (pairs, dim) = key_cosines(keys).square_(), keys.shape[1:]
    # For independent keys, each of these sums is about pairs / dim.
    beyond_chance = squares.sum(-1) > (2 * pairs + 30) / dim
    return (beyond_chance | (squares.amax(-1) > _CORRELATED_COSINE**2)).any(-1)
