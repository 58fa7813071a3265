"""`factor`: splits a product, or a sum of products, into one word from each codebook."""

import math
import time
from collections.abc import Sequence, ValuesView
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._utils import _checks
from .._utils._lengths import unit
from .._utils._progress import Advance
from ..layers._binding import Binding, require_binding, require_rebinding
from ._arguments import FlatBatch, as_tensors_in_own_dtype, checked_codebook, discrete_search
from ._factor_parts._candidates import Candidates
from ._factor_parts._search import FactorSearch, OutOfTime


@dataclass(frozen=True)
class Factors:
    """The result of `factor`. Trust it where `residual` is near the relative noise on `c`.

    Attributes:
        indices: Rows of the codebooks, or -1 for no product. The shape is `(..., factors)`, or
            `(..., count, factors)` if `count` was given.
        residual: `|c - sum of those products| / |c|`, with each product at its best gain, `(...)`.
        gave_up: True where the search stopped before it had a clear answer or had tried every
            candidate, `(...)`. `indices` is then the best answer that it found.
    """

    indices: Tensor
    residual: Tensor
    gave_up: Tensor = field(default_factory=lambda: torch.tensor(False))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles have no `gave_up`.
        self.__dict__.update({"gave_up": torch.tensor(False)} | state)


@discrete_search
def factor(
    layer: Binding,
    c: Tensor,
    codebooks: Sequence[Tensor] | Tensor,
    *,
    count: int | None = None,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Factors:
    """Finds i, j, k, ... in `c = gain * layer(layer(A[i], B[j]), C[k]) ...`.

    Args:
        layer: Any layer with `bound_dim == dim`.
        c: The vectors to factor, `(..., dim)`, at any scale and of either sign. NumPy arrays are
            accepted in place of tensors.
        codebooks: One `(words, dim)` tensor for each factor, in the order of binding.
        count: If given, `c` may be a sum of up to this many products.
        max_seconds: The time limit for the search of each vector. Without it, a vector that is
            not such a product can take minutes.
        progress: Whether a call of more than a few seconds shows a progress bar.

    Returns:
        A `Factors`. With `count`, the products are sorted by their indices, and unused rows at the
        end hold -1.

    Raises:
        ValueError: If there are too many candidates to search.

    Examples:
        >>> from torch_vsa import OctonionBind
        >>> layer, (A, B, C) = OctonionBind(256), torch.randn(3, 100, 256)
        >>> factor(layer, layer(layer(A[7], B[42]), C[3]), [A, B, C]).indices
        tensor([ 7, 42,  3])
    """
    c, codebooks = _checked_arguments(layer, c, codebooks)
    sizes = [len(codebook) for codebook in codebooks]
    most = 1 if count is None else _checked_count(count, sizes, layer.dim)
    seconds = math.inf if max_seconds is None else _checks.non_negative("max_seconds", max_seconds)
    batch = FlatBatch.of(layer, c, *codebooks)
    codebooks = [codebook.to(batch.dtype) for codebook in codebooks]
    if layer.bilinear:  # With a mean square of 1, long products neither overflow nor underflow.
        codebooks = [unit(x.flatten()).view(x.shape) * x.numel() ** 0.5 for x in codebooks]

    vectors = unit(batch.c.to(batch.dtype))
    with batch.solving(100, "Factoring, %", progress) as advance:
        search = FactorSearch(Candidates(layer, codebooks), most, batch.rounding_error())
        indices, residual, gave_up = _search_each(search, vectors, seconds, advance)
    if count is None:
        indices = indices.squeeze(1)
    return Factors(*map(batch.unflatten, (indices, residual, gave_up)))


def _search_each(
    search: FactorSearch, vectors: Tensor, seconds: float, advance: Advance
) -> tuple[Tensor, Tensor, Tensor]:
    """The fields of a `Factors`. `seconds` is per vector, and `advance` takes a percentage."""
    # A vector that is zero or not finite is not searched, and keeps these initial results.
    indices = torch.full((len(vectors), search.count, search.factors), -1, device=vectors.device)
    residual = torch.where(vectors.isfinite().all(1), 1.0, math.nan).to(vectors.dtype)
    gave_up = vectors.new_zeros(len(vectors), dtype=torch.bool)
    work = 0.0

    def report_work(more_work: float) -> None:
        nonlocal work
        work += more_work
        elapsed = time.monotonic() - start
        if elapsed >= seconds:
            raise OutOfTime
        fraction = min(max(work / search.max_work, elapsed / seconds), 0.99)
        advance(int(100 * (n + fraction) / len(vectors)), f"vector {n + 1}")

    for n, vector in enumerate(vectors):
        if vector.any() and residual[n].isfinite():
            start, work = time.monotonic(), 0.0
            found, residual[n], gave_up[n] = search(vector, report_work)
            indices[n, : len(found)] = indices.new_tensor(found).view(-1, search.factors)
    advance(100, "")
    return indices, residual, gave_up


def _checked_arguments(layer: Binding, c: Any, codebooks: Any) -> tuple[Tensor, list[Tensor]]:
    require_binding(layer)
    require_rebinding(layer, "factor")
    is_stack = getattr(codebooks, "ndim", None) == 3
    if not (is_stack or isinstance(codebooks, Sequence | ValuesView | torch.nn.ParameterList)):
        raise TypeError(
            "codebooks must be a list with one (words, dim) tensor for each factor. "
            "For three factors from one codebook, pass [codebook] * 3."
        )
    if len(codebooks) < 2:
        raise ValueError(
            f"factor needs at least 2 codebooks, but got {len(codebooks)}. To find the nearest "
            "word in one codebook, use Cleanup."
        )
    c, *codebooks = as_tensors_in_own_dtype(layer, c, *codebooks)
    _checks.vectors("c", c, "dim", layer.dim)
    for n, codebook in enumerate(codebooks):
        codebooks[n] = checked_codebook(layer, f"codebooks[{n}]", codebook, "a")
        _checks.same_device(f"codebooks[{n}]", codebooks[n], "c", c)
    return c, codebooks


def _checked_count(count: int, sizes: list[int], dim: int) -> int:
    count = _checks.count("count", count)
    nats = max(1.0, math.log(math.prod(sizes)))  # The information in the indices of one product.
    if count > max(1, dim / nats):
        raise ValueError(
            f"count={count} is too large for dim={dim}: a sum of that many products, chosen from "
            f"{math.prod(sizes):,} candidates, would fit any vector. Use a smaller count, or a dim "
            f"of about {math.ceil(4 * count * nats)}."
        )
    return count
