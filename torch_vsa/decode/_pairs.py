"""Which pairs of two codebooks a bundle holds."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils import _checks, _chunks, _dtypes, _tracing
from .._utils._lengths import cosines, unit
from .._utils._progress import delayed_progress
from ..layers._binding import Binding, require_bilinear
from ._arguments import as_tensors
from ._pairs_parts._products import Products
from ._pairs_parts._search import search

_SAME = 0.999  # The cosine of a row with its copy in 16 bits is higher.
_NUMBERS_PER_CANDIDATE = 14  # The measured peak, on a bundle that takes every attempt.


@dataclass(frozen=True)
class Pairs:
    """What `pairs` found. Trust a bundle whose `residual` is near the noise on it.

    Attributes:
        present: Boolean, `(..., values, keys)`: whether the bundle holds that value bound to that
            key.
        residual: `|c - gain * bundle of those pairs| / |c|` at the best gain, `(...)`. It is 0 for
            a perfect match, and near 1 for none.
    """

    present: Tensor
    residual: Tensor


@_tracing.uncompiled
@torch.no_grad()
def pairs(
    layer: Binding, c: Tensor, values: Tensor, keys: Tensor, *, progress: bool = True
) -> Pairs:
    """Finds which products `bind(values[i], keys[j])` were summed in `c`.

    Neither their number nor the scale of `c` has to be known, and a row may be in any number of
    pairs. All pairs must have about the same weight. One that was added twice is reported once, and
    raises the residual. If the layer commutes, as HRR does, two rows that are in both codebooks are
    reported in both orders, with a warning.

    Args:
        layer: A bilinear binding.
        c: `(..., bound_dim)`. Zeros hold no pairs. Nor does a bundle with NaN, whose residual is
            NaN.
        values: The codebook of the first argument of `bind`, `(values, dim)`. Unrelated rows work
            best. A row of zeros is never present.
        keys: That of the second, `(keys, dim)`.
        progress: Whether a call of more than a few seconds shows a progress bar.

    Returns:
        A `Pairs`. If its `residual` is well above the noise on `c`, then `c` was too full or holds
        something else, and `present` is only a guess.

    Raises:
        ValueError: If the search would hold more than 2**30 numbers, as from 8,750 x 8,750 rows on.

    Examples:
        >>> import torch_vsa as vsa
        >>> layer, (values, keys) = vsa.OctonionBind(256), torch.randn(2, 30, 256)
        >>> c = layer.bundle(values[[3, 3, 20]], keys[[5, 9, 5]])
        >>> vsa.decode.pairs(layer, 0.1 * c, values, keys).present.nonzero().tolist()
        [[3, 5], [3, 9], [20, 5]]
    """
    require_bilinear(layer, "does not keep pairs apart")
    c, values, keys = as_tensors(layer, c, values, keys)
    _checks.vectors("c", c, "bound_dim", layer.bound_dim)
    values, keys = _checked("values", values, layer, c), _checked("keys", keys, layer, c)
    lead, c = c.shape[:-1], _checks.plain(c).reshape(-1, layer.bound_dim)
    _checks.size_limit(
        f"Looking for {len(values):,} x {len(keys):,} pairs in {len(c):,} bundle(s)",
        max(1, len(c)) * len(values) * len(keys),
        "Use smaller codebooks or fewer bundles at a time",
    )
    dtype, shorter = layer._working_dtype(c, values, keys), min(len(values), len(keys))
    _checks.work_limit(
        f"Looking for {len(values):,} x {len(keys):,} pairs",
        _NUMBERS_PER_CANDIDATE * len(values) * len(keys) + shorter * layer.bound_dim,
        "Use smaller codebooks",
        dtype,
    )
    rounding = max(torch.finfo(_dtypes.common_dtype(c)).eps, 30 * torch.finfo(dtype).eps)
    c = unit(c.to(_dtypes.at_least_single(_dtypes.common_dtype(c)))).to(dtype)

    present = c.new_zeros(len(c), len(values), len(keys), dtype=torch.bool)
    residual = c.any(-1).to(dtype).where(c.isfinite().all(-1), math.nan)
    if values.any() and keys.any():
        # Each row of the shorter codebook costs a bind, and each of the other only a dot product.
        if len(keys) <= len(values):
            many, few, side, found = values, keys, "a", present.mT
        else:
            many, few, side, found = keys, values, "b", present
        width = len(few) * max(len(many), layer.dim, layer.bound_dim)
        rows, done = (residual > 0).nonzero()[:, 0], 0
        with (
            _dtypes.without_autocast(c.device),
            delayed_progress(len(rows), "Reading pairs", progress) as advance,
        ):
            _warn_if_unordered(layer, values.to(dtype), keys.to(dtype))
            products = Products(layer, many.to(dtype), few.to(dtype), side)
            for part in rows.split(_chunks.rows_per_chunk(width)):
                found[part], residual[part] = search(products, c[part], rounding)
                advance(done := done + len(part), "")
    return Pairs(present.view(*lead, len(values), len(keys)), residual.view(lead))


def _warn_if_unordered(layer: Binding, values: Tensor, keys: Tensor) -> None:
    """Both orders together match the bundle at half the gain, so the residual cannot tell."""
    probes = torch.arange(2 * layer.dim, device=keys.device).view(2, -1).to(keys).square().sin()
    products = layer.bind(probes, probes.flip(0))
    if cosines(products[0], products[1:]) < _SAME:
        return
    if (cosines(values, keys).abs().amax(-1) > _SAME).sum() > 1:
        warnings.warn(
            f"{type(layer).__name__} commutes, and values and keys share rows. A pair of those is "
            "reported in both orders, whichever was bound. To tell them apart, use OctonionBind "
            "or other vectors as keys.",
            stacklevel=5,
        )


def _checked(name: str, codebook: Tensor, layer: Binding, c: Tensor) -> Tensor:
    _checks.vectors(name, codebook, "dim", layer.dim)
    if codebook.ndim != 2:
        raise ValueError(
            f"{name} must be one codebook of shape (rows, dim), which all bundles share, but has "
            f"shape {tuple(codebook.shape)}. For a single row, pass {name}[None]."
        )
    _checks.same_device(name, codebook, "c", c)
    if not codebook.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity. Replace unused rows with zeros.")
    return _checks.plain(codebook)
