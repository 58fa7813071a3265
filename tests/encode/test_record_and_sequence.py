import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.encode import Record, Sequence
from torch_vsa.encode._shared import _counting

UNITARY = [vsa.OctonionBind, vsa.QuaternionBind, vsa.HadamardBind, vsa.HRRBind, vsa.VTBBind]


@pytest.mark.parametrize(
    "layer",
    [
        *(family(16) for family in UNITARY),
        vsa.OctonionBind(16, 32),
        vsa.HRRBind(16, 32),
        vsa.TensorProductBind(16),
        vsa.RandomQuadraticBind(16, 20, generator=torch.Generator().manual_seed(0)),
    ],
    ids=repr,
)
def test_against_the_tensors(layer):
    line, values = Sequence(layer, 5), torch.randn(2, 3, 16)
    state, (P, Q, _) = line.state_dict(), layer.tensors()
    bundle = torch.einsum("ijk,npi,pj->nk", P, values, state["_keys"][:3])
    c = bundle.roll(int(0.618034 * layer.bound_dim), -1) * state["_signs"]
    assert_close(line(values), c, atol=1e-4, rtol=0)
    expected = torch.einsum("ijk,j,nk->ni", Q, state["_keys"][1], bundle)
    assert_close(line.get(c, 1), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("family", UNITARY)
def test_one_value_comes_back_exactly_with_its_gradient(family):
    thing, value = Record(family(64), ["a", "b"]), torch.randn(3, 64, requires_grad=True)
    found = thing.get(thing({"b": value}), "b")
    assert_close(found, value)
    assert_close(torch.autograd.grad(found.sum(), value)[0], torch.ones(3, 64))


@pytest.mark.parametrize("layer", [vsa.OctonionBind(16, 32), vsa.HRRBind(16)], ids=repr)
@pytest.mark.parametrize("kind", [Record, Sequence])
@pytest.mark.parametrize("batch", [(), (0,), (3, 7)])
def test_from_indices_equals_forward_with_its_gradient(layer, kind, batch, monkeypatch):
    monkeypatch.setattr(_counting, "_TABLE_ELEMENTS", 8 * layer.bound_dim)
    words = vsa.Vocabulary(16, map(str, range(127)), trainable=True, dtype=torch.float64)
    encoder, length = kind(layer, 6), 6 if kind is Record else 4
    indices = torch.tensor([-1, 0, 5, 126], dtype=torch.int8)[torch.randint(4, (*batch, length))]
    indices[..., 0], mask = 5, torch.arange(length) != 2
    both = encoder.from_indices(indices, words, mask), encoder(words(indices), mask)
    assert_close(*both)
    if indices.numel():
        assert_close(*(torch.autograd.grad(c.square().sum(), words.vectors) for c in both))


def test_from_indices_checks_the_slots():
    layer, codebook, indices = vsa.OctonionBind(16), torch.randn(3, 16), torch.tensor([0, 1, 2])
    with pytest.raises(ValueError, match=r"\(\.\.\., fields\) with fields=4"):
        Record(layer, 4).from_indices(indices, codebook)
    with pytest.raises(ValueError, match=r"Pass indices\[\.\.\., :2\]"):
        Sequence(layer, 2).from_indices(indices, codebook)
    with pytest.raises(IndexError, match="below 3, the number of words"):
        Record(layer, 3).from_indices(indices + 1, codebook)
    assert Sequence(layer, 2).from_indices(indices[:0], codebook).tolist() == [0] * 16


def test_a_learnable_layer_gets_gradients():
    layer = vsa.LearnableQuadraticBind(16, block=8)
    thing, values = Record(layer, 2), torch.randn(3, 2, 16)
    values[:, 1] = float("nan")
    thing(values, torch.tensor([True, False])).square().sum().backward()
    assert layer.P.grad.isfinite().all()
    assert layer.P.grad.any()


@pytest.mark.parametrize("family", UNITARY)
def test_nested_in_itself_each_path_is_its_own(family):
    line, values = Sequence(family(4096), 2), torch.randn(2, 2, 4096)
    c = line(line(values))
    found = torch.stack([line.get(line.get(c, i), j) for i in range(2) for j in range(2)])
    assert_close(found @ values.view(4, -1).mT / 4096, torch.eye(4), atol=0.12, rtol=0)
    assert (values.view(4, -1) @ c / 4096).abs().max() < 0.12


def test_a_dict_equals_a_masked_tensor():
    thing, values = Record(vsa.OctonionBind(16), ["x", "b", "a"]), torch.randn(5, 3, 16)
    values[:, 2] = values[0, 2]
    given, mask = {"a": values[0, 2], "x": values[:, 0]}, torch.tensor([True, False, True])
    assert_close(thing(given), thing(values, mask))
    some = torch.rand(5, 3) < 0.5
    assert_close(thing(given, some), thing(values, mask & some))
    assert_close(thing({}), torch.zeros(16))


def test_the_order_of_fields_does_not_matter():
    layer, values = vsa.OctonionBind(16), dict(zip("abc", torch.randn(3, 16), strict=True))
    assert_close(Record(layer, list("cab"))(values), Record(layer, set("abc"))(values))


def test_padding_changes_nothing():
    line, values = Sequence(vsa.HRRBind(16), 6), torch.randn(6, 16)
    for length in range(7):
        assert_close(line(values[:length]), line(values, torch.arange(6) < length))


@pytest.mark.parametrize("family", [*UNITARY, vsa.LearnableQuadraticBind])
def test_read_finds_the_filled_fields_at_any_scale(family):
    words, thing = vsa.Vocabulary(64, ["", "red", "cube"]), Record(family(64), ["c", "b", "a"])
    for value in ({}, {"a": ""}, {"c": "red", "a": "red"}, {"c": "cube", "b": "", "a": "red"}):
        c = thing({field: words[name] for field, name in value.items()})
        for scale in (1, 1e-6, 300):
            found = thing.read(c * scale, words)
            assert found.value == value
            assert found.residual < 1e-4


def test_read_finds_every_length():
    words = vsa.Vocabulary(512, map(str, range(5000)))
    line, indices = Sequence(vsa.OctonionBind(512), 40), torch.randint(5000, (41, 40))
    indices[:, 1::4] = indices[:, :1]
    c = line(words(indices), torch.arange(40) < torch.arange(41)[:, None])
    found = line.read(torch.nn.functional.normalize(c, dim=-1), words)
    assert found.value == [list(map(str, row[:n])) for n, row in enumerate(indices.tolist())]
    assert found.residual.max() < 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_read_keeps_gaps_and_batch_shapes(dtype):
    line, codebook = Sequence(vsa.OctonionBind(128), 6), torch.randn(9, 128, dtype=dtype)
    c = line(codebook[[0, 0, 8, 0, 3]], torch.tensor([[[0, 1, 1, 0, 0]], [[1, 0, 0, 0, 1]]]))
    found = line.read(c, codebook)
    assert found.value == [[[None, 0, 8]], [[0, None, None, None, 3]]]
    assert found.residual.shape == (2, 1)
    assert line.read(c[:, :0], codebook).value == [[], []]


def test_the_residual_shows_what_read_cannot_explain():
    line, codebook = Sequence(vsa.OctonionBind(128), 30), torch.randn(1000, 128)
    too_full, unknown = line(codebook[:30]), line(torch.cat([codebook[:3], torch.randn(1, 128)]))
    foreign = Sequence(line.layer, 30, seed=1)(codebook[:3])
    assert line.read(torch.stack([too_full, unknown, foreign]), codebook).residual.min() > 0.1


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda layer, x: Record(layer, "colour"), TypeError, "Put it in a list"),
        (lambda layer, x: Record(layer, []), ValueError, "at least one"),
        (lambda layer, x: Record(layer, ["a", "b", "a"]), ValueError, "'a' more than once"),
        (lambda layer, x: Record(16, 2), TypeError, "must be a Binding"),
        (lambda layer, x: Record(vsa.SumBind(16), 2), TypeError, "not bilinear"),
        (lambda layer, x: Record(layer, 2)(x), ValueError, "fields=2"),
        (lambda layer, x: Record(layer, 2)(x[:1]), ValueError, "fields=2"),
        (lambda layer, x: Record(layer, 2)({2: x}), KeyError, "0 to 1"),
        (lambda layer, x: Record(layer, 2)({0: x, 1: x[:2]}), ValueError, "do not broadcast"),
        (lambda layer, x: Record(layer, ["colour"]).get(x, "color"), KeyError, "mean 'colour'"),
        (lambda layer, x: Sequence(layer, 2)(x), ValueError, r"Sequence\(layer, 3\)"),
        (lambda layer, x: Sequence(layer, 2)(x[0]), ValueError, "unsqueeze"),
        (lambda layer, x: Sequence(layer, 2).get(x, 2), IndexError, "below 2.*max_length"),
        (lambda layer, x: Sequence(layer, 2).get(x, -1), ValueError, "at least 0"),
        (lambda layer, x: Sequence(layer, 2).read(x, vsa.Vocabulary(16)), ValueError, "is empty"),
        (lambda layer, x: Sequence(layer, 2).read(x, x[:, :8]), ValueError, "dim=16"),
        (lambda layer, x: Sequence(layer, 2)([["a", "b"]]), TypeError, r"words\[names\]"),
        (lambda layer, x: Record(layer, 2)({0: "a"}), TypeError, r"words\[names\]"),
        (lambda layer, x: Record(layer, 1).from_indices(["a"], x), TypeError, "words.indices"),
        (lambda layer, x: Sequence(layer, 10**9), ValueError, "over the limit"),
    ],
)
def test_bad_input(call, error, text):
    with pytest.raises(error, match=text):
        call(vsa.OctonionBind(16), torch.randn(3, 16))


