"""Scores every candidate: the search that stands any noise."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._utils import _chunks
from ..._utils._lengths import unit
from ._products import Chain, Products, Report, unravel
from ._tuning import BINDING_COST, SHORTLIST

# The scores of some candidates, their positions among all, and the number that they are best of.
_Scored = Iterator[tuple[Tensor, Tensor, int]]


def scan_cost(products: Products) -> int:
    """In multiply-adds."""
    layer, last = products.layer, products.codebooks[-1]
    energy = layer._measurement(last[:1], "a").energy_cost() if layer.bilinear else None
    each = BINDING_COST * layer.dim if energy is None else layer.dim + energy
    return math.prod(products.sizes[:-1]) * (BINDING_COST * layer.dim + len(last) * each)


def scan(products: Products, c: Tensor, report: Report) -> Tensor:
    """``(n, factors)``: the candidate closest to ``c`` in angle, and some runners-up."""
    scored = _by_last_factor if products.layer.bilinear else _one_by_one
    scores, shortlist = c.new_empty(0), c.new_empty(0, dtype=torch.long)
    cost = scan_cost(products) / products.candidates
    for new_scores, positions, covered in scored(products, c):
        scores, shortlist = torch.cat([scores, new_scores]), torch.cat([shortlist, positions])
        scores, kept = scores.topk(min(SHORTLIST, len(scores)))
        shortlist = shortlist[kept]
        report(covered * cost)
    return unravel(shortlist, products.sizes)


def _by_last_factor(products: Products, c: Tensor) -> _Scored:
    """``<c, bind(head, key)> = <transposed(c, key), head>``, so no last bind is needed."""
    *first, last = products.codebooks
    rows = min(math.isqrt(_chunks.USUAL) // 2, _chunks.rows_per_chunk(products.layer.dim))
    for start in range(0, len(last), rows):
        measurement = products.layer._measurement(last[start : start + rows], "a")
        views = measurement.adjoint(c)
        for positions, heads in _numbered(Chain(first, products.layer.bind), rows):
            scores = (views @ heads.mT).square_().div_(measurement.energies(heads))
            best = scores.nan_to_num_(0, 0, 0).amax(0).topk(min(SHORTLIST, len(heads)))
            keys = start + scores[:, best.indices].argmax(0)
            yield best.values, positions[best.indices] * len(last) + keys, scores.numel()


def _one_by_one(products: Products, c: Tensor) -> _Scored:
    everything = Chain(products.codebooks, products.layer.bind)
    for positions, chunk in _numbered(everything, products.rows_at_once):
        yield (unit(chunk) @ c).abs(), positions, len(chunk)


def _numbered(chain: Chain, rows: int) -> Iterator[tuple[Tensor, Tensor]]:
    start = 0
    for chunk in chain.chunks(rows):
        yield torch.arange(start, start + len(chunk), device=chunk.device), chunk
        start += len(chunk)
