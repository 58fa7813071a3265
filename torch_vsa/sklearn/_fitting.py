"""What the estimators share to fit and to read their rows."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_random_state

# By these, scikit-learn tells that an estimator is fitted. A subclass's own are left alone.
_LEARNED = (
    *("n_features_in_", "feature_names_in_", "_n_features_out"),
    *("classes_", "centroids_", "encoder_", "table_"),
)


def seed_of(random_state: int | np.random.RandomState | None) -> int:
    """An integer is the seed itself. Otherwise one is drawn."""
    state = check_random_state(random_state)  # It also refuses an integer out of range.
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return state.randint(2**31 - 1)


def dense_batches(X: Any, step: int) -> Iterator[tuple[slice, Any]]:
    """Each `step` rows of an array or a CSR matrix: where they are, and their array."""
    for start in range(0, X.shape[0], step):
        rows = X[start : start + step]
        yield slice(start, start + step), rows if isinstance(rows, np.ndarray) else rows.toarray()


@contextmanager
def fitting_anew(estimator: BaseEstimator) -> Iterator[None]:
    """Forgets an earlier fit, and also this one if it fails, so that no half of one is left."""
    _forget(estimator)
    try:
        yield
    except BaseException:
        _forget(estimator)
        raise


def _forget(estimator: BaseEstimator) -> None:
    for name in _LEARNED:
        vars(estimator).pop(name, None)
