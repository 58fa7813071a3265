"""A classifier that keeps one vector for each class."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, distributed

from .._utils import _checks, _dtypes, _sums, _tracing
from .._utils._lengths import cosines, unit
from ..layers._binding import Device
from ._centroids_parts._labels import ClassLabel, class_indices, flatten_labels
from ._centroids_parts._means import ClassMeans, sum_over_ranks, to_count_dtype
from ._reading import nested
from ._shared._arguments import checked_vectors, numbers_of
from ._shared._encoder import brief

# The score of a class without examples. It is below every cosine, and it is finite so that a loss
# on the scores stays finite.
_UNSEEN_SCORE = -2


class Centroids(ClassMeans):
    """Scores a vector by its cosine with the mean of each class.

    Args:
        dim: The size of the vectors.
        classes: The number of classes, or their labels. With a number, the labels are 0, 1 and so
            on, and -1 marks an unlabelled example. Otherwise labels are strings, numbers or
            booleans, None or NaN marks an unlabelled example, and a new label adds a class.
        device: Where the means are held.
        dtype: Their floating-point type.

    Attributes:
        means: The mean of each class, `(classes, dim)`.
        counts: The number of examples in each class, or their total weight, `(classes,)`. It stays
            float64 when the module is cast.

    Shape:
        - Input: `(..., dim)`.
        - Output: scores, `(..., classes)`. A class without examples scores -2.

    Examples:
        >>> model = Centroids(2, ["cat", "dog", "eel"])
        >>> model.add(torch.tensor([[1.0, 0.0], [0.0, 1.0]]), ["cat", "dog"])
        >>> model(torch.tensor([3.0, 4.0]))
        tensor([ 0.6000,  0.8000, -2.0000])
        >>> model.predict(torch.tensor([3.0, 4.0]))
        'dog'
    """

    def __init__(
        self,
        dim: int,
        classes: int | Iterable[ClassLabel],
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.dim = _checks.count("dim", dim)
        if (
            isinstance(classes, Iterable)
            and not isinstance(classes, str)
            and getattr(classes, "ndim", None) != 0
        ):
            labels = flatten_labels(sorted(classes) if isinstance(classes, set) else classes)[0]
            self._given = tuple(label for label in dict.fromkeys(labels) if label is not None)
            self.classes = len(self._given)
        else:
            self.classes = _checks.count("classes", classes)
        _checks.size_limit("Centroids", self.classes * self.dim, "Use a smaller dim", dtype)
        _checks.float_dtype(dtype)
        means = torch.zeros(self.classes, self.dim, device=device, dtype=dtype)
        self.register_buffer("means", means)
        self.register_buffer("counts", to_count_dtype(means.new_zeros(self.classes)))
        self._write(means)

    def forward(self, x: Tensor) -> Tensor:
        """The scores, `(..., classes)`.

        Args:
            x: `(..., dim)`. A row that holds NaN gets NaN scores, which `argmax` would turn into
                class 0, so on a CPU it causes a warning. `predict` gives such a row no class.
        """
        scores = self._scores(checked_vectors("x", x, self.dim, self.means))
        if _tracing.can_read(scores) and scores.is_cpu and scores.isnan().any():
            warnings.warn(
                "x holds NaN or infinity. Those rows score NaN, and argmax would give them class "
                "0. Use .predict(x), which gives them no class.",
                stacklevel=2,
            )
        return scores

    def _scores(self, x: Tensor) -> Tensor:
        scores = cosines(x, self.means)
        return scores.masked_fill((self.counts == 0) & ~scores.isnan(), _UNSEEN_SCORE)

    @_tracing.uncompiled
    @torch.no_grad()
    def predict(self, x: Tensor) -> Any:
        """The best class of each vector.

        Args:
            x: `(..., dim)`. A vector that is all zeros or holds NaN gets no class.

        Returns:
            If the model was given a number of classes, a tensor `(...)` with -1 for no class.
            Otherwise labels in nested lists, with None for no class.
        """
        x = checked_vectors("x", x, self.dim, self.means)
        if not self.counts.any():
            raise ValueError("The model has no examples yet. Call .add(x, labels) first.")
        with _dtypes.without_autocast(x.device):
            best, rows = self._scores(x).max(-1)
        rows = rows.where(best.isfinite() & x.ne(0).any(-1), -1)
        if self._given is None:
            return rows
        labels = *self._given, None
        return nested([labels[row] for row in rows.flatten().tolist()], rows.shape)

    @_tracing.uncompiled
    @torch.no_grad()
    def add(self, x: Tensor, labels: Any, weights: Tensor | None = None) -> None:
        """Adds examples to the means of their classes. Their order and batching do not matter.

        Args:
            x: `(..., dim)`.
            labels: `(...)`, or one label for all examples. Examples without a label are left out.
            weights: `(...)`. An example of weight 2 counts as two in its class's mean.
        """
        self._add(*self._checked_examples(x, labels, weights))

    @_tracing.uncompiled
    @torch.no_grad()
    def refine(self, x: Tensor, labels: Any, *, margin: float = 0.25) -> int:
        """Learns from examples that are misclassified, or nearly. Make a few passes after `add`.

        Each such example is added to its own class again, with the mean weight of that class's
        examples. The mean of the class that won is rotated away from the example.

        Args:
            x: `(..., dim)`.
            labels: `(...)`, as for `add`.
            margin: How far inside its class an example must lie to count as correct, as a fraction
                of the way from the decision boundary to the class's mean. With 0, the model learns
                only from mistakes.

        Returns:
            How many examples it learned from.
        """
        if _checks.non_negative("margin", margin) >= 1:
            raise ValueError(f"margin must be below 1, but got {margin}. Try 0.25.")
        x, rows, _ = self._checked_examples(x, labels, None)
        if not len(x):
            return 0
        self._warn_if_weights_were_lost()
        with _dtypes.without_autocast(x.device):
            scores = self._scores(x)
            if margin:
                # By how much an example that equals its class's mean would beat each other class.
                lead = 1 - cosines(self.means[rows], self.means)
                own = scores.gather(1, rows[:, None]).abs()
                scores += (margin * own * lead).masked_fill_(self.counts == 0, 0)
        chosen, unseen = scores.argmax(-1), self.counts[rows] == 0
        wrong = (chosen != rows) & ~unseen
        learned = wrong | unseen
        self._add(x[learned], rows[learned], self._example_weights()[rows[learned]])
        x, rows, chosen = x[wrong], rows[wrong], chosen[wrong]
        # Each step is divided by the size of the larger of the two classes. So a large class's many
        # mistakes cannot overwhelm a small class's mean, and a small class's few examples cannot
        # move a large class's mean far.
        sizes, means = self._example_counts(), self._exact_means()
        steps = 1 / torch.maximum(sizes[rows], sizes[chosen]).to(x.dtype)
        away = _sums.sum_by(chosen, self.classes, torch.mul, x, steps[:, None], width=self.dim)
        # Only the component orthogonal to a mean is subtracted, so the mean can never flip.
        along = unit(means)
        rotation = along * (away * along).sum(-1, keepdim=True) - away
        self._update(rotation, torch.zeros_like(sizes), torch.zeros_like(sizes))
        return int(learned.sum())

    @_tracing.uncompiled
    @torch.no_grad()
    def merge_ranks(self, group: Any = None) -> None:
        """Combines, on every rank, what all ranks have learned since the last merge or load.

        All ranks must call it. Until then, `DistributedDataParallel` gives every rank the means of
        rank 0. Without a process group, it does nothing.

        Args:
            group: The process group to merge over. By default, all ranks take part.
        """
        if not _checks.is_distributed():
            return
        self._follow()
        # Rank 0 contributes its whole state, and the other ranks only what they have added to it.
        own = [*self._set_aside, *([(self.labels, self._unmerged)] if self._unmerged else [])]
        if distributed.get_rank(group) == 0:
            sums = self._exact_means().to(self.counts) * self.counts[:, None]
            own = [(self.labels, (sums, self.counts, self._example_counts()))]
        classes = self._meanings or (self.classes if self._given is None else "labels")
        labels, (sums, counts, sizes) = sum_over_ranks(self.labels, own, self.dim, classes, group)
        if self._given is not None:
            self._set_labels(labels)
        self._clear_side_state()
        self.means.copy_((sums / counts.masked_fill(counts == 0, 1)[:, None]).to(self.means.dtype))
        self.counts.copy_(counts.to(self.counts.dtype))
        self._set_example_counts(sizes.to(self.counts))

    def _add(self, x: Tensor, rows: Tensor, weights: Tensor) -> None:
        new_weight = torch.zeros_like(self.counts).index_add_(0, rows, weights.to(self.counts))
        means = self._exact_means()
        shares = (weights / (self.counts + new_weight)[rows]).to(x.dtype)

        def step(x: Tensor, rows: Tensor, shares: Tensor) -> Tensor:
            return (x - means[rows]).mul_(shares[:, None])

        steps = _sums.sum_by(rows, self.classes, step, x, rows, shares, width=self.dim)
        self._update(steps, new_weight, rows.bincount(minlength=self.classes).to(new_weight))

    def _warn_if_weights_were_lost(self) -> None:
        is_whole = torch.allclose(self.counts, self.counts.round(), atol=0)
        if self._mean_weights is None and not is_whole:
            warnings.warn(
                "counts are not whole numbers, but the mean weight of the examples is not known, "
                "so refine takes it to be 1. That is right for an average of unweighted models. If "
                "the weights were far from 1, call reset_parameters() and add the examples again.",
                stacklevel=5,
            )

    def _renumbered(self, rows: list[int], classes: int) -> "Centroids":
        """A copy that has `classes` classes, in which this model's class `n` is at `rows[n]`."""

        def moved(x: Tensor) -> Tensor:
            out = x.new_zeros(classes, *x.shape[1:])
            out[rows] = x
            return out

        new = Centroids(self.dim, classes, device=self.means.device, dtype=self.means.dtype)
        new.means, new.counts = moved(self.means), moved(self.counts)
        new._set_example_counts(moved(self._example_counts()))
        if self._unmerged:
            sums, counts, sizes = map(moved, self._unmerged)
            new._unmerged = sums, counts, sizes
        return new

    def _checked_examples(
        self, x: Tensor, labels: Any, weights: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Validates a batch, and only then adds its new labels as classes.

        Returns the vectors, class indices and weights of the examples that have a label and a
        weight above 0.
        """
        self._follow()
        x, known = checked_vectors("x", x, self.dim, self.means), self.labels
        if self._given is None:
            rows = class_indices(labels, self.classes, x)
        else:
            flat, shape = flatten_labels(labels)
            known = tuple(label for label in dict.fromkeys([*known, *flat]) if label is not None)
            row_of: dict[Any, int] = {label: row for row, label in enumerate(known)}
            rows = x.new_tensor([row_of.get(label, -1) for label in flat], dtype=torch.long)
            rows = rows.view(shape)
        weights = numbers_of("weights", 1.0 if weights is None else weights, self.means)
        for name, each in (("labels", rows), ("weights", weights)):
            if each.ndim and each.shape != x.shape[:-1]:
                raise ValueError(
                    f"{name} must have shape {tuple(x.shape[:-1])}, one for each vector of x, but "
                    f"has shape {tuple(each.shape)}. x has shape {tuple(x.shape)}."
                )
        rows, weights = (each.expand(x.shape[:-1]).flatten() for each in (rows, weights))
        if not ((weights >= 0) & (weights < math.inf) | (rows < 0)).all():
            raise ValueError("weights must be finite and at least 0.")
        kept = (rows >= 0) & (weights > 0)
        x = x.reshape(-1, self.dim)[kept].to(_dtypes.at_least_single(self.means.dtype))
        if not x.isfinite().all():
            raise ValueError(
                "x holds NaN or infinity. Leave such examples out, or give them weight 0."
            )
        if self._given is None:
            self._warn_if_minus_one_is_a_class(rows)
        elif len(known) > self.classes:
            self._set_labels(known)
        return x, rows[kept], weights[kept]

    def _warn_if_minus_one_is_a_class(self, rows: Tensor) -> None:
        """Warns if the labels seem to be -1 and 1, or -1, 0 and 1, although -1 means no label."""
        if self.classes in (2, 3) and (rows == -1).any():
            seen = (self.counts > 0).index_fill(0, rows[rows >= 0], True).tolist()
            if seen in ([False, True], [True, True, False]):
                labels = [-1, 1] if self.classes == 2 else [-1, 0, 1]
                warnings.warn(
                    f"Examples labelled -1 are left out, and class {seen.index(False)} has none. "
                    f"If -1 is a class, make the model with Centroids({self.dim}, {labels}).",
                    stacklevel=6,
                )

    def extra_repr(self) -> str:
        return f"dim={self.dim}, classes={brief(self._given or self.classes)}"
