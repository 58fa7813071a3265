"""Names as users give them, with ids or vectors, and the vectors of those that come without."""

import numbers
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..._utils import _arrays, _checks
from .._shared import _drawing, _names

# Words whose typical entry lies within this factor of 1 count as having unit variance.
_NEAR_UNIT, _SAMPLED_WORDS = 1.4, 255


def ids_of(names: Any) -> list[int] | None:
    """The values of a dict from names to distinct ids, such as a tokenizer's. Counts are none."""
    if not isinstance(names, Mapping) or isinstance(names, Counter):
        return None
    ids = list(names.values())
    are_ids = all(isinstance(n, numbers.Integral) and int(n) >= 0 for n in ids)
    return ids if ids and are_ids and len(set(ids)) == len(ids) else None


def in_order(names: Iterable[str]) -> list[str]:
    """Checked, and sorted by their ids if those are consecutive."""
    listed, ids = _names.checked("names", names), ids_of(names)
    if ids is None or max(ids) - min(ids) >= len(ids):
        return listed
    return [name for _, name in sorted(zip(ids, listed, strict=True))]


def vectors_of(names: Any, like: Tensor) -> dict[str, Tensor]:
    """The vectors in a dict from names to vectors."""
    given = {}
    for name, value in names.items() if isinstance(names, Mapping) else ():
        is_list = isinstance(value, list | tuple)
        value = _arrays.as_tensor(_arrays.numbers_in(value) if is_list else value)
        if isinstance(value, Tensor) and value.ndim:
            if is_list and value.shape != like.shape[1:]:  # Such as a word's position.
                warnings.warn(
                    f"Values in this dict are not {like.shape[1]} numbers, so their names get "
                    "random vectors. If that is meant, pass list(names).",
                    stacklevel=3,
                )
                continue
            if value.shape != like.shape[1:] or not value.isfinite().all():
                raise ValueError(
                    f"The vector of {name!r} must be {like.shape[1]} finite numbers, but has shape "
                    f"{tuple(value.shape)}, or holds NaN or infinity."
                )
            _checks.real_tensor(f"The vector of {name!r}", value)
            given[name] = _checks.plain(value).detach().to(like)
    return given


def draw(names: list[str], dim: int, seed: int) -> Tensor:
    """`_drawing.normal((dim,), seed, "Vocabulary", name)` for each name."""
    data = [_drawing.random_bytes(4 * dim, seed, "Vocabulary", name) for name in names]
    return torch.special.ndtri(_drawing.uniform_from_bytes(b"".join(data))).view(-1, dim)


def length_to_match(vectors: Tensor, first_name: str, seed: int) -> float | None:
    """The typical length of words that came from elsewhere, unless drawn ones are like them."""
    if vectors.is_meta:
        return None
    rows, dim = vectors.detach()[:_SAMPLED_WORDS].cpu().float(), vectors.shape[1]
    lengths = torch.linalg.vector_norm(rows, dim=1)
    length = float(lengths[lengths > 0].median())  # NaN if all are padding.
    if not (length > _NEAR_UNIT * dim**0.5 or length < dim**0.5 / _NEAR_UNIT):
        return None
    # A few short vectors may be far from unit variance by chance.
    is_drawn = torch.allclose(rows[0].double(), draw([first_name], dim, seed)[0], 0.01, 1e-3)
    return None if is_drawn else length
