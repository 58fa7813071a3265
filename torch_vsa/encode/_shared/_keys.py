"""Keys that depend on a layer, a seed and some labels alone."""

import torch
from torch import Tensor

from ..._utils import _checks, _chunks, _dtypes
from ...layers._binding import Binding
from . import _drawing


def draw_keys(layer: Binding, count: int, seed: int, *labels: _drawing.Label) -> Tensor:
    """`(count, dim)`, for an encoder's `_draw`. More keys leave the first ones as they are."""
    _checks.size_limit(f"Drawing {count:,} keys", count * layer.dim, "Use fewer, or a smaller dim")
    return _unitary(layer, _drawing.normal((count, layer.dim), seed, *labels))


def as_keys(layer: Binding, keys: Tensor) -> Tensor:
    """Gaussian rows, made unitary where the layer can, on its device and in its dtype."""
    return _unitary(layer, keys).to(*layer._placement())


def _unitary(layer: Binding, keys: Tensor) -> Tensor:
    held = _dtypes.held_by(layer)
    if held and not held[0].is_meta:
        keys = keys.to(*layer._placement())
    try:  # All at once, the temporaries would be several times as large as the keys.
        pieces = keys.split(_chunks.rows_per_chunk(keys[:1].numel()))
        return torch.cat([layer.unitary(piece).detach() for piece in pieces])
    except NotImplementedError:
        return keys
