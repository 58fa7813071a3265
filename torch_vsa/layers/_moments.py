"""The four numbers that fix a binding's error on Gaussian pairs."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils._chunks import rows_per_chunk


class Moments(NamedTuple):
    """The sums that give the error of recovering one side of a pair, each divided by its size.

    Below, `M[i,j,m,n] = sum_k P[i,j,k] Q[m,n,k]` and `T[i,m] = sum_j M[i,j,m,j]`.
    """

    signal: float  # tr T
    gain: float  # |T|^2
    cross: float  # |M|^2: the noise that each pair adds
    swap: float  # sum M[i,j,m,n] M[i,n,m,j]: the effect of binding and unbinding with one key

    def error(self, pairs: int) -> float:
        return 1 - 2 * self.signal + self.gain + pairs * self.cross + self.swap

    def scaled(self, factor: float) -> "Moments":
        """The moments when the recovered vector is multiplied by ``factor``."""
        square = factor**2
        return Moments(
            self.signal * factor, self.gain * square, self.cross * square, self.swap * square
        )


class ScoreMoments(NamedTuple):
    """What the scores of `Cleanup` depend on: the moments of P and Q, and the paper's sigma_3."""

    over_keys: Moments
    over_words: Moments
    mirrored: float

    @classmethod
    def tied(cls, over_keys: Moments, over_words: Moments) -> "ScoreMoments":
        """The moments of a layer with P = Q."""
        return cls(over_keys, over_words, over_keys.gain + over_words.gain + over_keys.cross)


def moment_sums(P: Tensor, Q: Tensor) -> Tensor:
    """The four sums of `Moments` for recovering a, summed over any leading axes and not divided."""
    *_, dim, key_dim, bound_dim = P.shape
    P, Q = P.reshape(-1, dim, key_dim, bound_dim), Q.reshape(-1, dim, key_dim, bound_dim)
    mean_map = P.flatten(2) @ Q.flatten(2).mT
    P_rows, Q_rows = P.flatten(1, 2), Q.flatten(1, 2)
    if bound_dim <= 2 * dim:
        cross = ((P_rows.mT @ P_rows) * (Q_rows.mT @ Q_rows)).sum()
        swap = _swap_by_gram(P, Q)
    else:
        cross, swap = _cross_and_swap_by_slices(P, Q_rows)
    signal = mean_map.diagonal(dim1=1, dim2=2).sum()
    return torch.stack([signal, mean_map.square().sum(), cross, swap])


def _swap_by_gram(P: Tensor, Q: Tensor) -> Tensor:
    """Sums over i and m first, which costs dim key_dim^2 bound_dim^2."""
    groups, _, key_dim, bound_dim = P.shape
    rows = rows_per_chunk(groups * key_dim * bound_dim**2)
    total = P.new_zeros(())
    for P_part, Q_part in zip(P.split(rows, 2), Q.split(rows, 2), strict=True):
        shape = groups, -1, bound_dim, key_dim, bound_dim
        P_gram = (P_part.flatten(2).mT @ P.flatten(2)).reshape(shape)
        Q_gram = (Q_part.flatten(2).mT @ Q.flatten(2)).reshape(shape)
        total = total + (P_gram * Q_gram.transpose(2, 4)).sum()
    return total


def _cross_and_swap_by_slices(P: Tensor, Q_rows: Tensor) -> tuple[Tensor, Tensor]:
    """Sums over k first, which costs dim^2 key_dim^2 bound_dim."""
    groups, dim, key_dim, _ = P.shape
    cross = swap = P.new_zeros(())
    for part in P.split(rows_per_chunk(groups * dim * key_dim**2), 1):
        M = (part.flatten(1, 2) @ Q_rows.mT).reshape(-1, key_dim, dim, key_dim)
        cross, swap = cross + M.square().sum(), swap + (M * M.transpose(1, 3)).sum()
    return cross, swap


def tensor_moments(
    P: Tensor, Q: Tensor, R: Tensor, sizes: Sequence[int]
) -> tuple[Moments, Moments]:
    """Both sides' moments, in float64 on the CPU since not every device has it."""
    P, Q, R = (tensor.detach().cpu().double() for tensor in (P, Q, R))
    side_a = moment_sums(P, Q) / sizes[0]
    side_b = moment_sums(P.transpose(-3, -2), R.transpose(-3, -2)) / sizes[1]
    return Moments(*side_a.tolist()), Moments(*side_b.tolist())


def noise_gains(P: Tensor, Q: Tensor, R: Tensor, sizes: Sequence[int]) -> Tensor:
    """The mean power of one bound pair, times the factor by which each unbinding amplifies it."""
    dim, key_dim, bound_dim = sizes
    gains = torch.stack([Q.square().sum() / dim, R.square().sum() / key_dim])
    return P.square().sum() / bound_dim * gains


def score_moments(P: Tensor, Q: Tensor, dim: int) -> ScoreMoments:
    P, Q = (tensor.detach().cpu().double() for tensor in (P, Q))
    return ScoreMoments(*tensor_moments(P, Q, Q, (dim, dim)), _mirrored_sums(P, Q) / dim)


def _mirrored_sums(P: Tensor, Q: Tensor) -> float:
    """The three sums of the paper's sigma_3, each the trace of a squared matrix."""
    products = [
        torch.einsum(equation, P, Q)
        for equation in ("...ijk,...mjk->...im", "...ijk,...ink->...jn", "...ijk,...ijl->...kl")
    ]
    return sum(float((product * product.mT).sum()) for product in products)
