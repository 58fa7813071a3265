"""`encode.Table` as a scikit-learn transformer, with added features for interactions of columns."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data
from torch import Tensor

from .._utils import _checks, _chunks
from ..encode import Table
from ..encode._shared import _drawing
from ..encode._shared._drawing import draw_signs
from ..encode._table_parts._rows import is_named_row, split_columns
from ..layers._cayley_dickson import OctonionBind
from ._shared import fresh_fit, seed_of

# Interactions are computed after subtracting the mean row, or they would mostly repeat the linear
# features. Centring makes them small, so they are scaled up by this weight. On six public tables,
# centring and this weight together add half a point of accuracy with ridge regression, and two
# points with centroids. With ridge regression, weights of 1 and 3 are no better.
_INTERACTION_WEIGHT = 2.0


class TableEncoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turns rows of numbers, words and times into features for a linear model.

    A row's vector from `encode.Table` is a sum over its cells, so a linear model on it is additive.
    With `degree=2`, the encoder also centres that vector, binds two different signed permutations
    of it, and adds the result. That term holds every interaction of two columns. Cells may be
    missing, and unseen categories count as missing.

    Args:
        dim: The number of features.
        degree: The maximum number of columns in an interaction. Each degree above 1 costs one bind.
        levels: The maximum number of levels for a column of numbers or times, at its quantiles.
        random_state: The seed of the vectors, or a `RandomState` or `None` to draw one at `fit`.

    Attributes:
        table_: The `encode.Table`, with an `OctonionBind`.
        n_features_in_: The number of columns seen in `fit`.
        feature_names_in_: Their names, if all are strings.

    Examples:
        >>> from sklearn.linear_model import RidgeClassifier
        >>> from sklearn.pipeline import make_pipeline
        >>> rows = {"city": ["oslo", "oslo", "rome", "rome"], "month": [1, 7, 1, 7]}
        >>> model = make_pipeline(TableEncoder(), RidgeClassifier())
        >>> model = model.fit(rows, ["stay in", "go out", "go out", "stay in"])
        >>> model.predict([{"city": "rome", "month": 8}]).tolist()
        ['stay in']
    """

    def __init__(
        self,
        dim: int = 2048,
        degree: int = 2,
        levels: int = 64,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.dim, self.degree, self.levels, self.random_state = dim, degree, levels, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Finds each column's levels or categories, and the mean row.

        Args:
            X: A pandas, polars or Arrow table, a dict of columns, a list of dicts or a 2-D array.
            y: Ignored.

        Returns:
            The estimator itself.
        """
        with fresh_fit(self):
            dim = _checks.count("dim", self.dim, minimum=4)
            degree = _checks.count("degree", self.degree)
            seed = seed_of(self.random_state)
            X = X if _has_names(X) else self._as_array(X)
            with torch.device("cpu"):
                layer = OctonionBind(dim).float()
                self.table_ = Table.from_data(layer, X, self.levels, "missing", seed)
            names = list(self.table_.columns)
            self.n_features_in_, self._n_features_out = len(names), dim
            if all(isinstance(name, str) for name in names):
                self.feature_names_in_ = np.array(names, object)
            labels = [(seed, "TableEncoder", side) for side in ("left", "right")]
            self._orders = np.stack([_drawing.permutation(dim, *own).numpy() for own in labels])
            self._signs = np.stack([draw_signs((dim,), *own).float().numpy() for own in labels])
            self._fit_scales(self._indices(X), degree)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Computes the features.

        Args:
            X: Any input that `fit` takes. Columns are matched by name, except that an array is
                matched by position, and so is a frame if `fit` saw no names. Matching by position
                warns if either `X` or the input of `fit` has names.

        Returns:
            A float32 array, `(rows, dim)`, with rows of about unit length.
        """
        check_is_fitted(self)
        indices = self._indices(self._match_columns(X))
        out = np.empty((len(indices), self._n_features_out), np.float32)
        start = 0
        for c in self._batches(indices):
            np.multiply(self._features(c).numpy(), self._scale, out=out[start : start + len(c)])
            start += len(c)
        return out

    def _match_columns(self, X: Any) -> Any:
        """Returns `X` in a form whose columns the table can find, by name or by position.

        `validate_data` gives scikit-learn's usual warning if only `X` or only `fit` had names.
        """
        if not _has_names(X):
            X = self._as_array(X)
            return validate_data(self, X, reset=False, skip_check_array=True)
        names = [column.name for column in self.table_._columns]
        if not hasattr(X, "columns") or any(isinstance(name, str) for name in names):
            return X
        columns = split_columns(X, None)
        if not all(isinstance(name, str) for name in columns):
            return X
        validate_data(self, X, reset=False, skip_check_array=True)
        return dict(zip(names, columns.values(), strict=True))

    def _fit_scales(self, indices: Tensor, degree: int) -> None:
        """Computes the mean row, each degree's weight, and the scale that gives unit length."""
        dim = self._n_features_out
        total, squares = np.zeros(dim), 0.0
        for c in self._batches(indices):
            total += c.sum(0).numpy()
            squares += float(c.square().sum())
        mean, power = total / len(indices), squares / (len(indices) * dim) or 1.0
        variance = max(power - np.square(mean).mean(), 0.0)
        self._mean = mean.astype(np.float32)
        # The weight of each degree from 2 on. Binding multiplies the variances of its two sides.
        self._weights = [_INTERACTION_WEIGHT / power ** (n / 2) for n in range(1, degree)]
        power += sum(weight**2 * variance**n for n, weight in enumerate(self._weights, 2))
        self._scale = float(power * dim) ** -0.5

    def _features(self, c: Tensor) -> Tensor:
        if not self._weights:
            return c
        term = centred = c - c.new_tensor(self._mean)
        right = self._scrambled(centred, 1)
        for weight in self._weights:
            term = self.table_.layer.bind(self._scrambled(term, 0), right)
            c = c.add(term, alpha=weight)
        return c

    def _scrambled(self, x: Tensor, side: int) -> Tensor:
        order = x.new_tensor(self._orders[side], dtype=torch.long)
        return x.gather(1, order.expand_as(x)).mul_(x.new_tensor(self._signs[side]))

    def _indices(self, X: Any) -> Tensor:
        try:
            return self.table_.indices(X).view(-1, self.n_features_in_)
        except KeyError as error:
            # scikit-learn's transformers raise a ValueError for an absent column.
            raise ValueError(error.args[0]) from None

    def _batches(self, indices: Tensor) -> Iterator[Tensor]:
        step = _chunks.rows_per_chunk(self._n_features_out)
        return map(self.table_.from_indices, indices.split(step))

    def _as_array(self, X: Any) -> Any:
        if isinstance(X, list | tuple):
            X = np.array(X, object)  # Any other dtype would turn numbers into strings.
        checked = check_array(X, dtype=None, ensure_all_finite=False, estimator=self)
        return X if np.ma.isMaskedArray(X) else checked

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs = tags.input_tags
        inputs.allow_nan = inputs.categorical = inputs.string = inputs.dict = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def _has_names(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return bool(X) and is_named_row(X[0])
    if isinstance(X, np.ndarray):
        return X.dtype.names is not None
    if hasattr(type(X), "toarray"):  # SciPy's DOK matrix is a dict, but has no column names.
        return False
    return isinstance(X, Mapping) or hasattr(X, "columns")
