"""Finds the runs that ``resume=SWEEP_DIRECTORY`` still has to finish.

Hydra's multirun.yaml holds the sweep's command, which lists every run, whether it started or not.
Each run's config is composed again from its overrides. An override that names a class must be typed
again, so that a file alone can never cause an import.
"""

import argparse
import itertools
import os
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from . import _sweep
from ._config._compose import (
    DIRECTORY,
    PATH_KEYS,
    flat_values,
    isolated_hydra,
    key_of,
    with_typed_keys,
)
from ._config._settings import RunError
from ._run import _checkpoints

_CONFIG_FLAGS = ("config_path", "config_name", "config_dir")
_ASK_TO_RETYPE = (
    "The sweep uses a class, and for safety, resuming never imports a class that only a file "
    "names. If you trust it, pass"
)


@dataclass(frozen=True)
class UnfinishedRun:
    directory: Path
    swept: list[str]  # Its overrides in the original sweep.
    cfg: DictConfig


@dataclass(frozen=True)
class ResumedSweep:
    directory: Path
    runs: list[Path]  # The directories of all of its runs.
    unfinished: list[UnfinishedRun]


def is_for_hydra(override: str) -> bool:
    return key_of(override).startswith(("hydra.", "hydra/"))


def resuming_arguments(directory: Path, flags: argparse.Namespace) -> str:
    """The command-line arguments that finish a sweep that was started with these flags."""
    given = {name.replace("_", "-"): getattr(flags, name) for name in _CONFIG_FLAGS}
    again = [f"--{name}={value}" for name, value in given.items() if value]
    code = [
        x for x in flags.overrides if key_of(x) in ("module", "trainer.logger") or "_target_" in x
    ]
    launcher = [
        x for x in flags.overrides if key_of(x).replace("/", ".").startswith("hydra.launch")
    ]
    return shlex.join([*again, f"resume={directory}", *code, *launcher])


def resumed_sweep(flags: argparse.Namespace) -> ResumedSweep | None:
    """The sweep that the command asks to resume, or None if it asks for something else."""
    resumes = [override for override in flags.overrides if key_of(override) == "resume"]
    if not resumes or flags.help or flags.hydra_help or flags.cfg or flags.info:
        return None
    with isolated_hydra(flags.config_path or DIRECTORY):
        value = _parsed(resumes[-1:])[0].value()
        if not isinstance(value, str):
            return None
        directory = Path(value).expanduser().absolute()
        if not _checkpoints.is_sweep(directory):
            return None
        typed = [override for override in flags.overrides if override not in resumes]
        for override, parsed in zip(typed, _parsed(typed), strict=True):
            moves_sweep = key_of(override) in ("hydra.run.dir", "hydra.sweep.dir", "hydra/sweeper")
            if moves_sweep or (parsed.is_sweep_override() and key_of(override) != "module"):
                raise RunError(
                    "A resumed sweep keeps its directory, its sweeper and its list of runs. "
                    f"Leave out {key_of(override)}."
                )
        return _read_sweep(directory, [x for x in typed if not is_for_hydra(x)], flags)


def _parsed(overrides: list[str]) -> list[Any]:
    return OverridesParser.create(GlobalHydra.instance().config_loader()).parse_overrides(overrides)


def _compose(overrides: list[str], flags: argparse.Namespace) -> DictConfig:
    # Hydra's own overrides are dropped, since a stored search path could make it import a package.
    overrides = [override for override in overrides if not is_for_hydra(override)]
    if flags.config_dir:
        overrides = [*overrides, f"hydra.searchpath=['file://{os.path.abspath(flags.config_dir)}']"]
    return hydra.compose(flags.config_name or "config", overrides)


def _read_sweep(directory: Path, typed: list[str], flags: argparse.Namespace) -> ResumedSweep:
    started = {path.parent: _sweep.read_run(path.parent) for path in directory.rglob(_sweep.STATUS)}
    plans, launched_in = _planned_runs(directory, sorted(started), flags)
    # Match each planned run with a started run that has the same overrides.
    directories: dict[int, Path] = {}
    for number, swept in enumerate(plans):
        same = [run for run, row in started.items() if row["overrides"] == " ".join(swept)]
        if same := [run for run in same if run not in directories.values()]:
            directories[number] = min(same, key=lambda run: (run.name != str(number), run))
    # The other runs have not started, and each gets a free numbered directory.
    for number in sorted(set(range(len(plans))) - directories.keys()):
        free = (directory / str(n) for n in itertools.count(number))
        directories[number] = next(run for run in free if run not in directories.values())
        # Any run in that directory belongs to an earlier sweep.
        started.pop(directories[number], None)
    unfinished = [
        _resumed_run(directories[n], directories[n] in started, swept, typed, launched_in, flags)
        for n, swept in enumerate(plans)
        if not _is_finished(started.get(directories[n]))
    ]
    return ResumedSweep(directory, list(directories.values()), unfinished)


