import copy
import enum
import hashlib
import pickle
import statistics
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import safetensors.torch
import torch
from conftest import ROOT
from torch import nn

import torch_vsa as vsa

NAMES = ["red", "cube", "oslo", "", "naïve 🙂", 'a,"b"\n', "\ud800"]
both_kinds = pytest.mark.parametrize("trainable", [False, True])


def test_a_vector_is_the_normal_quantile_of_a_hash_of_seed_and_name():
    data = hashlib.shake_128(b'[7, "Vocabulary", "red"]').digest(4 * 6)
    numbers = [int.from_bytes(data[n : n + 4], "little") for n in range(0, 24, 4)]
    expected = [statistics.NormalDist().inv_cdf((n + 0.5) / 2**32) for n in numbers]
    words = vsa.Vocabulary(6, ["cube", "red"], seed=7, dtype=torch.float64)
    assert words["red"].tolist() == pytest.approx(expected, abs=1e-12)


def test_vectors_are_independent_with_unit_variance_and_leave_the_generator_alone():
    state = torch.get_rng_state()
    names = [str(n) for n in range(100)]
    vectors = torch.cat([vsa.Vocabulary(4096, names, seed=seed).vectors for seed in (0, 1)])
    assert (vectors @ vectors.T / 4096 - torch.eye(200)).abs().max() < 0.09
    assert torch.equal(state, torch.get_rng_state())


@both_kinds
def test_adding_one_by_one_gives_the_same_words_with_few_copies(trainable):
    names = [f"w{n}" for n in range(1000)]
    words, copied = vsa.Vocabulary(8, trainable=trainable), 0
    for name in names:
        place = words.vectors.data_ptr()
        words.add(name)
        copied += len(words) * (words.vectors.data_ptr() != place)
    words.add(names[:5] * 2)
    assert copied < 4 * len(names)
    assert words.names == tuple(words) == tuple(names)
    assert torch.equal(words.vectors, vsa.Vocabulary(8, names[::-1]).vectors.flip(0))


def test_names_go_in_and_come_out_in_the_same_nesting():
    words = vsa.Vocabulary(64, NAMES)
    nested = [["red", "oslo", None], ["", "red", "cube"]]
    assert words.indices(nested).tolist() == [[0, 2, -1], [3, 0, 1]]
    assert words.nearest(words[nested]) == nested
    assert words.nearest(words[np.array(["cube"])] * 1e-30) == ["cube"]
    assert words.nearest(words["cube"].bfloat16()) == "cube"
    assert words[[]].shape == (0, 64)
    assert words.nearest(words[[]]) == []
    assert ("red" in words, "Red" in words, ["red"] in words) == (True, False, False)


def test_sets_and_subclasses_of_str_are_names():
    class Colour(str, enum.Enum):  # noqa: UP042
        RED = "red"

    assert vsa.Vocabulary(4, set("hello")).names == tuple("ehlo")
    words = vsa.Vocabulary(4, [Colour.RED, np.str_("cube")])
    assert [(type(name), name) for name in words] == [(str, "red"), (str, "cube")]


def test_changing_a_result_leaves_the_vocabulary_alone():
    source = torch.eye(2)
    words = vsa.Vocabulary.from_vectors(["a", "b"], source)
    words["a"].zero_()
    source.zero_()
    assert torch.equal(words.vectors, torch.eye(2))


def test_similarity_and_nearest_use_cosines():
    words = vsa.Vocabulary.from_vectors(["long", "short"], np.array([[30, 40], [1, 0]]))
    x = torch.tensor([2.0, 0.0])
    assert words.similarity(x).tolist() == pytest.approx([0.6, 1])
    assert words.similarity(x * 1e-30).tolist() == pytest.approx([0.6, 1])
    assert words.nearest(x) == "short"
    up = torch.tensor([0.0, 1.0])
    assert (words.nearest(up, 0.79), words.nearest(up, 0.81)) == ("long", None)
    assert words.nearest(torch.tensor([[torch.nan, 1], [0, 0]])) == [None, None]


def test_a_repeated_name_keeps_its_first_vector():
    with pytest.warns(UserWarning, match="first vector: 'a'"):
        words = vsa.Vocabulary.from_vectors(["a", "a", "b"], torch.eye(3))
    assert torch.equal(words[["a", "b"]], torch.eye(3)[[0, 2]])


