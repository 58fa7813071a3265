"""Exhaustive search: scores every candidate p by `<c, p>^2 / |p|^2`, so it works at any noise."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._utils import _chunks
from ..._utils._lengths import unit
from ._candidates import Candidates, Chain, ReportWork, unravel

# The search returns this many of its best candidates. If c is a sum, they usually include its other
# products too. Without this shortlist, a sum of 5 products takes 5 times as long.
_SHORTLIST = 256
# A bind takes about this many times as long as one dot product inside a matrix multiplication.
_BIND_COST = 64

# For each chunk of candidates: the scores of those that may make the shortlist, their positions
# among all candidates, and the size of the chunk.
_ScoredChunks = Iterator[tuple[Tensor, Tensor, int]]


def exhaustive_cost(candidates: Candidates) -> int:
    """The multiply-adds of one search."""
    layer, last = candidates.layer, candidates.codebooks[-1]
    energy = layer._measurement(last[:1], "a").energy_cost() if layer.bilinear else None
    each = _BIND_COST * layer.dim if energy is None else layer.dim + energy
    return math.prod(candidates.sizes[:-1]) * (_BIND_COST * layer.dim + len(last) * each)


def exhaustive_search(candidates: Candidates, c: Tensor, report: ReportWork) -> Tensor:
    """``(n, factors)``: the candidate with the largest absolute cosine, and some runners-up."""
    score = _score_by_transposing if candidates.layer.bilinear else _score_by_binding
    scores, shortlist = c.new_empty(0), c.new_empty(0, dtype=torch.long)
    cost = exhaustive_cost(candidates) / candidates.total
    for new_scores, positions, chunk_size in score(candidates, c):
        scores, shortlist = torch.cat([scores, new_scores]), torch.cat([shortlist, positions])
        scores, kept = scores.topk(min(_SHORTLIST, len(scores)))
        shortlist = shortlist[kept]
        report(chunk_size * cost)
    return unravel(shortlist, candidates.sizes)


def _score_by_transposing(candidates: Candidates, c: Tensor) -> _ScoredChunks:
    """Avoids the last bind of each candidate, as ``<c, bind(x, key)> = <adjoint(c, key), x>``."""
    *first, last = candidates.codebooks
    rows = min(math.isqrt(_chunks.USUAL) // 2, _chunks.rows_per_chunk(candidates.layer.dim))
    for start in range(0, len(last), rows):
        measurement = candidates.layer._measurement(last[start : start + rows], "a")
        adjoints = measurement.adjoint(c)
        for positions, prefixes in _positioned_chunks(Chain(first, candidates.layer.bind), rows):
            scores = (adjoints @ prefixes.mT).square_().div_(measurement.energies(prefixes))
            best = scores.nan_to_num_(0, 0, 0).amax(0).topk(min(_SHORTLIST, len(prefixes)))
            keys = start + scores[:, best.indices].argmax(0)
            yield best.values, positions[best.indices] * len(last) + keys, scores.numel()


def _score_by_binding(candidates: Candidates, c: Tensor) -> _ScoredChunks:
    """Computes every product, which works for any layer."""
    everything = Chain(candidates.codebooks, candidates.layer.bind)
    for positions, chunk in _positioned_chunks(everything, candidates.rows_at_once):
        yield (unit(chunk) @ c).abs(), positions, len(chunk)


def _positioned_chunks(chain: Chain, rows: int) -> Iterator[tuple[Tensor, Tensor]]:
    """`Chain.chunks`, each preceded by the positions of its rows in the whole chain."""
    start = 0
    for chunk in chain.chunks(rows):
        yield torch.arange(start, start + len(chunk), device=chunk.device), chunk
        start += len(chunk)
