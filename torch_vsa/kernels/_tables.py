"""The modes, sign tables and block layout that all implementations of the block product share."""

from typing import NamedTuple

# The three modes of the product, with the order of their operands:
#   BIND      (a, b) -> c = a b
#   UNBIND_A  (c, b) -> a_hat = c conj(b)
#   UNBIND_B  (a, c) -> b_hat = conj(a) c
BIND, UNBIND_A, UNBIND_B = 0, 1, 2

OCTONION = 8  # The size of an octonion, which is the largest block that the kernels multiply.


class Blocks(NamedTuple):
    """The layout of a block-wise binding.

    Vectors are cut into blocks of ``size`` numbers, followed by smaller blocks for any remainder.
    The product of two blocks of size ``2**n`` is multiplied by ``scales[n]``. The bound vector is
    ``copies`` times as long as its operands, and each copy pairs their blocks at another offset.
    """

    size: int
    copies: int
    scales: tuple[float, ...]

    def scale(self, size: int) -> float:
        return self.scales[size.bit_length() - 1]

    def width(self, mode: int, x_width: int, y_width: int) -> int:
        """The length of the result's last axis."""
        if mode == BIND:
            return x_width * self.copies
        return y_width if mode == UNBIND_A else x_width


def sign(i: int, j: int, mode: int = BIND) -> int:
    """The sign in ``e_i e_j = sign * e_(i xor j)``, with the conjugation that ``mode`` asks for.

    It follows from the Cayley-Dickson rule ``(p, q)(r, s) = (p r - conj(s) q, s p + q conj(r))``.
    """
    if (mode == UNBIND_A and j) or (mode == UNBIND_B and i):
        return -sign(i, j)
    if i == 0 or j == 0:
        return 1
    half = 1 << (max(i, j).bit_length() - 1)
    if i < half:
        return sign(j - half, i)
    if j < half:
        return sign(i - half, j, UNBIND_A)
    return -sign(j - half, i - half, UNBIND_B)


# Indexed as [mode][i][j]. The table of each smaller algebra is the top left corner of this one.
SIGNS = tuple(
    tuple(tuple(sign(i, j, mode) for j in range(OCTONION)) for i in range(OCTONION))
    for mode in (BIND, UNBIND_A, UNBIND_B)
)


def runs(dim: int, block: int) -> list[tuple[int, int, int]]:
    """Cuts ``dim`` numbers into runs of equal blocks, and returns each ``(start, stop, size)``.

    Full blocks come first. The remainder is covered by successively smaller powers of two.

    >>> runs(300, 8)
    [(0, 296, 8), (296, 300, 4)]
    """
    found = []
    start, size = 0, block
    while start < dim:
        stop = dim - (dim - start) % size
        if stop > start:
            found.append((start, stop, size))
        start, size = stop, size // 2
    return found
