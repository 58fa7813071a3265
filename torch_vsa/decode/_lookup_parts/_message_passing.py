"""Approximate message passing for `lookup` (Barbier and Krzakala, arXiv:1503.08040).

Slot k holds one word x_k of the codebook or, with probability `prior_empty`, a vector of zeros. A_k
is the matrix that binds a word to the slot's key, c has n entries, and the noise is white and
Gaussian:

    c / gain = sum_k A_k x_k + noise

This is a sparse superposition code with one section per key. Each round updates the posterior p_k
of every slot, and its expected contribution to the bundle. With <.> the mean over p_k:

    (1) residual       = c / gain - sum_k contribution_k + onsager
    (2) noise          = max(|residual|^2, sum_k variance_k)
    (3) evidence_k     = A_k^T (residual + contribution_k)
    (4) p_k(x)         ~ prior(x) exp((evidence_k . x - |A_k x|^2 / 2) / (noise / n))
    (5) contribution_k = A_k <x>
    (6) variance_k     = <|A_k x|^2> - |contribution_k|^2
    (7) onsager        = residual * sum_k variance_k / noise

The contributions partly fit the noise, which makes the residual too small. The Onsager term (7)
corrects for that. When n is small they can still fit c by chance, so (2) never estimates less noise
than their own variance. After each round we learn the gain and the prior by expectation
maximisation. In (8), contribution_k has its value from before the update:

    (8) slope          = sum_k <(residual + contribution_k - A_k x) . A_k x>
    (9) gain          *= 1 + slope / (|sum_k contribution_k|^2 + sum_k variance_k)
    (10) prior_empty   = the mean of p_k(0) over the slots

In a large problem the slots are split into groups, which are updated one after another. Each group
has its own part of (7). The words are centred, and the bundle of their mean, `mean_bundle`, counts
as one more contribution.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ._bundles import Bundles, Decision, PerBundle, dot, rows_where
from ._codebook import EMPTY

# ---- One round ----

# The slots are split into two groups once a round takes the first number of multiply-adds, and into
# four at the second. Later groups see the updates of earlier ones, so fewer rounds are needed. With
# one group, a lookup takes up to 1.4 times as long.
_WORK_FOR_GROUPS = (2**27, 2**29)
# What the softmax costs for each score, in multiply-adds.
_SOFTMAX_WORK = 100
# Slots that are all updated at once overshoot, so a single group takes at most this fraction of a
# step. Without this damping, HadamardBind takes 1.4 times as long.
_SINGLE_GROUP_STEP = 0.85
# Any slot may be empty with at least this prior probability, even with `absent=False`. Without this
# floor, 7% of the high-confidence words are wrong under strong noise.
_MIN_PRIOR_EMPTY = 0.01
# A slot's variance is capped at this factor times its energy times the probability that its answer
# is wrong, because |x - y|^2 <= 4 |x|^2 for words of equal energy. The cap keeps rounding errors of
# strong pairs from drowning out weak ones. Without it, 260 weighted pairs have an error rate of 12%
# instead of 0%.
_MAX_VARIANCE_FACTOR = 4
# The strength, relative to the noise, of a prior that pulls the gain towards its initial value.
# Without it the gain drifts until some words are found, and one pass over full, normalised bundles
# has an error rate of 8.9% instead of 7.1%.
_GAIN_PRIOR_WEIGHT = 2
# One round multiplies the gain by at least this, which keeps it positive.
_MIN_GAIN_FACTOR = 0.25

# ---- When to stop ----

# A bundle is tested for an exact fit only once its mean confidence is above this. Testing in every
# round takes 1.1 times as long.
_CONFIDENCE_TO_TEST_FIT = 0.8
# Noise rules out an exact fit, so a pass also ends when no word has changed and every confidence is
# above this. Without this rule, layer-normalised bundles take twice as long.
_CONFIDENCE_TO_STOP = 0.999
# A slot with a confidence above this is frozen: most rounds skip it. Without freezing, 96 weighted
# pairs take 1.4 times as long.
_CONFIDENCE_TO_FREEZE = 0.9999
# Frozen slots are scored again once in this many rounds. Without that, 200 weighted pairs take
# three times as long.
_UNFREEZE_INTERVAL = 6
# A pass has converged once a full step changes the residual by less than this fraction. Without
# this rule, noisy bundles take twice as long.
_CONVERGED_CHANGE = 3e-3


@dataclass
class PassSetup(PerBundle):
    """The starting point and the options of one pass, for each bundle."""

    gain: Tensor
    gain_is_reliable: Tensor  # whether later estimates of the gain are pulled towards this one
    filled: Tensor  # the fraction of the slots that are expected to hold a word
    step: Tensor  # the fraction of each update that is applied: 1 means no damping
    temperature: Tensor  # multiplies the noise in (4), so a value below 1 sharpens the posterior
    queries: Tensor | None = None  # if given, they replace the keys for the residual in (3)
    noise_factor: Tensor | None = None  # (bundles, pairs): how much the queries amplify the noise
    # (bundles, pairs, dim): its dot product with a word is added to that word's log-prior.
    perturbation: Tensor | None = None


@dataclass
class _PassState(PerBundle):
    gain: Tensor
    prior_empty: Tensor
    residual: Tensor  # (bundles, n)
    contributions: Tensor  # (bundles, pairs, n)
    totals: Tensor  # (bundles, groups, n): the sum of each group's contributions
    onsager: Tensor  # (bundles, groups, n)
    # The remaining fields are (bundles, pairs).
    words: Tensor  # the likeliest word
    p_word: Tensor  # its probability
    p_empty: Tensor  # the probability that the slot is empty
    variance: Tensor  # the variance of the slot's contribution
    frozen: Tensor  # whether the next round skips the slot

    def decision(self, gain: Tensor, squared_error: Tensor, explained: Tensor) -> Decision:
        return Decision(self.words, self.p_word, self.p_empty, gain, squared_error, explained)


@dataclass(frozen=True)
class _ActiveSlots:
    """The slots of one group that are not frozen."""

    group: int
    span: slice  # the group's range along the axis of pairs
    at: Tensor  # each slot's position in a flattened (bundles, pairs)
    owners: Tensor  # each slot's bundle
    is_whole_group: bool  # If so, a slice selects the slots, and nothing has to be gathered.

    def select(self, per_slot: Tensor) -> Tensor:
        if self.is_whole_group:
            return per_slot[:, self.span]
        return per_slot.flatten(0, 1).index_select(0, self.at)

    def broadcast(self, per_bundle: Tensor) -> Tensor:
        """Gives each slot its bundle's value, in a shape that matches `select`."""
        if self.is_whole_group:
            return per_bundle.unsqueeze(1)
        return per_bundle.index_select(0, self.owners)


