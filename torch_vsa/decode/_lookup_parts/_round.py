"""The model behind `lookup`, and one round of its decoder.

Slot k holds one word x_k of the codebook, or with probability `vacancy` a vector of zeros. A_k
binds to the slot's key, c has n entries, and the noise is white and Gaussian:

    c / gain = sum_k A_k x_k + noise

That is a sparse superposition code with one section per key. Its decoder is approximate message
passing: Barbier and Krzakala, arXiv:1503.08040. With <.> the mean over a slot's posterior p_k:

    (1) residual   = c / gain - sum_k share_k + onsager
    (2) noise      = max(|residual|^2, sum_k variance_k)
    (3) evidence_k = A_k^T (residual + share_k)
    (4) p_k(x)     ~ prior(x) exp((evidence_k . x - |A_k x|^2 / 2) / (noise / n))
    (5) share_k    = A_k <x>
    (6) variance_k = <|A_k x|^2> - |share_k|^2
    (7) onsager    = residual * sum_k variance_k / noise

Onsager's term gives back what the shares took from the residual by fitting its noise. In a short
bundle they can still fit c by chance, so (2) also heeds their own variance. We add two steps of
expectation maximisation after each round, with the old share in (8):

    (8) slope      = sum_k <(residual + share_k - A_k x) . A_k x>
    (9) gain      *= 1 + slope / (|sum_k share_k|^2 + sum_k variance_k)
    (10) vacancy   = the mean of p_k(0)

The slots take turns in groups, each with its own part of (7). Words are held less their mean, whose
bundle `base` counts as one more share.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from . import _tuning
from ._bundles import Bundles, PerBundle, dot


@dataclass
class Start(PerBundle):
    """How one pass sets out."""

    gain: Tensor
    anchored: Tensor  # whether that gain is as good as the length of a clean c makes it
    filled: Tensor  # the share of slots expected to hold a word
    step: Tensor  # the part of each new share that is taken over
    temperature: Tensor  # under 1, words are weighed as if there were less noise
    queries: Tensor | None = None  # keys for the residual in (3), if not the keys themselves
    inflation: Tensor | None = None  # (bundles, pairs): how much more noise those let through
    nudge: Tensor | None = None  # (bundles, pairs, dim): a word's log-prior is its dot product


@dataclass
class State(PerBundle):
    gain: Tensor
    vacancy: Tensor
    residual: Tensor  # (bundles, n)
    shares: Tensor  # (bundles, pairs, n)
    totals: Tensor  # (bundles, groups, n): the sum of each group's shares
    onsager: Tensor  # (bundles, groups, n)
    # The rest are (bundles, pairs).
    words: Tensor  # the likeliest word
    chance: Tensor  # its probability
    emptiness: Tensor  # the probability of no word
    variance: Tensor  # of the share
    settled: Tensor  # slots that need no scoring


@dataclass(frozen=True)
class Turn:
    """The slots of one group that are not settled. While that is all, they need no gathering."""

    group: int
    span: slice
    at: Tensor  # their places in a flattened (bundles, pairs)
    owners: Tensor  # their bundles
    is_whole: bool

    def of(self, x: Tensor) -> Tensor:
        return x[:, self.span] if self.is_whole else x.flatten(0, 1).index_select(0, self.at)

    def of_owners(self, x: Tensor) -> Tensor:
        return x.unsqueeze(1) if self.is_whole else x.index_select(0, self.owners)


def first_state(bundles: Bundles, start: Start) -> State:
    """Every slot holds the mean of its prior."""
    (count, pairs), n = bundles.slots.shape, bundles.c.shape[-1]
    vacancy, groups = 1 - start.filled, _count_groups(bundles)
    if bundles.search.absent:
        values = -vacancy[:, None, None] * bundles.search.dictionary.mean
        shares = bundles.measurement.each(values).contiguous()
    else:
        shares = bundles.c.new_zeros(count, pairs, n)
    totals = torch.stack([shares[:, span].sum(1) for span in _spans(pairs, groups)], 1)
    chance, emptiness, variance = bundles.c.new_zeros(3, count, pairs)
    return State(
        start.gain.clone(),
        vacancy.clamp(min=_tuning.LEAST_VACANCY),
        bundles.c / start.gain.unsqueeze(-1) - start.filled.unsqueeze(-1) * bundles.base,
        shares,
        totals,
        torch.zeros_like(totals),
        torch.zeros_like(bundles.slots),
        chance,
        emptiness,
        variance,
        settled=~bundles.used,
    )


def run_round(bundles: Bundles, start: Start, state: State, is_first: bool) -> Tensor:
    """Updates `state`, and returns the step that each bundle took."""
    groups, pairs = _count_groups(bundles), bundles.slots.shape[1]
    if groups < state.onsager.shape[1]:  # Few bundles are left, so their groups merge.
        state.totals = state.totals.unflatten(1, (groups, -1)).sum(2)
        state.onsager = state.onsager.unflatten(1, (groups, -1)).sum(2)
    step = start.step.clamp(max=_tuning.JOINT_STEP if groups == 1 else 1)
    if is_first:  # There is nothing to overshoot yet.
        step = torch.ones_like(step)

    slope, noise = dot(state.residual, bundles.base), _noise(bundles, state)
    variance = torch.zeros_like(slope)
    for group, span in enumerate(_spans(pairs, groups)):
        slope += dot(state.residual, state.totals[:, group])
        is_open = ~state.settled[:, span]
        owners, slots = is_open.nonzero().unbind(1)
        if len(owners):
            at = owners * pairs + slots + span.start
            turn = Turn(group, span, at, owners, is_whole=len(at) == is_open.numel())
            more_slope, more_variance = _take_turn(bundles, start, state, turn, step)
            slope, variance = slope + more_slope, variance + more_variance

    if not bundles.search.gain_is_known:
        _refit_gain(bundles, start, state, slope, variance, noise)
    # The half keeps a bundle that seems all empty from being certain of that.
    vacancy = (state.emptiness * bundles.used).sum(-1) / (bundles.used.sum(-1) + 0.5)  # (10)
    state.vacancy = vacancy.clamp(min=_tuning.LEAST_VACANCY)
    return step


def _count_groups(bundles: Bundles) -> int:
    words, dim = bundles.search.dictionary.rows.shape
    work = bundles.slots.numel() * words * (dim + _tuning.SOFTMAX_WORK)
    doublings = sum(work >= least for least in _tuning.WORK_FOR_GROUPS)
    return 2 ** min(doublings, bundles.slots.shape[1].bit_length() - 1)


def _spans(pairs: int, groups: int) -> list[slice]:
    return [slice(n * pairs // groups, (n + 1) * pairs // groups) for n in range(groups)]


def _noise(bundles: Bundles, state: State) -> Tensor:
    rounding = bundles.search.rounding / state.gain.square()
    noise = dot(state.residual, state.residual).maximum(state.variance.sum(-1))  # (2)
    return noise.maximum(rounding)


def _take_turn(
    bundles: Bundles, start: Start, state: State, turn: Turn, step: Tensor
) -> tuple[Tensor, Tensor]:
    """Renews the slots' shares. Returns what that adds to the slope, and the sum of variances."""
    noise, old = _noise(bundles, state) * start.temperature, turn.of(state.shares)
    new, power, variance = _weigh_words(bundles, start, state, turn, old, noise, step)
    sums = torch.stack([dot(old, new).flatten() - power - variance, variance])
    own_slope, variance = sums.new_zeros(2, len(noise)).index_add_(1, turn.owners, sums)

    step = step.unsqueeze(-1)
    if (step < 1).any():
        new = old.lerp(new, turn.of_owners(step))
    if turn.is_whole:
        state.shares[:, turn.span] = new
    else:
        state.shares.flatten(0, 1).index_copy_(0, turn.at, new)
    moved = state.shares[:, turn.span].sum(1) - state.totals[:, turn.group]
    slope = dot(state.residual, moved / step) + own_slope  # (8)

    onsager = state.residual * (variance / noise).clamp_(max=1).unsqueeze(-1)  # (7)
    given_back = (onsager - state.onsager[:, turn.group]) * step
    state.totals[:, turn.group] += moved
    state.onsager[:, turn.group] += given_back
    state.residual = state.residual - moved + given_back  # (1)
    return slope, variance


