"""The measurements of products that keep lengths, in which a key rotates and scales each block."""

from typing import Self

import torch
from torch import Tensor

from .._utils import _dtypes
from ._measurement import BlockMeasurement, Features, Layer, whitening_gains


class RotationMeasurement(BlockMeasurement[Layer]):
    """Each key's ``A.T A`` is diagonal, and constant within a block."""

    @property
    def _energy_width(self) -> int:
        return self.layer.dim

    def _energy_features(self) -> tuple[Tensor, Features]:
        size, block = self.size, self._block
        diagonal = self.echo(self.keys.new_ones(size))
        if size % block or block == 1:
            return diagonal, torch.square
        return diagonal[:, ::block], lambda words: self._in_blocks(words).norm(dim=-1).square()


class SquareRotationMeasurement(RotationMeasurement[Layer]):
    """If c is as long as a value, ``A A.T`` is diagonal too. It holds each block's total energy."""

    def solve(self, c: Tensor, noise: float) -> Tensor:
        if self.keys.shape[-2] != 1:
            return super().solve(c, noise)
        # Undoing a rotation is well conditioned, so a single pair does not need float64.
        keys = self.keys.to(_dtypes.at_least_single(_dtypes.common_dtype(c, self.keys)))
        return self.with_keys(self.layer.dual(keys, noise)).adjoint(c)

    def whitened(self, c: Tensor) -> tuple[Self, Tensor]:
        gains = whitening_gains(self._diagonal())
        return self.with_keys(self.keys * self._for_keys(gains).unsqueeze(-2)), c * gains

    def _for_keys(self, gains: Tensor) -> Tensor:
        """Lays out the gains of the blocks of c as the blocks of a key are."""
        return gains

    def _solve(self, c: Tensor, noise: float) -> Tensor:
        energy = self._diagonal() + noise
        return self.adjoint(c / torch.where(energy == 0, 1, energy))

    def _diagonal(self) -> Tensor:
        return self(self.adjoint(self.keys.new_ones(self.size)))
