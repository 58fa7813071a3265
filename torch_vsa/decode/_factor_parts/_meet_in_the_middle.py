"""Meet-in-the-middle search, whose time grows with the square root of the number of candidates.

The codebooks are split into a left and a right half. If `c = gain * bind(left, key)`, then
`unbind_a(c, dual(key))` is parallel to `left`. So we bind every combination of the left half,
unbind every combination of the right half from `c`, and look for a parallel pair in the two lists.

Locality-sensitive hashing finds that pair. Two vectors at an angle t lie on the same side of a
random hyperplane with probability `1 - t / pi` (Charikar, 2002), so a vector's hash code is the
side of each of a few planes that it lies on. Noise can flip a side, so each round draws new planes.
"""

import math

import torch
from torch import Tensor

from ..._utils._chunks import USUAL, rows_per_chunk
from ._candidates import Candidates, Chain, Match, Operation, ReportWork, unravel

# There are this many more planes than log2 of the smaller half's size. Without the spare ones,
# false hash collisions make a search 4 times as slow.
_SPARE_PLANES = 6
# The exact dual of a nearly singular key amplifies even the rounding error of c, so the rounds
# after the first regularise the duals. The noise is unknown, so they cycle through these pairs of
# ridges: one for the first key that is unbound, and one for the later keys. For VTBBind under 3%
# noise this finds 21 of 30 products, against 17 with one ridge for all keys and 12 with no ridge.
_RIDGES = ((1e-5, 0.01), (1e-3, 0.01), (1e-4, 0.03), (0.03, 0.03))
# The planes must be independent of the codebooks, so users should be unlikely to pick this seed.
_SEED = 0x5EED_FAC7
# With chunks of twice this size, a search of 1,000^3 or 1,000^4 candidates is 10% slower.
_CHUNK_ELEMENTS = USUAL // 2


def split_in_halves(sizes: list[int]) -> tuple[int, tuple[int, int]]:
    """The most even split: the number of factors on the left, and each half's combinations."""
    # In a tie the left half is made the larger, because its codes are reused for the whole batch.
    splits = range(len(sizes) - 1, 0, -1)
    choices = [(n, (math.prod(sizes[:n]), math.prod(sizes[n:]))) for n in splits]
    return min(choices, key=lambda choice: max(choice[1]))


class MeetInTheMiddle:
    """The constructor raises `NotImplementedError` for a layer that has no `dual`."""

    def __init__(self, candidates: Candidates) -> None:
        self._candidates = candidates
        split, half_sizes = split_in_halves(candidates.sizes)
        self._left = Chain(candidates.codebooks[:split], candidates.layer.bind)
        self._keys = list(reversed(candidates.codebooks[split:]))  # In the order of unbinding.
        self._exact_duals = [candidates.layer.dual(x) for x in self._keys]
        self._planes = min(half_sizes).bit_length() + _SPARE_PLANES
        # The left half's sorted codes in the first round, which are the same for every c.
        self._first_table: tuple[Tensor, Tensor] | None = None
        # In multiply-adds. The factor of 2 counts the sort as equal in cost to the hashing.
        self.cost_per_round = 2 * sum(half_sizes) * self._planes * candidates.layer.dim

    def run_round(self, c: Tensor, number: int, report: ReportWork) -> Match | None:
        """The best candidate whose two halves have the same hash code, if there is any."""
        candidates, layer = self._candidates, self._candidates.layer
        generator = torch.Generator().manual_seed(_SEED + number)
        planes = torch.randn(self._planes, layer.dim, generator=generator, device="cpu").to(c)
        table, duals = self._first_table, self._exact_duals
        if number > 0 or table is None:
            table = _hash_codes(self._left, self._transposed_bind, planes, report).sort()
        if number > 0:
            first, later = _RIDGES[(number - 1) % len(_RIDGES)]
            duals = [layer.dual(x, later if n else first) for n, x in enumerate(self._keys)]
        else:
            self._first_table = table
        # In a layer that has duals, `bind` is the transpose of `unbind_a`.
        codes = _hash_codes(Chain([c[None], *duals], layer.unbind_a), layer.bind, planes, report)
        sorted_codes, order = table
        starts = torch.searchsorted(sorted_codes, codes)
        counts = torch.searchsorted(sorted_codes, codes, right=True).sub_(starts)
        matches, rights = [], counts.nonzero()[:, 0]
        # We try only about twice as many entries of a bucket as an average one holds. A fuller
        # bucket holds similar words, and `Candidates.refined` tells those apart afterwards.
        for rank in range(2 + 2 * len(order) // 2 ** (self._planes - 1)):
            rights = rights[counts[rights] > rank]
            for part in rights.split(candidates.rows_at_once) if len(rights) else ():
                left = unravel(order[starts[part] + rank], self._left.sizes)
                right = unravel(part, [len(keys) for keys in self._keys]).flip(1)
                matches.append(candidates.best_of(c, torch.cat([left, right], 1)))
                report(0)
        return min(matches, key=lambda match: match.residual, default=None)

    def _transposed_bind(self, c: Tensor, keys: Tensor) -> Tensor:
        return self._candidates.layer._measurement(keys, "a").adjoint_each(c)


def _hash_codes(chain: Chain, transposed: Operation, planes: Tensor, report: ReportWork) -> Tensor:
    """One integer for each result of the chain. ``transposed`` is its operation's transpose."""
    count, dim = planes.shape
    last, parts = chain.codebooks[-1], []
    if len(chain) <= 2 * count * len(last):
        for chunk in chain.chunks(rows_per_chunk(dim, _CHUNK_ELEMENTS)):
            parts.append(_pack_signs(planes @ chunk.mT))
            report(2 * count * chunk.numel())
        return torch.cat(parts)
    # As <plane, operation(x, key)> = <transposed(plane, key), x>, we can apply the last codebook to
    # the few planes and never compute the many results. That halves the time.
    for keys in last.split(rows_per_chunk(count * dim, _CHUNK_ELEMENTS)):
        keyed_planes, column = transposed(planes[:, None], keys).flatten(0, 1), []
        rows = rows_per_chunk(max(dim, len(keyed_planes)), _CHUNK_ELEMENTS)
        for prefixes in chain.without_last().chunks(rows):
            column.append(_pack_signs((keyed_planes @ prefixes.mT).view(count, len(keys), -1)).mT)
            report(2 * len(keyed_planes) * prefixes.numel())
        parts.append(torch.cat(column))
    return torch.cat(parts, 1).flatten()


def _pack_signs(projections: Tensor) -> Tensor:
    """Packs the signs of ``(planes, ...)`` into integers ``(...)``.

    Each sign is taken relative to that for the first plane, so x and -x get the same code.
    """
    bits = projections.signbit()
    bits = bits[1:] ^ bits[0]
    codes = torch.zeros_like(bits[0], dtype=torch.long)
    for group in bits.view(torch.uint8).split(8):
        byte = group[0]
        for bit in group[1:]:
            byte = bit.add(byte, alpha=2)
        codes = codes.mul_(256).add_(byte)
    return codes
