"""The settings as Hydra composes them, and which of them the user chose."""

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

TRAINER_KEYS = (
    *("accelerator", "devices", "num_nodes", "strategy", "precision"),
    *("gradient_clip_val", "gradient_clip_algorithm"),
)

PATH_KEYS = ("resume", "init", "data.path", "data.keys")
_NAME_KEYS = ("data.name", "data.keys_name")
_DIRECTORY_KEYS = ("hydra.run.dir", "hydra.sweep.dir")

_HYDRA_SYNTAX = re.compile(r"|null|['\"].*|.*\$\{.*", re.DOTALL)  # Quotes, or an interpolation.
_HYDRA_FUNCTION = re.compile(r"(choice|glob|range|shuffle|sort|str|tag)\(.*\)", re.DOTALL)


def config(*overrides: str) -> DictConfig:
    """The config that the command line would compose.

    Args:
        *overrides: Settings as they are typed, such as `"N=8"`.

    Examples:
        >>> config("N=8", "L=3").N_c
        8
    """
    with isolated_hydra():
        cfg = hydra.compose("config", [quoted(override) for override in overrides])
    return with_typed_keys(cfg, overrides)


@contextmanager
def isolated_hydra(directory: str = DIRECTORY) -> Iterator[None]:
    """Lets us compose configs, although the caller may be a Hydra application itself."""
    host, job = GlobalHydra.instance().hydra, JobRuntime()
    version, name = hydra.version.getbase(), job.conf.get("name", "???")
    resolvers = dict(BaseContainer._resolvers)  # Hydra replaces those that have its own names.
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(directory, version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = host
        VersionBase.instance().version_base = version  # setbase cannot say that none was set.
        job.set("name", name)
        BaseContainer._resolvers.update(resolvers)


def absolute_path(path: Any) -> str:
    """In a Hydra application that has changed directory, it may be relative to either one."""
    path = os.path.expanduser(str(path))
    as_launched = hydra.utils.to_absolute_path(path)
    is_here = HydraConfig.initialized() and os.path.exists(path) and not os.path.exists(as_launched)
    return os.path.abspath(path) if is_here else as_launched


def flat_values(cfg: DictConfig, *, resolve: bool = True) -> dict[str, Any]:
    """Plain values under dotted keys. Of the trainer, only what affects the result."""
    values = {}
    for key in TRAINER_KEYS:
        value = cfg.trainer.get(key)
        # An object, such as a strategy with options, is not stored: a file must not name code.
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
    values.pop("data._N", None)  # The presets alone read it.
    return values


def trainer_options(cfg: DictConfig) -> dict[str, Any]:
    """All of them, under dotted keys. Unlike `flat_values`, these may name code."""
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
    """Notes which keys were typed, in the cache that OmegaConf keeps with a config and its copies.

    The values alone do not show that a key was set to its default.
    """
    groups = {"optimizer": ["optimizer.name"], "data": ["data.kind"]}
    groups["trainer"] = [f"trainer.{key}" for key in TRAINER_KEYS]
    keys = [inner for key in map(key_of, overrides) for inner in groups.get(key, [key])]
    OmegaConf.get_cache(cfg)["torch_vsa"] = {"typed": keys}
    return cfg


def typed_keys(cfg: DictConfig) -> set[str]:
    return set(OmegaConf.get_cache(cfg).get("torch_vsa", {}).get("typed", []))


def changed_keys(cfg: DictConfig) -> set[str]:
    """The keys that differ from their defaults, as a preset or an assignment may have left them."""
    values = flat_values(cfg, resolve=False)
    return {key for key, value in values.items() if value not in (None, _defaults().get(key))}


def quoted(override: str, may_sweep: bool = False) -> str:
    """A file that exists is taken literally. Otherwise lists and escapes mean what Hydra says."""
    typed_key, _, value = override.partition("=")
    key = typed_key.lstrip("+")
    if key not in (*PATH_KEYS, *_NAME_KEYS, *_DIRECTORY_KEYS) or _HYDRA_SYNTAX.fullmatch(value):
        return override
    is_single = key in _DIRECTORY_KEYS or (key in _NAME_KEYS and not may_sweep)
    if is_single or os.path.exists(os.path.expanduser(value)):
        return f"{typed_key}={in_quotes(value)}"
    if _HYDRA_FUNCTION.fullmatch(value) or (
        re.search(r"\\[,= ]|,\s*['\"]", value) and _parses(value)
    ):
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
