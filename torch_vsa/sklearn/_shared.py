"""What the three estimators share: seeds, batches of dense rows, and the reset before a fit."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_random_state

# scikit-learn treats an estimator as fitted if it has attributes that end in an underscore. Ours
# are listed by name, so that clearing a fit leaves those of a user's subclass alone.
_FITTED_ATTRIBUTES = (
    *("n_features_in_", "feature_names_in_", "_n_features_out"),
    *("classes_", "centroids_", "encoder_", "table_"),
)


def seed_of(random_state: int | np.random.RandomState | None) -> int:
    """Returns an integer `random_state` as it is. Otherwise, draws a seed from it."""
    state = check_random_state(random_state)  # It also refuses an integer out of range.
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return state.randint(2**31 - 1)


def dense_batches(X: Any, step: int) -> Iterator[tuple[slice, Any]]:
    """Cuts an array or CSR matrix into batches of `step` rows. Yields each slice and its array."""
    for start in range(0, X.shape[0], step):
        rows = X[start : start + step]
        yield slice(start, start + step), rows if isinstance(rows, np.ndarray) else rows.toarray()


@contextmanager
def fresh_fit(estimator: BaseEstimator) -> Iterator[None]:
    """Clears any earlier fit. If the new fit fails, clears it too, so no partial fit remains."""
    _clear_fit(estimator)
    try:
        yield
    except BaseException:
        _clear_fit(estimator)
        raise


def _clear_fit(estimator: BaseEstimator) -> None:
    for name in _FITTED_ATTRIBUTES:
        vars(estimator).pop(name, None)
