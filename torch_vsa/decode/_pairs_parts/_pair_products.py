"""The products of all pairs from two codebooks, as a linear map whose matrix is never formed."""

from functools import cached_property

import torch
from torch import Tensor

from ..._utils import _chunks
from ..._utils._lengths import residual_of, unit
from ...layers._binding import Binding

# Whitening scales the strongest directions down to the energy of the other directions, but not
# below about this fraction of the average energy. With codebooks of low rank the other directions
# have no energy, so without this floor, whitening would erase c.
_MIN_LEVEL = 1e-3


class PairProducts:
    """Maps a coefficient for each pair, `(bundles, keys, values)`, to `(bundles, bound_dim)`.

    Binding is linear, so the values that share a key are summed first and bound once.
    """

    def __init__(self, layer: Binding, values: Tensor, keys: Tensor, side: str) -> None:
        self.values = values / values.abs().max()
        self.measurement = layer._measurement(keys / keys.abs().max(), side)

    def precondition(self, c: Tensor) -> Tensor:
        """A symmetric linear map, applied after binding. Only the whitened subclass changes `c`."""
        return c

    def bundle(self, coefficients: Tensor) -> Tensor:
        return self.precondition(self.measurement(coefficients @ self.values))

    def scores(self, c: Tensor) -> Tensor:
        """The transpose of `bundle`: the dot product of `c` with each pair's product."""
        return self.measurement.adjoint(self.precondition(c)) @ self.values.mT

    def residual(self, c: Tensor, present: Tensor) -> Tensor:
        return residual_of(c, self.bundle(present.to(c.dtype)))

    @cached_property
    def energies(self) -> Tensor:
        """An estimate of each product's squared length, `(keys, values)`.

        Exact values would take a bind for each pair. So we take `|key|^2 |value|^2`, times a
        constant that is measured on one product for each key.
        """
        keys, rows = self.measurement.keys, unit(self.values[self.values.any(-1)])
        sample = self.measurement.each(
            rows[torch.arange(len(keys), device=keys.device) % len(rows)]
        )
        of_keys, of_values = keys.square().sum(-1), self.values.square().sum(-1)
        return of_keys.outer(of_values) * (self.precondition(sample).square().sum() / of_keys.sum())

    @cached_property
    def whitened(self) -> "PairProducts":
        return _WhitenedPairProducts(self)


class _WhitenedPairProducts(PairProducts):
    """The same map, with its strongest output directions scaled down to the level of the rest.

    Those directions are products of the two codebooks' principal axes. If the rows share a mean,
    as embeddings do, there is one for each value and one for each key, and message passing
    diverges along them.
    """

    def __init__(self, plain: PairProducts) -> None:
        self.values, self.measurement = plain.values, plain.measurement
        values, keys = _principal_axes(self.values), _principal_axes(self.measurement.keys)
        strengths = keys.norm(dim=-1).outer(values.norm(dim=-1)).flatten()
        bound_dim = self.measurement.layer.bound_dim
        count = min(len(keys) + len(values), len(strengths), _chunks.rows_per_chunk(bound_dim))
        top = strengths.topk(count).indices
        strong = self.measurement.with_keys(keys[top // len(values)]).each(
            values[top % len(values)]
        )
        _, singular_values, self.axes = torch.linalg.svd(strong, full_matrices=False)
        strong_energies, total = singular_values.square(), plain.energies.sum()
        level = (total - strong_energies.sum()).clamp(min=_MIN_LEVEL * total) / bound_dim
        self.removed_fractions = 1 - (1 + strong_energies / level).rsqrt()

    def precondition(self, c: Tensor) -> Tensor:
        return c - (c @ self.axes.mT * self.removed_fractions) @ self.axes


def _principal_axes(codebook: Tensor) -> Tensor:
    """The right singular vectors, each multiplied by its singular value."""
    _, singular_values, axes = torch.linalg.svd(codebook, full_matrices=False)
    return singular_values[:, None] * axes
