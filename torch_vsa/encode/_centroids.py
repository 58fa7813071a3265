"""A classifier that keeps one vector for each class."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, distributed

from .._utils import _checks, _dtypes, _tracing
from .._utils._lengths import cosines, unit
from ..layers._binding import Device
from ._centroids_parts import _labels, _ranks
from ._centroids_parts._labels import Label
from ._centroids_parts._means import ClassMeans, precise
from ._reading import nested
from ._shared import _edges
from ._shared._arguments import checked_vectors, numbers_of
from ._shared._encoder import brief

_UNSEEN_SCORE = -2  # Below every cosine, and finite, so that a loss on the scores stays finite.


class Centroids(ClassMeans):
    """Scores a vector by its cosine with the mean of each class.

    Args:
        dim: The size of the vectors.
        classes: A count, for labels 0, 1, and so on, with -1 for none. Or the labels themselves:
            strings, numbers or booleans, with None or NaN for none. A new one then adds a class.
        device: Where the means are held.
        dtype: Their floating-point type.

    Attributes:
        means: `(classes, dim)`.
        counts: The number of examples behind each mean, or their total weight, `(classes,)`. It
            stays float64 through casts.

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
        classes: int | Iterable[Label],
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
            labels = _labels.listed(sorted(classes) if isinstance(classes, set) else classes)[0]
            self._given = tuple(label for label in dict.fromkeys(labels) if label is not None)
            self.classes = len(self._given)
        else:
            self.classes = _checks.count("classes", classes)
        _checks.size_limit("Centroids", self.classes * self.dim, "Use a smaller dim", dtype)
        _checks.float_dtype(dtype)
        means = torch.zeros(self.classes, self.dim, device=device, dtype=dtype)
        self.register_buffer("means", means)
        self.register_buffer("counts", precise(means.new_zeros(self.classes)))
        self._write(means)

    def forward(self, x: Tensor) -> Tensor:
        """The scores, `(..., classes)`.

        Args:
            x: `(..., dim)`. A row with NaN scores NaN, of which `argmax` would make class 0. So on
                a CPU there is a warning, and `predict` gives no class.
        """
        scores = self._scores(checked_vectors("x", x, self.dim, self.means))
        if _tracing.can_read(scores) and scores.is_cpu and scores.isnan().any():
            warnings.warn(
                "x holds NaN or infinity. Those rows score NaN, and argmax would give them class "
                "0. Use .predict(x), which gives them none.",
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
            x: `(..., dim)`. Zeros, or a NaN, give no class.

        Returns:
            For a count of classes, a tensor `(...)` with -1 for no class. Otherwise labels in
            nested lists, with None for no class.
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
        """Takes examples into the means, in any order and any batches.

        Args:
            x: `(..., dim)`.
            labels: `(...)`, or one for all. Examples without a label are left out.
            weights: `(...)`. An example of weight 2 counts as two in its class's mean.
        """
        self._add(*self._examples(x, labels, weights))

    @_tracing.uncompiled
    @torch.no_grad()
    def refine(self, x: Tensor, labels: Any, *, margin: float = 0.25) -> int:
        """Learns from the examples that it gets wrong, or nearly. Make a few passes, after `add`.

        Each is added to its own class again, with the mean weight of that class's examples. The
        class that was chosen turns away from it.

        Args:
            x: `(..., dim)`.
            labels: `(...)`, as for `add`.
            margin: An example must lie this share of the way from a border to its class's mean.
                With 0, only mistakes count.

        Returns:
            How many examples it learned from.
        """
        if _checks.non_negative("margin", margin) >= 1:
            raise ValueError(f"margin must be below 1, but got {margin}. Try 0.25.")
        x, rows, _ = self._examples(x, labels, None)
        if not len(x):
            return 0
        self._warn_of_lost_weights()
        with _dtypes.without_autocast(x.device):
            scores = self._scores(x)
            if margin:
                lead = 1 - cosines(self.means[rows], self.means)  # of the own mean over others
                own = scores.gather(1, rows[:, None]).abs()
                scores += (margin * own * lead).masked_fill_(self.counts == 0, 0)
        chosen, unseen = scores.argmax(-1), self.counts[rows] == 0
        wrong = (chosen != rows) & ~unseen
        learned = wrong | unseen
        self._add(x[learned], rows[learned], self._weights()[rows[learned]])
        x, rows, chosen = x[wrong], rows[wrong], chosen[wrong]
        # A large class must not overturn a small one, nor a small class's few examples a large one.
        sizes, means = self._sizes(), self._exact_means()
        steps = 1 / torch.maximum(sizes[rows], sizes[chosen]).to(x.dtype)
        away = _edges.sum_by(chosen, self.classes, torch.mul, x, steps[:, None], width=self.dim)
        along = unit(means)
        turn = along * (away * along).sum(-1, keepdim=True) - away  # Turns, never flips.
        self._update(turn, torch.zeros_like(sizes), torch.zeros_like(sizes))
        return int(learned.sum())

    @_tracing.uncompiled
    @torch.no_grad()
    def merge_ranks(self, group: Any = None) -> None:
        """Gives every rank what all have learned since the last merge or load. All must call it.

        Until then, `DistributedDataParallel` shows every rank the means of rank 0.

        Args:
            group: A process group, if not all ranks take part. One process alone has nothing to do.
        """
        if not _checks.is_distributed():
            return
        self._follow()
        shares = [*self._set_aside, *([(self.labels, self._unmerged)] if self._unmerged else [])]
        if distributed.get_rank(group) == 0:
            sums = self._exact_means().to(self.counts) * self.counts[:, None]
            shares = [(self.labels, (sums, self.counts, self._sizes()))]
        classes = self._meanings or (self.classes if self._given is None else "labels")
        labels, (sums, counts, sizes) = _ranks.summed(self.labels, shares, self.dim, classes, group)
        if self._given is not None:
            self._set_labels(labels)
        self._forget_extras()
        self.means.copy_((sums / counts.masked_fill(counts == 0, 1)[:, None]).to(self.means.dtype))
        self.counts.copy_(counts.to(self.counts.dtype))
        self._note_sizes(sizes.to(self.counts))

    def _add(self, x: Tensor, rows: Tensor, weights: Tensor) -> None:
        more = torch.zeros_like(self.counts).index_add_(0, rows, weights.to(self.counts))
        means, shares = self._exact_means(), (weights / (self.counts + more)[rows]).to(x.dtype)

        def step(x: Tensor, rows: Tensor, shares: Tensor) -> Tensor:
            return (x - means[rows]).mul_(shares[:, None])

        steps = _edges.sum_by(rows, self.classes, step, x, rows, shares, width=self.dim)
        self._update(steps, more, rows.bincount(minlength=self.classes).to(more))

    def _warn_of_lost_weights(self) -> None:
        is_whole = torch.allclose(self.counts, self.counts.round(), atol=0)
        if self._mean_weights is None and not is_whole:
            warnings.warn(
                "counts are not whole numbers, but the mean weight of the examples is not known, "
                "so refine takes it to be 1. That is right for an average of unweighted models. If "
                "the weights were far from 1, call reset_parameters() and add the examples again.",
                stacklevel=5,
            )

    def _renumbered(self, rows: list[int], classes: int) -> "Centroids":
        """A model of so many classes, in which this one's are at `rows`."""

        def moved(x: Tensor) -> Tensor:
            out = x.new_zeros(classes, *x.shape[1:])
            out[rows] = x
            return out

        new = Centroids(self.dim, classes, device=self.means.device, dtype=self.means.dtype)
        new.means, new.counts = moved(self.means), moved(self.counts)
        new._note_sizes(moved(self._sizes()))
        if self._unmerged:
            sums, counts, sizes = map(moved, self._unmerged)
            new._unmerged = sums, counts, sizes
        return new

    def _examples(self, x: Tensor, labels: Any, weights: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Checks everything before anything is learned. Returns the examples that count."""
        self._follow()
        x, known = checked_vectors("x", x, self.dim, self.means), self.labels
        if self._given is None:
            rows = _labels.numbered(labels, self.classes, x)
        else:
            flat, shape = _labels.listed(labels)
            known = tuple(label for label in dict.fromkeys([*known, *flat]) if label is not None)
            places: dict[Any, int] = {label: row for row, label in enumerate(known)}
            rows = x.new_tensor([places.get(label, -1) for label in flat], dtype=torch.long).view(
                shape
            )
        weights = numbers_of("weights", 1.0 if weights is None else weights, self.means)
        for name, each in (("labels", rows), ("weights", weights)):
            if each.ndim and each.shape != x.shape[:-1]:
                raise ValueError(
                    f"{name} must have shape {tuple(x.shape[:-1])}, one for each vector of x, "
                    f"shape {tuple(x.shape)}, but has shape {tuple(each.shape)}."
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
            self._warn_of_signs(rows)
        elif len(known) > self.classes:
            self._set_labels(known)
        return x, rows[kept], weights[kept]

    def _warn_of_signs(self, rows: Tensor) -> None:
        """Labels -1 and 1, or -1, 0 and 1, leave one class empty."""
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