def _weigh_words(
    bundles: Bundles,
    start: Start,
    state: State,
    turn: Turn,
    old: Tensor,
    noise: Tensor,
    step: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Records each slot's posterior. Returns its new share, that squared, and its variance."""
    own = bundles.measurement.with_keys(turn.of(bundles.measurement.keys))
    residual = turn.of_owners(state.residual)
    inflation = 1 if start.inflation is None else start.inflation.take(turn.at)
    entry_noise = noise[turn.owners] * inflation / residual.shape[-1]
    if start.queries is None:
        evidence = own.adjoint_each(residual + old)  # (3)
    else:
        queries = own.with_keys(turn.of(start.queries))
        evidence = queries.adjoint_each(residual) + own.adjoint_each(old)
    if start.nudge is not None:
        evidence.addcmul_(turn.of(start.nudge), entry_noise.view(*evidence.shape[:-1], 1))

    vacancy = state.vacancy[turn.owners]
    belief = bundles.believe(turn.at, evidence.flatten(0, -2), entry_noise, vacancy)  # (4)
    state.words.put_(turn.at, belief.word)
    state.chance.put_(turn.at, belief.chance)
    state.emptiness.put_(turn.at, belief.emptiness)

    share = own.each(belief.values.view(evidence.shape))  # (5)
    power = share.norm(dim=-1).square_().flatten()
    # The bound keeps rounding errors of strong pairs from drowning the weak ones.
    most = _tuning.MOST_VARIANCE * belief.energy * (1 - belief.chance.maximum(belief.emptiness))
    variance = (belief.energy - power).clamp_(min=0).minimum(most)  # (6)
    damped = state.variance.take(turn.at).lerp_(variance, step[turn.owners])
    state.variance.put_(turn.at, damped)
    return share, power, variance / inflation


def _refit_gain(
    bundles: Bundles, start: Start, state: State, slope: Tensor, variance: Tensor, noise: Tensor
) -> None:
    total = bundles.base + state.totals.sum(1)
    power = dot(total, total)
    hold = _tuning.GAIN_HOLD * noise * start.anchored
    slope = slope + hold * (start.gain / state.gain).log()
    factor = (1 + slope / (power + variance + hold)).nan_to_num(1)  # (9)
    gain = state.gain * factor.clamp(min=0.25)  # A gain must stay positive.
    state.residual = state.residual + bundles.c * (1 / gain - 1 / state.gain).unsqueeze(-1)
    state.gain = gain
