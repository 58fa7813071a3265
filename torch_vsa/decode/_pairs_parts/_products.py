"""All products of two codebooks, as a linear map whose matrix is never formed."""

from functools import cached_property

import torch
from torch import Tensor

from ..._utils import _chunks
from ..._utils._lengths import residual_of, unit
from ...layers._binding import Binding

# Whitening brings no direction below this share of the average energy. Codebooks of low rank leave
# the other directions empty, and a level of zero would erase the bundle.
_FLOOR = 1e-3


class Products:
    """Maps amounts of each pair, `(bundles, keys, values)`, to `(bundles, bound_dim)`.

    Binding is linear, so the values that share a key are summed first and bound once.
    """

    def __init__(self, layer: Binding, values: Tensor, keys: Tensor, side: str) -> None:
        self.values = values / values.abs().max()
        self.measurement = layer._measurement(keys / keys.abs().max(), side)

    def seen(self, c: Tensor) -> Tensor:
        """A bundle, in the coordinates in which this map gives its own."""
        return c

    def bundle(self, amounts: Tensor) -> Tensor:
        return self.seen(self.measurement(amounts @ self.values))

    def scores(self, c: Tensor) -> Tensor:
        """The transpose of `bundle`: the dot product of `c` with each pair's product."""
        return self.measurement.adjoint(self.seen(c)) @ self.values.mT

    def residual(self, c: Tensor, present: Tensor) -> Tensor:
        return residual_of(c, self.bundle(present.to(c.dtype)))

    @cached_property
    def energies(self) -> Tensor:
        """Each product's squared length, roughly. Exact ones would take a bind for each pair."""
        keys, rows = self.measurement.keys, unit(self.values[self.values.any(-1)])
        sample = self.measurement.each(
            rows[torch.arange(len(keys), device=keys.device) % len(rows)]
        )
        of_keys, of_values = keys.square().sum(-1), self.values.square().sum(-1)
        return of_keys.outer(of_values) * (self.seen(sample).square().sum() / of_keys.sum())

    @cached_property
    def whitened(self) -> "Products":
        return _Whitened(self)


class _Whitened(Products):
    """The same map, with its strongest directions brought down to the level of the others.

    Those are products of the codebooks' principal axes. A mean that the rows share, as embeddings
    do, makes one for each value and each key, and message passing diverges along them.
    """

    def __init__(self, plain: Products) -> None:
        self.values, self.measurement = plain.values, plain.measurement
        values, keys = _principal_axes(self.values), _principal_axes(self.measurement.keys)
        strengths = keys.norm(dim=-1).outer(values.norm(dim=-1)).flatten()
        numbers = self.measurement.layer.bound_dim
        count = min(len(keys) + len(values), len(strengths), _chunks.rows_per_chunk(numbers))
        top = strengths.topk(count).indices
        strong = self.measurement.with_keys(keys[top // len(values)]).each(
            values[top % len(values)]
        )
        _, sizes, self.axes = torch.linalg.svd(strong, full_matrices=False)
        whole = plain.energies.sum()
        level = (whole - sizes.square().sum()).clamp(min=_FLOOR * whole) / numbers
        self.cuts = 1 - (1 + sizes.square() / level).rsqrt()

    def seen(self, c: Tensor) -> Tensor:
        return c - (c @ self.axes.mT * self.cuts) @ self.axes


def _principal_axes(codebook: Tensor) -> Tensor:
    _, sizes, axes = torch.linalg.svd(codebook, full_matrices=False)
    return sizes[:, None] * axes


def total(x: Tensor) -> Tensor:
    """The sum over each bundle's pairs, `(bundles, 1, 1)`."""
    return x.sum((1, 2), keepdim=True)
