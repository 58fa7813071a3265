"""All words of a bundle at once."""

from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from .._utils import _checks, _chunks, _dtypes, _tracing
from .._utils._progress import delayed_progress
from ..layers._binding import Binding
from ..layers._measurement import Measurement
from ..layers._structured import unbind
from ._arguments import as_tensors, checked_bundle, checked_gain, weighted
from ._cleanup import best_words, check_codebook
from ._lookup_parts._bundles import Bundles, Decision, Search, where
from ._lookup_parts._dictionary import EMPTY, Dictionary
from ._lookup_parts._hard_bundles import Backlog, Decide

# Scores held at once. A few arrays of this size are all the memory that a lookup needs.
_CHUNK_ELEMENTS = _chunks.LARGE


@dataclass(frozen=True)
class Lookup:
    """What `lookup` read. Trust a bundle whose `residual` is near the noise on it.

    Attributes:
        indices: Rows of the codebook, or -1 for nothing, `(..., pairs)`.
        confidence: The estimated probability that each index is right, `(..., pairs)`.
        residual: The share of the length of `c` that the bundle of those words leaves unexplained
            at its best gain, `(...)`.
        gain: The positive factor between that bundle and `c`, `(...)`. Slots that seem empty are
            left out of it.
    """

    indices: Tensor
    confidence: Tensor
    residual: Tensor
    gain: Tensor = field(default_factory=lambda: torch.ones(()))


