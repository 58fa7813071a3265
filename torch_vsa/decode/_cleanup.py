"""`Cleanup`: finds the nearest word in a codebook (Hiratani and Sompolinsky's dictionary rule)."""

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

# A chunk of float32 scores takes 16 MiB. From 32 MiB on, malloc would map new memory for each one.
_QUERY_CHUNK, _WORD_CHUNK = 512, 8192
# The best score is found in two steps: the best group of this many scores, and then the best score
# in that group. A size near the square root of `_WORD_CHUNK` minimises the work of the two steps.
_GROUP = 128


def check_codebook(
    codebook: Tensor, name: str = "codebook", *, may_be_empty: bool = False
) -> Tensor:
    """Returns the codebook as a plain tensor, which must be finite and of shape `(words, dim)`."""
    if isinstance(codebook, Mapping):
        raise TypeError(
            f"{name} must be one tensor of shape (words, dim), but got a dict. Pass "
            f"torch.stack(list({name}.values())). To keep the names of the vectors, use a "
            "Vocabulary. To have one codebook for each field, use encode.Table."
        )
    codebook = _arrays.as_tensor(codebook)
    _checks.real_tensor(name, codebook)
    if codebook.ndim != 2 or (0 in codebook.shape and not may_be_empty):
        fix = "Pass at least one word." if codebook.ndim == 2 else "Put one word in each row."
        if codebook.ndim == 1:
            fix = f"For a single word, pass {name}[None]."
        raise ValueError(
            f"{name} must have shape (words, dim), but has shape {tuple(codebook.shape)}. {fix}"
        )
    codebook = _checks.plain(codebook)
    # A finite sum is the fast test. The sum of finite entries can overflow, hence the second test.
    if not (codebook.is_meta or codebook.sum().isfinite() or codebook.isfinite().all()):
        row = int(codebook.isfinite().all(1).logical_not().nonzero()[0])
        raise ValueError(
            f"{name} holds NaN or infinity, first in row {row}. Remove such rows, or fill them "
            "with zeros."
        )
    return codebook


def _checked_threshold(threshold: Any) -> float | None:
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
        threshold: The lowest score that counts as a match.
        device: The device of that copy.
        dtype: The floating-point type of that copy.

    Shape:
        - Input: `(..., dim)`.
        - Output: indices, `(...)`. -1 means no match, or a vector with NaN or infinity.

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
        self.threshold = _checked_threshold(threshold)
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
            k: How many words to return. The best comes first.
        """
        return best_words(vectors, self.codebook, k, self.metric, self.threshold)

    def extra_repr(self) -> str:
        words, dim = self.codebook.shape
        threshold = "" if self.threshold is None else f", threshold={self.threshold}"
        return f"words={words}, dim={dim}, metric={self.metric!r}{threshold}"


def best_words(
    vectors: Tensor, codebook: Tensor, k: int, metric: str, threshold: float | None
) -> tuple[Tensor, Tensor]:
    """`Cleanup.topk` as a function, which does not copy the codebook."""
    words, dim = codebook.shape
    vectors = _arrays.as_tensor(vectors, codebook)
    _checks.vectors("vectors", vectors, "dim", dim)
    if _checks.count("k", k) > words:
        raise ValueError(f"k={k} is more than the codebook's {words} words.")
    threshold = _checked_threshold(threshold)
    dtype = _dtypes.at_least_single(_dtypes.common_dtype(vectors, codebook))
    queries = _for_metric(_checks.plain(vectors).reshape(-1, dim).to(dtype), metric)
    # In a traced or compiled graph, splitting into chunks would make the batch size a constant.
    chunks = [queries] if _tracing.is_recorded() else queries.split(_QUERY_CHUNK)
    with _dtypes.without_autocast(queries.device):
        found = [_top_words(chunk, codebook, k, metric) for chunk in chunks]
    scores, indices = map(torch.cat, zip(*found, strict=True))
    accepted = (queries.detach() * 0).sum(-1, keepdim=True) == 0  # False for NaN and infinity.
    if threshold is not None:
        accepted = accepted & (scores >= threshold)
    shape = *vectors.shape[:-1], k
    return scores.view(shape), torch.where(accepted, indices, -1).view(shape)


def _top_words(queries: Tensor, codebook: Tensor, k: int, metric: str) -> tuple[Tensor, Tensor]:
    # Only a running top k is kept. Keeping each chunk's small result would fragment the heap,
    # because those results are allocated between the large matrices of scores.
    found = None
    for n, words in enumerate(codebook.split(_WORD_CHUNK)):
        best, at = _stable_topk(
            queries @ _for_metric(words.to(queries.dtype), metric).t(), min(k, len(words))
        )
        at = at + n * _WORD_CHUNK
        if found is not None:
            both = torch.cat([found[0], best], 1)
            best, kept = _stable_topk(both, min(k, n * _WORD_CHUNK + len(words)))
            at = torch.cat([found[1], at], 1).gather(1, kept)
        found = best, at
    return best, at


def _stable_topk(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """``topk`` in which the lower index wins a tie. Torch's own does not define that order."""
    if k == 1 and scores.shape[1] % _GROUP == 0:  # On a CPU, amax is vectorised and max is not.
        groups = scores.reshape(-1, scores.shape[1] // _GROUP, _GROUP)
        group = groups.amax(2).argmax(1, keepdim=True)
        best, at = groups.gather(1, group[..., None].expand(-1, 1, _GROUP)).max(2)
        return best, group * _GROUP + at
    if k == 1:
        best, at = scores.max(1, keepdim=True)
        return best, at
    # Selects every score above the k-th largest, and then the earliest of those that equal it.
    count, last = scores.shape[1], scores.topk(k).values[:, -1:]
    earliness = torch.arange(count, 0, -1, dtype=torch.int32, device=scores.device)
    rank = torch.where(scores > last, count + earliness, torch.where(scores == last, earliness, 0))
    chosen = rank.topk(k).indices
    best, order = scores.gather(1, chosen).sort(descending=True, stable=True)
    return best, chosen.gather(1, order)


def _for_metric(x: Tensor, metric: str) -> Tensor:
    """Scales the vectors so that their dot product is the metric."""
    return x if metric == "dot" else unit(x)
