import copy

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import safetensors.torch
import torch
from conftest import ROOT
from sklearn.datasets import load_digits
from torch.testing import assert_close

import torch_vsa as vsa


def accuracy(model, x, labels):
    return float((model(x).argmax(-1) == labels).float().mean())


def stretched_classes(sizes):
    """Sorted by class and far from 0, with noise along a few axes, which misleads plain means."""
    labels = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    centres, axes = torch.randn(len(sizes), 64), torch.randn(3, 64)
    return 10 + centres[labels] + 3 * torch.randn(len(labels), 3) @ axes, labels


@pytest.mark.parametrize("batch", [1, 7, 100])
def test_scores_are_cosines_with_class_means_in_any_batches(batch):
    x, labels = stretched_classes([3, 40, 17])
    model = vsa.Centroids(64, 3)
    for rows, own in zip(x.split(batch), labels.split(batch), strict=True):
        model.add(rows, own)
    means = torch.stack([x[labels == n].mean(0) for n in range(3)])
    assert_close(model.means, means)
    assert model.counts.tolist() == [3, 40, 17]
    expected = torch.cosine_similarity(x.view(6, 10, 1, 64), means, dim=-1)
    assert_close(model(x.view(6, 10, 64)), expected)


def test_labels_as_people_have_them():
    model, x = vsa.Centroids(2, 3), torch.tensor([[1.0, 0], [3, 0]], requires_grad=True)
    for labels in (1, [1, 1], np.array([1, 1], np.uint8)):
        model.add(x, labels)
    model.add(x.new_full((2, 2), torch.nan), [-1, -1])
    model.add(x[:0], [])
    assert model.refine(x[:0], []) == 0
    assert model.means.tolist() == [[0, 0], [2, 0], [0, 0]]
    assert model.counts.tolist() == [0, 6, 0]


def test_an_unseen_class_never_wins_and_refine_starts_it():
    model, x = vsa.Centroids(2, 3), torch.tensor([1.0, 0], requires_grad=True)
    model.add(x, 2)
    assert model(-x).tolist() == [-2, -2, -1]
    model(x + 1).logsumexp(-1).backward()
    assert x.grad.isfinite().all()
    assert x.grad.any()
    assert model.refine(-x, 1) == 1
    assert model(-x).tolist() == [-2, 1, -1]


@pytest.mark.parametrize("batch", [50, 1000])
@pytest.mark.parametrize("added", [True, False])
@pytest.mark.parametrize("sizes", [[200] * 4, [400, 30, 300, 30]])
@pytest.mark.parametrize("margin", [0, 0.25])
def test_refining_on_sorted_data(sizes, added, batch, margin):
    x, labels = stretched_classes(sizes)
    plain, model = vsa.Centroids(64, 4), vsa.Centroids(64, 4)
    plain.add(x[::2], labels[::2])
    if added:
        model.add(x[::2], labels[::2])
    for _ in range(30):
        for rows, own in zip(x[::2].split(batch), labels[::2].split(batch), strict=True):
            wrong = round(len(own) * (1 - accuracy(model, rows, own)))
            known = model.counts[own].all()
            learned = model.refine(rows, own, margin=margin)
            assert (learned >= wrong if margin else learned == wrong) or not known
    assert accuracy(plain, x[1::2], labels[1::2]) < 0.85
    assert accuracy(model, x[1::2], labels[1::2]) > 0.95


def test_a_margin_is_a_share_of_the_way_from_the_border_to_the_mean():
    def mistakes(degrees, margin):
        angles = torch.tensor([0.0, 20.0, degrees]).deg2rad()
        x, model = torch.stack([angles.cos(), angles.sin()], 1), vsa.Centroids(2, 3)
        model.add(x[:2], [0, 1])
        return model.refine(x[2], 0, margin=margin)

    assert [mistakes(9, 0), mistakes(11, 0)] == [0, 1]
    assert [mistakes(7.3, 0.25), mistakes(7.7, 0.25)] == [0, 1]
    with pytest.raises(ValueError, match="below 1"):
        mistakes(0, 1)


