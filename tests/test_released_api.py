"""Programs written against a release keep working: the package is held to a record of each."""

import json
import re

import public_surface
import pytest
import torch
from conftest import ROOT

import torch_vsa as vsa

RECORDS = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted((ROOT / "tests" / "fixtures" / "releases").glob("*.json"))
}

# Public callables that public_surface.py need not call, and why.
NOT_CALLED = {
    r"(Binding|SumBind|\w*QuadraticBind)\.(dual|unitary)": "They have no formula, and raise.",
    r"(HurwitzRadon|TensorProduct)Bind\.scan": "Their sizes differ, so they raise.",
    r"SumBind\.tensors": "It is not bilinear, and raises.",
}


def split_parameters(written):
    """Those taken by position, the defaults of all, those taken by name, and `*args`, `**kw`."""
    defaults = dict(text.partition("=")[::2] for text in written)
    names = list(defaults)
    end = next((n for n, name in enumerate(names) if name[0] == "*"), len(names))
    first_named = names.index("/") + 1 if "/" in names else 0
    plain = {name: default for name, default in defaults.items() if name.isidentifier()}
    by_position = [name for name in names[:end] if name in plain]
    by_name = {name for name in names[first_named:] if name in plain}
    catches = {name.count("*") for name in names if name[0] == "*" and name != "*"}
    return by_position, plain, by_name, catches


def takes_the_same_calls(old, new):
    old_order, old_defaults, old_names, old_catches = split_parameters(old)
    order, defaults, names, catches = split_parameters(new)
    # A parameter in front of *args would take one of them, unless they were ignored.
    kept_order = order if 1 in old_catches and "*_" not in old else order[: len(old_order)]
    return (
        kept_order == old_order
        and names >= old_names
        and catches >= old_catches
        and all(default in ("", defaults[name]) for name, default in old_defaults.items())
        and all(default for name, default in defaults.items() if name not in old_defaults)
    )


def is_kept(kind, old, new, bases):
    if kind == "signatures":
        return takes_the_same_calls(old, new)
    if kind == "fields":
        return new[: len(old)] == old
    if kind in ("bases", "assignable"):
        return set(new) >= set(old)
    if kind in ("attributes", "results") and isinstance(new, str):
        return old in (new, "object", *bases.get(new, ()))  # A subclass will do.
    return new == old


def breaks(record, present):
    """A message for each entry that is not kept, among the kinds that `present` describes."""
    found = {}
    for kind, entries in present.items():
        for name, old in record.get(kind, {}).items():
            if name not in entries:
                found[f"{kind} {name}"] = f"was {old}, and is gone"
            elif not is_kept(kind, old, entries[name], present.get("bases", {})):
                found[f"{kind} {name}"] = f"was {old}, and is {entries[name]}"
    return found


def assert_keeps(release, present):
    found = breaks(RECORDS[release], present)
    faults = [f"{entry} {message}" for entry, message in found.items()]
    assert not faults, "\n".join([f"Compared with release {release}:", *faults])


@pytest.fixture(scope="module")
def observer():
    return public_surface.observe()


@pytest.mark.parametrize("release", RECORDS)
def test_names_and_signatures_are_kept(release):
    assert_keeps(release, public_surface.declarations())


@pytest.mark.parametrize("release", RECORDS)
def test_config_keys_and_presets_are_kept(release):
    assert_keeps(release, public_surface.settings())


@pytest.mark.parametrize("release", RECORDS)
def test_attributes_and_results_are_kept(release, observer):
    assert_keeps(release, observer.entries() | {"bases": public_surface.declarations()["bases"]})


def test_every_public_callable_is_called(observer):
    uncalled = set(public_surface.declarations()["signatures"]) - observer.called
    unexcused = {name for name in uncalled if not re.fullmatch("|".join(NOT_CALLED), name)}
    assert not unexcused, f"Add calls of {sorted(unexcused)} to public_surface.py."
    for pattern in NOT_CALLED:
        assert any(re.fullmatch(pattern, name) for name in uncalled), f"{pattern} excuses nothing."


def observed_centroids():
    see = public_surface.Observer()
    see(see(vsa.Centroids, 16, 3, case="counted").forward, torch.ones(4, 16), case="counted")
    return see.entries()


def test_counts_turned_to_integers_are_noticed(monkeypatch):
    entry, construct = "attributes Centroids(counted).counts", vsa.Centroids.__init__
    assert entry not in breaks(RECORDS["e6a9191"], observed_centroids())

    def with_integers(self, *arguments):
        construct(self, *arguments)
        self.counts = self.counts.long()

    monkeypatch.setattr(vsa.Centroids, "__init__", with_integers)
    message = breaks(RECORDS["e6a9191"], observed_centroids())[entry]
    assert message == "was Tensor float64 [3], and is Tensor int64 [3]"


def test_a_changed_shape_is_noticed_but_a_new_attribute_passes(monkeypatch):
    record = observed_centroids()
    monkeypatch.setattr(vsa.Centroids, "novelty", 1, raising=False)
    assert not breaks(record, observed_centroids())

    def forward(self, x):
        return x

    monkeypatch.setattr(vsa.Centroids, "forward", forward)
    assert list(breaks(record, observed_centroids())) == ["results Centroids.forward(counted)"]


def test_removed_names_are_noticed(monkeypatch):
    monkeypatch.setattr(vsa, "__all__", [name for name in vsa.__all__ if name != "save"])
    monkeypatch.delattr(vsa.Cleanup, "topk")
    with pytest.raises(AssertionError, match=r"(?s)names save was.*Cleanup\.topk was.* is gone"):
        assert_keeps("e6a9191", public_surface.declarations())


@pytest.mark.parametrize(
    ("new", "passes"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, d=3, *, c=2: 0, True),
        (lambda a, b=1, *, d=3, c=2: 0, True),
        (lambda a=0, b=1, c=2, **options: 0, True),
        (lambda a, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda b=1, a=0, *, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, b=True, *, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
    ],
)
def test_a_signature_may_only_grow(new, passes):
    old = public_surface.parameters_of(lambda a, b=1, *, c=2: 0)
    assert takes_the_same_calls(old, public_surface.parameters_of(new)) == passes


@pytest.mark.parametrize(
    ("kind", "old", "grown", "broken"),
    [
        ("signatures", ["*path"], ["*steps", "last=None"], ["first=None", "*path"]),
        ("signatures", ["**options"], ["size=1", "**options"], ["size=1"]),
        ("fields", ["a", "b"], ["a", "b", "c"], ["b", "a"]),
        ("bases", ["Module"], ["Binding", "Module"], []),
        ("assignable", ["dim"], ["dim", "seed"], ["seed"]),
        ("results", "Reading", "GraphReading", "Lookup"),
        ("results", {"float32": "a", "float64": "b"}, {"float32": "a", "float64": "b"}, "a"),
        ("config", "16", "16", "32"),
    ],
)
def test_growth_passes_and_a_break_names_its_entry(kind, old, grown, broken):
    record, bases = {kind: {"x": old}}, {"bases": {"GraphReading": ["Reading"]}}
    assert not breaks(record, bases | {kind: {"x": grown, "new": broken}})
    assert list(breaks(record, bases | {kind: {"x": broken}})) == [f"{kind} x"]
    assert list(breaks(record, bases | {kind: {}})) == [f"{kind} x"]