@_tracing.uncompiled
@torch.no_grad()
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

    The scale of `c` does not matter, and whatever else was done to it counts as noise. A bundle
    that is zero or holds NaN gives -1 with confidence 0. NumPy arrays and pandas frames may stand
    for tensors.

    Args:
        layer: The bilinear layer that made `c`.
        c: The bundles, `(..., bound_dim)`.
        keys: The keys of each bundle, `(..., pairs, dim)`. Leading axes broadcast.
        codebook: One word in each row, `(words, dim)`.
        weights: Those given to `bundle`, `(..., pairs)`. Without `absent`, a pair of weight zero
            gets index 0 and confidence `1 / words`.
        side: The argument of `bundle` that held the words: `"a"` if `c` is `bundle(words, keys)`,
            and `"b"` if it is `bundle(keys, words)`.
        iterations: The most rounds in one try.
        restarts: The most further tries for a bundle that the first does not explain. Past
            capacity they are in vain, and 0 is fastest.
        absent: Whether a key may have no word. It then gets index -1.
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
    codebook = check_codebook(codebook)
    _checks.vectors("codebook", codebook, "dim", layer.dim)
    iterations = _checks.count("iterations", iterations)
    restarts = _checks.count("restarts", restarts, minimum=0)
    if absent not in (True, False):
        raise TypeError(f"absent must be True or False, but got {absent!r}.")
    pairs, words = keys.shape[-2], len(codebook)
    # Each key meets every word and every other key, and has its share of c.
    _checks.size_limit(
        f"Reading {pairs:,} keys together against {words:,} words",
        pairs * max(words, pairs, layer.bound_dim),
        "Use fewer keys or words, or unbind one key at a time and use Cleanup",
    )
    weights = keys.new_ones(pairs) if weights is None else weights
    dtype = layer._working_dtype(c, keys, codebook)
    rounding = max(torch.finfo(_dtypes.common_dtype(c)).eps / 3, 30 * torch.finfo(dtype).eps)

    lead = torch.broadcast_shapes(c.shape[:-1], keys.shape[:-2], weights.shape[:-1])
    count = lead.numel()
    gains = checked_gain(1.0 if gain is None else gain, lead, c.device, dtype).reshape(count)
    c = c.expand(*lead, -1).reshape(count, layer.bound_dim)
    keys = keys.expand(*lead, -1, -1).reshape(count, pairs, layer.dim)
    weights = weights.expand(*lead, -1).reshape(count, pairs)

    chunk = max(1, _CHUNK_ELEMENTS // (max(1, pairs) * max(words, pairs, 2 * layer.bound_dim)))
    backlog = Backlog(is_open=count > chunk and restarts > 0)

    seen = 0

    def report() -> None:
        advance(seen - sum(map(len, backlog.rows)), "")

    def read(part: slice | Tensor, decide: Decide) -> tuple[Tensor, ...]:
        nonlocal seen
        measurement = layer._measurement(weighted(keys[part].to(dtype), weights[part]), side)
        found = _read(search, measurement, c[part].to(dtype), gains[part], decide)
        seen += len(found[0])
        report()
        return found

    with (
        _dtypes.without_autocast(c.device),
        delayed_progress(count, "Reading bundles", progress) as advance,
    ):
        dictionary = Dictionary.of(codebook.to(dtype))
        options = absent, gain is not None, iterations, restarts
        search = Search(dictionary, rounding**2, *options, report)
        found = [
            read(slice(start, start + chunk), partial(backlog.decode, start))
            for start in range(0, max(1, count), chunk)
        ]
        indices, confidence, residual, gain = map(torch.cat, zip(*found, strict=True))
        for rows, resume in backlog.chunks(chunk):
            indices[rows], confidence[rows], residual[rows], gain[rows] = read(rows, resume)
    slots = *lead, pairs
    return Lookup(indices.view(slots), confidence.view(slots), residual.view(lead), gain.view(lead))


def _read(
    search: Search,
    measurement: Measurement,
    c: Tensor,
    nominal: Tensor,
    decide: Decide,
) -> tuple[Tensor, ...]:
    """The fields of a `Lookup`. Decoding happens at unit scale, which keeps squares in range."""
    keys, dictionary = measurement.keys, search.dictionary
    c_scale, key_peaks = _peak(c), _peak(keys)
    key_scale = _peak(key_peaks)
    broken = ~(c_scale.isfinite() & key_scale.isfinite())

    # What stands for a bundle that holds nothing to read.
    indices = torch.full_like(key_peaks, EMPTY, dtype=torch.long)
    confidence = torch.zeros_like(key_peaks)
    is_missed = (c_scale > 0) | ((key_scale > 0) & (not search.absent))
    residual = torch.where(broken, torch.nan, is_missed.to(c.dtype))
    gain = 0 * residual

    rows = where(~broken & (c_scale > 0) & (key_scale > 0))
    if len(rows):
        c_scale, key_scale = c_scale[rows], key_scale[rows]
        measurement = measurement.with_keys(
            keys.index_select(0, rows).div_(key_scale[:, None, None])
        )
        c, unit = c[rows] / c_scale[:, None], c_scale / dictionary.scale / key_scale
        bundles = Bundles.of(search, measurement, c, nominal[rows] / unit)
        decision = decide(bundles, rows)
        indices[rows], confidence[rows], residual[rows], found = _answer(bundles, decision)
        gain[rows] = found * unit * c.norm(dim=-1)

    unused = key_peaks == 0
    indices.masked_fill_(unused, EMPTY if search.absent else 0)
    confidence.masked_fill_(unused, 1 if search.absent else 1 / len(dictionary))
    return indices, confidence, residual, nominal if search.gain_is_known else gain


def _answer(bundles: Bundles, decision: Decision) -> tuple[Tensor, ...]:
    """The decoder always allows for empty slots. Here they get the caller's index."""
    search = bundles.search
    indices, chance, emptiness = decision.indices, decision.chance, decision.emptiness
    miss, zero_word = decision.miss, search.dictionary.zero_word
    if zero_word is not None:
        is_zero = decision.words == zero_word
        emptiness, indices = emptiness + chance * is_zero, torch.where(is_zero, EMPTY, indices)
    is_empty = indices == EMPTY
    if search.absent or zero_word is not None:
        chance = torch.where(is_empty, emptiness, chance)
        indices = indices.masked_fill(is_empty, EMPTY if search.absent else zero_word or 0)
    elif is_empty.any():
        indices = decision.words
        if len(rows := where((is_empty | ~bundles.used).all(-1))):
            indices[rows] = _one_at_a_time(bundles[rows])
        miss = bundles.fit(indices)[1]
    return indices, chance.nan_to_num(0).clamp(max=1), miss.sqrt(), decision.gain


def _one_at_a_time(bundles: Bundles) -> Tensor:
    """Where no word explains anything, the best guess is the one that assumes least about c."""
    measurement, codebook = bundles.measurement, bundles.search.dictionary.rows[:EMPTY]
    estimates = unbind(
        measurement.layer, bundles.c.unsqueeze(1), measurement.keys, measurement.side
    )
    return best_words(estimates, codebook, 1, "cosine", None)[1][..., 0]


def _peak(x: Tensor) -> Tensor:
    """The largest size along the last axis, which may be empty."""
    if x.shape[-1] == 0:
        return x.sum(-1)
    return torch.maximum(x.amax(-1), -x.amin(-1))
