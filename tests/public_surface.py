"""What a program can see of the importable torch_vsa, as plain JSON.

To record a release: `python tests/public_surface.py tests/fixtures/releases/COMMIT.json`.

The records hold what the calls at the end of this file returned. So add calls, and change none.
"""

import dataclasses
import functools
import importlib
import inspect
import json
import pkgutil
import re
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import lightning
import numpy as np
import torch
from omegaconf import OmegaConf
from reference import Product

import torch_vsa as vsa
from torch_vsa import decode, encode, sklearn, theory, training

DTYPES = "float32", "float64", "bfloat16"

# Other libraries decide the form of their hooks. The buffers named stored_ are a file format, which
# has versions and fixtures of its own.
LEFT_OUT = re.compile(
    r"extra_repr|train|named_buffers|set_\w+_request"
    r"|on_\w+|optimizer_step|validation_step|val_dataloader|stored_\w+"
)
OPERATORS = {"__len__", "__iter__", "__contains__", "__getitem__"}
FOREIGN_BASES = {"Module", "LightningModule", "BaseEstimator"}
FOREIGN_BASES |= {"ClassifierMixin", "TransformerMixin", "ClassNamePrefixFeaturesOutMixin"}


# What the package declares.


def exports():
    folders = [found.name for found in pkgutil.iter_modules(vsa.__path__) if found.name[0] != "_"]
    spaces = {"": vsa} | {f"{x}.": importlib.import_module(f"torch_vsa.{x}") for x in folders}
    return {
        prefix + name: getattr(space, name)
        for prefix, space in spaces.items()
        for name in getattr(space, "__all__", ())
    }


PUBLIC_NAME = {value: name for name, value in exports().items() if callable(value)}


def is_ours(cls):
    return cls.__module__.partition(".")[0] in ("torch_vsa", Product.__module__)


def is_public(member):
    return member in OPERATORS or not (member.startswith("_") or LEFT_OUT.fullmatch(member))


def methods_of(cls):
    written = {name for base in cls.__mro__ if is_ours(base) for name in vars(base)}
    found = {name: getattr(cls, name) for name in written if is_public(name)}
    return {name: value for name, value in found.items() if inspect.isroutine(value)}


def bases_of(cls):
    return sorted(
        PUBLIC_NAME.get(base, base.__name__)
        for base in cls.__mro__[1:-1]
        if base in PUBLIC_NAME or base.__name__ in FOREIGN_BASES or base.__module__ == "builtins"
    )


def fields_of(cls):
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return list(getattr(cls, "_fields", ()))


def parameters_of(function):
    """As they are written in a definition, with its `/` and `*`."""
    found = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    written = []
    for parameter in found:
        text = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if parameter.kind is parameter.KEYWORD_ONLY and not any(x[0] == "*" for x in written):
            written.append("*")
        if parameter.default is not parameter.empty:
            # A marker's repr would hold an address or a private name.
            text += "=" + re.sub(r"<.*>", "<object>", repr(parameter.default))
        written.append(text)
    if unnamed := sum(parameter.kind is parameter.POSITIONAL_ONLY for parameter in found):
        written.insert(unnamed, "/")
    return written


def declarations():
    found = {"names": {}, "bases": {}, "signatures": {}}
    for name, value in exports().items():
        if inspect.isclass(value):
            found["names"][name], found["bases"][name] = "class", bases_of(value)
            if inspect.isfunction(value.__init__) or not issubclass(value, Exception):
                found["signatures"][name] = parameters_of(value)
            for method, function in methods_of(value).items():
                found["signatures"][f"{name}.{method}"] = parameters_of(function)
        elif callable(value):
            found["names"][name], found["signatures"][name] = "function", parameters_of(value)
        else:
            found["names"][name] = type(value).__name__
    return found


def dotted(tree, prefix=""):
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from dotted(value, f"{prefix}{key}.")
        elif not key.startswith("_"):
            yield prefix + key, value


