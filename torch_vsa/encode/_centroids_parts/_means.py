"""The state of `Centroids`, and how it is updated, resized, cast and stored."""

import json
from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..._utils import _checks, _dtypes
from .._shared._described import Described, Texts
from ._labels import Label
from ._ranks import Share, Totals

_MEAN_WEIGHTS = "_mean_weights"


class ClassMeans(Described):
    """A running mean and a total weight for each class. `Centroids` decides what goes in."""

    dim: int
    classes: int
    means: Tensor
    counts: Tensor
    _given: tuple[Label, ...] | None = None
    _unrounded: Tensor | None = None  # The means in float32, where a 16-bit step would be lost.
    # The mean weight of each class's examples, once one was not 1. It is no buffer, since ranks,
    # averages and loaders need the same buffers in all models, also those of earlier releases.
    _mean_weights: Tensor | None = None
    _unmerged: Totals | None = None  # What this rank has added since the last merge.
    _set_aside: tuple[Share, ...] = ()  # The same, from before it took on the labels of rank 0.
    _meanings: tuple[Any, ...] | None = None  # What numbered classes stand for in an estimator.

    @property
    def labels(self) -> tuple[Label, ...]:
        """In the order of the scores."""
        return tuple(range(self.classes)) if self._given is None else self._given

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forgets all examples."""
        self.means.zero_()
        self.counts.zero_()
        self._forget_extras()

    def _forget_extras(self) -> None:
        self._unmerged = self._unrounded = self._mean_weights = None
        self._set_aside = ()

    def _update(self, steps: Tensor, more: Tensor, examples: Tensor) -> None:
        """Moves the means, and counts so many more examples of so much more weight."""
        before, sizes = self._exact_means(), self._sizes() + examples
        after = before + steps
        if _checks.is_distributed():
            sums = steps * (self.counts + more)[:, None] + before * more[:, None]
            if self._unmerged:
                earlier = [_padded(x.to(more), self.classes) for x in self._unmerged]
                self._unmerged = sums + earlier[0], more + earlier[1], examples + earlier[2]
            else:
                self._unmerged = sums, more, examples
        self.means.copy_(after)
        self.counts += more
        self._unrounded = after if after.dtype != self.means.dtype else None
        self._note_sizes(sizes)

    def _weights(self) -> Tensor:
        """The mean weight of each class's examples, or the classes' mean for one with none."""
        if self._mean_weights is None:
            return torch.ones_like(self.counts)
        known = self._mean_weights.to(self.counts)
        return torch.cat([known, known.mean().expand(self.classes - len(known))])

    def _sizes(self) -> Tensor:
        """The number of examples behind each count."""
        return self.counts if self._mean_weights is None else self.counts / self._weights()

    def _note_sizes(self, sizes: Tensor) -> None:
        """Sets the mean weights such that `_sizes` gives these."""
        if torch.equal(self.counts, sizes):
            self._mean_weights = None
        else:
            weights = self.counts / sizes
            self._mean_weights = weights.where(sizes > 0, weights.nanmean())

    def _exact_means(self) -> Tensor:
        means = self.means.to(_dtypes.at_least_single(self.means.dtype))
        if self._unrounded is None:
            return means
        exact = _padded(self._unrounded.to(means), self.classes)
        return exact.where(exact.to(self.means.dtype) == self.means, means)  # Unless overwritten.

    def _set_labels(self, labels: Iterable[Label]) -> None:
        labels = tuple(labels)
        if labels != self._given:
            self._require_unreplicated("classes")
            self._resize(len(labels))
            self._given = labels
            self._write()

    def _resize(self, classes: int) -> None:
        _checks.size_limit("Centroids", classes * self.dim, "Use fewer classes", self.means.dtype)
        with torch.inference_mode(False):
            self.means, self.counts = _padded(self.means, classes), _padded(self.counts, classes)
        self.classes = classes

    def _first_value(self, name: str, like: Tensor) -> Tensor:
        return super()._first_value(name, like) if name in self._written else torch.zeros_like(like)

    def _texts(self) -> Texts:
        return {} if self._given is None else {"stored_labels": [*map(json.dumps, self._given)]}

    def _adopt(self, texts: Texts) -> None:
        labels = tuple(map(json.loads, texts["stored_labels"]))
        if labels != self._given and self._unmerged:  # A wrapper has brought those of rank 0.
            self._set_aside += ((self.labels, self._unmerged),)
            self._unmerged = None
        self._given = labels

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._mean_weights is not None and not self.counts.is_meta:
            destination[prefix + _MEAN_WEIGHTS] = self._weights()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        weights, errors = state_dict.pop(prefix + _MEAN_WEIGHTS, None), len(args[-1])
        super()._load_from_state_dict(state_dict, prefix, *args)
        if weights is not None and len(args[-1]) == errors and weights.shape == self.counts.shape:
            is_whole = (weights > 0).all() and weights.isfinite().all()  # 16 bits may lose them.
            self._mean_weights = precise(weights).clone() if is_whole else None

    def _fit(self, state: dict[str, Tensor], texts: Texts) -> str | None:
        classes = len(texts.get("stored_labels", self.labels))
        if "means" in state and state["means"].shape != (classes, self.dim):
            return (
                f"means has shape {tuple(state['means'].shape)}, but needs {(classes, self.dim)}."
            )
        if "counts" in state:
            state["counts"] = precise(state["counts"])
        if classes != self.classes:
            self._resize(classes)
        if "means" in state or "counts" in state:
            self._forget_extras()
        return None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_counts(tensor: Tensor) -> Tensor:
            if tensor is not self.counts:
                return fn(tensor)
            # The means go first, and show the new device, which may have no float64.
            device = self.means.device
            result = fn(tensor.to(_dtypes.most_precise(device)))
            return (
                result if result.dtype == _dtypes.most_precise(device) else precise(tensor, device)
            )

        return super()._apply(keeping_counts, recurse)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not self.counts.is_floating_point():  # Version 1
            self.counts = precise(self.counts)
        if len(state.get("_unmerged") or ()) == 2:  # Version 2 did not count the examples.
            sums, counts = state["_unmerged"]
            self._unmerged = sums, counts, counts


def precise(counts: Tensor, device: torch.device | None = None) -> Tensor:
    device = device or counts.device
    return _dtypes.moved(counts, device, _dtypes.most_precise(device))


def _padded(rows: Tensor, total: int) -> Tensor:
    return nn.functional.pad(rows, (0, 0) * (rows.ndim - 1) + (0, total - len(rows)))
