"""Whole tasks inside a compiled model, where words and labels repeat."""

import pytest
import torch
from torch.testing import assert_close

import torch_vsa as vsa

LAYER = vsa.OctonionBind(128)
INDICES = torch.tensor([[0, 2, 0, -1], [2, 2, 1, 0]])


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def test_inductor_sums_the_gradients_of_a_repeated_word():
    words = vsa.Vocabulary(16, list("abc"), trainable=True)
    upstream = torch.randn(*INDICES.shape, 16)
    found = torch.compile(words, fullgraph=True)(INDICES)
    found.backward(upstream)
    assert_close(found, words(INDICES))
    assert_close(words.vectors.grad, torch.stack([upstream[n == INDICES].sum(0) for n in range(3)]))


def test_the_way_around_index_add_gives_the_same_rows_and_gradient(monkeypatch):
    monkeypatch.setattr("torch_vsa._utils._tracing.may_drop_repeats", lambda: True)
    words = vsa.Vocabulary(16, list("abc"), trainable=True)
    found = words(INDICES)
    found.sum().backward()
    assert_close(found, words.vectors[INDICES] * (INDICES >= 0).unsqueeze(-1))
    assert_close(words.vectors.grad, torch.tensor([[3.0], [1], [3]]).expand(-1, 16))


def _centroids(words):
    model, x, labels = vsa.Centroids(128, 3), words.vectors[:8], INDICES.flatten()

    def learn():
        model.add(x, labels)
        model.refine(x.flip(0), labels)
        return model.means

    return learn


def _lookup(words):
    keys = words.vectors[4:8]
    c = LAYER.bundle(words(INDICES), keys)
    return lambda: vsa.decode.lookup(LAYER, c, keys, words.vectors, absent=True).indices


def _factor(words):
    c, books = LAYER(words["a"], words["c"]), [words.vectors] * 2
    return lambda: vsa.decode.factor(LAYER, c, books).indices


def _sequence(words):
    sequence = vsa.encode.Sequence(LAYER, 4)
    return lambda: sequence.read(sequence.from_indices(INDICES, words), words).residual


def _ngram(words):
    grams = vsa.encode.NGram(LAYER, 2)
    return lambda: grams.from_indices(INDICES, words)


def _tree(words):
    tree = vsa.encode.Tree(LAYER, words)
    return lambda: tree.read(tree({"a": ["b", "b"]})).residual


def _place(_):
    place = vsa.encode.FractionalPower(LAYER, 1, 0.5)
    c = place([0.3])
    return lambda: place.decode(c, -1, 1)


@pytest.mark.parametrize("task", [_centroids, _lookup, _factor, _sequence, _ngram, _tree, _place])
def test_steps_that_depend_on_the_data_run_eagerly(task):
    graphs, words = [], vsa.Vocabulary(128, list("abcdefgh"))

    def backend(graph, _):
        graphs.append(graph)
        return graph

    assert_close(torch.compile(task(words), backend=backend)(), task(words)())
    assert len(graphs) <= 1  # Only the caller's own flip.