@pytest.mark.parametrize("others", [0, 30_000])
@pytest.mark.parametrize("typo", ["osol", "OSLO", "slo", "oslo "])
def test_an_unknown_name_suggests_the_closest(typo, others):
    words = vsa.Vocabulary(1, [*map(str, range(others)), *NAMES])
    with pytest.raises(KeyError, match="Did you mean 'oslo'"):
        words[["red", typo]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda words: vsa.Vocabulary(4, "red"), "Put it in a list"),
        (lambda words: vsa.Vocabulary(4, 100), "list of strings"),
        (lambda words: vsa.Vocabulary(4, dtype=torch.long), "floating-point"),
        (lambda words: words.add(["new", 1]), "str()"),
        (lambda words: words[0], r"words\(indices\)"),
        (lambda words: words("red"), r"words\[names\]"),
        (lambda words: words[[["red"], ["red", "cube"]]], "Pad the shorter"),
        (lambda words: words[[[], ["red"]]], "Pad the shorter"),
        (lambda words: words(torch.tensor([-2])), "-1 for none"),
        (lambda words: words(torch.tensor([7])), "below 7, the number of words"),
        (lambda words: words(torch.tensor([1.0])), "integers"),
        (lambda words: words.nearest(torch.ones(5)), "dim=4"),
        (lambda words: vsa.Vocabulary(4).nearest(torch.ones(4)), "empty"),
        (lambda words: words.from_vectors(["a"], torch.eye(2)), "one row for each name"),
        (lambda words: words.from_vectors({"a", "b"}, torch.eye(2)), "no order"),
        (lambda words: words.from_vectors(["a"], torch.tensor([[torch.nan]])), "NaN"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    words = vsa.Vocabulary(4, NAMES)
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        call(words)
    assert len(words) == len(words.vectors) == len(NAMES)


@both_kinds
@pytest.mark.parametrize("start", [[], ["other"], NAMES[::-1]])
def test_a_fresh_vocabulary_loads_names_vectors_and_seed(tmp_path, trainable, start):
    words = vsa.Vocabulary(8, seed=2**70, trainable=trainable)
    for name in NAMES:
        words.add(name)
    safetensors.torch.save_model(nn.Sequential(words), tmp_path / "words")
    fresh = vsa.Vocabulary(8, start, trainable=trainable)
    safetensors.torch.load_model(nn.Sequential(fresh), tmp_path / "words")
    for other in (fresh, copy.deepcopy(words), pickle.loads(pickle.dumps(words))):
        other.add("later")
        assert other.names == (*NAMES, "later")
        assert torch.equal(other.vectors, vsa.Vocabulary(8, other.names, seed=2**70).vectors)
        assert len(list(other.parameters())) == trainable


def test_a_state_dict_that_does_not_fit_changes_nothing():
    words, state = vsa.Vocabulary(4, ["a"]), vsa.Vocabulary(8, NAMES).state_dict()
    with pytest.raises(RuntimeError, match="dim=4"):
        words.load_state_dict(state)
    with pytest.raises(ValueError, match="damaged"):
        words.load_state_dict(state | {"stored_names": state["stored_names"] // 2})
    assert words.nearest(words["a"]) == "a"
    halved = vsa.Vocabulary(8)
    halved.load_state_dict({key: value.bfloat16() for key, value in state.items()})
    assert halved.names == tuple(NAMES)


@pytest.mark.parametrize("options", [{}, {"fused": True}, {"foreach": True}])
@pytest.mark.parametrize("named", [False, True])
def test_an_optimiser_made_earlier_trains_added_words(options, named):
    grown, whole = (vsa.Vocabulary(4, list(names), trainable=True) for names in ("a", "abc"))
    for words in (grown, whole):
        optimizer = torch.optim.Adam(words.parameters(), lr=0.1, **options)
        words.add("b")
        kept_graph = words[["a", "b", None]].square().sum()
        kept_graph.backward()
        optimizer.step()
        optimizer.zero_grad()
        words.add("c", optimizer=optimizer if named else None)
        words[["a", "c"]].square().sum().backward()
        optimizer.step()
    assert torch.allclose(grown.vectors, whole.vectors)
    assert (grown["c"] - vsa.Vocabulary(4, ["c"])["c"]).abs().min() > 0.05


def test_adding_between_forward_and_backward_never_gives_a_wrong_gradient():
    words = vsa.Vocabulary(4, list("abcdef"))
    words.add("g")
    x = torch.ones(4, requires_grad=True)
    loss = (words.vectors @ x).sum()
    with torch.inference_mode():
        words.add("h")
    (loss + words["h"] @ x).backward()
    assert torch.allclose(x.grad, words.vectors.sum(0))

    words = vsa.Vocabulary(4, ["a"], trainable=True)
    loss = words["a"].sum()
    words.add("b")
    with pytest.raises(RuntimeError, match="words first"):
        loss.backward()


def test_results_follow_the_vocabulary_not_the_default_device():
    words = vsa.Vocabulary(8, NAMES).double()
    with torch.device("meta"):
        words.add("later")
        assert words.nearest(words[["later"]]) == ["later"]
        assert vsa.Vocabulary(8, NAMES)["red"].is_meta
    assert words["later"].dtype == torch.float64


@both_kinds
def test_compile_and_export(trainable):
    words = vsa.Vocabulary(8, NAMES, trainable=trainable)
    words.add("later")
    indices = torch.tensor([[7, -1], [0, 2]])
    expected = words[[["later", None], ["red", "oslo"]]]
    assert torch.equal(torch.export.export(words, (indices,)).module()(indices), expected)

    def by_name(x):
        return words.similarity(x + words[["red", "cube"]] + words(indices))

    compiled = torch.compile(by_name, fullgraph=True, backend="aot_eager")
    assert torch.allclose(compiled(expected), by_name(expected))


def test_stored_state_loads_and_the_same_call_gives_it_again():
    stored = safetensors.torch.load_file(ROOT / "tests/fixtures/v1/vocabulary.safetensors")
    later, words = stored.pop("later"), vsa.Vocabulary(8)
    words.load_state_dict(stored)
    words.add("later")
    assert words.names == (*NAMES, "later")
    torch.testing.assert_close(words["later"], later)
    state = dict(vsa.Vocabulary(8, NAMES, seed=3).state_dict())
    torch.testing.assert_close(state, stored, check_dtype=False)


@pytest.mark.parametrize(
    "make", [lambda x: torch.optim.Adam(x, lr=0.1, fused=True), torch.optim.Adafactor]
)
def test_words_added_after_resuming_train_as_without_the_break(make):
    def step(words, optimizer, names):
        optimizer.zero_grad()
        words[names].square().sum().backward()
        optimizer.step()

    first, resumed = vsa.Vocabulary(4, ["a"], trainable=True), vsa.Vocabulary(4, trainable=True)
    optimizers = make(first.parameters()), make(resumed.parameters())
    step(first, optimizers[0], "a")
    resumed.load_state_dict(first.state_dict())
    optimizers[1].load_state_dict(copy.deepcopy(optimizers[0].state_dict()))
    names = [str(n) for n in range(5000)]
    first.add(names, optimizer=optimizers[0])
    resumed.add(names)
    for words, optimizer in zip((first, resumed), optimizers, strict=True):
        step(words, optimizer, ["a", "4999"])
    assert torch.equal(first.vectors, resumed.vectors)
    assert not torch.equal(first["4999"], vsa.Vocabulary(4, ["4999"])["4999"])


@both_kinds
def test_threads_may_add_and_look_up_at_once(trainable):
    words = vsa.Vocabulary(8, trainable=trainable)
    names = [str(n % 300) for n in range(500)]

    def fetch(name):
        words.add(name)
        return words[name].detach()

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            found = torch.stack(list(pool.map(fetch, names)))
    finally:
        sys.setswitchinterval(interval)
    assert torch.equal(found, vsa.Vocabulary(8, names)[names])
    assert sorted(copy.deepcopy(words).to("cpu", torch.float64)) == sorted(set(names))


def test_copies_for_spawned_workers_share_no_spare_rows():
    words = vsa.Vocabulary(8, list("abcdef"))
    words.add("g")
    copies = [words, *(pickle.loads(ForkingPickler.dumps(words)) for _ in range(2))]
    for each, name in zip(copies, "xyz", strict=True):
        each.add(name)
    for each, name in zip(copies, "xyz", strict=True):
        expected = vsa.Vocabulary(8, [*"abcdefg", name])
        torch.testing.assert_close(each.state_dict(), expected.state_dict())


def test_a_dict_gives_ids_or_vectors():
    rows = torch.eye(4)
    words = vsa.Vocabulary.from_vectors({"b": 1, "a": 0}, rows)
    assert words.names == ("a", "b")
    assert torch.equal(words.vectors, rows[:2])
    assert torch.equal(vsa.Vocabulary.from_vectors({"b": 3, "a": 1}, rows)["b"], rows[3])
    assert vsa.Vocabulary.from_vectors(Counter("bba"), rows[:2]).names == ("b", "a")
    assert vsa.Vocabulary(4, {"b": 1, "a": 0}).names == ("a", "b")
    words.add({"c": rows[2], "d": [0, 0, 0, 1], "a": rows[0].numpy()})
    assert torch.equal(words.vectors, rows)
    with pytest.raises(ValueError, match="another vector"):
        words.add({"e": rows[0], "a": rows[1]})
    with pytest.raises(ValueError, match="4 finite numbers"):
        words.add({"e": rows})
    assert len(words) == 4


def test_a_dict_of_other_things_gives_its_names():
    drawn = vsa.Vocabulary(4, ["a", "b", "c"]).vectors
    others = {"a": ["x", "y"], "b": [[1], [2, 3]], "c": {"d": None}}
    assert torch.equal(vsa.Vocabulary(4, others).vectors, drawn)
    with pytest.warns(UserWarning, match="not 4 numbers"):
        assert torch.equal(vsa.Vocabulary(4, dict.fromkeys("abc", (1, 2))).vectors, drawn)


def test_an_added_word_is_as_long_as_the_given_ones():
    names, rows = [str(n) for n in range(20)], torch.randn(20, 512)
    drawn = vsa.Vocabulary(512, ["new"])["new"]
    units = nn.functional.normalize(rows)
    units[0] = 0  # Padding.
    for given, expected in ((units, drawn / drawn.norm()), (rows, drawn)):
        words = vsa.Vocabulary(512)
        words.load_state_dict(vsa.Vocabulary.from_vectors(names, given).state_dict())
        words.add("new")
        torch.testing.assert_close(words["new"], expected)
    tiny = vsa.Vocabulary(1)
    for name in names:
        tiny.add(name)
    assert torch.equal(tiny.vectors, vsa.Vocabulary(1, names).vectors)


def test_unknown_and_missing_names():
    words = vsa.Vocabulary(4, ["?", "red"])
    names = pd.Series(["red", None, "blue", pd.NA], index=[3, 1, 0, 2])
    assert words.indices(names, default="?").tolist() == [1, -1, 0, -1]
    assert words.indices(pd.DataFrame({"red": ["blue"]}), default=None).tolist() == [[-1]]
    assert torch.equal(words.get(names), words[["red", None, None, None]])
    assert torch.equal(words.get("blue", "?"), words["?"])
    with pytest.raises(KeyError, match="no word 'unk'"):
        words.get("red", "unk")
    with pytest.raises(TypeError, match="Leave out missing"):
        words.add(names)


def test_cosines_stay_within_one_and_a_huge_table_of_them_is_refused():
    words = vsa.Vocabulary(24, map(str, range(500)))
    assert words.similarity(words.vectors.numpy()[::-1]).acos().isfinite().all()
    with pytest.raises(ValueError, match="nearest"):
        words.similarity(torch.ones(1, 24).expand(10**7, 24))


def test_a_reset_keeps_fixed_vectors_and_redraws_trainable_ones():
    given, drawn = torch.randn(2, 4), vsa.Vocabulary(4, ["a", "b"]).vectors
    for trainable, expected in ((False, given), (True, drawn)):
        words = vsa.Vocabulary.from_vectors(["a", "b"], given, trainable=trainable)
        words.reset_parameters()
        assert torch.equal(words.vectors, expected)


def test_arrows_nulls_are_missing_names():
    words, names = vsa.Vocabulary(8, ["a", "b"]), pa.array(["a", "b", None])
    for given in (names, pa.chunked_array([names.dictionary_encode()])):
        assert words.indices(given).tolist() == [0, 1, -1]


def test_an_index_of_pytorch_geometric_is_checked_like_a_tensor():
    index = pytest.importorskip("torch_geometric").Index([0, 9])
    with pytest.raises(IndexError, match="the number of words"):
        vsa.Vocabulary(8, ["a"])(index)
