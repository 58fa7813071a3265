"""The least errors that we have a formula for, at any three sizes.

The formulas are those of bindings that are made of pieces. A piece multiplies ``size`` entries of a
by up to rho(size) entries of b, with the product of Hurwitz and Radon, and adds the result to
``size`` entries of c. The pieces cover the shorter of a and c once in each sweep, until the longer
one is used up. So a wide c holds several products of each value, and a narrow c holds sums of
products. Pieces that share entries of a or c get different entries of b. Their errors are then
uncorrelated, so the precisions of their estimates add. For a few small shapes, HRR does better.

The pieces may also leave out the end of a, or pad it with zeros to fill a block. The padding is
counted as crosstalk, so that binding has at most the errors of its formula.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .kernels._tables import runs
from .layers._hrr import HRRBind

SIDES = {"both": "ab", "a": "a", "b": "b"}  # The sides that each value of `sides` stands for.


Sizes = tuple[int, int, int]


class Formula(NamedTuple):
    """The errors of a binding, when each estimate is scaled to its least error."""

    error_a: float
    error_b: float
    description: str


class Pieces(NamedTuple):
    """For each piece, its first entry in a, b and c, and its sizes."""

    a: np.ndarray
    b: np.ndarray  # The entries of b wrap around.
    c: np.ndarray
    size: np.ndarray
    key_size: np.ndarray


def best_formula(sizes: Sizes, pairs: int, sides: str, noise: float) -> Formula:
    """The formula with the least sum of errors on these sides. The smallest blocks win a tie."""
    dim, key_dim, bound_dim = sizes
    formulas = []
    for pieces in layouts(sizes):
        error_a, error_b = errors_of(pieces, sizes, pairs, noise)
        formulas.append(Formula(error_a, error_b, _blocks(pieces.size[0], pieces.key_size[0])))
    for pieces in layouts(mirrored := (key_dim, dim, bound_dim)):  # a and b swap places.
        error_b, error_a = errors_of(pieces, mirrored, pairs, noise)
        formulas.append(Formula(error_a, error_b, _blocks(pieces.key_size[0], pieces.size[0])))
    if dim == key_dim <= bound_dim:
        hrr = HRRBind(dim, min(bound_dim // dim, dim) * dim)
        error = hrr._moments()[0].error(pairs) + noise * pairs * dim / bound_dim
        formulas.append(Formula(error / (1 + error), error / (1 + error), "HRR"))
    return min(formulas, key=lambda x: round(sum(x[:2]["ab".index(s)] for s in SIDES[sides]), 12))


def _blocks(in_a: int, in_b: int) -> str:
    return f"blocks of size {in_a} in a and {in_b} in b"


def radon_number(size: int) -> int:
    """The longest key of a product that keeps lengths, in the largest block that fits ``size``."""
    periods, rest = divmod(size.bit_length() - 1, 4)
    return 8 * periods + 2**rest


def layouts(sizes: Sizes) -> Iterator[Pieces]:
    """The candidates. Some round a or c to whole blocks, since small pieces can do harm."""
    dim, key_dim, bound_dim = sizes
    for block in (2**n for n in range(min(2 * dim - 1, bound_dim).bit_length())):
        key_blocks = range(1, min(radon_number(block), key_dim) + 1)
        rounded_down, rounded_up = dim - dim % block, dim + -dim % block
        in_a = (dim, rounded_down, rounded_up, block) if block <= dim else (block,)
        in_c = bound_dim, bound_dim - bound_dim % block
        for width, used in dict.fromkeys(itertools.product(in_a, in_c)):
            is_uneven = max(width, used) % min(width, used) > 0
            for key_block, shares in itertools.product(key_blocks, (False, True)[: 1 + is_uneven]):
                yield _cut((width, key_dim, used), block, key_block, shares)


def errors_of(pieces: Pieces, sizes: Sizes, pairs: int, noise: float) -> tuple[float, float]:
    of_a, of_b = precisions(pieces, sizes, pairs, noise)
    totals = (
        _sums(pieces.a, _filled(pieces, sizes[0]), of_a, sizes[0]),
        _sums(pieces.b, pieces.key_size, of_b, sizes[1]),
    )
    error_a, error_b = (float(np.mean(1 / (1 + precision))) for precision in totals)
    return error_a, error_b


def _cut(sizes: Sizes, block: int, key_block: int, shares: bool) -> Pieces:
    """Lays out the pieces. The end of a sweep is covered by ever smaller ones.

    Each block takes consecutive windows of b for its sweeps. With ``shares``, a last sweep that is
    incomplete takes the first window of the next block, and so does not shift the others.
    """
    dim, key_dim, bound_dim = sizes
    short, long = sorted((dim, bound_dim))
    used = min(long, key_dim // key_block * short)  # Each sweep needs other entries of b.

    def starts(width: int) -> np.ndarray:
        return np.concatenate([np.arange(0), *(np.arange(*run) for run in runs(width, block))])

    full = np.arange(used // short)[:, None] * short + starts(short)
    in_long = np.concatenate([full.ravel(), used - used % short + starts(used % short)])
    (sweep, in_short), size = np.divmod(in_long, short), np.diff(in_long, append=used)
    radon = np.array([radon_number(2**n) for n in range(block.bit_length())])
    key_size = np.minimum(key_block, radon[np.log2(size).astype(int)])
    stride = used // short if shares else long
    window = np.unique(in_short // block * stride + sweep, return_inverse=True)[1]
    b = window * key_block + np.minimum(in_short % block * key_block // block, key_block - key_size)
    a, c = (in_short, in_long) if dim <= bound_dim else (in_long, in_short)
    return Pieces(a, b, c, size, key_size)


def precisions(
    pieces: Pieces, sizes: Sizes, pairs: int, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each piece, the inverse errors of its unbiased estimates of a and of b."""
    bound_dim, filled = sizes[2], _filled(pieces, sizes[0])
    power = pairs * _sums(pieces.c, pieces.size, np.ones(len(pieces.c)), bound_dim)
    up_to = np.concatenate([[0], power.cumsum()])
    in_piece = (up_to[pieces.c + pieces.size] - up_to[pieces.c]) / pieces.size
    others = in_piece - 1 + noise * power.mean()
    return 1 / (others + 2 / pieces.key_size), filled / (pieces.key_size * others + 2)


def _filled(pieces: Pieces, dim: int) -> np.ndarray:
    """How many of each piece's entries of a are not padding."""
    return np.clip(dim - pieces.a, 0, pieces.size)


def _sums(first: np.ndarray, count: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Adds each value to ``count`` consecutive entries of a vector of this size."""
    entries = np.repeat(first - (count.cumsum() - count), count) + np.arange(count.sum())
    return np.bincount(entries % size, np.repeat(values, count), size)
