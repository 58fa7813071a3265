"""The entries that a `BindingModule` adds to a checkpoint, and how it is rebuilt from them.

Since version 3, a checkpoint holds the module's plain arguments under ``"hyper_parameters"``, and
the entry ``"torch_vsa_module"``. In every version, a checkpoint that `train` wrote also holds the
run's settings, under ``"torch_vsa"``.
"""

import inspect
import pickle
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import fsspec
import numpy as np
import torch

from .._io._archives import check_version
from ..layers._learnable import LearnableQuadraticBind, Tied
from ._datasets._pairs import PairSource, load_pairs

if TYPE_CHECKING:
    from lightning import LightningModule

VERSION = 3
BATCHES = "torch_vsa_batches"  # Version 1 lacks this entry, since it always trained on bundles.
_MODULE = "torch_vsa_module"

# Each argument of the module, with the setting that supplies it in a run.
ARGUMENTS = {
    "pairs": "L",
    "loss": "loss",
    "optimizer": "optimizer.name",
    "batches": "batches",
    "steps": "steps",
    "batch_size": "batch_size",
    "lr": "optimizer.lr",
    "seed": "seed",
}

# These arguments are passed on and stored only if they differ from these defaults, because older
# subclasses may not accept them, or may use their names for something else.
OPTIONAL_ARGUMENTS: dict[str, Any] = {"sides": "both", "noise": 0.0}

# The settings that older checkpoints lack, each with the value that those runs implicitly had.
ADDED_SETTINGS = {"batches": "bundles", "init": None, "module": None, "N_b": None}
ADDED_SETTINGS |= OPTIONAL_ARGUMENTS

_TIED_BY_TENSORS: dict[tuple[str, ...], Tied] = {
    ("P",): True,
    ("P", "Q"): "QR",
    ("P", "Q", "R"): False,
}

Contents = dict[str, Any]


def plain_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments made of numbers, strings and containers, which load without running code."""
    found = {name: x.item() if isinstance(x, np.generic) else x for name, x in arguments.items()}
    return {name: value for name, value in found.items() if _is_plain(value)}


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple, dict):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return value is None or type(value) in (bool, int, float, str)


def save_plain_arguments(module: "LightningModule") -> tuple[str, ...]:
    """Puts the constructor's plain arguments, including a subclass's, into `module.hparams`.

    Call this from the constructor, since Lightning finds the arguments on the call stack. It
    returns the names of those that are neither plain nor at their default. The user has to pass
    them again when loading a checkpoint.
    """
    with warnings.catch_warnings(action="ignore"), suppress(TypeError, RuntimeError):
        # Lightning finishes by deep-copying the arguments, which fails for some that are not plain.
        module.save_hyperparameters(ignore=("layer", "data"), logger=False)
    plain = plain_arguments(module.hparams)
    others = {name: value for name, value in module.hparams.items() if name not in plain}
    defaults = {name: x.default for name, x in inspect.signature(type(module)).parameters.items()}
    omitted = tuple(name for name, value in others.items() if value is not defaults.get(name))
    # On batch_size=None, Lightning's tuner fails obscurely. Without the entry, its error is clear.
    if plain.get("batch_size", 0) is None:
        others["batch_size"] = plain.pop("batch_size")
    for name, default in OPTIONAL_ARGUMENTS.items():
        takers = [x for x in type(module).__mro__ if name in _parameters_of(x)]
        if len(takers) == 1 and name in plain and plain[name] == default:
            others[name] = plain.pop(name)
    module.hparams.clear()
    module.save_hyperparameters(ignore=["layer", "data", *others], logger=False)
    module.hparams.update(plain)
    return omitted


def _parameters_of(cls: type) -> Mapping[str, Any]:
    """The parameters of the constructor that this very class defines."""
    return inspect.signature(vars(cls)["__init__"]).parameters if "__init__" in vars(cls) else {}


def add_entries(contents: Contents, module: Any, batches: str, omitted: tuple[str, ...]) -> None:
    # If a subclass calls save_hyperparameters() itself, that also collects these two objects. They
    # would be pickled, and the checkpoint would then need weights_only=False.
    arguments = contents.get("hyper_parameters", {})
    for name, kind in (("layer", LearnableQuadraticBind), ("data", PairSource)):
        if type(arguments.get(name)) is kind:
            del arguments[name]
    names = {"class": type(module).__name__, "layer": type(module.layer).__name__}
    contents[_MODULE] = {"version": VERSION, "pairs": module.pairs, "omitted": omitted, **names}
    contents[BATCHES] = batches


def run_settings(contents: Contents) -> dict[str, Any]:
    """The settings in a checkpoint of `train`, with those filled in that older versions lack."""
    stored = contents["torch_vsa"]["settings"]
    implied = ADDED_SETTINGS | {"N_b": stored["N"]}
    if "data.holdout" in stored:
        implied["data.keys_holdout"] = stored["data.holdout"]
    return implied | stored


def stored_pairs(contents: Contents) -> int | None:
    if _MODULE in contents:
        check_version("The checkpoint", contents[_MODULE]["version"], VERSION)
        return contents[_MODULE]["pairs"]
    return run_settings(contents)["L"] if "torch_vsa" in contents else None


def read(source: Any, weights_only: bool) -> Contents:
    """Loads a checkpoint from anything that Lightning accepts: a path, a URL or an open file."""
    if not hasattr(source, "read"):
        with fsspec.open(str(source), "rb", expand=False) as file:
            return read(file, weights_only)
    start = source.tell()
    try:
        contents = torch.load(source, "cpu", weights_only=weights_only)
    except pickle.UnpicklingError as error:
        raise ValueError(
            "The checkpoint is damaged, or holds Python objects, which are never loaded by "
            "default. If you trust the file, pass weights_only=False."
        ) from error
    source.seek(start)
    return contents


def missing_arguments(cls: type, contents: Contents, given: Mapping[str, Any]) -> dict[str, Any]:
    """The constructor's arguments that are neither in ``given`` nor stored by Lightning."""
    if not isinstance(contents, dict) or "pytorch-lightning_version" not in contents:
        raise ValueError(
            "The file is not the checkpoint of a BindingModule. To open a saved layer, such as a "
            "run's binding.pt, use torch_vsa.load. The solver's result is in binding.pt too."
        )
    found: dict[str, Any] = {}
    known = {*contents.get("hyper_parameters", ()), *given}
    if stored_pairs(contents) is None and "pairs" not in known:
        cause = "This checkpoint is from a release that did not store the module's arguments."
        if "layer" not in known:
            raise ValueError(
                f"{cause} Pass pairs=, and any other arguments that it was trained with."
            )
        warnings.warn(f"{cause} Pass pairs= if it was not trained with the default.", stacklevel=3)
    _check_subclass(cls, contents.get(_MODULE, {}), known)
    if "torch_vsa" in contents:
        settings = run_settings(contents)
        found = {name: settings[key] for name, key in ARGUMENTS.items() if name not in known}
        if settings["data.kind"] == "vectors" and "data" not in known:
            found["data"] = _reload_vectors(settings, contents["torch_vsa"]["checksums"])
    return found if "layer" in known else found | {"layer": _empty_layer(contents)}


