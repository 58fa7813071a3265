"""A product, or a sum of products, back into its factors."""

import math
import time
from collections.abc import Sequence, ValuesView
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._utils import _arrays, _checks, _dtypes, _tracing
from .._utils._lengths import unit
from .._utils._progress import delayed_progress
from ..layers._binding import Binding, require_binding
from ._cleanup import check_codebook
from ._factor_parts._products import Products
from ._factor_parts._search import OutOfTime, Search


@dataclass(frozen=True)
class Factors:
    """What `factor` found. Trust it where `residual` is near the noise on `c`.

    Attributes:
        indices: `(..., factors)` or `(..., count, factors)`: rows of the codebooks, or -1.
        residual: `(...)`: `|c - those products| / |c|`, each at its best gain.
        gave_up: `(...)`: True where the search stopped with no clear answer and candidates
            untried. `indices` is then the best that it met.
    """

    indices: Tensor
    residual: Tensor
    gave_up: Tensor = field(default_factory=lambda: torch.tensor(False))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"gave_up": torch.tensor(False)} | state)  # Version 1 lacks it.


@_tracing.uncompiled
@torch.no_grad()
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
        c: `(..., dim)`, at any scale and of either sign. NumPy arrays serve as tensors.
        codebooks: One `(words, dim)` tensor for each factor, in the order of binding.
        count: The most products that `c` is a sum of.
        max_seconds: The time after which the search of one vector gives up. Without it, a
            vector that is no product can take minutes.
        progress: Whether a long search shows a bar.

    Returns:
        A `Factors`. With `count`, products come in ascending order, then rows of -1.

    Raises:
        ValueError: If there are too many candidates to search.

    Examples:
        >>> from torch_vsa import OctonionBind
        >>> layer, (A, B, C) = OctonionBind(256), torch.randn(3, 100, 256)
        >>> factor(layer, layer(layer(A[7], B[42]), C[3]), [A, B, C]).indices
        tensor([ 7, 42,  3])
    """
    c, codebooks = _checked(layer, c, codebooks)
    sizes = [len(codebook) for codebook in codebooks]
    objects = 1 if count is None else _checked_count(count, sizes, layer.dim)
    seconds = math.inf if max_seconds is None else _checks.non_negative("max_seconds", max_seconds)
    dtype = layer._working_dtype(c, *codebooks)
    rounding = max(torch.finfo(_dtypes.common_dtype(c)).eps, 30 * torch.finfo(dtype).eps)

    codebooks = [_checks.plain(codebook).to(dtype) for codebook in codebooks]
    if layer.bilinear:  # Keeps long products in range.
        codebooks = [unit(x.flatten()).view(x.shape) * x.numel() ** 0.5 for x in codebooks]
    rows = unit(_checks.plain(c).to(dtype).reshape(-1, layer.dim))
    indices = torch.full((len(rows), objects, len(sizes)), -1, device=c.device)
    residual = torch.where(rows.isfinite().all(1), 1.0, math.nan).to(dtype)
    gave_up = torch.zeros(len(rows), dtype=torch.bool, device=c.device)
    bar = delayed_progress(100, "Factoring, %", progress)
    with _dtypes.without_autocast(c.device), bar as advance:
        search = Search(Products(layer, codebooks), objects, rounding)
        work = 0.0

        def report(more_work: float) -> None:
            nonlocal work
            work += more_work
            elapsed = time.monotonic() - start
            if elapsed >= seconds:
                raise OutOfTime
            share = min(max(work / search.most_work, elapsed / seconds), 0.99)
            advance(int(100 * (n + share) / len(rows)), f"vector {n + 1}")

        for n, row in enumerate(rows):
            if row.any() and residual[n].isfinite():
                start, work = time.monotonic(), 0.0
                found, residual[n], gave_up[n] = search(row, report)
                indices[n, : len(found)] = indices.new_tensor(found).view(-1, len(sizes))
        advance(100, "")
    shape = c.shape[:-1]
    each = (len(sizes),) if count is None else (objects, len(sizes))
    return Factors(indices.view(*shape, *each), residual.view(shape), gave_up.view(shape))


def _checked(layer: Binding, c: Any, codebooks: Any) -> tuple[Tensor, list[Tensor]]:
    require_binding(layer)
    if layer.bound_dim != layer.dim:
        raise ValueError(
            f"factor needs a layer with bound_dim == dim, whose results can be bound again, but "
            f"got {layer}. Use a layer such as OctonionBind({layer.dim})."
        )
    is_stack = getattr(codebooks, "ndim", None) == 3
    if not (is_stack or isinstance(codebooks, Sequence | ValuesView | torch.nn.ParameterList)):
        raise TypeError(
            "codebooks must be a list with one (words, dim) tensor for each factor. "
            "For three factors from one codebook, pass [codebook] * 3."
        )
    if len(codebooks) < 2:
        raise ValueError(
            f"factor needs at least 2 codebooks, but got {len(codebooks)}. For one, use Cleanup."
        )
    # Arrays join the tensors, in their own precision, which says how much is rounding.
    given = [c, *codebooks]
    device = next((x.device for x in given if isinstance(x, Tensor)), layer._placement()[0])
    c, *codebooks = (_from_array(x, device) for x in given)
    _checks.vectors("c", c, "dim", layer.dim)
    for n, codebook in enumerate(codebooks):
        name = f"codebooks[{n}]"
        _checks.vectors(name, codebook, "dim", layer.dim)
        try:
            check_codebook(codebook)
        except ValueError as error:
            raise ValueError(f"In {name}: {error}") from None
        _checks.same_device(name, codebook, "c", c)
    return c, codebooks


def _from_array(value: Any, device: torch.device) -> Any:
    tensor = _arrays.as_tensor(value)
    return value if tensor is value else tensor.to(device)


def _checked_count(count: int, sizes: list[int], dim: int) -> int:
    count = _checks.count("count", count)
    nats = max(1.0, math.log(math.prod(sizes)))
    if count > max(1, dim / nats):
        raise ValueError(
            f"count={count} is too many for dim={dim}: that many of {math.prod(sizes):,} "
            f"candidates would fit any vector. Use a dim of about {math.ceil(4 * count * nats)}."
        )
    return count
