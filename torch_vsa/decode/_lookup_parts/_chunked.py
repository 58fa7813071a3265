"""Decodes a batch in chunks that fit in memory, and converts to and from the solver's scale."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from ..._utils import _chunks
from ..._utils._progress import Advance
from ...layers._binding import Binding
from ...layers._measurement import Measurement
from ...layers._structured import unbind
from .._arguments import FlatBatch, weighted_keys
from .._cleanup import best_words
from ._attempts import finalise, first_attempt, further_attempts
from ._bundles import Bundles, Decision, LookupSettings, rows_where
from ._codebook import EMPTY, max_abs

# The number of scores in a chunk. A lookup needs memory for only a few tensors of this size.
_CHUNK_ELEMENTS = _chunks.LARGE
# The unexplained bundles of a chunk are queued if they are at most this fraction of it. Without the
# queue, a lookup takes 1.1 times as long.
_MAX_QUEUED_FRACTION = 0.25

_Solver = Callable[[Bundles, Tensor], Decision]  # Takes bundles, and their rows in the chunk.


def decode_in_chunks(
    layer: Binding,
    side: str,
    settings: LookupSettings,
    batch: FlatBatch,
    keys: Tensor,
    weights: Tensor,
    gains: Tensor,
    advance: Advance,
) -> tuple[Tensor, ...]:
    """The four fields of a `Lookup`. The bundles are on the first axis of every tensor."""
    pairs = keys.shape[1]
    width = max(1, pairs) * max(len(settings.codebook), pairs, 2 * layer.bound_dim)
    size = _chunks.rows_per_chunk(width, _CHUNK_ELEMENTS)
    queue = _RetryQueue(is_enabled=len(batch) > size and settings.restarts > 0)
    decoded = 0  # This counts a queued bundle twice, so the progress bar subtracts the queue.

    def report_progress() -> None:
        advance(decoded - sum(map(len, queue.rows)), "")

    settings = replace(settings, report_progress=report_progress)

    def decode(rows: slice | Tensor, solve: _Solver) -> tuple[Tensor, ...]:
        nonlocal decoded
        chunk_keys = weighted_keys(keys[rows].to(batch.dtype), weights[rows])
        measurement, c = layer._measurement(chunk_keys, side), batch.c[rows].to(batch.dtype)
        results = _decode_chunk(settings, measurement, c, gains[rows], solve)
        decoded += len(c)
        report_progress()
        return results

    chunks = [
        decode(slice(start, start + size), partial(queue.solve_or_enqueue, start))
        for start in range(0, max(1, len(batch)), size)
    ]
    indices, confidence, residual, gain = map(torch.cat, zip(*chunks, strict=True))
    for rows, resume in queue.chunks(size):
        indices[rows], confidence[rows], residual[rows], gain[rows] = decode(rows, resume)
    return indices, confidence, residual, gain


@dataclass
class _RetryQueue:
    """Collects the bundles of all chunks that need restarts, so that they are restarted together.

    A pass over only a few bundles is nearly all overhead.
    """

    is_enabled: bool
    rows: list[Tensor] = field(default_factory=list)  # rows of the whole batch
    first_attempts: list[Decision] = field(default_factory=list)

    def solve_or_enqueue(self, start: int, bundles: Bundles, rows: Tensor) -> Decision:
        """Decodes these ``rows`` of the chunk that begins at row ``start`` of the batch.

        The answer for a bundle that is queued is provisional.
        """
        decision = first_attempt(bundles)
        is_inexact = decision.squared_error > bundles.settings.tolerance
        if not (self.is_enabled and 0 < is_inexact.sum() <= _MAX_QUEUED_FRACTION * len(rows)):
            return further_attempts(bundles, decision)
        self.rows.append(start + rows[is_inexact])
        self.first_attempts.append(decision[rows_where(is_inexact)])
        return finalise(bundles, decision)

    def chunks(self, size: int) -> Iterator[tuple[Tensor, _Solver]]:
        """Chunks of the queued rows, each with a solver that goes on from their first attempts."""
        if self.rows:
            rows, attempts = torch.cat(self.rows), Decision.joined(self.first_attempts)
            for part in torch.arange(len(rows), device=rows.device).split(size):
                yield rows[part], partial(_resume, attempts[part])


def _resume(attempt: Decision, bundles: Bundles, _rows: Tensor) -> Decision:
    return further_attempts(bundles, attempt)


def _decode_chunk(
    settings: LookupSettings,
    measurement: Measurement,
    c: Tensor,
    nominal_gain: Tensor,
    solve: _Solver,
) -> tuple[Tensor, ...]:
    """Solves at a scale near 1, where squares neither overflow nor underflow, and scales back."""
    keys, codebook = measurement.keys, settings.codebook
    c_scale, key_peaks = max_abs(c), max_abs(keys)
    key_scale = max_abs(key_peaks)
    is_finite = c_scale.isfinite() & key_scale.isfinite()

    # A bundle whose c or keys are all zero, or are not finite, keeps these initial results.
    indices = torch.full_like(key_peaks, EMPTY, dtype=torch.long)
    confidence = torch.zeros_like(key_peaks)
    is_unexplained = (c_scale > 0) | ((key_scale > 0) & (not settings.absent))
    residual = torch.where(is_finite, is_unexplained.to(c.dtype), torch.nan)
    gain = 0 * residual

    rows = rows_where(is_finite & (c_scale > 0) & (key_scale > 0))
    if len(rows):
        c_scale, key_scale = c_scale[rows], key_scale[rows]
        measurement = measurement.with_keys(
            keys.index_select(0, rows).div_(key_scale[:, None, None])
        )
        c, gain_scale = c[rows] / c_scale[:, None], c_scale / codebook.scale / key_scale
        bundles = Bundles.of(settings, measurement, c, nominal_gain[rows] / gain_scale)
        decision = solve(bundles, rows)
        indices[rows], confidence[rows], residual[rows] = _resolve_empty_slots(bundles, decision)
        gain[rows] = decision.gain * gain_scale * c.norm(dim=-1)

    has_no_key = key_peaks == 0
    indices.masked_fill_(has_no_key, EMPTY if settings.absent else 0)
    confidence.masked_fill_(has_no_key, 1 if settings.absent else 1 / len(codebook))
    return indices, confidence, residual, nominal_gain if settings.gain_is_known else gain


def _resolve_empty_slots(bundles: Bundles, decision: Decision) -> tuple[Tensor, Tensor, Tensor]:
    """The indices, confidence and residual for the caller.

    The solver always allows for empty slots. They keep the index -1 only with `absent=True`.
    Otherwise they get the codebook's all-zero word if it has one, or else their likeliest word.
    """
    absent, zero_word = bundles.settings.absent, bundles.settings.codebook.zero_word
    indices, confidence, p_empty = decision.indices, decision.p_word, decision.p_empty
    squared_error = decision.squared_error
    if zero_word is not None:
        is_zero = decision.words == zero_word
        p_empty, indices = p_empty + confidence * is_zero, torch.where(is_zero, EMPTY, indices)
    is_empty = indices == EMPTY
    if absent or zero_word is not None:
        confidence = torch.where(is_empty, p_empty, confidence)
        indices = indices.masked_fill(is_empty, EMPTY if absent else zero_word or 0)
    elif is_empty.any():
        indices = decision.words
        if len(rows := rows_where((is_empty | ~bundles.has_key).all(-1))):
            indices[rows] = _unbind_and_clean_up(bundles[rows])
        squared_error = bundles.fit(indices)[1]
    return indices, confidence.nan_to_num(0).clamp(max=1), squared_error.sqrt()


def _unbind_and_clean_up(bundles: Bundles) -> Tensor:
    """The fallback for a bundle in which every slot seems empty.

    The model evidently does not fit such a bundle, and plain unbinding assumes the least about it.
    """
    measurement, codebook = bundles.measurement, bundles.settings.codebook.rows[:EMPTY]
    estimates = unbind(
        measurement.layer, bundles.c.unsqueeze(1), measurement.keys, measurement.side
    )
    return best_words(estimates, codebook, 1, "cosine", None)[1][..., 0]
