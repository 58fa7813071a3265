"""One pass of the decoder: its rounds, and when a bundle is done."""

import torch
from torch import Tensor

from . import _tuning
from ._bundles import Bundles, Decision, where
from ._dictionary import EMPTY
from ._round import Start, State, first_state, run_round


def run_pass(bundles: Bundles, start: Start) -> Decision:
    decision = _run_rounds(bundles, start)
    # Soft shares trail behind words that fit exactly, and understate their confidence.
    trailing = (bundles.sureness(decision.chance, decision.emptiness) < _tuning.SETTLED).any(-1)
    if len(rows := where(trailing & _is_exact(bundles, decision.gain, decision.miss))):
        judged = bundles[rows].judged(decision.indices[rows], decision.gain[rows])
        decision.update(rows, judged, judged.explained)
    return decision


def _run_rounds(bundles: Bundles, start: Start) -> Decision:
    """Each bundle leaves as soon as its words fit, are certain, or have stopped changing."""
    iterations, state, rows = bundles.search.iterations, first_state(bundles, start), bundles.rows
    closing = rows < 0  # Bundles whose next round is their last.
    decision, indices = _decide(state, state.gain, state.gain, closing)[rows], state.words - 2
    for iteration in range(1, iterations + 1):
        bundles.search.report()
        before, previous = state.residual, indices
        step = run_round(bundles, start, state, is_first=iteration == 1)

        indices = torch.where(state.emptiness > state.chance, EMPTY, state.words)
        done = closing | (iteration == iterations)
        sureness = bundles.sureness(state.chance, state.emptiness)
        gain, miss = step.new_ones(2, len(step))
        if len(some := where(done | (sureness.mean(-1) > _tuning.PROMISING))):
            own = bundles if len(some) == len(rows) else bundles[some]
            gain[some], miss[some] = own.fit(indices[some])
        exact, clear = _is_exact(bundles, gain, miss), sureness > _tuning.SETTLED
        certain = ((sureness > _tuning.CERTAIN) & (indices == previous)).all(-1)
        done |= exact & clear.all(-1)
        going = where(~done)
        if len(going) < len(rows):
            decision.update(rows, _decide(state, gain, miss, exact | certain), done)
        if len(going) == 0:
            break

        change = (state.residual - before).norm(dim=-1) / state.residual.norm(dim=-1)
        closing = exact | certain | (change < _tuning.STALLED * step)
        closing |= iteration == iterations - 1
        start.temperature = start.temperature.masked_fill(closing, 1)  # For honest confidence.
        # A damped share is still on its way, however clear its word.
        reviewing = ~exact & (closing | (step < 1) | (iteration % _tuning.REVIEW == 0))
        state.settled = clear & ~reviewing.unsqueeze(-1) | ~bundles.used
        if len(going) < len(rows):
            bundles, start, state = bundles[going], start[going], state[going]
            rows, closing, indices = rows[going], closing[going], indices[going]
    return decision


def _is_exact(bundles: Bundles, gain: Tensor, miss: Tensor) -> Tensor:
    # Wrong words under very weak keys could hide in the rounding error.
    return miss <= (bundles.weakest * gain.square()).clamp(max=bundles.search.rounding)


def _decide(state: State, gain: Tensor, miss: Tensor, explained: Tensor) -> Decision:
    return Decision(state.words, state.chance, state.emptiness, gain, miss, explained)