def settings():
    """The value of every key, by default and under each preset."""
    package = Path(vsa.__file__).parent
    folder = package / "conf" if (package / "conf").is_dir() else package.parent / "conf"
    files = {f"{path.parent.name}={path.stem}": path for path in folder.glob("*/*.yaml")}
    found = {}
    for preset, path in {"": folder / "config.yaml", **files}.items():
        values = OmegaConf.to_container(training.config(*preset.split()), resolve=True)
        # config() leaves out Hydra's keys, of which these say what runs and where it is written.
        hydra = OmegaConf.to_container(OmegaConf.load(path)).get("hydra", {})
        values["hydra"] = {x: hydra[x] for x in ("mode", "sweeper", "run", "sweep") if x in hydra}
        found |= {f"{preset or 'default'}: {key}": repr(value) for key, value in dotted(values)}
    return {"config": found}


# What it holds and returns.


def public_type(cls):
    """The nearest class that a program can name."""
    return next(base for base in cls.__mro__ if base in PUBLIC_NAME or not is_ours(base))


def summary(value):
    cls = public_type(type(value))
    name = PUBLIC_NAME.get(cls, cls.__name__)
    if isinstance(value, torch.Tensor):
        return f"{name} {str(value.dtype).removeprefix('torch.')} {list(value.shape)}"
    if isinstance(value, np.ndarray):
        return f"{name} {value.dtype.name} {list(value.shape)}"
    if isinstance(value, list | tuple):
        kind = "list" if isinstance(value, list) else "tuple"
        return f"{kind}({', '.join(map(summary, value))})"
    return "iterator" if isinstance(value, Iterator) else name


@functools.cache
def inherited_names(cls):
    """Those of other libraries' classes, with what their constructors add."""
    foreign = [base for base in cls.__mro__ if not is_ours(base)]
    made = [base() for base in (torch.nn.Module, lightning.LightningModule) if base in foreign]
    return {name for owner in foreign + made for name in dir(owner)}


def attributes_of(value):
    cls = type(value)
    if not any(map(is_ours, cls.__mro__)):
        return {}
    # Tied layers have Q and R without listing them.
    names = {*dir(value), *(name for name in "QR" if hasattr(value, name))} - inherited_names(cls)
    found = {name: getattr(value, name) for name in sorted(names) if is_public(name)}
    return {name: x for name, x in found.items() if not inspect.isroutine(x)}


def is_assignable(value, attribute):
    if dataclasses.is_dataclass(value):
        return not value.__dataclass_params__.frozen
    declared = getattr(type(value), attribute, None)
    return not isinstance(declared, property) or declared.fset is not None


def parts_of(path, value):
    """Yields a value and all that it holds. Of a module within another, only the tensors."""
    yield path, value
    if isinstance(value, Mapping) and not OmegaConf.is_config(value):
        for key, item in value.items():
            yield from parts_of(f"{path}[{key!r}]", item)
    for name, item in attributes_of(value).items():
        for inner, part in parts_of(f"{path}.{name}", item):
            if part is item or torch.is_tensor(part) or not isinstance(item, torch.nn.Module):
                yield inner, part


class Observer:
    """Makes calls, and notes what they return."""

    def __init__(self):
        self.dtype = DTYPES[0]
        self.called = set()
        self.found = {kind: defaultdict(dict) for kind in ("attributes", "results")}
        self.found |= {"fields": {}, "assignable": {}}

    def __call__(self, function, *arguments, case="", **options):
        """`case` tells several calls of one function apart."""
        if inspect.ismethod(function):
            owner = function.__self__
            cls = public_type(owner if inspect.isclass(owner) else type(owner))
            name = f"{PUBLIC_NAME[cls]}.{function.__name__}"
        else:
            name = PUBLIC_NAME[public_type(function) if inspect.isclass(function) else function]
        result = function(*arguments, **options)
        self.called |= {name, PUBLIC_NAME.get(type(result))}
        self._note("attributes" if inspect.isclass(function) else "results", name, case, result)
        return result

    def attributes(self, value, case):
        """Looks again at an object that has changed since it was made."""
        self._note("attributes", PUBLIC_NAME[type(value)], case, value)

    def _note(self, kind, name, case, value):
        call, entries = f"{name}({case})", self.found[kind]
        for path, part in parts_of(call, value):
            assert self.dtype not in entries[path], f"{call} is called twice. Give it a case."
            entries[path][self.dtype] = summary(part)
        if fields := fields_of(type(value)):
            self.found["fields"][call] = fields
        if names := [x for x in attributes_of(value) if is_assignable(value, x)]:
            self.found["assignable"][call] = names

    def entries(self):
        """What is the same for all dtypes is written once."""
        found = dict(self.found)
        for kind in ("attributes", "results"):
            found[kind] = {
                path: by_dtype if len(set(by_dtype.values())) > 1 else by_dtype[DTYPES[0]]
                for path, by_dtype in found[kind].items()
            }
        return found


