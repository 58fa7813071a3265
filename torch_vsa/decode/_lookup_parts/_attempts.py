"""Which passes `lookup` makes, and which answer it keeps."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from . import _correlated, _tuning
from ._bundles import Bundles, Decision, dot, where
from ._confidence import add_doubts
from ._dictionary import EMPTY
from ._pass import run_pass
from ._round import Start


def first_attempt(bundles: Bundles) -> Decision:
    """A brisk pass, which is enough for most bundles."""
    decision = run_pass(bundles, _start(bundles, torch.zeros_like(bundles.slots[:, 0])))
    _unless_exact(_rearrange, decision, bundles, bundles.correlated)
    return decision


def further_attempts(bundles: Bundles, decision: Decision) -> Decision:
    """The final answer, after more passes for the bundles that the first does not fit exactly."""
    if bundles.search.restarts > 0:
        _unless_exact(_try_clearest_word, decision, bundles, not bundles.search.gain_is_known)
        _unless_exact(_restart, decision, bundles)
    return conclude(bundles, decision)


def conclude(bundles: Bundles, decision: Decision) -> Decision:
    """Allows for other answers that fit as well."""
    if not bundles.search.gain_is_known:
        _settle_multiples(decision, bundles)
    add_doubts(bundles, decision)
    return decision


def _unless_exact(
    attempt: Callable[[Decision, Bundles], None],
    decision: Decision,
    bundles: Bundles,
    among: Tensor | bool = True,
) -> None:
    if len(rows := where((decision.miss > bundles.search.rounding) & among)):
        part = decision[rows]
        attempt(part, bundles[rows])
        decision.update(rows, part, rows >= 0)


def _start(bundles: Bundles, turns: Tensor) -> Start:
    """The start of each bundle's pass of that number. The first two are neither cold nor nudged."""
    search, keys = bundles.search, bundles.measurement.keys
    filled = keys.new_tensor(_tuning.FILLED if search.absent else [1.0] * 4)[turns % 4]
    gain, nominal = bundles.gain_by_energy(filled), bundles.nominal_gain
    # Most callers pass c as it came from bundle. Where its length allows, most passes assume so.
    tries_nominal = ((nominal / gain).log().abs() < _tuning.FAR_GAIN) & (turns % 4 != 1)
    gain = torch.where(tries_nominal | search.gain_is_known, nominal, gain)
    step = torch.ones_like(gain).masked_fill(turns > 0, _tuning.RESTART_STEP)
    temperature = torch.ones_like(gain).masked_fill(turns > 1, _tuning.COLD)
    start = Start(gain, (filled == 1) | tries_nominal, filled, step, temperature)
    # Whitened queries help with position codes, and can hinder with keys that only share a mean.
    if (chosen := bundles.correlated & (turns % 2 == 0)).any():
        start.queries, start.inflation = _correlated.whitened_queries(keys, chosen)
    if (first := int(turns.min())) > 1:
        generators = [torch.Generator().manual_seed(n) for n in range(first, int(turns.max()) + 1)]
        nudges = [torch.randn(keys.shape[1:], generator=own, device="cpu") for own in generators]
        nudge = torch.stack(nudges).to(keys) * (_tuning.NUDGE / search.dictionary.length)
        start.nudge = nudge.nan_to_num(0, 0, 0)[turns - first]
    return start


def _offer(
    decision: Decision, rows: Tensor, bundles: Bundles, other: Decision, valid: Tensor | bool = True
) -> None:
    """``bundles`` and ``other`` hold the ``rows`` of ``decision``."""
    decision.update(rows, other, (bundles.cost(other) < bundles.cost(decision[rows])) & valid)


def _rearrange(decision: Decision, bundles: Bundles) -> None:
    _offer(decision, bundles.rows, bundles, _correlated.rearranged(bundles, decision))


def _try_clearest_word(decision: Decision, bundles: Bundles) -> None:
    """The length of c overstates the gain if noise or other pairs make up most of it."""
    gain = _gain_of_clearest_word(bundles)
    is_sparse = decision.emptiness.sum(-1) > _tuning.SPARSE * bundles.used.sum(-1)
    change = (gain / decision.gain).log()
    if len(rows := where(is_sparse & (change < _tuning.LUCK) | (change.abs() > _tuning.FAR_GAIN))):
        bundles = bundles[rows]
        start = replace(_start(bundles, 0 * rows), gain=gain[rows], anchored=rows < 0)
        _offer(decision, rows, bundles, run_pass(bundles, start))


