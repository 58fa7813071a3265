"""The search behind `FractionalPower.decode`.

It finds the x in a box that maximises the match, which is the real inner product of
`exp(i rates @ x)` with the phasors (one complex number for each frequency) of an encoded vector.

The match has one narrow global maximum among many low local ones. So we evaluate it at many evenly
spread points, and run a local ascent from the best of them. That is exhaustive for a small box. For
a large box, we add a start that is estimated one feature at a time. The rates come in pairs that
differ in one feature only, so the phase difference within a pair depends on that feature alone, and
a one-dimensional search finds it.
"""

import math

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from .._utils import _chunks

_MAX_SPAN = 10**6  # The longest side of a box, in widths of the kernel.
_MAX_STARTS = 2**16  # The most points that are evaluated in a box with several features.
_KEPT_STARTS = 16  # How many of the best points get a local ascent.

# Every kept start gets one round of Newton steps. The best one then gets more rounds, until a step
# is below the tolerance. That test synchronises with the device, so it runs only once a round.
_STEPS_PER_ROUND, _MAX_ROUNDS, _STEP_TOLERANCE = 8, 25, 1e-5

# If the search was not exhaustive, a match is accepted only if the probability that noise matches
# as well somewhere in the box is below exp(-_LOG_ODDS).
_LOG_ODDS = 7


def pair_frequencies(first: Tensor, second: Tensor) -> Tensor:
    """Follows each row of `first` with a partner that differs from it in one feature.

    The partner of row `n` takes feature `n % features` from row `n` of `second`.
    """
    rows, features = (torch.arange(size, device=first.device) for size in first.shape)
    partners = torch.where(rows[:, None] % len(features) == features, second, first)
    return torch.stack([first, partners], 1).flatten(0, 1)


def find_position(phasors: Tensor, rates: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The best position between `low` and `high` for each vector, `(vectors, features)`.

    `phasors` is complex, `(vectors, frequencies)`, and `rates` is `(frequencies, features)`.
    """
    # Shift and scale the coordinates, so that the box starts at 0 and the global maximum is about
    # one unit wide in each feature.
    scale = rates.square().mean(0).sqrt()
    spans = ((high - low) * scale).tolist()
    if max(spans) > _MAX_SPAN:
        raise ValueError(
            f"low and high are about {max(spans):.3g} widths of the kernel apart, and decode "
            f"searches at most {_MAX_SPAN:,}. Bring them closer, or use a larger length_scale."
        )
    usable = phasors.isfinite().all(-1, keepdim=True) & phasors.ne(0).any(-1, keepdim=True)
    phasors = phasors.where(usable, 0) * torch.exp(-1j * (rates @ low))
    chunks = phasors.split(_chunks.rows_per_chunk(len(rates), _chunks.piece_elements(rates.device)))
    found = torch.cat([_search_box(chunk, rates / scale, spans) for chunk in chunks])
    return (low + found / scale).clamp(low, high).where(usable, math.nan)


def _search_box(phasors: Tensor, rates: Tensor, spans: list[float]) -> Tensor:
    """`find_position` for the box from 0 to `spans`, in the scaled coordinates."""
    (count, features), box = rates.shape, rates.new_tensor(spans)
    needed = math.prod(2 * span + 1 for span in spans)
    is_exhaustive = features == 1 or needed <= _MAX_STARTS
    starts = _best_starts(phasors, rates, box, max(needed, 64) if is_exhaustive else _MAX_STARTS)
    if not is_exhaustive:
        starts = torch.cat([starts, _feature_by_feature(phasors, rates, spans).unsqueeze(1)], 1)
    ascents = [_ascend(phasors, rates, box, start, 1) for start in starts.unbind(1)]
    ends, matches = (torch.stack(each, 1) for each in zip(*ascents, strict=True))
    best = ends.take_along_dim(matches.argmax(1)[:, None, None], 1).squeeze(1)
    best, match = _ascend(phasors, rates, box, best, _MAX_ROUNDS)
    if is_exhaustive:
        return best
    # `unexplained` is the fraction of the phasors' energy that the match does not account for. At
    # one given position, noise fits this well with a probability of about unexplained ** count.
    # The threshold corrects for the number of candidate positions, and for the fitted features.
    unexplained = 1 - match.square() / (count * phasors.abs().square().sum(-1))
    log_candidates = sum(math.log1p(span) for span in spans)
    is_significant = unexplained < math.exp(-(log_candidates + _LOG_ODDS) / (count - features / 2))
    return best.where(is_significant.unsqueeze(-1), math.nan)


def _feature_by_feature(phasors: Tensor, rates: Tensor, spans: list[float]) -> Tensor:
    """Estimates each feature separately, from the pairs of rates that differ in it alone."""
    features, pairs = len(spans), len(rates) // 2
    first, second = slice(0, 2 * pairs, 2), slice(1, 2 * pairs, 2)
    relative_phasors = phasors[:, first] * phasors[:, second].conj()
    differences = rates[first] - rates[second]
    lines = [differences[n::features, n, None] for n in range(features)]
    scales = torch.stack([line.square().mean().sqrt() for line in lines]).tolist()
    found = [
        _search_box(relative_phasors[:, n::features], lines[n] / scale, [spans[n] * scale]) / scale
        for n, scale in enumerate(scales)
    ]
    return torch.cat(found, -1)


def _best_starts(phasors: Tensor, rates: Tensor, box: Tensor, tried: float) -> Tensor:
    """The best of at least `tried` evenly spread points, `(vectors, _KEPT_STARTS, features)`."""
    points = SobolEngine(len(box)).draw(2 ** math.ceil(math.log2(tried)), dtype=torch.float64)
    points = points.to(box) * box
    parts = torch.cat([phasors.real, phasors.imag], -1).float()
    matches, rows = parts[:, :0], parts[:, :0].long()
    width, elements = max(len(rates), len(phasors)), _chunks.piece_elements(rates.device)
    step = max(_KEPT_STARTS, _chunks.rows_per_chunk(width, elements))
    for start in range(0, len(points), step):
        angles = (points[start : start + step] @ rates.mT).float()
        waves = torch.cat([angles.cos(), angles.sin()], -1)
        new = (parts @ waves.mT).topk(min(_KEPT_STARTS, len(waves)))
        matches, kept = torch.cat([matches, new.values], 1).topk(_KEPT_STARTS)
        rows = torch.cat([rows, new.indices + start], 1).gather(1, kept)
    return points[rows]


def _ascend(
    phasors: Tensor, rates: Tensor, box: Tensor, x: Tensor, rounds: int
) -> tuple[Tensor, Tensor]:
    """Newton's method with the fixed Hessian of a perfect match. Returns x and its match."""
    amplitude = phasors.abs().mean(-1, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
    # The transposed pseudo-inverse of the rates. `pinv` would synchronise with the device.
    to_step = rates @ torch.linalg.inv_ex(rates.mT @ rates).inverse
    real, imaginary = phasors.real / amplitude, phasors.imag / amplitude
    for rounds_left in reversed(range(rounds)):
        for _ in range(_STEPS_PER_ROUND):
            angles = x @ rates.mT
            phase_errors = imaginary * angles.cos() - real * angles.sin()
            previous, x = x, (x + phase_errors @ to_step).clamp(min=0).minimum(box)
        if rounds_left and ((x - previous).abs() < _STEP_TOLERANCE).all():
            break
    angles = x @ rates.mT
    return x, (phasors.real * angles.cos() + phasors.imag * angles.sin()).sum(-1)
