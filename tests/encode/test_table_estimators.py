import pickle
import re
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import ROOT
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics.pairwise import cosine_similarity
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks, get_tags
from sklearn.utils.validation import check_is_fitted

from torch_vsa._utils import _chunks
from torch_vsa.sklearn import CentroidClassifier, PolynomialSketch, TableEncoder

FIXTURES = ROOT / "tests" / "fixtures" / "v2" / "table"
COLUMNS = {
    "age": [31, 64, None, 18],
    "city": ["oslo", None, "rome", "oslo"],
    "member": [True, False, True, True],
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [TableEncoder(32, levels=4), CentroidClassifier()], ids=repr)
def test_scikit_learns_checks(estimator):
    estimator_checks.check_estimator(estimator)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize("estimator", [TableEncoder(32), PolynomialSketch()], ids=repr)
@pytest.mark.parametrize(
    "check",
    [name for name in dir(estimator_checks) if re.match("check_.*(output_tr|names_out)", name)],
)
def test_scikit_learns_checks_of_names(estimator, check):
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


def test_the_encoders_tags():
    tags = get_tags(TableEncoder()).input_tags
    true = {name for name in dir(tags) if getattr(tags, name) is True}
    assert true == {"two_d_array", "string", "categorical", "dict", "allow_nan"}


@pytest.mark.parametrize("was_fitted", [False, True])
@pytest.mark.parametrize(
    ("family", "options", "arguments"),
    [
        (TableEncoder, {"degree": 0}, ()),
        (TableEncoder, {"dim": 2**28}, ()),
        (PolynomialSketch, {"degree": 0}, ()),
        (CentroidClassifier, {}, ([0.5, 0.25],)),
        (CentroidClassifier, {}, ([0, 1], [0, 0])),
        (CentroidClassifier, {}, ([0, 1], [1, -1])),
    ],
)
def test_a_refused_fit_leaves_nothing_fitted(family, options, arguments, was_fitted):
    x, estimator = pd.DataFrame(np.eye(2), columns=["a", "b"]), family()
    if was_fitted:
        estimator.fit(x, [0, 1])
    with pytest.raises(ValueError):  # noqa: PT011
        estimator.set_params(**options).fit(x, *arguments)
    with pytest.raises(NotFittedError):
        check_is_fitted(estimator)
    with pytest.raises(NotFittedError):
        getattr(estimator, "transform", getattr(estimator, "predict", None))(x)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_array])
def test_centroids_take_sparse_rows(form, monkeypatch):
    monkeypatch.setattr(_chunks, "CACHED", 64 * 7)
    x, y = (each[:50] for each in load_digits(return_X_y=True))
    means = [x[y == n].mean(0) for n in range(10)]
    found = CentroidClassifier().fit(form(x), y).decision_function(form(x))
    assert_allclose(found, cosine_similarity(x, means))


def test_all_forms_give_the_same_features():
    frame, encoder = pd.DataFrame(COLUMNS), TableEncoder(64).fit(COLUMNS)
    expected = encoder.transform(COLUMNS)
    assert encoder.feature_names_in_.tolist() == list(COLUMNS)
    for rows in (pl.DataFrame(COLUMNS), frame.to_dict("records"), frame[["member", "age", "city"]]):
        assert_allclose(TableEncoder(64).fit_transform(rows), expected, atol=1e-6)
        assert_array_equal(encoder.transform(rows), expected)
    for rows in (frame.to_numpy(), frame.to_numpy().tolist()):
        with pytest.warns(UserWarning, match="X does not have valid feature names"):
            assert_array_equal(encoder.transform(rows), expected)
    with pytest.raises(ValueError, match="no column 'city'"):
        encoder.transform(frame[["age", "member"]])
    assert not hasattr(encoder.fit(frame.to_numpy()), "feature_names_in_")
    for rows in (frame, pl.DataFrame(COLUMNS)):
        with pytest.warns(UserWarning, match="X has feature names"):
            assert_array_equal(encoder.transform(rows), encoder.transform(frame.to_numpy()))