def _restart(decision: Decision, bundles: Bundles) -> None:
    """The first restart is a second opinion that copes with uneven keys.

    Later ones are bolder, and count only if they explain the bundle: past capacity, the smallest
    of many residuals belongs to words that fit by chance. For few bundles they run side by side.
    """
    white, rows, turn = _whitened(bundles), bundles.rows, 1
    size = bundles.slots.shape[1] * len(bundles.search.dictionary)
    while len(rows) and turn <= bundles.search.restarts:
        room = 1 if turn == 1 else max(1, _tuning.CHEAP_SCORES // (size * len(rows)))
        turns = torch.arange(
            turn, min(turn + room, bundles.search.restarts + 1), device=rows.device
        )
        copies = white[rows.repeat(len(turns))]
        retries = run_pass(copies, _start(copies, turns.repeat_interleave(len(rows))))
        own, going = bundles[rows], rows >= 0
        for places in copies.rows.split(len(rows)):
            retry = retries[places]
            gain, miss = own.fit(retry.indices)
            retry = replace(retry, gain=gain, miss=miss)
            sureness = own.sureness(retry.chance, retry.emptiness).mean(-1)
            confirmed = (retry.indices == decision.indices[rows]).all(-1) & (
                sureness > _tuning.CONFIRMED
            )
            _offer(decision, rows, own, retry, going & (retry.explained | (turn == 1)))
            going &= ~(decision.explained[rows] | confirmed)
        rows, turn = rows[going], turn + len(turns)


def _whitened(bundles: Bundles) -> Bundles:
    measurement, c = bundles.measurement.whitened(bundles.c)
    if measurement is bundles.measurement:
        return bundles
    return Bundles.of(bundles.search, measurement, c, bundles.nominal_gain)


def _settle_multiples(decision: Decision, bundles: Bundles) -> None:
    """If each word found has a multiple in the codebook, another gain may fit just as well."""
    search, indices = bundles.search, torch.where(bundles.used, decision.indices, EMPTY)
    is_scaled = (decision.gain / bundles.nominal_gain - 1).abs() > 1e-3
    rows = where(is_scaled & (indices != EMPTY).any(-1))
    for slot in range(indices.shape[1]):
        if len(rows) == 0:
            return
        words = indices[rows, slot]
        rows = rows[(words == EMPTY) | search.dictionary.have_multiples(words)]
    if len(rows):
        decision.doubt(rows, 0.5)
        bundles = replace(bundles[rows], search=replace(search, gain_is_known=True))
        retry = run_pass(bundles, _start(bundles, 0 * rows))
        least = decision.miss[rows].clamp(min=search.rounding)
        decision.update(rows, retry, bundles.c.shape[-1] / 2 * (retry.miss / least).log() < 2)


def _gain_of_clearest_word(bundles: Bundles) -> Tensor:
    search, c, base = bundles.search, bundles.c, bundles.base
    c = c - base * (dot(c, base) / dot(base, base)).nan_to_num(0).unsqueeze(-1)
    evidence, slots = bundles.measurement.adjoint(c).flatten(0, 1), bundles.slots.flatten()
    cosines, lengths = [], []
    tile = search.dictionary.tile
    for own, rows in zip(evidence.split(tile), slots.split(tile), strict=True):
        length = bundles.energies.table[rows, :EMPTY].sqrt_()
        scores = own @ search.dictionary.centred[:EMPTY].mT
        best, word = scores.div_(length).nan_to_num_(0, 0, 0).max(1, keepdim=True)
        cosines.append(best)
        lengths.append(length.gather(1, word))
    cosine, slot = torch.cat(cosines).view_as(bundles.slots).max(1, keepdim=True)
    gain = (cosine / torch.cat(lengths).view_as(bundles.slots).gather(1, slot))[:, 0]
    return torch.where(gain > 0, gain, bundles.gain_by_energy(torch.ones_like(gain)))