def observe():
    see = Observer()
    with (
        tempfile.TemporaryDirectory() as folder,
        torch.random.fork_rng(devices=[]),
        warnings.catch_warnings(action="ignore"),
    ):
        for see.dtype in DTYPES:
            for calls in IN_EVERY_DTYPE:
                torch.manual_seed(0)
                calls(see, getattr(torch, see.dtype))
        see.dtype = DTYPES[0]
        for calls in ONCE:
            torch.manual_seed(0)
            calls(see, Path(folder))
    return see


# The calls. Their answers are clear-cut, so that rounding decides no shape.


def cast(module, dtype):
    """Leaves float32 to the constructor, since a cast could hide what that chose."""
    return module if dtype is torch.float32 else module.to(dtype)


def layers(see, dtype):
    algebras = vsa.OctonionBind, vsa.QuaternionBind, vsa.ComplexBind, vsa.HadamardBind
    others = Product, vsa.HRRBind, vsa.VTBBind, vsa.TensorProductBind, vsa.SumBind
    made = [see(cls, 16, 32) for cls in algebras] + [see(cls, 16) for cls in others]
    made += [
        see(vsa.CayleyDicksonBind, 16, 32, block=4),
        see(vsa.QuadraticBind, torch.randn(16, 16, 20, dtype=dtype)),
        see(vsa.RandomQuadraticBind, 16, 20, dtype=dtype),
        see(vsa.LearnableQuadraticBind, 16, 20, dtype=dtype),
    ]
    made.append(see(vsa.HurwitzRadonBind, 16, block=16))
    a, keys = torch.randn(2, 5, 3, 16, dtype=dtype)
    edges, types = torch.tensor([[0, 1, 2, 4], [2, 2, 0, 1]]), torch.tensor([0, 1, 0, 2])
    for layer in made:
        b = keys[..., : layer.key_dim]
        c = see(layer.bind, a, b)
        see(layer.forward, a, b)
        see(layer.unbind_a, c, b)
        see(layer.unbind_b, c, a)
        see(layer.bundle, a, b)
        see(layer.aggregate, a[:, 0], b[0], edges, types)
        if layer.bilinear:
            see(layer.tensors)
        with suppress(ValueError):  # It needs equal sizes.
            see(layer.scan, a, b)
        for method in (layer.dual, layer.unitary):
            with suppress(NotImplementedError):
                see(method, b[0])
        if hasattr(layer, "reset_parameters"):
            see(layer.reset_parameters)
        if hasattr(layer, "frozen"):
            see(layer.frozen)
    see(vsa.LearnableQuadraticBind, 6, 12, block=4, tied=True, dtype=dtype, case="blocks")
    see(vsa.LearnableQuadraticBind.from_binding, vsa.OctonionBind(16), block=8, dtype=dtype)


def algorithms(see, dtype):
    layer = vsa.RandomQuadraticBind(4, dtype=dtype)
    see(vsa.measure_errors, layer, samples=10)
    see(theory.expected_errors, layer, 2)
    see(theory.quadratic_errors, layer.P, layer.Q, layer.R, 2)
    see(theory.cleanup_error, layer, 2, 10)
    see(theory.lower_bound, 4, 8, 3)
    see(theory.best_known_errors, 4, 8, 3)
    see(vsa.analysis.block_structure, cast(vsa.QuaternionBind(8), dtype))
    see(vsa.kernels.info, "cpu", dtype)
    see(vsa.solver.fixed_point, 4, iterations=1, dtype=dtype)