def run_pass(bundles: Bundles, setup: PassSetup) -> Decision:
    """Runs rounds from one starting point until every bundle is done."""
    decision = _run_rounds(bundles, setup)
    # The words may fit exactly before the soft estimates have converged. Their posteriors are then
    # too low, so they are computed again from the exact fit.
    confidence = bundles.confidence(decision.p_word, decision.p_empty)
    is_unsure = (confidence < _CONFIDENCE_TO_FREEZE).any(-1)
    is_exact = _is_exact(bundles, decision.gain, decision.squared_error)
    if len(rows := rows_where(is_unsure & is_exact)):
        rescored = bundles[rows].rescored(decision.indices[rows], decision.gain[rows])
        decision.update(rows, rescored, rescored.explained)
    return decision


def _run_rounds(bundles: Bundles, setup: PassSetup) -> Decision:
    """Drops each bundle from the batch once its words fit, are certain, or have converged."""
    iterations, rows = bundles.settings.iterations, bundles.rows
    state = _initial_state(bundles, setup)
    is_last_round = torch.zeros_like(rows, dtype=torch.bool)
    # This copy only has the right shapes. A bundle's row is filled in when the bundle is done.
    decision = state.decision(state.gain, state.gain, is_last_round)[rows]
    indices = torch.full_like(state.words, EMPTY - 1)  # Differs from every possible answer.
    for iteration in range(1, iterations + 1):
        bundles.settings.report_progress()
        previous_residual, previous_indices = state.residual, indices
        step = _run_round(bundles, setup, state, is_first=iteration == 1)

        indices = torch.where(state.p_empty > state.p_word, EMPTY, state.words)
        done = is_last_round | (iteration == iterations)
        confidence = bundles.confidence(state.p_word, state.p_empty)
        gain, squared_error = step.new_ones(2, len(step))
        if len(tested := rows_where(done | (confidence.mean(-1) > _CONFIDENCE_TO_TEST_FIT))):
            subset = bundles if len(tested) == len(rows) else bundles[tested]
            gain[tested], squared_error[tested] = subset.fit(indices[tested])
        exact = _is_exact(bundles, gain, squared_error)
        can_freeze = confidence > _CONFIDENCE_TO_FREEZE
        certain = ((confidence > _CONFIDENCE_TO_STOP) & (indices == previous_indices)).all(-1)
        done |= exact & can_freeze.all(-1)
        active = rows_where(~done)
        if len(active) < len(rows):
            decision.update(rows, state.decision(gain, squared_error, exact | certain), done)
        if len(active) == 0:
            break

        change = (state.residual - previous_residual).norm(dim=-1) / state.residual.norm(dim=-1)
        is_last_round = exact | certain | (change < _CONVERGED_CHANGE * step)
        is_last_round |= iteration == iterations - 1
        # The last round runs at temperature 1, so that the confidence is calibrated.
        setup.temperature = setup.temperature.masked_fill(is_last_round, 1)
        # After a damped step, a contribution has not reached its target, even if its word is clear.
        scores_all = ~exact & (is_last_round | (step < 1) | (iteration % _UNFREEZE_INTERVAL == 0))
        state.frozen = can_freeze & ~scores_all.unsqueeze(-1) | ~bundles.has_key
        if len(active) < len(rows):
            bundles, setup, state = bundles[active], setup[active], state[active]
            rows, is_last_round, indices = rows[active], is_last_round[active], indices[active]
    return decision


