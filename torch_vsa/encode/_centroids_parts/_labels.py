"""Parses class labels from lists, tensors, NumPy arrays and pandas objects."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils import _arrays, _checks, _indices

ClassLabel = str | int | float | bool


def flatten_labels(labels: Any) -> tuple[list[ClassLabel | None], tuple[int, ...]]:
    """The labels as a flat list of Python values, with None for missing ones, and their shape."""
    labels = _arrays.entries_of(labels)
    if isinstance(labels, Tensor):
        labels = labels.tolist()
    elif isinstance(labels, Iterable) and not (isinstance(labels, str) or _arrays.is_array(labels)):
        labels = list(labels)
    masked = np.ma.getmaskarray(labels).flat if np.ma.isMaskedArray(labels) else None
    array = np.asarray(labels)
    if array.dtype.kind in "mM":
        raise TypeError("labels are times or dates. Convert them to strings or numbers first.")
    array = np.array(labels, dtype=object) if isinstance(labels, list) else array.astype(object)
    found = [
        None if masked is not None and masked[n] else _python_label(x)
        for n, x in enumerate(array.flat)
    ]
    return found, array.shape


def _python_label(label: Any) -> ClassLabel | None:
    if _arrays.is_missing(label):
        return None
    if isinstance(label, np.generic | Tensor):
        return _python_label(label.item())
    if isinstance(label, str):
        return str.__str__(label)
    if isinstance(label, bool | float):
        return label
    if isinstance(label, numbers.Integral):
        return int(label)
    raise TypeError(
        f"A label must be a string, a number or a boolean, so that a state dict can hold it, but "
        f"got {label!r} ({type(label).__name__}). Convert each with str()."
    )


def class_indices(labels: Any, classes: int, like: Tensor) -> Tensor:
    """Integer labels from -1 (no label) to `classes - 1`, as int64 on the device of `like`."""
    try:
        rows = _checks.plain(torch.as_tensor(_arrays.as_tensor(labels), device=like.device))
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            "labels must be integers, since this model was given a count of classes. For other "
            "labels, make it with Centroids(dim, labels), where the list may start out empty."
        ) from None
    if rows.numel() and (rows.is_floating_point() or rows.is_complex()):
        raise TypeError(
            f"labels must be integers, but got {rows.dtype}. Pass labels.long(), with -1 for "
            "missing ones, or make the model with Centroids(dim, labels)."
        )
    rows = rows.long()
    fix = "For other labels, make the model with Centroids(dim, labels)."
    _indices.in_range("labels", rows, classes, "classes", fix, ValueError)
    return rows
