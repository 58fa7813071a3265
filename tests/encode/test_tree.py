"""Trees: the encoding against its formula, reading back, and bad input."""

import copy
import json
import math
import pickle
import random

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.torch import load, load_file, save

import torch_vsa as vsa
from torch_vsa._utils import _progress
from torch_vsa.encode import Tree
from torch_vsa.encode._shared import _drawing
from torch_vsa.encode._tree_parts._search import TreeSearch

NAMES = [f"w{n}" for n in range(200)]
SAMPLE = {"w1": ["w2", {"w1": "w2", "w3": []}, {}, "w2"], "w0": "w1"}
JSON = {"w1": [-12.5, True, False, None, 1e22], "w2": 7}
FIXTURE = ROOT / "tests" / "fixtures" / "v1" / "tree.safetensors"
FAMILIES = [vsa.OctonionBind, vsa.HRRBind, vsa.HadamardBind, vsa.VTBBind]


def make(dim=1024, family=vsa.OctonionBind, names=NAMES, seed=0, **options):
    return Tree(family(dim), vsa.Vocabulary(dim, names, **options), seed=seed)


def grown(nodes, seed):
    """Attaches one node after another to a random list or dict."""
    rng = random.Random(seed)
    containers = [rng.choice([[], {}])]
    while nodes > 1:
        parent = rng.choice(containers)
        child = rng.choice([[], {}, *rng.choices(NAMES, k=3)])
        if isinstance(parent, list):
            parent.append(child)
        else:
            parent[rng.choice([name for name in NAMES if name not in parent])] = child
        containers += [child] * (not isinstance(child, str))
        nodes -= 1 if isinstance(parent, list) else 2
    return containers[0]


def chain(depth, wrap):
    return "w5" if depth == 0 else wrap(chain(depth - 1, wrap))


def typed(x):
    """JSON text tells 1, 1.0 and True apart, which Python's == does not."""
    return json.dumps(x, sort_keys=True)


def by_formula(tree, x):
    layer, dim = tree.layer, tree.layer.dim
    order = _drawing.permutation(dim, 0, "Tree", "order")
    signs = torch.where(_drawing.uniform((dim,), 0, "Tree", "signs") > 0.5, 1, -1)

    def mark(*labels):
        bits = "".join(f"{byte:08b}" for byte in _drawing.random_bytes(dim, 0, "Tree", *labels))
        return torch.tensor([2.0 * int(bit) - 1 for bit in bits[:dim]])

    def under(step, child):
        role = layer.unitary(_drawing.normal((dim,), 0, "Tree", "role", step)).float()
        return layer(signs * by_formula(tree, child)[order], role)

    if isinstance(x, str):
        return tree.words[x] / tree.words[x].square().mean().sqrt()
    if x is None or isinstance(x, bool):
        return mark("constant", {None: "null", True: "true", False: "false"}[x])
    if isinstance(x, int | float):
        return sum(mark("number", str(n), y) for n, y in enumerate(repr(x).replace("+", "")))
    if isinstance(x, list):
        return mark("list") + sum(under(n, item) for n, item in enumerate(x))
    return sum(mark("key", k) + under(k, v) for k, v in x.items()) if x else mark("empty dict")


@pytest.mark.parametrize("family", FAMILIES)
def test_the_encoding_follows_its_formula(family):
    tree = make(100, family)
    torch.testing.assert_close(tree(SAMPLE), by_formula(tree, SAMPLE))
    torch.testing.assert_close(tree(JSON), by_formula(tree, JSON))


@pytest.mark.parametrize("family", FAMILIES)
def test_stored_vectors_stay_the_same(family):
    stored = load_file(FIXTURE)[f"output.{family.__name__}"]
    torch.testing.assert_close(make(64, family, NAMES[:4], seed=3)(SAMPLE), stored)


def test_stored_json_stays_the_same():
    stored = load_file(FIXTURE.parents[1] / "v2" / "tree-json.safetensors")["output"]
    torch.testing.assert_close(make(64, names=NAMES[:4], seed=3)(JSON), stored)


def test_a_fresh_module_loads_old_and_new_state():
    stored = load_file(FIXTURE)
    old = {name: x for name, x in stored.items() if not name.startswith("output.")}
    for state in (old, load(save(make(64, names=NAMES[:4], seed=3).state_dict()))):
        fresh = make(64, names=[])
        fresh.load_state_dict(state)
        torch.testing.assert_close(fresh(SAMPLE), stored["output.OctonionBind"])


