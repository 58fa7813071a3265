"""The paper's dictionary rule."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from .._utils import _arrays, _checks, _dtypes, _tracing
from .._utils._interop import FillsPlaceholders
from .._utils._lengths import unit
from ..layers._binding import Device

_QUERY_CHUNK, _WORD_CHUNK = 512, 8192  # From 32 MiB on, malloc maps each table of scores afresh.
_GROUP = 128  # Near the root of a chunk, which leaves the fewest scores to search twice.


def check_codebook(codebook: Tensor) -> Tensor:
    if isinstance(codebook, Mapping):
        raise TypeError(
            "codebook must be one tensor of shape (words, dim), but got a dict. For names and "
            "their vectors, use a Vocabulary. For a codebook in each field, use encode.Table."
        )
    codebook = _arrays.as_tensor(codebook)
    _checks.real_tensor("codebook", codebook)
    if codebook.ndim != 2 or 0 in codebook.shape:
        raise ValueError(
            "codebook must have shape (words, dim), one word per row and at least one, "
            f"but has shape {tuple(codebook.shape)}."
        )
    codebook = _checks.plain(codebook)
    # The sum is the quick test, but it may overflow.
    if not (codebook.is_meta or codebook.sum().isfinite() or codebook.isfinite().all()):
        row = int(codebook.isfinite().all(1).logical_not().nonzero()[0])
        raise ValueError(f"codebook holds NaN or infinity, first in row {row}. Remove such rows.")
    return codebook


def checked_threshold(threshold: Any) -> float | None:
    if isinstance(threshold, Tensor) and threshold.numel() == 1:
        threshold = threshold.item()
    if threshold is None:
        return None
    if isinstance(threshold, bool) or not isinstance(threshold, numbers.Real):
        raise TypeError(f"threshold must be a number or None, but got {type(threshold).__name__}.")
    if math.isnan(threshold):
        raise ValueError("threshold is NaN. Pass a score, or None to accept every best word.")
    return float(threshold)


class Cleanup(FillsPlaceholders):
    """Replaces noisy vectors by the indices of the words that match them best.

    Scores are computed in chunks, so the codebook may be large. Ties go to the lowest index.

    Args:
        codebook: `(words, dim)`. The layer keeps a copy, as a buffer.
        metric: `"dot"`, or `"cosine"` for words of uneven length.
        threshold: The least score that counts as a match.
        device: Where the copy is held.
        dtype: Its floating-point type.

    Shape:
        - Input: `(..., dim)`.
        - Output: indices, `(...)`. -1 stands for no match, and for a vector with NaN or infinity.

    Examples:
        >>> cleanup = Cleanup(torch.eye(3), threshold=0.5)
        >>> cleanup(torch.tensor([[0.1, 0.9, 0.3], [0.8, 0.1, 0.2], [0.2, 0.1, 0.2]]))
        tensor([ 1,  0, -1])
    """

    codebook: Tensor
    threshold: float | None = None

    def __init__(
        self,
        codebook: Tensor,
        metric: Literal["dot", "cosine"] = "dot",
        *,
        threshold: float | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        codebook = check_codebook(codebook)
        self.metric = _checks.choice("metric", metric, ("dot", "cosine"))
        self.threshold = checked_threshold(threshold)
        dtype = dtype or _dtypes.common_dtype(codebook)
        self.register_buffer("codebook", codebook.detach().to(device, copy=True).to(dtype))

    def forward(self, vectors: Tensor) -> Tensor:
        """The index of the best word, `(...)`.

        Args:
            vectors: `(..., dim)`.
        """
        return self.topk(vectors, 1)[1].squeeze(-1)

    def topk(self, vectors: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """The scores and indices of the best words, each `(..., k)`.

        Args:
            vectors: `(..., dim)`.
            k: How many words to give, the best first.
        """
        return best_words(vectors, self.codebook, k, self.metric, self.threshold)

    def extra_repr(self) -> str:
        words, dim = self.codebook.shape
        threshold = "" if self.threshold is None else f", threshold={self.threshold}"
        return f"words={words}, dim={dim}, metric={self.metric!r}{threshold}"


def best_words(
    vectors: Tensor, codebook: Tensor, k: int, metric: str, threshold: float | None
) -> tuple[Tensor, Tensor]:
    """`Cleanup.topk`, for a codebook that the caller holds."""
    words, dim = codebook.shape
    vectors = _arrays.as_tensor(vectors, codebook)
    _checks.vectors("vectors", vectors, "dim", dim)
    if _checks.count("k", k) > words:
        raise ValueError(f"k={k} is more than the codebook's {words} words.")
    threshold = checked_threshold(threshold)
    dtype = _dtypes.at_least_single(_dtypes.common_dtype(vectors, codebook))
    queries = _scaled(_checks.plain(vectors).reshape(-1, dim).to(dtype), metric)
    # A recorded graph would fix the batch size to count the chunks.
    chunks = [queries] if _tracing.is_recorded() else queries.split(_QUERY_CHUNK)
    with _dtypes.without_autocast(queries.device):
        found = [_best(chunk, codebook, k, metric) for chunk in chunks]
    scores, indices = map(torch.cat, zip(*found, strict=True))
    accepted = (queries.detach() * 0).sum(-1, keepdim=True) == 0
    if threshold is not None:
        accepted = accepted & (scores >= threshold)
    shape = *vectors.shape[:-1], k
    return scores.view(shape), torch.where(accepted, indices, -1).view(shape)


def _best(queries: Tensor, codebook: Tensor, k: int, metric: str) -> tuple[Tensor, Tensor]:
    # Only the best so far are kept: small results between large temporaries fragment the heap.
    found = None
    for n, words in enumerate(codebook.split(_WORD_CHUNK)):
        best, at = _top(queries @ _scaled(words.to(queries.dtype), metric).t(), min(k, len(words)))
        at = at + n * _WORD_CHUNK
        if found is not None:
            both = torch.cat([found[0], best], 1)
            best, kept = _top(both, min(k, (n * _WORD_CHUNK) + len(words)))
            at = torch.cat([found[1], at], 1).gather(1, kept)
        found = best, at
    return best, at


def _top(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """``topk`` with ties in the order of their indices, which torch's own leaves open."""
    if k == 1 and scores.shape[1] % _GROUP == 0:  # amax is vectorised, and max is not.
        groups = scores.reshape(-1, scores.shape[1] // _GROUP, _GROUP)
        group = groups.amax(2).argmax(1, keepdim=True)
        best, at = groups.gather(1, group[..., None].expand(-1, 1, _GROUP)).max(2)
        return best, group * _GROUP + at
    if k == 1:
        best, at = scores.max(1, keepdim=True)
        return best, at
    count, last = scores.shape[1], scores.topk(k).values[:, -1:]
    earliness = torch.arange(count, 0, -1, dtype=torch.int32, device=scores.device)
    rank = torch.where(scores > last, count + earliness, torch.where(scores == last, earliness, 0))
    chosen = rank.topk(k).indices
    best, order = scores.gather(1, chosen).sort(descending=True, stable=True)
    return best, chosen.gather(1, order)


def _scaled(x: Tensor, metric: str) -> Tensor:
    return x if metric == "dot" else unit(x)
