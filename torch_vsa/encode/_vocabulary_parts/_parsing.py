"""Parses the forms in which a `Vocabulary` takes names: lists, arrays, dicts of ids or vectors."""

import numbers
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..._utils import _arrays, _checks, _dtypes
from .._shared import _names

_RAGGED = "The lists of names must be equally long. Pad the shorter ones with None."


def rows_by_name(names: Iterable[str]) -> dict[str, int]:
    return {name: row for row, name in enumerate(names)}


def ordered_names(names: Iterable[str]) -> list[str]:
    """The names as a checked list. A dict from names to consecutive ids is sorted by id."""
    listed, ids = _names.checked("names", names), _token_ids(names)
    if ids is None or max(ids) - min(ids) >= len(ids):
        return listed
    return [name for _, name in sorted(zip(ids, listed, strict=True))]


def _token_ids(names: Any) -> list[int] | None:
    """The values of a dict from names to distinct ids, such as a tokenizer's, or else None.

    The values of a `Counter` are frequencies, so they are never taken for ids.
    """
    if not isinstance(names, Mapping) or isinstance(names, Counter):
        return None
    ids = list(names.values())
    are_ids = all(isinstance(n, numbers.Integral) and int(n) >= 0 for n in ids)
    return ids if ids and are_ids and len(set(ids)) == len(ids) else None


def match_names_to_rows(names: Iterable[str], vectors: Tensor) -> tuple[dict[str, int], Tensor]:
    """Copies the row of each distinct name. Returns each name's row in the copy, and the copy."""
    ids = _token_ids(names)
    if ids is not None and max(ids) < len(vectors):
        pairs = sorted(zip(ids, _names.checked("names", names), strict=True))
        names, vectors = [name for _, name in pairs], vectors[sorted(ids)]
    names = ordered_names(names)
    if len(names) != len(vectors):
        raise ValueError(
            f"There are {len(names)} names, but vectors has shape {tuple(vectors.shape)}. "
            "It needs one row for each name."
        )
    first_rows: dict[str, int] = {}
    repeats = [name for n, name in enumerate(names) if first_rows.setdefault(name, n) != n]
    if repeats:
        warnings.warn(
            f"Some names occur more than once, and each keeps its first vector: {repeats[0]!r}, "
            f"and {len(repeats) - 1} more.",
            stacklevel=3,
        )
    copy = vectors.index_select(0, vectors.new_tensor([*first_rows.values()], dtype=torch.long))
    return rows_by_name(first_rows), copy.to(_dtypes.common_dtype(copy)).contiguous()


def given_vectors(names: Any, like: Tensor) -> dict[str, Tensor]:
    """The vectors in a dict from names to vectors, on the device and in the dtype of `like`.

    The result is empty if `names` is not a dict.
    """
    given = {}
    for name, value in names.items() if isinstance(names, Mapping) else ():
        is_list = isinstance(value, list | tuple)
        value = _arrays.as_tensor(_arrays.numbers_in(value) if is_list else value)
        if isinstance(value, Tensor) and value.ndim:
            # A list of another length may be unrelated data, such as a word's coordinates.
            if is_list and value.shape != like.shape[1:]:
                warnings.warn(
                    f"Some values in this dict are not {like.shape[1]} numbers, so their names get "
                    "random vectors. If that is what you want, pass list(names).",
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


def look_up_rows(names: Any, rows: dict[str, int], unknown: int | None) -> Any:
    """Replaces each name in nested lists or an array by its row, and a missing value by -1.

    A name that is not in `rows` gives `unknown`, or raises a `KeyError` if that is None.
    """
    if isinstance(names, str):
        if names not in rows and unknown is None:
            raise KeyError(
                f"The vocabulary has no word {names!r}.{_names.suggestion(names, rows)} "
                f"To make it a word, call .add({names!r}). For a default, use .get(names)."
            )
        return rows.get(names, unknown)
    if not isinstance(names, (list, tuple)):
        if _arrays.is_missing(names):
            return -1
        names = _arrays.entries_of(names)  # Iterating over a DataFrame would give its column names.
        if not isinstance(names, Iterable) or isinstance(names, (Tensor, bytes, Mapping)):
            raise TypeError(
                f"Expected a name or a list of names, but got {type(names).__name__}. "
                "For a tensor of indices, call the vocabulary: words(indices)."
            )
        if isinstance(names, (set, frozenset)):
            names = _names.checked("names", names)
    found = [look_up_rows(name, rows, unknown) for name in names]
    # If the first list is empty, torch.tensor ignores the others instead of raising an error.
    if found and found[0] == [] and any(each != [] for each in found):
        raise ValueError(_RAGGED)
    return found


def as_index_tensor(nested_rows: Any, device: torch.device) -> Tensor:
    """The result of `look_up_rows` as an int64 tensor."""
    try:
        return torch.tensor(nested_rows, dtype=torch.long, device=device)
    except (TypeError, ValueError):
        raise ValueError(_RAGGED) from None