def test_copies_and_a_state_of_other_sizes():
    tree, expected = make(64, seed=3), make(64, seed=3)(SAMPLE)
    with pytest.raises(RuntimeError, match="sizes of the one that was stored"):
        tree.load_state_dict(make(128).state_dict())
    for same in (tree, copy.deepcopy(tree), pickle.loads(pickle.dumps(tree))):
        assert torch.equal(same(SAMPLE), expected)
    with torch.device("meta"):
        late = make(64)
    late.to_empty(device="cpu").load_state_dict(tree.state_dict())
    assert torch.equal(late(SAMPLE), expected)


def test_the_default_seed_is_independent_of_other_encoders():
    tree = make(4096, names=["0", "list", "Tree"])
    word = tree.words[["0"]]
    others = [kind(tree.layer, 1)(word) for kind in (vsa.encode.Sequence, vsa.encode.Record)]
    others += [vsa.encode.Record(tree.layer, ["0"])(word), *tree.words.vectors]
    own = tree([[], {}, ["0"], {"0": "0"}], batch=True)
    assert torch.cosine_similarity(own[:, None], torch.stack(others), -1).abs().max() < 0.08


def test_the_order_of_keys_and_of_the_vocabulary_does_not_matter():
    before = torch.get_rng_state()
    tree, other = make(64), make(64, names=["w3", "extra", "w2", "w1", "w0"])
    reordered = {"w0": "w1", "w1": ["w2", {"w3": [], "w1": "w2"}, {}, "w2"]}
    assert torch.equal(tree(SAMPLE), other(reordered))
    assert not torch.allclose(tree(SAMPLE), make(64, seed=1)(SAMPLE))
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("family", FAMILIES)
def test_small_trees_never_share_a_direction(family):
    atoms = ["0", "list", [], {}]

    def around(xs):
        return [y for x in xs for y in ([x], {"0": x}, {"list": x})]

    pairs = [y for a in atoms for b in atoms for y in ([a, b], {"0": a, "list": b})]
    trees = atoms + around(atoms) + around(around(atoms)) + pairs + around(pairs)
    c = torch.nn.functional.normalize(make(1024, family, atoms[:2])(trees, batch=True))
    assert (c @ c.T).fill_diagonal_(0).abs().max() < 0.9


def test_similarity_counts_shared_nodes():
    tree = make(4096)
    a, b = tree([["w1", "w2", ["w3"]], ["w1", "w9", ["w3"]]], batch=True)
    assert a.square().mean() == pytest.approx(5, rel=0.1)
    assert torch.cosine_similarity(a, b, 0) == pytest.approx(4 / 5, abs=0.04)


def test_get_gives_the_subtree():
    tree = make(2048)
    c = tree([SAMPLE, {"w1": ["w7"]}], batch=True)
    assert tree.words.nearest(tree.get(c, "w1", 0)) == ["w2", "w7"]
    assert tree.read(tree.get(c[0], "w1")).value == SAMPLE["w1"]
    assert torch.equal(tree.get(c), c)
    others = c[1] - tree({"w1": ["w8"]})
    torch.testing.assert_close(tree.get(others, "w1", 0), tree("w7") - tree("w8"))


def test_get_under_vmap_and_with_torchhds_tensors():
    tree, c = make(64), torch.randn(3, 64)
    expected = tree.get(c, "w1", 0)
    torch.testing.assert_close(torch.vmap(lambda x: tree.get(x, "w1", 0))(c), expected)
    found = tree.get(c.as_subclass(pytest.importorskip("torchhd").MAPTensor), "w1", 0)
    assert type(found) is torch.Tensor
    assert torch.equal(found, expected)


def test_gradients_reach_words_layer_and_c():
    layer = vsa.LearnableQuadraticBind(64, block=4)
    tree = Tree(layer, vsa.Vocabulary(64, NAMES[:4], trainable=True)).double()

    def through(vectors, P):
        values = {"words.vectors": vectors, "layer.P": P.expand(16, 4, 4, 4)}
        return tree.get(torch.func.functional_call(tree, values, (SAMPLE,)), "w1", 0)

    inputs = [x.detach().requires_grad_() for x in (tree.words.vectors, layer.P[0])]
    assert torch.autograd.gradcheck(through, inputs, fast_mode=True)