def test_unseen_categories_are_missing():
    rows = [{"age": 31, "city": "bern"}, {"age": 31}, {"age": 31, "city": "oslo"}]
    unseen, missing, seen = TableEncoder(64).fit(COLUMNS).transform(rows)
    assert_array_equal(unseen, missing)
    assert np.linalg.norm(seen - missing) > 0.3


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_rows_have_about_unit_length_in_any_batches(degree, monkeypatch):
    digits = load_digits().data[:100]
    for rows in (digits, digits.astype(str), np.where(digits > 4, digits, np.nan)):
        x = TableEncoder(1024, degree).fit_transform(rows)
        lengths = np.linalg.norm(x, axis=1)
        assert lengths.mean() == pytest.approx(1, abs=0.05)
        assert 0.7 < lengths.min() < lengths.max() < 1.4
    monkeypatch.setattr(_chunks, "rows_per_chunk", lambda *_: 30)
    assert_allclose(TableEncoder(1024, degree).fit_transform(rows), x, atol=1e-6)


@pytest.mark.parametrize(("degree", "rank"), [(1, 1 + 5), (2, 1 + 5 + 10), (3, 1 + 5 + 10 + 10)])
def test_the_features_span_all_interactions_up_to_the_degree(degree, rank):
    x = TableEncoder(256, degree).fit_transform(list(product("ab", repeat=5)))
    assert np.linalg.matrix_rank(x, tol=1e-3) == rank


def test_a_grid_search_in_two_processes_finds_the_interaction():
    rows = pd.DataFrame(product(["oslo", "rome"], range(20), [0.5, None]), columns=list("abc"))
    labels = np.where((rows.a == "oslo") ^ (rows.b < 10), "in", "out")
    search = GridSearchCV(
        make_pipeline(TableEncoder(256), RidgeClassifier(0.01)),
        {"tableencoder__degree": [1, 2]},
        cv=KFold(4, shuffle=True, random_state=0),
        n_jobs=2,
    )
    additive, interacting = search.fit(rows, labels).cv_results_["mean_test_score"]
    assert additive < 0.7 < 0.9 < interacting


def test_set_output():
    frame = pd.DataFrame(COLUMNS, index=list("wxyz"))
    found = TableEncoder(8).set_output(transform="pandas").fit_transform(frame)
    assert (list(found.index), found.columns[7]) == (list("wxyz"), "tableencoder7")
    other = TableEncoder(8).set_output(transform="polars").fit_transform(pl.DataFrame(COLUMNS))
    assert_array_equal(other.to_numpy(), found)


def test_centroids_score_by_the_cosine_with_weighted_means_in_any_batches():
    draw = np.random.default_rng(0)
    x, weights, y = draw.normal(size=(30, 5)), draw.random(30), np.repeat(["eel", "cat", "dog"], 10)
    means = [np.average(x[y == name], 0, weights[y == name]) for name in ("cat", "dog", "eel")]
    streamed = CentroidClassifier()
    for rows in np.split(np.arange(30), 5):
        streamed.partial_fit(x[rows], y[rows], sample_weight=weights[rows])
    for model in (streamed, CentroidClassifier().fit(-x, y).fit(x, y, weights)):
        assert_allclose(model.decision_function(x), cosine_similarity(x, means))
        assert model.predict(means).tolist() == ["cat", "dog", "eel"]


def test_minus_one_is_a_class_and_one_without_examples_is_never_predicted():
    model = CentroidClassifier().partial_fit([[1, 0], [1, 1]], [-1, 5], classes=[-7, -1, 5])
    assert model.classes_.tolist() == [-7, -1, 5]
    assert model.predict([[1, 0], [-1, 0], [0, 0]]).tolist() == [-1, 5, -1]
    with pytest.raises(ValueError, match="at least 0"):
        model.partial_fit([[1, 0]], [9], sample_weight=[-1])
    assert len(model.classes_) == 3


def test_stored_pickles_and_features_stay_valid():
    encoder, classifier, x = pickle.loads((FIXTURES / "estimators.pickle").read_bytes())
    for each in (encoder, TableEncoder(16).fit(COLUMNS)):
        assert_allclose(each.transform(COLUMNS), np.array(x), atol=1e-6)
    assert classifier.predict(x).tolist() == list("abcd")
