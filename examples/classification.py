"""Classifies the rows of a table, and compares with torchhd's encoding and gradient boosting.

Pass a CSV file. Without one, it uses scikit-learn's wine, breast cancer and digits data. Columns
may hold numbers, dates or words. An empty cell or "?" is a missing value.
"""

import io
import sys
from pathlib import Path
from typing import Any, Self

import _shared
import numpy as np
import torch
from matplotlib.figure import Figure
from rich.progress import track

try:
    import _table_data
    import pandas as pd
    from sklearn import datasets
    from sklearn.base import BaseEstimator, TransformerMixin
    from sklearn.compose import make_column_selector, make_column_transformer
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.linear_model import RidgeClassifier, RidgeClassifierCV
    from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit, cross_validate
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, OrdinalEncoder

    from torch_vsa.sklearn import CentroidClassifier, TableEncoder
except ImportError:
    sys.exit("This example needs scikit-learn and pandas: pip install '.[tables]'")

MANY_ROWS = 5000  # A table of this size or more is scored on one held-out fifth, not by folds.


def ridge(rows: pd.DataFrame) -> Any:
    """Tunes the penalty, except on a large table, where that would take minutes."""
    return RidgeClassifier() if len(rows) >= MANY_ROWS else RidgeClassifierCV(np.logspace(-3, 3, 7))