def test_batches_in_any_shape_and_size():
    tree, trees = make(4096), [grown(20, seed) for seed in range(40)]
    c = tree(iter(trees), batch=True)
    torch.testing.assert_close(c[[0, 39]], torch.stack([tree(trees[0]), tree(trees[39])]))
    found = tree.read(c[:2, None])
    assert (found.value, found.residual.shape) == ([[trees[0]], [trees[1]]], (2, 1))
    assert tree.read(tree([], batch=True)).value == []


def test_placement_follows_the_words():
    tree, expected = make(256), make(256)(SAMPLE)
    with torch.device("meta"), torch.autocast("cpu"):
        assert torch.equal(tree(SAMPLE), expected)
        assert tree.read(expected).value == SAMPLE
    assert copy.deepcopy(tree).to("meta")(SAMPLE).is_meta
    for dtype in (torch.float64, torch.bfloat16):
        c = tree.to(dtype)(SAMPLE)
        assert (c.dtype, tree.get(c, "w0").dtype, tree.read(c).value) == (dtype, dtype, SAMPLE)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="older Dynamo takes no module as a constant")
def test_compile_and_export():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.tree = make(64, vsa.ComplexBind, trainable=True)  # For a small exported graph.

        def forward(self, c):
            return self.tree.get(c + self.tree(SAMPLE), "w1", 0)

    model, c = Model(), torch.randn(3, 64)
    torch.testing.assert_close(torch.compile(model, backend="aot_eager")(c), model(c))
    torch.testing.assert_close(torch.export.export(model, (c,)).module()(c), model(c))
    get = torch.compile(model.tree.get, backend="aot_eager", fullgraph=True)
    for path in [("w1", 2), ("w1", 3), ("w2", 3)]:
        torch.testing.assert_close(get(c, *path), model.tree.get(c, *path))


few_words = st.sampled_from(NAMES[:3])
any_tree = st.recursive(
    few_words | st.none() | st.booleans() | st.integers(-999, 999) | st.sampled_from([0.5, 1.0]),
    lambda x: st.lists(x, max_size=3) | st.dictionaries(few_words, x),
    max_leaves=10,
)


@settings(max_examples=60)
@given(any_tree)
def test_any_small_tree_reads_back(x):
    tree = make(names=NAMES[:3])
    found = tree.read(tree(x))
    assert typed(found.value) == typed(x)
    assert found.residual < 1e-5


@pytest.mark.parametrize(
    "x",
    [
        [1, 1.0, True, "1", "true", 0, 0.0, -0.0, False, None, "null", "", {}, []],
        [2**64 - 1, -(2**63), 10**24 - 1],
        [-2.2250738585072014e-308, 1.7976931348623157e308, 5e-324, 1e16, 1e-7],
        {"1": 0.1 + 0.2, "null": {"true": [123, 1234, 12345]}},
        None,
        math.pi,
    ],
)
def test_json_reads_back_with_its_types(x):
    tree = make(2048, names=["1", "true", "null", ""])
    found = tree.read(tree(x))
    assert typed(found.value) == typed(x)
    assert found.residual < 1e-5


@pytest.mark.parametrize("family", FAMILIES)
def test_json_under_noise_and_by_its_path(family):
    tree = make(family=family)
    c = tree(JSON)
    assert typed(tree.read(c + 0.3 * c.std() * torch.randn_like(c)).value) == typed(JSON)
    assert tree.read(tree.get(c, "w1", 0)).value == -12.5


@pytest.mark.parametrize("text", ["1.2.3", "007", "1e999", "-"])
def test_characters_that_spell_no_number_show_in_the_residual(text):
    tree = make(512)
    marks = [("number", str(n), x) for n, x in enumerate(text)]
    found = tree.read(tree._encoding_like(torch.zeros(1)).marks(marks).sum(0))
    assert (found.value, found.residual) == (None, 1)