def test_a_record_of_very_many_fields_prints_briefly_and_refuses_to_be_read():
    record = Record(vsa.HadamardBind(4), [f"field {n}" for n in range(100_000)])
    assert "100,000 in all" in repr(record)
    assert len(repr(record)) < 300
    with pytest.raises(ValueError, match="keys"):
        record.read(torch.ones(4), torch.randn(3, 4))


def test_hints_for_dicts_and_series():
    record, words = Record(vsa.OctonionBind(16), ["a", "b"]), vsa.Vocabulary(16, ["x", "y"])
    with pytest.raises(TypeError, match=r"encode\.Tree"):
        record({"a": {"b": words["x"]}})
    with pytest.raises(TypeError, match=r"encode\.Table"):
        record.read(torch.ones(16), {"a": words, "b": words})
    c = record({"a": words["y"].numpy()})
    assert record.read(c.double().numpy(), words).value == {"a": "y"}


def test_labels_in_another_order_are_refused():
    record, words = Record(vsa.OctonionBind(8), ["x", "y"]), torch.randn(3, 8)
    rows = pd.DataFrame({"y": [0, 1], "x": [2, -1]})
    vectors = rows.map(lambda n: words[n].numpy())
    for work in (
        lambda: record.from_indices(rows, words),
        lambda: record(vectors),
        lambda: record(vectors.iloc[0]),
        lambda: record(torch.randn(2, 2, 8), mask=rows >= 0),
    ):
        with pytest.raises(ValueError, match="another order"):
            work()
    with pytest.raises(ValueError, match="different indexes"):
        record({"x": vectors.x, "y": vectors.y[::-1]})
    assert_close(record(vectors[["x", "y"]])[0], record({"x": words[2], "y": words[0]}))
