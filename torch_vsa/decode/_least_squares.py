"""`least_squares`: recovers all the values of a bundle together, without a codebook."""

from typing import Literal

from torch import Tensor

from .._utils import _checks, _dtypes
from ..layers._binding import Binding
from ._arguments import as_tensors, checked_bundle, weighted_keys


def least_squares(
    layer: Binding,
    c: Tensor,
    keys: Tensor,
    *,
    noise: float = 0.0,
    side: Literal["a", "b"] = "a",
    weights: Tensor | None = None,
) -> Tensor:
    """Finds the values of least norm whose bundle with `keys` is closest to `c`.

    It is differentiable. For Gaussian values of unit variance the result is the posterior mean, so
    no decoder does better. NumPy arrays and pandas frames are accepted in place of tensors.

    Args:
        layer: The bilinear layer that made `c`.
        c: The bundles, `(..., bound_dim)`.
        keys: All keys of each bundle, `(..., pairs, key_dim)`. Leading axes broadcast.
        noise: The variance of the noise on each entry of `c`.
        side: The argument of `bundle` to recover: `"a"` if `c` is `bundle(values, keys)`, and
            `"b"` if it is `bundle(keys, values)`. Then `dim` and `key_dim` swap places too.
        weights: The weights that were given to `bundle`, `(..., pairs)`. A pair of weight zero
            comes back as zeros.

    Returns:
        The values, `(..., pairs, dim)`.

    Raises:
        TypeError: If the layer is not bilinear.

    Examples:
        >>> import torch
        >>> from torch_vsa import OctonionBind
        >>> layer, (values, keys) = OctonionBind(128, 512), torch.randn(2, 3, 128)
        >>> recovered = least_squares(layer, layer.bundle(values, keys), keys)
        >>> torch.allclose(recovered, values, atol=1e-3)
        True
    """
    c, keys, weights = as_tensors(layer, c, keys, weights)
    c, keys, weights = checked_bundle(layer, c, keys, weights, side)
    noise = _checks.non_negative("noise", noise)
    dtype = _dtypes.common_dtype(c, keys, *_dtypes.held_by(layer))
    if weights is not None:
        keys = weighted_keys(keys.to(_dtypes.at_least_single(dtype)), weights)
    with _dtypes.without_autocast(c.device):
        return layer._measurement(keys, side).solve(c, noise).to(dtype)