def _is_exact(bundles: Bundles, gain: Tensor, squared_error: Tensor) -> Tensor:
    # A wrong word under a very weak key could cause less error than rounding does, so the error
    # must also be below the energy of the weakest slot.
    weakest = bundles.weakest_energy * gain.square()
    return squared_error <= weakest.clamp(max=bundles.settings.tolerance)


def _initial_state(bundles: Bundles, setup: PassSetup) -> _PassState:
    """Every slot starts at the mean of its prior."""
    (count, pairs), n = bundles.slots.shape, bundles.c.shape[-1]
    prior_empty, groups = 1 - setup.filled, _count_groups(bundles)
    if bundles.settings.absent:
        values = -prior_empty[:, None, None] * bundles.settings.codebook.mean
        contributions = bundles.measurement.each(values).contiguous()
    else:
        contributions = bundles.c.new_zeros(count, pairs, n)
    totals = torch.stack([contributions[:, span].sum(1) for span in _spans(pairs, groups)], 1)
    p_word, p_empty, variance = bundles.c.new_zeros(3, count, pairs)
    return _PassState(
        setup.gain.clone(),
        prior_empty.clamp(min=_MIN_PRIOR_EMPTY),
        bundles.c / setup.gain.unsqueeze(-1) - setup.filled.unsqueeze(-1) * bundles.mean_bundle,
        contributions,
        totals,
        torch.zeros_like(totals),
        torch.zeros_like(bundles.slots),
        p_word,
        p_empty,
        variance,
        frozen=~bundles.has_key,
    )


def _run_round(bundles: Bundles, setup: PassSetup, state: _PassState, is_first: bool) -> Tensor:
    """Updates `state`, and returns the step size that each bundle used."""
    groups, pairs = _count_groups(bundles), bundles.slots.shape[1]
    if groups < state.onsager.shape[1]:  # So many bundles are done that fewer groups are faster.
        state.totals = state.totals.unflatten(1, (groups, -1)).sum(2)
        state.onsager = state.onsager.unflatten(1, (groups, -1)).sum(2)
    step = setup.step.clamp(max=_SINGLE_GROUP_STEP if groups == 1 else 1)
    if is_first:  # The first round cannot overshoot, so it needs no damping.
        step = torch.ones_like(step)

    slope, noise = dot(state.residual, bundles.mean_bundle), _noise(bundles, state)
    variance = torch.zeros_like(slope)
    for group, span in enumerate(_spans(pairs, groups)):
        slope += dot(state.residual, state.totals[:, group])
        is_active = ~state.frozen[:, span]
        owners, slots = is_active.nonzero().unbind(1)
        if len(owners):
            at = owners * pairs + slots + span.start
            active = _ActiveSlots(group, span, at, owners, len(at) == is_active.numel())
            more_slope, more_variance = _update_group(bundles, setup, state, active, step)
            slope, variance = slope + more_slope, variance + more_variance

    if not bundles.settings.gain_is_known:
        _update_gain(bundles, setup, state, slope, variance, noise)
    # The 0.5 keeps the prior below 1 even if all slots seem empty.
    empty, keys = (state.p_empty * bundles.has_key).sum(-1), bundles.has_key.sum(-1)
    state.prior_empty = (empty / (keys + 0.5)).clamp(min=_MIN_PRIOR_EMPTY)  # (10)
    return step


def _count_groups(bundles: Bundles) -> int:
    words, dim = bundles.settings.codebook.rows.shape
    work = bundles.slots.numel() * words * (dim + _SOFTMAX_WORK)
    doublings = sum(work >= least for least in _WORK_FOR_GROUPS)
    return 2 ** min(doublings, bundles.slots.shape[1].bit_length() - 1)


