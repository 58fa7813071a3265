"""The same product gives the same vectors, and a changed one never uses its parent's formulas."""

import inspect
import re
from contextlib import nullcontext
from itertools import takewhile

import pytest
import torch
from conftest import ROOT
from reference import LAYERS
from torch.testing import assert_close

import torch_vsa as vsa
from torch_vsa.encode import FractionalPower, NGram, Sequence, Tree
from torch_vsa.layers._inheritance import FAST_PATHS, FORMULAS

FAMILIES = [vsa.OctonionBind, vsa.HRRBind, vsa.VTBBind]


class Logs:
    calls = 0

    def bind(self, a, b):
        self.calls += 1
        return super().bind(a, b)


def subclass(family, change):
    class Changed(family):
        def bind(self, a, b):
            return change(super().bind(a, b))

    return Changed(16)


@pytest.mark.parametrize("family", FAMILIES)
def test_logging_changes_no_vector(family):
    logged, plain, x = type("Logged", (Logs, family), {})(16), family(16), torch.randn(2, 3, 16)
    for encoder in (Sequence, NGram):
        assert_close(encoder(logged, 3)(x), encoder(plain, 3)(x))
    assert_close(logged.dual(x), plain.dual(x))
    assert vsa.theory.expected_errors(logged, 2) == vsa.theory.expected_errors(plain, 2)
    if family is not vsa.VTBBind:
        assert_close(FractionalPower(logged, 16)(x), FractionalPower(plain, 16)(x))
    before = logged.calls
    logged.bundle(x, x)
    assert logged.calls == before + 1


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "change",
    [lambda c: 1.001 * c, lambda c: c.clamp(-50, 50), lambda c: torch.nn.functional.dropout(c)],
    ids=["scaled", "clamped", "dropout"],
)
def test_a_changed_product_has_no_unitary_keys(family, change):
    with pytest.raises(NotImplementedError):
        subclass(family, change).unitary(torch.randn(16))


def test_a_changed_product_has_its_own_errors_and_bundles():
    layer, (a, b) = subclass(vsa.OctonionBind, lambda c: 2 * c), torch.randn(2, 2, 16)
    assert vsa.theory.expected_errors(layer) == pytest.approx((2, 2))  # 4 * 1.25 - 4 + 1
    assert_close(layer.bundle(a, b), 2 * vsa.OctonionBind(16).bundle(a, b))
    layer, a = subclass(vsa.OctonionBind, lambda c: c.flip(-1)), a[:1]
    assert_close(vsa.decode.least_squares(layer, layer.bundle(a, b[:1]), b[:1]), a)


def test_a_flag_may_change_the_product_later():
    gain = [1]
    layer, key = subclass(vsa.OctonionBind, lambda c: gain[0] * c), torch.randn(16)
    assert_close(layer.unitary(key), vsa.OctonionBind(16).unitary(key))
    gain[0] = 2
    with pytest.raises(NotImplementedError):
        layer.unitary(key)


@pytest.mark.parametrize(
    "capture",
    [
        lambda model, x: torch.compile(model, fullgraph=True, backend="eager"),
        lambda model, x: torch.export.export(model, (x,)).module(),
        lambda model, x: torch.vmap(model),
    ],
    ids=["compile", "export", "vmap"],
)
def test_a_captured_subclass_keeps_the_formulas(capture):
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = subclass(vsa.OctonionBind, lambda c: c)

        def forward(self, x):
            return self.layer.unitary(x)

    x = torch.randn(3, 16)
    assert_close(capture(Model(), x)(x), vsa.OctonionBind(16).unitary(x))


class Exact(vsa.OctonionBind):
    def unbind_a(self, c, b):
        return super().unbind_a(c, self.dual(b))


@pytest.mark.parametrize(
    "capture",
    [lambda f: f, torch.vmap, lambda f: torch.compile(f, fullgraph=True, backend="eager")],
    ids=["eager", "vmap", "compile"],
)
def test_a_product_may_call_the_parents_dual(capture):
    layer, (a, b) = Exact(16), torch.randn(2, 3, 16, dtype=torch.float64)
    assert_close(capture(layer.unbind_a)(layer(a, b), b), a)
    with pytest.raises(NotImplementedError, match="Exact changes its parent's products"):
        layer.unitary(b)


def test_each_product_may_call_a_formula_also_through_a_closure():
    class Normalised(vsa.HRRBind):
        def __init__(self):
            super().__init__(16)
            self.normalise = lambda b: self.unitary(b)

        def bind(self, a, b):
            return super().bind(a, self.normalise(b))

        def unbind_b(self, c, a):
            return super().unbind_b(c, self.dual(a))

    layer, plain, (a, b) = Normalised(), vsa.HRRBind(16), torch.randn(2, 16, dtype=torch.float64)
    assert_close(layer.unbind_b(plain(a, b), a), b)
    assert_close(layer(a, b), plain(a, plain.unitary(b)))


def test_a_product_that_decodes_gets_the_general_solver():
    class Solving(vsa.OctonionBind):
        def bind(self, a, b):
            return super().bind(a, b).flip(-1)

        def unbind_a(self, c, b):
            return vsa.decode.least_squares(self, c, b.unsqueeze(-2)).squeeze(-2)

    layer, (a, b) = Solving(16), torch.randn(2, 16, dtype=torch.float64)
    assert_close(layer.unbind_a(layer(a, b), b), a)


