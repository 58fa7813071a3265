"""Composes the config with Hydra, quotes the paths in it, and tracks the keys that the user set."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.basecontainer import BaseContainer

# A wheel has conf/ inside the package, and a checkout has it beside the package.
_PACKAGE = Path(__file__).resolve().parents[2]
DIRECTORY = str(_PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf")

# The trainer's options that affect the result. Checkpoints store only these.
TRAINER_KEYS = (
    *("accelerator", "devices", "num_nodes", "strategy", "precision"),
    *("gradient_clip_val", "gradient_clip_algorithm"),
)

PATH_KEYS = ("resume", "init", "data.path", "data.keys")
_NAME_KEYS = ("data.name", "data.keys_name")
_DIRECTORY_KEYS = ("hydra.run.dir", "hydra.sweep.dir")

# A value that is empty, null, already quoted or an interpolation.
_HYDRA_SYNTAX = re.compile(r"|null|['\"].*|.*\$\{.*", re.DOTALL)
_HYDRA_FUNCTION = re.compile(r"(choice|glob|range|shuffle|sort|str|tag)\(.*\)", re.DOTALL)


def config(*overrides: str) -> DictConfig:
    """Composes the config for `train`, exactly as the command line would.

    Args:
        *overrides: Settings as you would type them, such as `"N=8"`.

    Examples:
        >>> config("N=8", "L=3").N_c
        8
    """
    with isolated_hydra():
        cfg = hydra.compose("config", [quoted(override) for override in overrides])
    return with_typed_keys(cfg, overrides)


@contextmanager
def isolated_hydra(directory: str = DIRECTORY) -> Iterator[None]:
    """Initialises Hydra for our configs, and restores the caller's Hydra state afterwards."""
    host, job = GlobalHydra.instance().hydra, JobRuntime()
    version, name = hydra.version.getbase(), job.conf.get("name", "???")
    # Hydra overwrites resolvers that share a name with its own.
    resolvers = dict(BaseContainer._resolvers)
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(directory, version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = host
        # hydra.version.setbase cannot restore the unset state.
        VersionBase.instance().version_base = version
        job.set("name", name)
        BaseContainer._resolvers.update(resolvers)


def absolute_path(path: Any) -> str:
    """Resolves a path against the directory that the program was launched in.

    A Hydra application may have changed directory since. If the path exists only relative to the
    new directory, that one is used.
    """
    path = os.path.expanduser(str(path))
    as_launched = hydra.utils.to_absolute_path(path)
    is_here = HydraConfig.initialized() and os.path.exists(path) and not os.path.exists(as_launched)
    return os.path.abspath(path) if is_here else as_launched


def flat_values(cfg: DictConfig, *, resolve: bool = True) -> dict[str, Any]:
    """The config as a flat dict with dotted keys. It omits trainer options not in TRAINER_KEYS."""
    values = {}
    for key in TRAINER_KEYS:
        value = cfg.trainer.get(key)
        # An object, such as a strategy with options, is not stored, because loading a checkpoint
        # must never import a class.
        plain = list(value) if OmegaConf.is_list(value) else value
        values[f"trainer.{key}"] = None if OmegaConf.is_dict(value) else plain
    ours = OmegaConf.masked_copy(cfg, [str(key) for key in cfg if key not in ("trainer", "hydra")])
    tree = OmegaConf.to_container(ours, resolve=resolve, throw_on_missing=True)
    assert isinstance(tree, dict)
    for group, value in tree.items():
        if isinstance(value, dict):
            values.update({f"{group!s}.{name}": inner for name, inner in value.items()})
        else:
            values[str(group)] = value
    values.pop("data._N", None)  # This is not a setting. Only conf/experiment/ reads it.
    return values


def trainer_options(cfg: DictConfig) -> dict[str, Any]:
    """All trainer options, under dotted keys. Unlike `flat_values`, these may name classes."""
    options = OmegaConf.to_container(cfg.trainer)
    assert isinstance(options, dict)
    return {f"trainer.{key!s}": value for key, value in options.items()}


@cache
def _defaults() -> dict[str, Any]:
    with_vectors = flat_values(config("data=vectors"), resolve=False)
    return with_vectors | flat_values(config(), resolve=False)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def with_typed_keys(cfg: DictConfig, overrides: Iterable[str]) -> DictConfig:
    """Records which keys the user typed, in OmegaConf's cache, which copies of ``cfg`` keep.

    The values alone would not show that the user explicitly set a key to its default.
    """
    groups = {"optimizer": ["optimizer.name"], "data": ["data.kind"]}
    groups["trainer"] = [f"trainer.{key}" for key in TRAINER_KEYS]
    keys = [inner for key in map(key_of, overrides) for inner in groups.get(key, [key])]
    OmegaConf.get_cache(cfg)["torch_vsa"] = {"typed": keys}
    return cfg


def typed_keys(cfg: DictConfig) -> set[str]:
    return set(OmegaConf.get_cache(cfg).get("torch_vsa", {}).get("typed", []))


def changed_keys(cfg: DictConfig) -> set[str]:
    """The keys that differ from their defaults. A preset or Python code may have set them."""
    values = flat_values(cfg, resolve=False)
    return {key for key, value in values.items() if value not in (None, _defaults().get(key))}


def quoted(override: str, may_sweep: bool = False) -> str:
    """Adds the quotes that Hydra's grammar needs around many paths, so users can omit them.

    The path of an existing file is taken literally. In any other value, commas, functions and
    escapes keep the meaning that they have in Hydra.
    """
    typed_key, _, value = override.partition("=")
    key = typed_key.lstrip("+")
    if key not in (*PATH_KEYS, *_NAME_KEYS, *_DIRECTORY_KEYS) or _HYDRA_SYNTAX.fullmatch(value):
        return override
    is_single = key in _DIRECTORY_KEYS or (key in _NAME_KEYS and not may_sweep)
    if is_single or os.path.exists(os.path.expanduser(value)):
        return f"{typed_key}={in_quotes(value)}"
    has_escapes = re.search(r"\\[,= ]|,\s*['\"]", value)
    if _HYDRA_FUNCTION.fullmatch(value) or (has_escapes and _parses(value)):
        return override
    return f"{typed_key}=" + ",".join(in_quotes(part.strip()) for part in value.split(","))


def in_quotes(text: str) -> str:
    # Hydra reads backslashes as escapes only where a quotation mark follows them.
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text) + "'"


def _parses(value: str) -> bool:
    try:
        OverridesParser.create().parse_rule(f"key={value}", "override")
    except HydraException:
        return False
    return True
