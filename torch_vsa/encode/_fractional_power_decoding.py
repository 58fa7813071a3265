"""Finds the x in a box at which ``exp(i rates @ x)`` best matches some phasors.

The match has one narrow peak among many low ones, so it is climbed from the best of many starts.
Evenly spread starts cover a small box. For a large one, the rates come in pairs that differ in one
feature only: the angle between a pair's phasors depends on that feature alone, so each feature can
be found along a line of its own.
"""

import math

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from .._utils import _chunks

_MAX_SPAN, _MAX_STARTS, _CLIMBED = 10**6, 2**16, 16

# Each start climbs for one round of steps, and the best goes on until it has settled. Asking
# whether it has waits for the device, so that is done once a round.
_STEPS, _MAX_ROUNDS, _SETTLED = 8, 25, 1e-5

# Against chance, a match that the search cannot vouch for must have odds of e to this power.
_LOG_ODDS = 7


def pair_up(first: Tensor, second: Tensor) -> Tensor:
    """Each row n of ``first``, followed by itself with feature ``n % features`` from ``second``."""
    rows, features = (torch.arange(size, device=first.device) for size in first.shape)
    partners = torch.where(rows[:, None] % len(features) == features, second, first)
    return torch.stack([first, partners], 1).flatten(0, 1)


def locate(phasors: Tensor, rates: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Complex ``(vectors, count)`` and ``(count, features)`` to ``(vectors, features)``."""
    # From here on the box starts at 0, and the peak is about one unit wide in each feature.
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
    found = torch.cat([_search(chunk, rates / scale, spans) for chunk in chunks])
    return (low + found / scale).clamp(low, high).where(usable, math.nan)


def _search(phasors: Tensor, rates: Tensor, spans: list[float]) -> Tensor:
    (count, features), box = rates.shape, rates.new_tensor(spans)
    needed = math.prod(2 * span + 1 for span in spans)
    covered = features == 1 or needed <= _MAX_STARTS
    starts = _best_starts(phasors, rates, box, max(needed, 64) if covered else _MAX_STARTS)
    if not covered:
        starts = torch.cat([starts, _feature_by_feature(phasors, rates, spans).unsqueeze(1)], 1)
    climbs = [_climb(phasors, rates, box, start, 1) for start in starts.unbind(1)]
    ends, matches = (torch.stack(each, 1) for each in zip(*climbs, strict=True))
    best = ends.take_along_dim(matches.argmax(1)[:, None, None], 1).squeeze(1)
    best, match = _climb(phasors, rates, box, best, _MAX_ROUNDS)
    if covered:
        return best
    # Noise leaves this little unexplained, at one place, with a chance of unexplained ** count.
    unexplained = 1 - match.square() / (count * phasors.abs().square().sum(-1))
    log_places = sum(math.log1p(span) for span in spans)
    stands_out = unexplained < math.exp(-(log_places + _LOG_ODDS) / (count - features / 2))
    return best.where(stands_out.unsqueeze(-1), math.nan)


def _feature_by_feature(phasors: Tensor, rates: Tensor, spans: list[float]) -> Tensor:
    features, pairs = len(spans), len(rates) // 2
    first, second = slice(0, 2 * pairs, 2), slice(1, 2 * pairs, 2)
    between = phasors[:, first] * phasors[:, second].conj()
    differences = rates[first] - rates[second]
    lines = [differences[n::features, n, None] for n in range(features)]
    scales = torch.stack([line.square().mean().sqrt() for line in lines]).tolist()
    found = [
        _search(between[:, n::features], lines[n] / scale, [spans[n] * scale]) / scale
        for n, scale in enumerate(scales)
    ]
    return torch.cat(found, -1)


def _best_starts(phasors: Tensor, rates: Tensor, box: Tensor, tried: float) -> Tensor:
    """``(vectors, _CLIMBED, features)``, out of ``tried`` evenly spread points."""
    points = SobolEngine(len(box)).draw(2 ** math.ceil(math.log2(tried)), dtype=torch.float64)
    points = points.to(box) * box
    parts = torch.cat([phasors.real, phasors.imag], -1).float()
    matches, rows = parts[:, :0], parts[:, :0].long()
    width, elements = max(len(rates), len(phasors)), _chunks.piece_elements(rates.device)
    step = max(_CLIMBED, _chunks.rows_per_chunk(width, elements))
    for start in range(0, len(points), step):
        angles = (points[start : start + step] @ rates.mT).float()
        waves = torch.cat([angles.cos(), angles.sin()], -1)
        new = (parts @ waves.mT).topk(min(_CLIMBED, len(waves)))
        matches, kept = torch.cat([matches, new.values], 1).topk(_CLIMBED)
        rows = torch.cat([rows, new.indices + start], 1).gather(1, kept)
    return points[rows]


def _climb(
    phasors: Tensor, rates: Tensor, box: Tensor, x: Tensor, rounds: int
) -> tuple[Tensor, Tensor]:
    """Newton's method with the curvature of a perfect match. Returns x and its match."""
    size = phasors.abs().mean(-1, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
    to_step = rates @ torch.linalg.inv_ex(rates.mT @ rates).inverse  # pinv waits for the device.
    real, imaginary = phasors.real / size, phasors.imag / size
    for rounds_left in reversed(range(rounds)):
        for _ in range(_STEPS):
            angles = x @ rates.mT
            misses = imaginary * angles.cos() - real * angles.sin()
            previous, x = x, (x + misses @ to_step).clamp(min=0).minimum(box)
        if rounds_left and ((x - previous).abs() < _SETTLED).all():
            break
    angles = x @ rates.mT
    return x, (phasors.real * angles.cos() + phasors.imag * angles.sin()).sum(-1)