def _check_subclass(cls: type, entry: Contents, known: set[str]) -> None:
    """Keeps another class's hooks, or a default argument, from silently changing the problem."""
    name = entry.get("class", cls.__name__)
    if name not in (each.__name__ for each in cls.__mro__):
        warnings.warn(
            f"The checkpoint was written by {name}, but {cls.__name__} trains and measures with "
            f"its own hooks. To continue that run, call {name}.load_from_checkpoint.",
            stacklevel=4,
        )
    elif missing := [f"{each}=" for each in entry.get("omitted", ()) if each not in known]:
        raise ValueError(
            f"{name} was given arguments that a checkpoint cannot hold. Pass {', '.join(missing)}."
        )


def _reload_vectors(settings: dict[str, Any], checksums: list[int | None]) -> Any:
    try:
        data = load_pairs(settings)
        if data.checksums == checksums:
            return data
        cause = "The files have changed."
    except (OSError, TypeError, ValueError) as error:
        cause = str(error)
    warnings.warn(
        "The run's vectors cannot be used, so this module trains and measures on Gaussian pairs. "
        f"{cause}",
        stacklevel=4,
    )
    return None


def _empty_layer(contents: Contents) -> LearnableQuadraticBind:
    """A layer to load the stored tensors into. Their shapes determine all of its options."""
    items = contents["state_dict"].items()
    state = {key.removeprefix("layer."): x for key, x in items if key.startswith("layer.")}
    name = contents.get(_MODULE, {}).get("layer", LearnableQuadraticBind.__name__)
    tied = _TIED_BY_TENSORS.get(tuple(sorted(set(state) - {"last_block"})))
    if name != LearnableQuadraticBind.__name__ or tied is None:
        raise ValueError(
            f"The checkpoint's layer is a {name} with the tensors {', '.join(state)}. Only a "
            "plain LearnableQuadraticBind can be rebuilt from a file. Create the layer yourself, "
            "and pass it as layer=."
        )
    P, block = state["P"], None
    dim = P.shape[-3]
    if P.ndim == 4:
        block = dim
        dim = (len(P) - 1) * block + (len(state["last_block"]) if "last_block" in state else block)
    key_dim, bound_dim = (size * dim // P.shape[-3] for size in P.shape[-2:])
    options: dict[str, Any] = {"key_dim": key_dim, "block": block, "tied": tied, "dtype": P.dtype}
    return LearnableQuadraticBind(dim, bound_dim, generator=torch.Generator(), **options)
