"""`pairs`: finds which pairs of two codebooks a bundle holds, without being given its keys."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils import _checks, _chunks, _dtypes
from .._utils._lengths import cosines, unit
from ..layers._binding import Binding, require_bilinear
from ._arguments import FlatBatch, as_tensors, checked_codebook, discrete_search
from ._pairs_parts._pair_products import PairProducts
from ._pairs_parts._sparse_recovery import recover_pairs

# Two vectors with a cosine above this count as the same. A row and its 16-bit copy pass this test.
_SAME_COSINE = 0.999
# The peak memory for each candidate pair, in numbers, measured on a bundle that needs every solver.
_NUMBERS_PER_CANDIDATE = 14


@dataclass(frozen=True)
class Pairs:
    """The result of `pairs`. Trust a bundle whose `residual` is near the relative noise on `c`.

    Attributes:
        present: Boolean, `(..., values, keys)`: whether the bundle holds that value bound to that
            key.
        residual: `|c - gain * bundle of those pairs| / |c|` at the best gain, `(...)`. It is 0 for
            an exact fit, and near 1 if nothing fits.
    """

    present: Tensor
    residual: Tensor


@discrete_search
def pairs(
    layer: Binding, c: Tensor, values: Tensor, keys: Tensor, *, progress: bool = True
) -> Pairs:
    """Finds which products `bind(values[i], keys[j])` were summed in `c`.

    You need to know neither the number of pairs nor the scale of `c`, and a row may be in any
    number of pairs. All pairs must have about the same weight. A pair that was added twice is
    reported once, and raises the residual. If the layer commutes, as HRR does, a pair of rows that
    are both in both codebooks is reported in both orders, with a warning.

    Args:
        layer: The bilinear layer that made `c`.
        c: The bundles, `(..., bound_dim)`. A bundle of zeros gives no pairs. A bundle with NaN
            gives no pairs and a residual of NaN.
        values: The codebook for the first argument of `bind`, `(values, dim)`. Uncorrelated rows
            work best. A row of zeros is never reported as present.
        keys: The codebook for the second argument of `bind`, `(keys, key_dim)`.
        progress: Whether a call of more than a few seconds shows a progress bar.

    Returns:
        A `Pairs`. If its `residual` is well above the noise on `c`, then `c` was too full or holds
        something else, and `present` is only a guess.

    Raises:
        ValueError: If the search would hold more than 2**30 numbers in memory, which it does for
            codebooks of about 8,750 rows each.

    Examples:
        >>> import torch_vsa as vsa
        >>> layer, (values, keys) = vsa.OctonionBind(256), torch.randn(2, 30, 256)
        >>> c = layer.bundle(values[[3, 3, 20]], keys[[5, 9, 5]])
        >>> vsa.decode.pairs(layer, 0.1 * c, values, keys).present.nonzero().tolist()
        [[3, 5], [3, 9], [20, 5]]
    """
    require_bilinear(layer, "does not record which value was bound to which key")
    c, values, keys = as_tensors(layer, c, values, keys)
    _checks.vectors("c", c, "bound_dim", layer.bound_dim)
    values = checked_codebook(layer, "values", values, "a", may_be_empty=True)
    keys = checked_codebook(layer, "keys", keys, "b", may_be_empty=True)
    _checks.same_device("values", values, "c", c)
    _checks.same_device("keys", keys, "c", c)
    batch = FlatBatch.of(layer, c, values, keys)
    _check_size(layer, batch, len(values), len(keys))

    present, residual = _find_pairs(layer, batch, values, keys, progress)
    return Pairs(batch.unflatten(present), batch.unflatten(residual))


def _check_size(layer: Binding, batch: FlatBatch, values: int, keys: int) -> None:
    _checks.size_limit(
        f"Looking for {values:,} x {keys:,} pairs in {len(batch):,} bundle(s)",
        max(1, len(batch)) * values * keys,
        "Use smaller codebooks or fewer bundles at a time",
    )
    _checks.work_limit(
        f"Looking for {values:,} x {keys:,} pairs",
        _NUMBERS_PER_CANDIDATE * values * keys + min(values, keys) * layer.bound_dim,
        "Use smaller codebooks",
        batch.dtype,
    )


def _find_pairs(
    layer: Binding, batch: FlatBatch, values: Tensor, keys: Tensor, progress: bool
) -> tuple[Tensor, Tensor]:
    """The two fields of a `Pairs`, with the bundles on the first axis."""
    c = unit(batch.c.to(_dtypes.at_least_single(_dtypes.common_dtype(batch.c)))).to(batch.dtype)
    # These initial results are final if a bundle is zero or not finite, or a codebook is all zero.
    present = c.new_zeros(len(c), len(values), len(keys), dtype=torch.bool)
    residual = c.any(-1).to(c.dtype).where(c.isfinite().all(-1), math.nan)
    if not (values.any() and keys.any()):
        return present, residual

    values, keys = values.to(c.dtype), keys.to(c.dtype)
    # The solver binds each of its keys, but takes only dot products with its values. So the
    # smaller codebook serves as its keys. `found` is a view of `present` in the solver's order.
    if len(keys) <= len(values):
        larger, smaller, side, found = values, keys, "a", present.mT
    else:
        larger, smaller, side, found = keys, values, "b", present
    width = len(smaller) * max(len(larger), *layer._abc_dims)
    rows, done = (residual > 0).nonzero()[:, 0], 0
    with batch.solving(len(rows), "Reading pairs", progress) as advance:
        _warn_if_order_is_lost(layer, values, keys)
        products = PairProducts(layer, larger, smaller, side)
        for part in rows.split(_chunks.rows_per_chunk(width)):
            found[part], residual[part] = recover_pairs(products, c[part], batch.rounding_error())
            done += len(part)
            advance(done, "")
    return present, residual


def _warn_if_order_is_lost(layer: Binding, values: Tensor, keys: Tensor) -> None:
    """Warns if the layer commutes and the codebooks share at least two rows.

    The residual would not reveal the problem: both orders together fit exactly, at half the gain.
    """
    if layer._b_dim != layer.dim:
        return
    probes = torch.arange(2 * layer.dim, device=keys.device).view(2, -1).to(keys).square().sin()
    products = layer.bind(probes, probes.flip(0))
    if cosines(products[0], products[1:]) < _SAME_COSINE:
        return
    if (cosines(values, keys).abs().amax(-1) > _SAME_COSINE).sum() > 1:
        warnings.warn(
            f"{type(layer).__name__} commutes, and values and keys have rows in common. A pair of "
            "such rows is reported in both orders, whichever order was bound. To recover the "
            "order, use OctonionBind, or use keys that differ from the values.",
            stacklevel=6,
        )
