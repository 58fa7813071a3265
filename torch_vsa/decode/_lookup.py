"""`lookup`: decodes all the words of a bundle together, given its keys and a codebook."""

from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from .._utils import _arrays, _checks, _dtypes
from ..layers._binding import Binding
from ._arguments import FlatBatch, as_tensors, checked_bundle, checked_codebook, discrete_search
from ._lookup_parts._bundles import LookupSettings
from ._lookup_parts._chunked import decode_in_chunks
from ._lookup_parts._codebook import ScaledCodebook


@dataclass(frozen=True)
class Lookup:
    """The result of `lookup`. Trust a bundle whose `residual` is near the relative noise on `c`.

    Attributes:
        indices: Rows of the codebook, or -1 for no word, `(..., pairs)`.
        confidence: The estimated probability that each index is right, `(..., pairs)`.
        residual: `|c - gain * bundle of those words| / |c|` at the best gain, `(...)`. It is 0 for
            an exact fit.
        gain: The positive factor that scales the bundle of those words to `c`, `(...)`. Slots that
            seem empty are ignored when it is estimated.
    """

    indices: Tensor
    confidence: Tensor
    residual: Tensor
    gain: Tensor = field(default_factory=lambda: torch.ones(()))


@discrete_search
def lookup(
    layer: Binding,
    c: Tensor,
    keys: Tensor,
    codebook: Tensor,
    *,
    weights: Tensor | None = None,
    side: Literal["a", "b"] = "a",
    iterations: int = 40,
    restarts: int = 6,
    absent: bool = False,
    gain: float | Tensor | None = None,
    progress: bool = True,
) -> Lookup:
    """Finds the word that is bound to each key, for all keys of a bundle at once.

    The scale of `c` does not matter, and any other distortion of it is treated as noise. A bundle
    that is zero or holds NaN gives -1 with confidence 0. NumPy arrays and pandas frames are
    accepted in place of tensors.

    Args:
        layer: The bilinear layer that made `c`.
        c: The bundles, `(..., bound_dim)`.
        keys: The keys of each bundle, `(..., pairs, key_dim)`. Leading axes broadcast.
        codebook: One word in each row, `(words, dim)`.
        weights: The weights that were given to `bundle`, `(..., pairs)`. Without `absent`, a pair
            of weight zero gets index 0 and confidence `1 / words`.
        side: The argument of `bundle` that held the words: `"a"` if `c` is `bundle(words, keys)`,
            and `"b"` if it is `bundle(keys, words)`. Then `dim` and `key_dim` swap places too.
        iterations: The maximum number of rounds of message passing in one attempt.
        restarts: The maximum number of restarts for a bundle that the first attempt does not
            explain. They do not help if the bundle holds too many pairs, and 0 is fastest.
        absent: Whether a key may have no word. Such a key then gets index -1.
        gain: The factor by which the bundle was scaled, if you know it: a number, or `(...)`.
        progress: Whether a call of more than a few seconds shows a progress bar.

    Returns:
        The words' indices, with their confidence, and each bundle's residual and gain.

    Raises:
        TypeError: If the layer is not bilinear.
        ValueError: If the codebook holds NaN, or one bundle's scores would not fit in memory.

    Examples:
        >>> from torch_vsa import OctonionBind
        >>> layer, codebook, keys = OctonionBind(96), torch.randn(5000, 96), torch.randn(3, 96)
        >>> lookup(layer, layer.bundle(codebook[[7, 7, 42]], keys), keys, codebook).indices
        tensor([ 7,  7, 42])
    """
    c, keys, codebook, weights = as_tensors(layer, c, keys, codebook, weights)
    c, keys, weights = checked_bundle(layer, c, keys, weights, side)
    codebook = checked_codebook(layer, "codebook", codebook, side)
    _checks.same_device("codebook", codebook, "c", c)
    iterations = _checks.count("iterations", iterations)
    restarts = _checks.count("restarts", restarts, minimum=0)
    if absent not in (True, False):
        raise TypeError(f"absent must be True or False, but got {absent!r}.")
    pairs, words = keys.shape[-2], len(codebook)
    # Each key needs a score for every word, a cosine with every key, and a vector as long as c.
    _checks.size_limit(
        f"Reading {pairs:,} keys together against {words:,} words",
        pairs * max(words, pairs, layer.bound_dim),
        "Use fewer keys or words, or unbind one key at a time and use Cleanup",
    )

    weights = keys.new_ones(pairs) if weights is None else weights
    shape = torch.broadcast_shapes(c.shape[:-1], keys.shape[:-2], weights.shape[:-1])
    batch = FlatBatch.of(layer, c, keys, codebook, shape=shape)
    gains = _gain_of_each_bundle(1.0 if gain is None else gain, batch)
    keys, weights = batch.flatten(keys, axes=2), batch.flatten(weights, axes=1)

    with batch.solving(len(batch), "Reading bundles", progress) as advance:
        settings = LookupSettings(
            ScaledCodebook.of(codebook.to(batch.dtype)),
            tolerance=batch.rounding_error(input_epsilons=1 / 3) ** 2,
            absent=absent,
            gain_is_known=gain is not None,
            iterations=iterations,
            restarts=restarts,
        )
        results = decode_in_chunks(layer, side, settings, batch, keys, weights, gains, advance)
    return Lookup(*map(batch.unflatten, results))


def _gain_of_each_bundle(gain: Any, batch: FlatBatch) -> Tensor:
    """Checks `gain`, and broadcasts it to `(bundles,)`."""
    gain, device, dtype = _arrays.as_tensor(gain), batch.c.device, batch.dtype
    if not isinstance(gain, Tensor):
        gain = torch.tensor(_checks.non_negative("gain", gain), dtype=dtype, device=device)
    _checks.real_tensor("gain", gain)
    if not ((gain > 0) & gain.isfinite()).all():
        raise ValueError("gain must be positive and finite. Leave it out to have it estimated.")
    try:
        return batch.flatten(_dtypes.moved(_checks.plain(gain), device, dtype), axes=0)
    except RuntimeError:
        raise ValueError(
            f"gain must be a number, or a tensor of shape {tuple(batch.shape)} with one gain for "
            f"each bundle, but has shape {tuple(gain.shape)}."
        ) from None
