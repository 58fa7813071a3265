"""`encode.Polynomial` behind the interface of scikit-learn's `PolynomialCountSketch`."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._utils import _checks, _chunks
from ..encode import Polynomial
from ._shared import dense_batches, fresh_fit, seed_of

# This caps the temporaries of a batch at half a GiB. It only matters with millions of columns.
_MAX_ELEMENTS_PER_BATCH = 2**26


class PolynomialSketch(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A drop-in replacement for `sklearn.kernel_approximation.PolynomialCountSketch`.

    It takes the same arguments, and its features have the same scale. The inner product of two
    transformed rows is an unbiased estimate of `(gamma * x @ y + coef0) ** degree`. Sparse rows are
    made dense a few at a time.

    Args:
        gamma: The weight of the inner product, at least 0.
        degree: The degree of the kernel.
        coef0: The constant term of the kernel, at least 0.
        n_components: The size of a transformed row.
        random_state: The encoder's seed, or a `RandomState` or `None` to draw one at each `fit`.

    Attributes:
        encoder_: The `encode.Polynomial`. `transform` divides its output by `sqrt(n_components)`.
        n_features_in_: The number of columns seen in `fit`.
        feature_names_in_: Their names, if they had any.

    Examples:
        >>> sketch = PolynomialSketch(degree=3, n_components=4096, random_state=0)
        >>> x, y = sketch.fit_transform([[1.0, 0.0], [0.8, 0.6]])
        >>> round(float(x @ y), 1)  # 0.8 ** 3
        0.5
    """

    def __init__(
        self,
        *,
        gamma: float = 1.0,
        degree: int = 2,
        coef0: float = 0.0,
        n_components: int = 100,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.gamma, self.degree, self.coef0 = gamma, degree, coef0
        self.n_components, self.random_state = n_components, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Makes the random encoder. Only the number of columns of `X` is used.

        Args:
            X: An array, a frame or a sparse matrix, `(rows, features)`.
            y: Ignored.

        Returns:
            The estimator itself.
        """
        with fresh_fit(self), torch.device("cpu"):
            features = validate_data(self, X, accept_sparse="csr").shape[1]
            dim = _checks.count("n_components", self.n_components)
            seed = seed_of(self.random_state)
            self.encoder_ = Polynomial(
                features, dim, self.degree, gamma=self.gamma, coef0=self.coef0, seed=seed
            ).double()
            self._n_features_out = dim
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Computes the features.

        Args:
            X: An array, a frame or a sparse matrix, with the columns seen in `fit`.

        Returns:
            A dense float64 array, `(rows, n_components)`.
        """
        check_is_fitted(self)
        X, dim = validate_data(self, X, accept_sparse="csr", reset=False), self.encoder_.dim
        out = np.empty((X.shape[0], dim))
        # The encoder holds about 4 temporaries for each row. The overhead of a call is about the
        # cost of one row, so a batch has at least 8 rows, even if they do not fit in the cache.
        width = 4 * max(X.shape[1], dim)
        step = max(8, _chunks.rows_per_chunk(width, _chunks.CACHED))
        step = min(step, _chunks.rows_per_chunk(width, _MAX_ELEMENTS_PER_BATCH))
        for batch, rows in dense_batches(X, step):
            c = self.encoder_(torch.from_numpy(np.array(rows, np.float64)))
            np.divide(c.numpy(), dim**0.5, out=out[batch])
        return out

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
