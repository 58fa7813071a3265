"""`Centroids` as a scikit-learn classifier."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets, unique_labels
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .._utils import _chunks
from ..encode._centroids import Centroids
from ._shared import dense_batches, fresh_fit

_VALIDATION_OPTIONS: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class CentroidClassifier(ClassifierMixin, BaseEstimator):
    """Predicts the class whose mean has the largest cosine with a row.

    It learns in one pass, and batches in any order give the same model. Sparse rows are made dense
    a few at a time.

    Attributes:
        classes_: The labels, sorted.
        centroids_: The `Centroids`, whose class `n` is `classes_[n]`.
        n_features_in_: The number of columns seen in `fit`.
        feature_names_in_: Their names, if they had any.

    Examples:
        >>> model = CentroidClassifier().fit([[1, 0], [0, 1]], ["cat", "dog"])
        >>> model.partial_fit([[-1, 0]], ["eel"]).predict([[1, 3], [-2, 1]]).tolist()
        ['dog', 'eel']
    """

    classes_: np.ndarray
    centroids_: Centroids

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Computes the mean of each class, and discards any earlier fit.

        Args:
            X: `(rows, features)`.
            y: Labels, `(rows,)`.
            sample_weight: `(rows,)`. A row of weight 2 counts as two.

        Returns:
            The estimator itself.
        """
        with fresh_fit(self):
            self.partial_fit(X, y, sample_weight=sample_weight)
            if not self.centroids_.counts.any():
                raise ValueError(
                    "sample_weight is zero for all rows. Give at least one row a positive weight."
                )
        return self

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Updates the means with more rows. A new label adds a class.

        Args:
            X: `(rows, features)`.
            y: Labels, `(rows,)`.
            classes: Labels to list in `classes_` even before they have examples.
            sample_weight: `(rows,)`.

        Returns:
            The estimator itself.
        """
        is_first = not hasattr(self, "classes_")
        with fresh_fit(self) if is_first else nullcontext():
            X, y = validate_data(self, X, y, reset=is_first, **_VALIDATION_OPTIONS)
            check_classification_targets(y)
            weights = _checked_weights(sample_weight, X.shape[0])
            listed = [] if classes is None else [np.asarray(classes)]
            self._set_classes(unique_labels(y, *listed, *([] if is_first else [self.classes_])))
            rows = np.searchsorted(self.classes_, y)
            for batch, dense in _batches(X):
                self.centroids_.add(dense, rows[batch], weights[batch])
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The cosine of each row with each class's mean. A class without examples scores -2.

        Args:
            X: `(rows, features)`.

        Returns:
            `(rows, classes)`. For two classes, `(rows,)`: the second score minus the first.
        """
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The best class of each row. A tie, as for a row of zeros, goes to the first class.

        Args:
            X: `(rows, features)`.

        Returns:
            Labels, `(rows,)`.
        """
        best = self._scores(X).argmax(1)
        return self.classes_[best]

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "centroids_")
        X = validate_data(self, X, reset=False, **_VALIDATION_OPTIONS)
        return np.concatenate([self.centroids_(dense).numpy() for _, dense in _batches(X)])

    def _set_classes(self, classes: np.ndarray) -> None:
        """Adds new classes. scikit-learn keeps classes sorted, so old ones may be renumbered."""
        if not hasattr(self, "classes_"):
            model = Centroids(self.n_features_in_, len(classes), device="cpu", dtype=torch.float64)
        elif len(classes) == len(self.classes_):
            model = self.centroids_
        else:
            rows = np.searchsorted(classes, self.classes_).tolist()
            model = self.centroids_._renumbered(rows, len(classes))
        model._meanings = tuple(classes.tolist())
        self.classes_, self.centroids_ = classes, model

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _batches(X: Any) -> Iterator[tuple[slice, Any]]:
    return dense_batches(X, _chunks.rows_per_chunk(X.shape[1], _chunks.CACHED))


def _checked_weights(weights: Any, rows: int) -> Any:
    if weights is None or np.isscalar(weights):
        weights = np.full(rows, 1.0 if weights is None else weights)
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,) or (weights < 0).any():
        raise ValueError(
            f"sample_weight must hold a number of at least 0 for each of the {rows} rows, but has "
            f"shape {weights.shape} and a minimum of {weights.min()}."
        )
    return weights