class RefinedCentroids(CentroidClassifier):
    """Starts from the class means, and then runs `Centroids.refine` for ten epochs."""

    def __init__(self, margin: float) -> None:
        self.margin = margin

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        super().fit(X, y, sample_weight)
        classes = np.searchsorted(self.classes_, y)
        order = np.random.default_rng(0).permutation(len(X))
        for rows in 10 * np.array_split(order, 1 + len(X) // 64):
            self.centroids_.refine(X[rows], classes[rows], margin=self.margin)
        return self


def ours(dim: int, rows: pd.DataFrame, margin: float) -> dict[str, Any]:
    return {
        "TableEncoder, centroids": make_pipeline(TableEncoder(dim), CentroidClassifier()),
        "TableEncoder, refined": make_pipeline(TableEncoder(dim), RefinedCentroids(margin)),
        "TableEncoder(degree=1), ridge": make_pipeline(TableEncoder(dim, degree=1), ridge(rows)),
        "TableEncoder, ridge": make_pipeline(TableEncoder(dim), ridge(rows)),
    }


class TorchhdRecord(TransformerMixin, BaseEstimator):
    """torchhd's encoding of numbers from 0 to 1: each cell's level, bound to its column's key."""

    def __init__(self, dim: int) -> None:
        self.dim = dim

    def fit(self, X: np.ndarray, y: Any = None) -> Self:
        import torchhd

        torch.manual_seed(0)
        self.level_ = torchhd.embeddings.Level(64, self.dim)
        self.keys_ = torchhd.random(X.shape[1], self.dim)
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        import torchhd

        batches = torch.tensor(X).float().nan_to_num().split(8)
        c = torch.cat([torchhd.hash_table(self.keys_, self.level_(rows)) for rows in batches])
        return torch.nn.functional.normalize(c).numpy()


class FillEmptyColumns(TransformerMixin, BaseEstimator):
    """Fills a column with zeros if it is empty in the training rows, since boosting would fail."""

    def fit(self, X: np.ndarray, y: Any = None) -> Self:
        self.is_empty_ = np.isnan(X).all(0)
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        return np.where(self.is_empty_, 0, X)


def days(dates: pd.DataFrame) -> pd.DataFrame:
    return (dates - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)


def peers(dim: int, rows: pd.DataFrame, with_torchhd: bool) -> dict[str, Any]:
    """torchhd and boosting, which both need words and dates converted to numbers."""
    is_word = make_column_selector(dtype_exclude=["number", "datetime"])
    dates = FunctionTransformer(days), make_column_selector(dtype_include="datetime")
    codes = OrdinalEncoder(  # Boosting takes at most 255 categories in a column.
        handle_unknown="use_encoded_value", unknown_value=np.nan, max_categories=255
    )
    to_numbers = make_column_transformer((codes, is_word), dates, remainder="passthrough")
    words = np.arange(rows.shape[1]) < len(is_word(rows))  # to_numbers puts these columns first.
    numbers = to_numbers, FillEmptyColumns()
    # By default, every split considers all columns. On wine, that costs 4 points of accuracy.
    boosting = GridSearchCV(
        make_pipeline(
            *numbers, HistGradientBoostingClassifier(categorical_features=words, random_state=0)
        ),
        {"histgradientboostingclassifier__max_features": [0.1, 0.3, 1.0]},
        cv=KFold(3, shuffle=True, random_state=0),
    )
    record = *numbers, MinMaxScaler(clip=True), TorchhdRecord(dim)
    torchhd = {
        "torchhd, centroids": make_pipeline(*record, CentroidClassifier()),
        "torchhd, ridge": make_pipeline(*record, ridge(rows)),
    }
    return (torchhd if with_torchhd else {}) | {"boosting": boosting}


def evaluate(model: Any, rows: pd.DataFrame, labels: pd.Series, folds: int) -> tuple[float, float]:
    """The accuracy on held-out rows, and the seconds of one fit, including any tuning."""
    splits = KFold(folds, shuffle=True, random_state=0)
    if len(rows) >= MANY_ROWS:
        splits = ShuffleSplit(1, test_size=0.2, random_state=0)
    runs = cross_validate(model, rows, labels, cv=splits, error_score="raise")
    return runs["test_score"].mean(), runs["fit_time"].mean()


def plot(accuracy: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    for (name, column), marker in zip(accuracy.items(), "os^", strict=False):
        axes.plot(100 * column, column.index, marker, label=name, fillstyle="none")
    axes.set(xlabel="accuracy on held-out rows, %")
    axes.grid(axis="y", alpha=0.3)
    axes.invert_yaxis()
    figure.legend(frameon=False, loc="outside upper right", ncols=3)
    return figure


def main() -> None:
    parser = _shared.parser(__doc__)
    parser.add_argument("csv", nargs="?", type=Path)
    parser.add_argument("--target", help="the column of classes; default: the last")
    parser.add_argument("--no-header", action="store_true", help="name the columns 0, 1, ...")
    parser.add_argument(
        "--categories",
        action="append",
        default=[],
        metavar="COLUMN",
        help="read this column as categories, whatever it holds; may be repeated",
    )
    parser.add_argument("--margin", type=float, default=0.25, help="the margin of Centroids.refine")
    args = parser.parse_args()
    # A column's name may hold characters that the terminal's encoding cannot print.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if args.csv:
        try:
            table = _table_data.load(args.csv, args.target, not args.no_header, args.categories)
            tables = {args.csv.stem: table}
        except (OSError, ValueError) as error:
            sys.exit(f"Cannot use {args.csv}: {error}")
    else:
        names = ["wine"] if args.quick else ["wine", "breast_cancer", "digits"]
        loaders = {name: getattr(datasets, f"load_{name}") for name in names}
        tables = {name: load(return_X_y=True, as_frame=True) for name, load in loaders.items()}
    dim, folds = (512, 2) if args.quick else (2048, 5)
    with_torchhd = _shared.optional_torchhd() is not None

    accuracy, seconds = pd.DataFrame(), pd.DataFrame()
    for table, (rows, labels) in tables.items():
        models = ours(dim, rows, args.margin) | peers(dim, rows, with_torchhd)
        for name, model in track(models.items(), table):
            accuracy.loc[name, table], seconds.loc[name, table] = evaluate(
                model, rows, labels, folds
            )
    shown = accuracy.assign(mean=accuracy.mean(axis=1)) if len(tables) > 1 else accuracy
    _shared.print_table(
        [f"dim {dim:,}", *shown.columns, "seconds to fit"],
        [
            [name, *(f"{score:.1%}" for score in scores), f"{seconds.loc[name].sum():.2f}"]
            for name, scores in shown.iterrows()
        ],
    )
    wins = accuracy.columns[accuracy.loc["boosting"] > accuracy.loc["TableEncoder, ridge"]]
    print(f"Boosting beats TableEncoder with ridge on: {', '.join(wins) or 'none'}.")
    _shared.save(plot(accuracy), args.output / "classification.png")


if __name__ == "__main__":
    main()