def _spans(pairs: int, groups: int) -> list[slice]:
    return [slice(n * pairs // groups, (n + 1) * pairs // groups) for n in range(groups)]


def _noise(bundles: Bundles, state: _PassState) -> Tensor:
    rounding = bundles.settings.tolerance / state.gain.square()
    noise = dot(state.residual, state.residual).maximum(state.variance.sum(-1))  # (2)
    return noise.maximum(rounding)


def _update_group(
    bundles: Bundles, setup: PassSetup, state: _PassState, active: _ActiveSlots, step: Tensor
) -> tuple[Tensor, Tensor]:
    """Updates the contributions of these slots, and the residual.

    Returns the group's part of the slope (8), and the sum of its variances.
    """
    noise, old = _noise(bundles, state) * setup.temperature, active.select(state.contributions)
    new, power, variance = _update_posteriors(bundles, setup, state, active, old, noise, step)
    sums = torch.stack([dot(old, new).flatten() - power - variance, variance])
    own_slope, variance = sums.new_zeros(2, len(noise)).index_add_(1, active.owners, sums)

    step = step.unsqueeze(-1)
    if (step < 1).any():
        new = old.lerp(new, active.broadcast(step))
    if active.is_whole_group:
        state.contributions[:, active.span] = new
    else:
        state.contributions.flatten(0, 1).index_copy_(0, active.at, new)
    total_change = state.contributions[:, active.span].sum(1) - state.totals[:, active.group]
    slope = dot(state.residual, total_change / step) + own_slope  # (8)

    onsager = state.residual * (variance / noise).clamp_(max=1).unsqueeze(-1)  # (7)
    onsager_change = (onsager - state.onsager[:, active.group]) * step
    state.totals[:, active.group] += total_change
    state.onsager[:, active.group] += onsager_change
    state.residual = state.residual - total_change + onsager_change  # (1)
    return slope, variance


def _update_posteriors(
    bundles: Bundles,
    setup: PassSetup,
    state: _PassState,
    active: _ActiveSlots,
    old_contribution: Tensor,
    noise: Tensor,
    step: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Stores each slot's posterior in `state`.

    Returns each slot's new contribution, its squared length, and its variance.
    """
    measurement = bundles.measurement.with_keys(active.select(bundles.measurement.keys))
    residual = active.broadcast(state.residual)
    noise_factor = 1 if setup.noise_factor is None else setup.noise_factor.take(active.at)
    entry_noise = noise[active.owners] * noise_factor / residual.shape[-1]
    if setup.queries is None:
        evidence = measurement.adjoint_each(residual + old_contribution)  # (3)
    else:
        queries = measurement.with_keys(active.select(setup.queries))
        evidence = queries.adjoint_each(residual) + measurement.adjoint_each(old_contribution)
    if setup.perturbation is not None:
        perturbation = active.select(setup.perturbation)
        evidence.addcmul_(perturbation, entry_noise.view(*evidence.shape[:-1], 1))

    prior_empty = state.prior_empty[active.owners]
    found = bundles.posteriors(active.at, evidence.flatten(0, -2), entry_noise, prior_empty)  # (4)
    state.words.put_(active.at, found.word)
    state.p_word.put_(active.at, found.chance)
    state.p_empty.put_(active.at, found.emptiness)

    contribution = measurement.each(found.values.view(evidence.shape))  # (5)
    power = contribution.norm(dim=-1).square_().flatten()
    cap = _MAX_VARIANCE_FACTOR * found.energy * (1 - found.chance.maximum(found.emptiness))
    variance = (found.energy - power).clamp_(min=0).minimum(cap)  # (6)
    damped = state.variance.take(active.at).lerp_(variance, step[active.owners])
    state.variance.put_(active.at, damped)
    return contribution, power, variance / noise_factor


def _update_gain(
    bundles: Bundles,
    setup: PassSetup,
    state: _PassState,
    slope: Tensor,
    variance: Tensor,
    noise: Tensor,
) -> None:
    total = bundles.mean_bundle + state.totals.sum(1)
    prior_weight = _GAIN_PRIOR_WEIGHT * noise * setup.gain_is_reliable
    slope = slope + prior_weight * (setup.gain / state.gain).log()
    factor = (1 + slope / (dot(total, total) + variance + prior_weight)).nan_to_num(1)  # (9)
    gain = state.gain * factor.clamp(min=_MIN_GAIN_FACTOR)
    state.residual = state.residual + bundles.c * (1 / gain - 1 / state.gain).unsqueeze(-1)
    state.gain = gain