def decoders(see, dtype):
    layer = vsa.OctonionBind(128)
    words, keys = torch.randn(7, 128, dtype=dtype), torch.randn(3, 128, dtype=dtype)
    c = layer.bundle(words[torch.tensor([[0, 1, 2], [5, 4, 3]])], keys)
    see(decode.least_squares, layer, c, keys)
    see(decode.lookup, layer, c, keys, words)
    see(decode.pairs, layer, c, words, keys)
    see(decode.factor, layer, layer(words[:4], keys[0]), [words, keys])
    see(decode.factor, layer, c[:1], [words, keys], count=3, case="count")
    see(decode.capacity_weights, 3, 128, 7, dtype=dtype)
    cleanup = see(vsa.Cleanup, words)
    see(cleanup.forward, c)
    see(cleanup.topk, c, 3)


def vocabulary(see, dtype):
    words = see(vsa.Vocabulary, 16, ["a", "b", "c"], dtype=dtype)
    see(vsa.Vocabulary, 16, ["a"], trainable=True, dtype=dtype, case="trainable")
    see(vsa.Vocabulary.from_vectors, ["a", "b"], torch.randn(2, 16, dtype=dtype))
    see(words.__len__)
    see(words.__iter__)
    see(words.__contains__, "a")
    for case, names in {"one": "a", "several": ["a", "c"]}.items():
        x = see(words.__getitem__, names, case=case)
        see(words.get, names, case=case)
        see(words.forward, see(words.indices, names, case=case), case=case)
        see(words.similarity, x, case=case)
        see(words.nearest, x, case=case)
    see(words.add, ["d"])
    see.attributes(words, "grown")
    see(words.reset_parameters)


def centroids(see, dtype):
    x = torch.randn(4, 16, dtype=dtype)
    see.attributes(vsa.Centroids(16, 3).to(dtype), "cast")
    for case, classes, labels in [
        ("counted", 3, torch.tensor([0, 1, 2, 0])),
        ("labelled", ["x", "y", "z"], ["x", "y", "z", "x"]),
    ]:
        model = see(vsa.Centroids, 16, classes, dtype=dtype, case=case)
        see(model.add, x, labels, case=case)
        see(model.refine, x, labels, case=case)
        see(model.merge_ranks, case=case)
        see.attributes(model, f"{case}, trained")
        see(model.forward, x, case=case)
        see(model.predict, x, case=case)
        see(model.reset_parameters, case=case)


def encoders(see, dtype):
    layer = cast(vsa.OctonionBind(256), dtype)
    words = vsa.Vocabulary(256, ["a", "b", "c", "d"], dtype=dtype)
    indices = torch.tensor([[0, 1, 2], [3, 3, 1]])
    x, edges = words(indices), torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])

    def made(cls, *arguments, **options):
        encoder = see(cls, *arguments, **options)
        see(encoder.reset_parameters)
        return encoder

    for slots, slot in [
        (made(encode.Record, layer, ["x", "y", "z"]), "x"),
        (made(encode.Sequence, layer, 3), 0),
    ]:
        c = see(slots.forward, x)
        see(slots.from_indices, indices, words)
        see(slots.get, c, slot)
        see(slots.read, c[0], words)
        see(slots.read, c, words, case="batch")

    grams = made(encode.NGram, layer, 2)
    see(grams.forward, x)
    see(grams.from_indices, indices, words)

    tree = made(encode.Tree, layer, words)
    c = see(tree.forward, {"a": "b"})
    see(tree.get, c, "a")
    see(tree.read, c)

    rows = {"age": [31, 64, 5], "city": ["oslo", "rome", None]}
    table = made(encode.Table, layer, {"age": (0, 100), "city": ["oslo", "rome"]}, levels=5)
    see(table.read, see(table.forward, rows))
    see(table.from_indices, see(table.indices, rows))
    see(encode.Table.from_data, layer, rows)

    graph = made(encode.Graph, layer, 3)
    found = see(graph.read, see(graph.forward, edges))
    see(found.has_edge, 0, 1)
    see(found.neighbors, 1)
    see(made(encode.Fingerprint, layer, 2).forward, x[0], edges)

    level = made(encode.Level, 256, 0, 10, 11, dtype=dtype)
    numbers = torch.tensor([1.0, 4.0, 7.0], dtype=dtype)
    c = see(level.forward, numbers)
    see(level.indices, numbers)
    see(level.decode, c)
    see(level.read, c)

    place = made(encode.FractionalPower, layer, 1)
    c = see(place.forward, numbers[:, None])
    see(place.decode, c, 0, 8)
    see(place.read, c, 0, 8)

    see(made(encode.Polynomial, 256, 40, dtype=dtype).forward, x)
    fuse = made(vsa.CompactBilinear, 256, 5, 40, dtype=dtype)
    see(fuse.forward, x, x[..., :5])
    see(fuse.pool, x, x[..., :5])