class Dropped(vsa.OctonionBind):
    def __init__(self, dim):
        super().__init__(dim)
        self.dropout = torch.nn.Dropout()

    def bind(self, a, b):
        return self.dropout(super().bind(a, b))


class Declared(Dropped):
    inherits_formulas = True


@pytest.mark.parametrize("kind", [Dropped, Declared])
def test_the_mode_changes_no_key(kind):
    def vectors(layer):
        words = vsa.Vocabulary(64, ["a", "b"])
        sequence, tree, was_training = Sequence(layer, 3), Tree(layer, words), layer.training
        layer.eval()
        found = sequence(words[["a", "b"]]), tree({"a": ["b"]})
        assert not layer.training
        return was_training, found

    (first, trained), (second, evaluated) = vectors(kind(64)), vectors(kind(64).eval())
    assert (first, second) == (True, False)
    assert_close(trained, evaluated, rtol=0, atol=0)
    plain = vectors(vsa.OctonionBind(64))[1][0]
    assert torch.allclose(trained[0], plain, atol=1e-5) == (kind is Declared)


def test_dropout_has_the_formulas_in_eval_mode_and_is_told_how_to_keep_them():
    layer, key = Dropped(16), torch.randn(16)
    with pytest.raises(NotImplementedError, match="set inherits_formulas = True"):
        layer.unitary(key)
    for each in layer.eval(), Declared(16):
        assert_close(each.unitary(key), vsa.OctonionBind(16).unitary(key))


@pytest.mark.parametrize("answer", [True, False])
def test_a_declaration_is_believed_without_running_the_layer(answer):
    class Unusable(vsa.OctonionBind):
        inherits_formulas = answer

        def bind(self, a, b):
            raise AssertionError

    with nullcontext() if answer else pytest.raises(NotImplementedError):
        assert_close(Unusable(8).unitary(torch.ones(8)), torch.ones(8))


class Tripled(vsa.OctonionBind):
    def bind(self, a, b):
        return 3 * super().bind(a, b)


class Vouches(Logs):
    inherits_formulas = True


class TripledLater(Declared):
    def bind(self, a, b):
        return 3 * super().bind(a, b)


class LoggedLater(Tripled):
    inherits_formulas = True

    def bind(self, a, b):
        return super().bind(a, b)


@pytest.mark.parametrize(
    "bases",
    [
        (TripledLater,),
        (LoggedLater,),
        (Vouches, Tripled),
        (Declared, Tripled),
        (type("Renamed", (Declared,), {}), TripledLater),
    ],
)
def test_a_declaration_does_not_cover_another_class_that_changes_the_product(bases):
    layer, (a, b) = type("Mixed", bases, {})(8).eval(), torch.randn(2, 1, 8)
    assert_close(vsa.decode.least_squares(layer, layer.bundle(a, b), b), a)
    with pytest.raises(NotImplementedError):
        layer.unitary(b)


def test_a_mixins_declaration_reaches_the_heirs_of_the_class_that_uses_it():
    logged = type("Logged", (Vouches, Declared), {})
    assert_close(type("Heir", (logged,), {})(8).unitary(torch.ones(8)), torch.ones(8))


def test_a_changed_layer_may_refuse_one_unbinding():
    class OneWay(Tripled):
        def unbind_b(self, c, a):
            raise RuntimeError

    layer, (a, b) = OneWay(8), torch.randn(2, 1, 8)
    assert_close(vsa.decode.least_squares(layer, layer.bundle(a, b), b), a)


def test_calls_in_eval_mode_change_no_later_key():
    class Normalising(Dropped):
        def bind(self, a, b):
            return super().bind(a, b if self.training else self.unitary(b))

    layer = Normalising(16)
    before = Sequence(layer, 3)._keys
    layer.eval()(*torch.randn(2, 16))
    assert torch.equal(Sequence(layer.train(), 3)._keys, before)


def test_the_contributing_page_lists_each_private_method_in_its_group():
    source = inspect.getsource(vsa.Binding)
    groups = [re.findall(r"def (_[a-z]\w+)", part) for part in source.split("# A family M")]
    outside, must, fast, formulas, fixed = groups
    assert (outside, must) == ([], ["_options"])
    assert (tuple(fast), tuple(formulas)) == (FAST_PATHS, FORMULAS)
    for layer in (make() for make in LAYERS.values()):
        families = takewhile(lambda cls: cls is not vsa.Binding, type(layer).__mro__)
        assert not any(name in vars(cls) for cls in families for name in fixed)

    stated = set(re.findall(r"`(_\w+)`", (ROOT / "docs" / "contributing.md").read_text()))
    package = ROOT / "torch_vsa"
    others = [path for path in package.rglob("*.py") if package / "layers" not in path.parents]
    used = {name for path in others for name in re.findall(r"layer\.(_\w+)", path.read_text())}
    assert "_measurement" in used
    assert {*used, *must, *fast, *formulas, *fixed} <= stated
