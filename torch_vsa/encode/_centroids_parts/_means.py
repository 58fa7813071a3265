"""The state of `Centroids`: how it is updated, resized, cast, stored and summed over ranks."""

import json
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, distributed, nn

from ..._utils import _checks, _dtypes
from .._shared._text_in_buffers import TextInBuffers, Texts
from ._labels import ClassLabel

# For each class: the weighted sum of its examples, their total weight, and their number.
ClassTotals = tuple[Tensor, Tensor, Tensor]
# Totals with the label of each row. Labels beyond the last row are classes that were added later.
LabelledTotals = tuple[Sequence[ClassLabel], ClassTotals]

_MEAN_WEIGHTS = "_mean_weights"


class ClassMeans(TextInBuffers):
    """A running mean and a total weight for each class. `Centroids` computes the updates."""

    dim: int
    classes: int
    means: Tensor
    counts: Tensor
    # The labels, or None if the model was given a number of classes.
    _given: tuple[ClassLabel, ...] | None = None
    # A float32 copy of the means if they are held in 16 bits, which would round small updates away.
    _unrounded: Tensor | None = None
    # The mean weight of each class's examples, or None while all of these are 1. It is not a
    # buffer, because DistributedDataParallel, AveragedModel and checkpoint loaders need every
    # model to have the same buffers, including models that earlier releases saved.
    _mean_weights: Tensor | None = None
    # What this rank has added since the last `merge_ranks`.
    _unmerged: ClassTotals | None = None
    # Unmerged totals from before DistributedDataParallel replaced this rank's labels with those of
    # rank 0. Each keeps the labels that it was counted under.
    _set_aside: tuple[LabelledTotals, ...] = ()
    # The `classes_` of the CentroidClassifier that owns this model, which ranks must agree on.
    _meanings: tuple[Any, ...] | None = None

    @property
    def labels(self) -> tuple[ClassLabel, ...]:
        """The label of each class, in the order of the scores."""
        return tuple(range(self.classes)) if self._given is None else self._given

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forgets all examples."""
        self.means.zero_()
        self.counts.zero_()
        self._clear_side_state()

    def _clear_side_state(self) -> None:
        """Clears the state that is kept outside the buffers, when their values are replaced."""
        self._unmerged = self._unrounded = self._mean_weights = None
        self._set_aside = ()

    def _update(self, steps: Tensor, new_weight: Tensor, new_examples: Tensor) -> None:
        """Adds `steps` to the means, and raises each class's weight and number of examples."""
        before, examples = self._exact_means(), self._example_counts() + new_examples
        after = before + steps
        if _checks.is_distributed():
            # The change in each class's weighted sum, which `merge_ranks` adds up over the ranks.
            sums = steps * (self.counts + new_weight)[:, None] + before * new_weight[:, None]
            if self._unmerged:
                old = [_pad_classes(x.to(new_weight), self.classes) for x in self._unmerged]
                self._unmerged = sums + old[0], new_weight + old[1], new_examples + old[2]
            else:
                self._unmerged = sums, new_weight, new_examples
        self.means.copy_(after)
        self.counts += new_weight
        self._unrounded = after if after.dtype != self.means.dtype else None
        self._set_example_counts(examples)

    def _example_weights(self) -> Tensor:
        """The mean weight of each class's examples. An empty class gets the mean of the others."""
        if self._mean_weights is None:
            return torch.ones_like(self.counts)
        known = self._mean_weights.to(self.counts)
        return torch.cat([known, known.mean().expand(self.classes - len(known))])

    def _example_counts(self) -> Tensor:
        """The number of examples in each class, whereas `counts` is their total weight."""
        return self.counts if self._mean_weights is None else self.counts / self._example_weights()

    def _set_example_counts(self, examples: Tensor) -> None:
        """Records the number of examples in each class, in the form of their mean weight."""
        if torch.equal(self.counts, examples):
            self._mean_weights = None
        else:
            weights = self.counts / examples
            self._mean_weights = weights.where(examples > 0, weights.nanmean())

    def _exact_means(self) -> Tensor:
        """The means in float32 or wider, with the digits that a 16-bit buffer has rounded off."""
        means = self.means.to(_dtypes.at_least_single(self.means.dtype))
        if self._unrounded is None:
            return means
        exact = _pad_classes(self._unrounded.to(means), self.classes)
        # An entry that no longer rounds to the buffer's value was overwritten, so the buffer wins.
        return exact.where(exact.to(self.means.dtype) == self.means, means)

    def _set_labels(self, labels: Iterable[ClassLabel]) -> None:
        labels = tuple(labels)
        if labels != self._given:
            self._require_unreplicated("classes")
            self._resize(len(labels))
            self._given = labels
            self._write()

    def _resize(self, classes: int) -> None:
        _checks.size_limit("Centroids", classes * self.dim, "Use fewer classes", self.means.dtype)
        with torch.inference_mode(False):
            padded = _pad_classes(self.means, classes), _pad_classes(self.counts, classes)
            self.means, self.counts = padded
        self.classes = classes

    def _first_value(self, name: str, like: Tensor) -> Tensor:
        """If a transformers checkpoint lacks the means and counts, they start at zero."""
        return super()._first_value(name, like) if name in self._written else torch.zeros_like(like)

    def _texts(self) -> Texts:
        return {} if self._given is None else {"stored_labels": [*map(json.dumps, self._given)]}

    def _adopt(self, texts: Texts) -> None:
        labels = tuple(map(json.loads, texts["stored_labels"]))
        if labels != self._given and self._unmerged:
            # DistributedDataParallel has broadcast the labels of rank 0. Keep what this rank has
            # learned under its own labels, for the next `merge_ranks`.
            self._set_aside += ((self.labels, self._unmerged),)
            self._unmerged = None
        self._given = labels

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._mean_weights is not None and not self.counts.is_meta:
            destination[prefix + _MEAN_WEIGHTS] = self._example_weights()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        error_messages = args[-1]
        weights, errors_before = state_dict.pop(prefix + _MEAN_WEIGHTS, None), len(error_messages)
        super()._load_from_state_dict(state_dict, prefix, *args)
        has_loaded = len(error_messages) == errors_before
        if weights is not None and has_loaded and weights.shape == self.counts.shape:
            # Casting the state dict to 16 bits may have turned weights into 0 or infinity.
            are_intact = (weights > 0).all() and weights.isfinite().all()
            self._mean_weights = to_count_dtype(weights).clone() if are_intact else None

    def _fit(self, state: dict[str, Tensor], texts: Texts) -> str | None:
        classes = len(texts.get("stored_labels", self.labels))
        if "means" in state and state["means"].shape != (classes, self.dim):
            return (
                f"means has shape {tuple(state['means'].shape)}, but needs {(classes, self.dim)}."
            )
        if "counts" in state:
            state["counts"] = to_count_dtype(state["counts"])
        if classes != self.classes:
            self._resize(classes)
        if "means" in state or "counts" in state:
            self._clear_side_state()
        return None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Moves `counts` with the module, but keeps it in the most precise dtype through casts."""

        def keeping_counts(tensor: Tensor) -> Tensor:
            if tensor is not self.counts:
                return fn(tensor)
            # `means` is converted first, so it is on the new device, which may lack float64.
            device = self.means.device
            dtype = _dtypes.most_precise(device)
            result = fn(tensor.to(dtype))
            return result if result.dtype == dtype else to_count_dtype(tensor, device)

        return super()._apply(keeping_counts, recurse)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not self.counts.is_floating_point():  # Version 1 held the counts as integers.
            self.counts = to_count_dtype(self.counts)
        if len(state.get("_unmerged") or ()) == 2:  # Version 2 did not count the examples.
            sums, counts = state["_unmerged"]
            self._unmerged = sums, counts, counts


def sum_over_ranks(
    labels: Sequence[ClassLabel], own: list[LabelledTotals], dim: int, classes: Hashable, group: Any
) -> tuple[list[ClassLabel], list[Tensor]]:
    """The union of all ranks' labels, and the sum of their totals for each label, on the CPU.

    Every rank of `group` must call it, with the same `dim` and `classes`.
    """
    on_cpu = [(row_labels, [x.cpu() for x in totals]) for row_labels, totals in own]
    gathered: list[Any] = [None] * distributed.get_world_size(group)
    distributed.all_gather_object(gathered, ((dim, classes), labels, on_cpu), group)
    settings, label_lists, totals_by_rank = zip(*gathered, strict=True)
    if len(kinds := dict.fromkeys(settings)) > 1:
        found = " against ".join(f"dim={dim}, classes={classes!r:.80}" for dim, classes in kinds)
        raise ValueError(
            f"The ranks' models differ: {found}. Build the model with the same arguments on every "
            "rank. For a CentroidClassifier, give partial_fit the same classes= on every rank."
        )
    summands = [each for of_rank in totals_by_rank for each in of_rank]
    label_lists += tuple(row_labels for row_labels, _ in summands)
    labels = list(dict.fromkeys(label for each in label_lists for label in each))
    row_of, shapes = {label: row for row, label in enumerate(labels)}, ((dim,), (), ())
    totals = [torch.zeros(len(labels), *x, dtype=torch.float64, device="cpu") for x in shapes]
    for row_labels, parts in summands:
        for total, part in zip(totals, parts, strict=True):
            total[[row_of[label] for label in row_labels[: len(part)]]] += part
    return labels, totals


def to_count_dtype(counts: Tensor, device: torch.device | None = None) -> Tensor:
    """`counts` in float64, or in float32 on a device that has no float64."""
    device = device or counts.device
    return _dtypes.moved(counts, device, _dtypes.most_precise(device))


def _pad_classes(rows: Tensor, total: int) -> Tensor:
    return nn.functional.pad(rows, (0, 0) * (rows.ndim - 1) + (0, total - len(rows)))