def test_numpy_trees_and_vectors():
    tree = make(512)
    x = [np.array([[1, 2], [3, 4]]), np.float32(0.5), np.bool_(True), np.array(["w1"])]
    x.append(np.ma.array([1.5, 2], mask=[0, 1]))
    plain = [[[1, 2], [3, 4]], 0.5, True, ["w1"], [1.5, None]]
    c = tree(plain)
    assert torch.equal(tree(x), c)
    assert torch.equal(tree(pd.Series([plain], index=[5]), batch=True), c[None])
    array = c.double().numpy()[::-1].copy()[::-1]
    assert typed(tree.read(array).value) == typed(plain)
    assert torch.equal(tree.get(array, np.int64(3)), tree.get(c, 3))


def test_only_a_long_reading_shows_progress(monkeypatch, capsys):
    tree = make(256)
    c = tree([["w1"], "w2"], batch=True)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 1000)
    tree.read(c)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)
    tree.read(c, progress=False)
    assert capsys.readouterr().out == ""
    tree.read(c)
    assert capsys.readouterr().out.split()[:3] == ["Reading", "trees", "1/2"]


@pytest.mark.parametrize(
    "x",
    [
        chain(30, lambda x: [x]),
        chain(30, lambda x: {"w5": x}),
        NAMES[:60],
        ["w1"] * 60,
        dict(zip(NAMES[:40], NAMES, strict=False)),
        *(grown(100, seed) for seed in range(3)),
    ],
)
def test_large_trees_read_back(x):
    tree = make(2048)
    assert tree.read(tree(x)).value == x


@pytest.mark.parametrize(
    "family", [*FAMILIES, lambda dim: vsa.LearnableQuadraticBind(dim, block=8)]
)
def test_every_binding_reads_back(family):
    tree = make(family=family)
    assert tree.read(tree(SAMPLE)).value == SAMPLE


@pytest.mark.parametrize(
    ("damage", "residual"),
    [
        (lambda c: c / c.norm(), 0),
        (lambda c: c * 1e30, 0),
        (lambda c: c * -1e-30, 0),
        (lambda c: c.bfloat16(), 0.002),
        (lambda c: c + 0.1 * c.std() * torch.randn_like(c), 0.1),
        (lambda c: c.sign().to(torch.int8), math.sqrt(1 - 2 / math.pi)),
    ],
)
def test_damaged_vectors(damage, residual):
    tree, x = make(), grown(30, 0)
    found = tree.read(damage(tree(x)))
    assert found.value == x
    assert found.residual == pytest.approx(residual, rel=0.25, abs=1e-5)


def test_words_with_a_mean_uneven_lengths_near_duplicates_and_padding():
    vectors = torch.randn(100, 1024) + 1
    vectors = torch.cat([vectors, vectors + 0.05 * torch.randn(100, 1024)])
    vectors = torch.cat([vectors * torch.randn(200, 1).exp() / 1000, torch.zeros(1, 1024)])
    tree = Tree(vsa.HRRBind(1024), vsa.Vocabulary.from_vectors([*NAMES, "pad"], vectors))
    assert tree.read(tree(grown(30, 1))).value == grown(30, 1)
    with pytest.raises(ValueError, match="'pad' has fewer than 16 entries"):
        tree(["pad"])


def test_equal_words_are_never_taken_for_each_other():
    a, b, nudge = torch.randn(3, 256)
    words = vsa.Vocabulary.from_vectors(
        ["a", "twin", "b", "near"], torch.stack([a, 2 * a, b, b + nudge / 100])
    )
    tree = Tree(vsa.OctonionBind(256), words)
    assert tree.read(tree({"twin": ["near", "b"]})).value == {"twin": ["near", "b"]}
    with pytest.raises(ValueError, match="'a' or 'twin'|'twin' or 'a'"):
        tree.read(tree(["b", "twin"]))


@pytest.mark.parametrize("gain", [0.1, 5])
def test_a_learned_layers_gain_does_not_compound(gain):
    layer = vsa.LearnableQuadraticBind.from_binding(vsa.OctonionBind(512), block=8)
    tree, x = Tree(layer, vsa.Vocabulary(512, NAMES)), chain(4, lambda x: [x])
    leaf = tree.get(tree(x), 0, 0, 0, 0)
    with torch.no_grad():
        layer.P.mul_(gain)
        layer.Q.div_(gain)
    assert tree.read(tree(x)).value == x
    torch.testing.assert_close(tree.get(tree(x), 0, 0, 0, 0), leaf, atol=1e-3, rtol=0)