def test_half_precision_neither_overflows_nor_stops_counting():
    model = vsa.Centroids(2, 1).half()
    model.add(torch.full((5001, 2), 300.0).half(), 0)
    assert model.counts.tolist() == [5001]
    assert model.means.tolist() == [[300, 300]]


@pytest.mark.parametrize("method", ["add", "refine"])
@pytest.mark.parametrize(
    ("x", "labels", "message"),
    [
        (torch.ones(2, 3), [0, 1], "dim=2"),
        (torch.ones(2, 2), [0, 3], "below 3, the number of classes"),
        (torch.ones(2, 2), [0, -100], "holds -100"),
        (torch.ones(2, 2), [[0], [1]], r"shape \(2,\)"),
        (torch.ones(2, 2), [0.0, 1.0], "long"),
        (torch.ones(2, 2), ["a", "b"], r"Centroids\(dim, labels\)"),
        (torch.tensor([[1, 1], [1, torch.inf]]), [0, 1], "infinity"),
    ],
)
def test_a_bad_batch_teaches_nothing(method, x, labels, message):
    model = vsa.Centroids(2, 3)
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(model, method)(x, labels)
    assert not model.counts.any()
    assert not model.means.any()


def test_compile_export_and_another_default_device():
    x, labels = stretched_classes([5, 5])
    model = vsa.Centroids(64, 3)
    with torch.device("meta"):
        model.add(x, labels.tolist())
        model.refine(x, labels)
    assert_close(torch.export.export(model, (x,)).module()(x), model(x))
    assert_close(torch.compile(model, fullgraph=True, backend="aot_eager")(x), model(x))


def test_stored_state_gives_the_stored_output():
    stored = safetensors.torch.load_file(ROOT / "tests/fixtures/v1/centroids.safetensors")
    x, scores = stored.pop("x"), stored.pop("scores")
    model = vsa.Centroids(8, 3)
    model.load_state_dict(stored)
    assert_close(model(x), scores)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_keeps_learning(dtype):
    model = vsa.Centroids(1, 1, dtype=dtype)
    for value in (1.0, 1.5):
        model.add(torch.full((2900, 1), value), 0)
        for _ in range(100):
            model.add(torch.tensor([value]), 0)
    assert (model.means.dtype, model.means.tolist()) == (dtype, [[1.25]])


@pytest.mark.parametrize(
    "form",
    [list, np.array, pl.Series, pd.Categorical, lambda x: pd.Series(x, index=[2, 0, 3, 1])],
)
@pytest.mark.parametrize("labels", [["b", "a", "b", "c"], [1, -1, 1, 7], [0.5, 2.0, 0.5, 3.0]])
def test_labels_come_back_as_they_were_given(labels, form):
    x, model = torch.eye(3)[[0, 1, 0, 2]], vsa.Centroids(3, labels[:1])
    model.add(pd.DataFrame(x.numpy()), form(labels))
    loaded = vsa.Centroids(3, [])
    loaded.load_state_dict(model.state_dict())
    assert loaded.labels == tuple(dict.fromkeys(labels))
    assert list(map(repr, loaded.predict(x))) == list(map(repr, labels))
    assert loaded.counts.tolist() == [2, 1, 1]


def test_shuffled_reversed_and_missing_labels():
    x, model = np.eye(3)[::-1], vsa.Centroids(3, 3)
    model.add(x, pd.Series([2, 1, 0], index=[7, 5, 9]))
    model.add(x, np.arange(3)[::-1])
    assert torch.equal(model.means, torch.eye(3))
    model = vsa.Centroids(3, [])
    model.add(x, pd.Series(["a", None, np.nan]))
    model.add(x, np.ma.array(["a", "b", "c"], mask=[0, 1, 1]))
    assert (model.labels, model.counts.tolist()) == (("a",), [2])