def sequences(see, dtype):
    layer, (a, b) = cast(vsa.OctonionBind(16), dtype), torch.randn(2, 5, 3, 16, dtype=dtype)
    fixed = vsa.OctonionBind, vsa.QuaternionBind, vsa.ComplexBind, vsa.HadamardBind
    stored = vsa.RandomQuadraticBind, vsa.LearnableQuadraticBind
    made = [vsa.CayleyDicksonBind(16, block=4), vsa.QuadraticBind(torch.randn(16, 16, 16))]
    for each in [*made, *(cls(16) for cls in (*fixed, *stored))]:
        see(cast(each, dtype).scan, a, b, case="equal sizes")
    rnn = see(vsa.BindingRNN, 16, layer, dtype=dtype)
    see(rnn.forward, a)
    see(rnn.forward, a, b[:, 0], a[..., 0] > 0, case="masked")
    see(rnn.reset_parameters)


def estimators(see, dtype):
    if dtype is torch.bfloat16:  # NumPy has none.
        return
    X, y = torch.randn(4, 5, dtype=dtype).numpy(), np.array([0, 1, 2, 0], np.int64)
    classifier = see(see(sklearn.CentroidClassifier).fit, X, y)
    see(classifier.partial_fit, X, y)
    see(classifier.decision_function, X)
    see(classifier.predict, X)
    see(see(see(sklearn.PolynomialSketch, n_components=16).fit, X).transform, X)
    columns = {"x": X[:, 0], "y": ["a", "b", "a", "c"]}
    see(see(see(sklearn.TableEncoder, 16).fit, columns).transform, columns)


def files(see, folder):
    see(vsa.save, vsa.LearnableQuadraticBind(4), folder / "layer.pt")
    see(vsa.load, folder / "layer.pt")
    (folder / "words.txt").write_text("a 0.5 1.5 2.5\nb 1.5 0.5 3.5\n", encoding="utf-8")
    see(vsa.Vocabulary.from_file, folder / "words.txt")


def checks(see, _):
    see(vsa.testing.check_binding, vsa.HadamardBind(2))


def runs(see, folder):
    # With one coordinate there is one block, however the run goes.
    see(training.train, see(training.config, "N=1", "steps=1"), folder, verbose=False)
    module = see(training.BindingModule, vsa.LearnableQuadraticBind(4), 2, steps=2)
    see(module.errors)
    see(module.configure_optimizers)
    see(module.train_dataloader)
    lightning.Trainer(accelerator="cpu", max_steps=1, barebones=True).fit(module)
    see(module.training_step, 0, 0)
    if hasattr(module, "sample"):  # The first record is older than these.
        see(module.batch_loss, *see(module.sample, 3, torch.Generator()))
        see(module.penalty)
        see(training.BindingModule.load_from_checkpoint, folder / "last.ckpt")


IN_EVERY_DTYPE = (
    *(layers, algorithms, decoders, vocabulary, centroids, encoders, estimators),
    sequences,
)
ONCE = files, checks, runs


def as_text(record):
    """JSON with one entry on each line."""
    sections = []
    for kind, entries in sorted(record.items()):
        lines = [f"  {json.dumps(name)}: {json.dumps(entries[name])}" for name in sorted(entries)]
        sections.append(f'"{kind}": {{\n' + ",\n".join(lines) + "\n}")
    return "{\n" + ",\n".join(sections) + "\n}\n"


if __name__ == "__main__":
    text = as_text(declarations() | settings() | observe().entries())
    with open(sys.argv[1], "x", encoding="utf-8") as file:  # A record is never rewritten.
        file.write(text)
    print(f"Recorded {Path(vsa.__file__).parent}")