def _is_finished(row: _sweep.Row | None) -> bool:
    if row is None or row["status"] != "ok":
        return False
    # The solver may converge early. Gradient descent only ends early at a limit such as max_time.
    return row["method"] != "sgd" or row["steps"] >= row.get("planned_steps", 0)


def _planned_runs(
    directory: Path, started: list[Path], flags: argparse.Namespace
) -> tuple[list[list[str]], str]:
    """Each run's overrides, and the directory that their paths are relative to."""
    path = directory / "multirun.yaml"
    stored = _read_yaml(path) if path.exists() else None
    if stored is None or "BasicSweeper" not in stored["hydra"]["sweeper"]["_target_"]:
        # A sweeper such as Optuna picks its runs as it goes, so only the started ones are known.
        if not started:
            raise RunError(f"No run of {directory} has started. Start the sweep again.")
        context = _read_yaml(started[0] / ".hydra" / "hydra.yaml")["hydra"]
        plans = [_read_yaml(run / ".hydra" / "overrides.yaml") for run in started]
        return plans, context["runtime"]["cwd"]
    context = stored.pop("hydra")
    presets = [f"{key}={value}" for key, value in (context["sweeper"]["params"] or {}).items()]
    overrides = _parsed([*presets, *context["overrides"]["task"]])
    fixed = [x.input_line for x in overrides[len(presets) :] if not x.is_sweep_override()]
    then = flat_values(OmegaConf.create(stored), resolve=False)
    now = flat_values(_compose(fixed, flags), resolve=False)
    for key, value in then.items():
        if value != now.get(key):
            raise RunError(
                f"The sweep began with {key}={value}, but its command now gives {now.get(key)}. "
                "Pass the flags that it had, such as --config-dir or --config-name."
            )
    return BasicSweeper.split_arguments(overrides, None)[0], context["runtime"]["cwd"]


def _read_yaml(path: Path) -> Any:
    try:
        return OmegaConf.to_container(OmegaConf.load(path))
    except Exception as error:  # A missing file, or any of the parser's own errors.
        raise RunError(f"The sweep cannot be resumed without a readable {path}.") from error


def _resumed_run(
    directory: Path,
    has_started: bool,
    swept: list[str],
    typed: list[str],
    launched_in: str,
    flags: argparse.Namespace,
) -> UnfinishedRun:
    has_checkpoint = has_started and (directory / _checkpoints.NAME).exists()
    changes = [override for override in typed if key_of(override) != "module"]
    replaced = set(map(key_of, changes))
    kept = [override for override in swept if key_of(override) not in replaced]
    if has_checkpoint:
        # As when a single run resumes, the trainer's options come from the checkpoint, and limits
        # such as max_time are dropped.
        kept = [override for override in kept if not key_of(override).startswith("trainer.")]
    cfg = _compose([*kept, *changes], flags)
    for key in set(PATH_KEYS) - replaced:
        if (path := OmegaConf.select(cfg, key)) is not None:
            OmegaConf.update(cfg, key, os.path.join(launched_in, os.path.expanduser(str(path))))
    if has_checkpoint:
        cfg.resume = str(directory)
    _check_module_is_typed(cfg, typed)
    _check_objects_are_typed(cfg, kept, changes, flags)
    return UnfinishedRun(directory, swept, with_typed_keys(cfg, [*kept, *changes]))


def _check_module_is_typed(cfg: DictConfig, typed: list[str]) -> None:
    names = {
        str(name)
        for parsed in _parsed([override for override in typed if key_of(override) == "module"])
        for name in (parsed.sweep_iterator() if parsed.is_sweep_override() else [parsed.value()])
    }
    if (name := cfg.get("module")) is None and names and "None" not in names:
        raise RunError("The sweep began without a module. Leave out module.")
    if name is not None and name not in names:
        listed = ",".join(sorted({*names, str(name)})).replace("None", "null")
        raise RunError(f"{_ASK_TO_RETYPE} {shlex.quote('module=' + listed)}")


def _check_objects_are_typed(
    cfg: DictConfig, stored: list[str], typed: list[str], flags: argparse.Namespace
) -> None:
    """Hydra instantiates any trainer option with a `_target_`, so those must be typed again."""

    def objects(cfg: DictConfig) -> dict[str, str]:
        options: Any = OmegaConf.to_container(cfg.trainer, resolve=True)
        return {name: str(value) for name, value in options.items() if "_target_" in str(value)}

    own = [override for override in typed if key_of(override).startswith(("trainer", "experiment"))]
    if (found := objects(cfg)) and found != objects(_compose(own, flags)):
        again = [x for x in stored if key_of(x).startswith(("trainer", "experiment"))]
        raise RunError(f"{_ASK_TO_RETYPE} {shlex.join(again)}")