def test_a_clean_tree_takes_a_round_for_each_level(monkeypatch):
    rounds, update = [], TreeSearch._update
    monkeypatch.setattr(TreeSearch, "_update", lambda *x: rounds.append(1) or update(*x))
    tree = make(2048)
    for start in range(0, 100, 20):
        x = dict.fromkeys(NAMES[start : start + 20], "w1")
        rounds.clear()
        assert tree.read(tree(x)).value == x
        assert len(rounds) <= 7


def test_past_capacity_the_residual_shows_each_wrong_reading():
    tree, trees = make(256), [grown(nodes, nodes) for nodes in (10, 30, 35, 40, 50, 100, 1000)]
    found = tree.read(tree(trees, batch=True))
    is_right = [value == x for value, x in zip(found.value, trees, strict=True)]
    assert (is_right[0], is_right[-1]) == (True, False)
    for right, residual in zip(is_right, found.residual, strict=True):
        assert residual < 1e-5 if right else residual > 0.15


def test_a_vector_that_holds_no_tree_gives_none():
    c = torch.randn(12, 128)
    c[0], c[1], c[2, 5] = 0, 1, math.nan
    found = make(128).read(c)
    assert found.value == [None] * 12
    expected = torch.tensor([1, 1, math.nan] + [1] * 9)
    torch.testing.assert_close(found.residual, expected, equal_nan=True)


def test_a_vocabulary_may_start_empty_and_grow():
    tree = make(256, names=[])
    c = tree([[], {}])
    assert tree.read(c).value == [[], {}]
    tree.words.add("late")
    assert tree.read(c).value == [[], {}]
    assert tree.read(tree({"late": "late"})).value == {"late": "late"}


def cyclic():
    x = {"w1": ["w2"]}
    x["w1"].append(x["w1"])
    return x


@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        ({"w1": ["w2", "W3"]}, KeyError, "'W3', which is tree['w1'][1]. Did you mean 'w3'"),
        ([{"nope": "w1"}], KeyError, "'nope', which is a key of tree[0]"),
        ([{1: "w1"}], TypeError, "1, a key of tree[0], is of type int"),
        ({"w1": [b"w1"]}, TypeError, "tree['w1'][0] is of type bytes"),
        ([1, math.nan], ValueError, "tree[1] is nan, which JSON cannot represent"),
        ([-(10**23)], ValueError, "tree[0] is a number of over 24 characters"),
        (np.array([5], "datetime64[ns]"), TypeError, "tree[0] is of type datetime64"),
        ([torch.ones(2)], TypeError, "Use value.tolist()"),
        ([("w1",)], TypeError, "tree[0] is of type tuple"),
        (cyclic(), ValueError, "tree['w1'][1] is the same object as tree['w1']"),
        (chain(101, lambda x: [x]), ValueError, "[0][0] lies deeper than the limit of 100"),
        ([["w1"] * 10_001], ValueError, "tree[0] has 10,001 entries"),
        ([[["w1"] * 10_000] * 10_000] * 10_000, ValueError, "100,000 nodes at tree[0][9][9988]"),
    ],
    ids=range(13),
)
def test_bad_trees_are_refused_with_their_path(x, error, message):
    with pytest.raises(error) as raised:
        make(64)(x)
    assert message in raised.value.args[0]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda t, c: t(["w1", ["x"]], batch=True), KeyError, r"trees\[1\]\[0\]"),
        (lambda t, c: t(SAMPLE, batch=True), TypeError, "list of trees"),
        (lambda t, c: t(pd.DataFrame({"w1": [1]}), batch=True), TypeError, "rows of a frame"),
        (lambda t, c: t.get(c, "w1", "x"), KeyError, "no word 'x'"),
        (lambda t, c: t.get(c, -1), IndexError, "never from the end"),
        (lambda t, c: t.get(c, True), TypeError, "must be an integer"),
        (lambda t, c: t.read(c[:5]), ValueError, "dim=64"),
        (lambda t, c: Tree(vsa.SumBind(64), t.words), TypeError, "not bilinear"),
        (lambda t, c: Tree(vsa.HRRBind(64, 128), t.words), ValueError, "bound_dim == dim"),
        (lambda t, c: Tree(vsa.HRRBind(128), t.words), ValueError, "words have dim=64"),
        (lambda t, c: Tree(t.layer, NAMES), TypeError, "must be a Vocabulary"),
        (lambda t, c: make(32), ValueError, "at least 64"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(make(64), torch.zeros(64))