def test_a_weight_counts_as_repeats():
    x, labels = stretched_classes([4, 5])
    weights = torch.arange(9) % 4
    weighted, repeated = vsa.Centroids(64, 2), vsa.Centroids(64, 2)
    for part in (slice(0, 6), slice(6, 9)):
        weighted.add(x[part], labels[part], weights=weights[part].numpy() / 8)
    repeated.add(x.repeat_interleave(weights, 0), labels.repeat_interleave(weights))
    assert_close(weighted.means, repeated.means)
    assert_close(weighted.counts * 8, repeated.counts)
    with pytest.raises(ValueError, match="at least 0"):
        weighted.add(x, labels, weights=-weights)


def test_signs_as_labels_and_rows_of_nan_do_not_pass_in_silence():
    model = vsa.Centroids(2, 2)
    with pytest.warns(UserWarning, match=r"Centroids\(2, \[-1, 1\]\)"):
        model.add(torch.eye(2), [-1, 1])
    x = torch.tensor([[torch.nan, 1], [0, 0], [1, 1]])
    assert model.predict(x).tolist() == [-1, -1, 1]
    with pytest.warns(UserWarning, match="predict"):
        assert model(x)[0].isnan().all()


@pytest.mark.parametrize("names", [[2**60 + 1, 2**60 + 2], [1, 2], ["a", "b"]])
def test_series_with_missing_labels_keep_the_others_exactly(names):
    cells = [*names, None]
    coded = pa.chunked_array([pa.array(cells).dictionary_encode()])
    in_pandas = pd.array(cells), pd.Series(pd.array(cells)), pd.Categorical(pd.array(cells))
    for labels in (*in_pandas, pl.Series(cells), pa.array(cells), coded):
        model = vsa.Centroids(3, [])
        model.add(torch.eye(3), labels)
        assert repr(model.labels) == repr(tuple(names))
        assert model.counts.tolist() == [1, 1]


def refined_digits(weights, stored=lambda model: model):
    x, labels = map(torch.tensor, load_digits(return_X_y=True))
    model = vsa.Centroids(64, 11)  # The last class has no examples.
    model.add(x, labels, None if weights is None else weights(labels))
    model = stored(model)
    for _ in range(3):
        for rows, own in zip(x.split(500), labels.split(500), strict=True):
            model.refine(rows, own)
    assert accuracy(model, x, labels) > 0.92
    return model.means


def reloaded(model):
    new = torch.nn.Sequential(vsa.Centroids(64, 11))
    state = torch.nn.Sequential(model).state_dict()
    new.load_state_dict(safetensors.torch.load(safetensors.torch.save(state)))
    return new[0]


@pytest.mark.parametrize("stored", [copy.deepcopy, reloaded])
@pytest.mark.parametrize(
    "weights",
    [lambda y: 1 / len(y), lambda y: 1000, lambda y: 1e-60, lambda y: 1 / y.bincount()[y]],
    ids=["shares", "large", "tiny", "balanced"],
)
def test_refine_ignores_the_unit_of_the_weights(weights, stored):
    assert_close(refined_digits(weights, stored), refined_digits(None), atol=1e-4, rtol=0)


def test_only_a_weighted_state_has_mean_weights():
    model = vsa.Centroids(2, ["a", "b"])
    model.add(torch.eye(2), ["a", "b"], weights=[1, 1])
    assert list(model.state_dict()) == ["means", "counts", "stored_labels"]
    model.add(torch.eye(2), ["a", "c"], weights=[0.5, 3])
    stored = safetensors.torch.load_file(ROOT / "tests/fixtures/v3/centroids.safetensors")
    assert_close(dict(model.state_dict()), stored)
    pickled = torch.load(ROOT / "tests/fixtures/v3/Centroids.pt", weights_only=False)
    assert_close(dict(pickled.state_dict()), stored)
    assert stored["_mean_weights"].tolist() == [0.75, 1, 3]
    model.load_state_dict(stored)
    assert_close(
        torch.export.export(model, (torch.eye(2),)).module()(torch.eye(2)), model(torch.eye(2))
    )
    assert model.refine(torch.tensor([0.0, 1]), "a") == 1
    assert model.counts.tolist() == [2.25, 1, 3]
    del stored["_mean_weights"]  # As in version 2.
    model.load_state_dict(stored)
    with pytest.warns(UserWarning, match="mean weight of the examples is not known"):
        model.refine(torch.eye(2), "a")
