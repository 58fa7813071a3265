"""Matches halves: the search whose time goes with the square root of the candidates."""

import math

import torch
from torch import Tensor

from ..._utils._chunks import USUAL, rows_per_chunk
from ._products import Answer, Chain, Products, Report, Step, unravel
from ._tuning import RIDGES, SPARE_PLANES

# Not a seed that users draw their codebooks with.
_SEED = 0x5EED_FAC7

_CHUNK = USUAL // 2  # With whole ones, a search of 1,000^3 or 1,000^4 takes a tenth longer.


def halves(sizes: list[int]) -> tuple[int, tuple[int, int]]:
    """The number of factors on the left, and the candidates on either side."""
    # A tie goes to the left, whose work serves a whole batch.
    splits = range(len(sizes) - 1, 0, -1)
    choices = [(n, (math.prod(sizes[:n]), math.prod(sizes[n:]))) for n in splits]
    return min(choices, key=lambda choice: max(choice[1]))


class Hashing:
    """Raises NotImplementedError for a layer without duals."""

    def __init__(self, products: Products) -> None:
        self._products = products
        split, self._halves = halves(products.sizes)
        self._left = Chain(products.codebooks[:split], products.layer.bind)
        self._keys = list(reversed(products.codebooks[split:]))
        self._exact_duals = [products.layer.dual(x) for x in self._keys]
        self._planes = min(self._halves).bit_length() + SPARE_PLANES
        self._first_table: tuple[Tensor, Tensor] | None = None  # Serves a whole batch.
        # Of one round, in multiply-adds, counting the sort as half of it.
        self.cost = 2 * sum(self._halves) * self._planes * products.layer.dim

    def attempt(self, c: Tensor, turn: int, report: Report) -> Answer | None:
        """The best of the pairs that share a code in this round."""
        products, layer = self._products, self._products.layer
        generator = torch.Generator().manual_seed(_SEED + turn)
        planes = torch.randn(self._planes, layer.dim, generator=generator, device="cpu").to(c)
        table, duals = self._first_table, self._exact_duals
        if turn or table is None:
            table = _codes(self._left, self._transposed, planes, report).sort()
        if turn:
            first, later = RIDGES[(turn - 1) % len(RIDGES)]
            duals = [layer.dual(x, later if n else first) for n, x in enumerate(self._keys)]
        else:
            self._first_table = table
        # Where a layer has duals, unbinding is the transpose of binding.
        codes = _codes(Chain([c[None], *duals], layer.unbind_a), layer.bind, planes, report)
        sorted_codes, order = table
        starts = torch.searchsorted(sorted_codes, codes)
        counts = torch.searchsorted(sorted_codes, codes, right=True).sub_(starts)
        answers, rights = [], counts.nonzero()[:, 0]
        # A bucket of over twice the usual size holds similar words, which polishing tells apart.
        for rank in range(2 + 2 * len(order) // 2 ** (self._planes - 1)):
            rights = rights[counts[rights] > rank]
            for part in rights.split(products.rows_at_once) if len(rights) else ():
                left = unravel(order[starts[part] + rank], self._left.sizes)
                right = unravel(part, [len(keys) for keys in self._keys]).flip(1)
                answers.append(products.best_of(c, torch.cat([left, right], 1)))
                report(0)
        return min(answers, key=lambda answer: answer.residual, default=None)

    def _transposed(self, c: Tensor, keys: Tensor) -> Tensor:
        return self._products.layer._measurement(keys, "a").adjoint_each(c)


def _codes(chain: Chain, transposed: Step, planes: Tensor, report: Report) -> Tensor:
    """For each result of the chain, its sides of the planes as one integer."""
    count, dim = planes.shape
    last, parts = chain.codebooks[-1], []
    if len(chain) <= 2 * count * len(last):
        for chunk in chain.chunks(rows_per_chunk(dim, _CHUNK)):
            parts.append(_packed(planes @ chunk.mT))
            report(2 * count * chunk.numel())
        return torch.cat(parts)
    # Taking the planes back through the last codebook saves making the results: half the time.
    for keys in last.split(rows_per_chunk(count * dim, _CHUNK)):
        turned, column = transposed(planes[:, None], keys).flatten(0, 1), []
        for heads in chain.without_last().chunks(rows_per_chunk(max(dim, len(turned)), _CHUNK)):
            column.append(_packed((turned @ heads.mT).view(count, len(keys), -1)).mT)
            report(2 * len(turned) * heads.numel())
        parts.append(torch.cat(column))
    return torch.cat(parts, 1).flatten()


def _packed(heights: Tensor) -> Tensor:
    """``(planes, ...)`` to ``(...)``. Sides count from the first one, so that -x agrees with x."""
    sides = heights.signbit()
    sides = sides[1:] ^ sides[0]
    codes = torch.zeros_like(sides[0], dtype=torch.long)
    for group in sides.view(torch.uint8).split(8):
        byte = group[0]
        for side in group[1:]:
            byte = side.add(byte, alpha=2)
        codes = codes.mul_(256).add_(byte)
    return codes
