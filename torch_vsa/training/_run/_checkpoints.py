"""Reads and writes a run's checkpoint, and merges its settings with those of a resumed run.

A checkpoint is Lightning's, with one more entry, ``"torch_vsa"``. That holds the format version,
the settings, checksums of the data, the rows of metrics.csv and, under a scheduler, the job that
wrote it. The solver's checkpoint has only that entry, the step and a state dict.
"""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ..._io._archives import check_version, read_plain
from ..._io._files import atomic_write
from .._checkpoint_format import VERSION, run_settings
from .._config._settings import Settings, size_of

NAME = "last.ckpt"

# Resuming refuses to change these, since the stored tensors and errors only make sense with them.
_FIXED_ON_RESUME = (
    *("N", "N_c", "L", "seed", "method", "loss", "batches", "tied", "block"),
    *("N_b", "sides", "noise"),
    *("optimizer.name", "data.kind", "data.holdout", "data.keys_holdout", "init"),
)

History = list[list[float]]  # Rows of step, error_a, error_b.


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    settings: Settings
    checksums: list[int | None]
    history: History
    step: int
    state_dict: dict[str, Any]


def write(contents: dict[str, Any], path: Path) -> None:
    with atomic_write(path) as file:
        torch.save(contents, file)


def is_sweep(directory: Path) -> bool:
    marks = (directory / name for name in ("multirun.yaml", "summary.csv", "0/status.json"))
    return directory.is_dir() and not (directory / NAME).exists() and any(map(Path.exists, marks))


def read(location: str) -> Checkpoint:
    path = Path(location)
    if is_sweep(path):
        raise ValueError(
            f"{path} holds a sweep. To finish it, pass resume={shlex.quote(location)} on the "
            "command line, without -m. To resume a single run, pass that run's directory."
        )
    path = path / NAME if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(
            f"resume: there is no checkpoint {path}. Pass a run's directory or its {NAME}; a run "
            "that stopped before its first checkpoint has to start again."
        )
    contents = read_plain(path, "checkpoint")
    try:
        ours = contents["torch_vsa"]
        check_version(path, ours["version"], VERSION)
        progress = ours["history"], contents["global_step"], contents["state_dict"]
        return Checkpoint(path, run_settings(contents), ours["checksums"], *progress)
    except (IndexError, KeyError, TypeError):
        raise ValueError(f"{path} is not the checkpoint of a run. Pass its {NAME}.") from None


def resumed_settings(checkpoint: Checkpoint, settings: Settings, chosen: set[str]) -> Settings:
    """The stored settings, overridden by those that the user has now set to a non-null value."""
    stored = checkpoint.settings
    changes = {key: settings[key] for key in chosen if settings[key] is not None}
    for key in changes.keys() & {"N_b", "N_c"}:
        changes[key] = size_of(key, changes[key], stored["N"])
    for key in _FIXED_ON_RESUME:
        if key in changes and changes[key] != stored.get(key):
            name = key.removesuffix(".name").removesuffix(".kind")  # The key as the user types it.
            raise ValueError(
                f"Cannot resume with {name}={changes[key]}: {checkpoint.path} was trained with "
                f"{name}={_as_typed(stored.get(key))}. Leave {name} out, or start a new run "
                "without resume."
            )
    _check_module(checkpoint, changes.get("module"))
    return settings | stored | changes


def _as_typed(value: Any) -> str:
    return "null" if value is None else str(value)


def _check_module(checkpoint: Checkpoint, given: Any) -> None:
    """Requires the user to name the subclass again. It may have moved to another file."""
    stored = checkpoint.settings["module"]
    if stored is not None and given is None:
        raise ValueError(
            f"{checkpoint.path} was trained by a subclass, and for safety, resuming never imports "
            "a class that only a file names. If you trust that class, add "
            f"module={shlex.quote(str(stored))}"
        )
    if str(given).rpartition(".")[2] != str(stored).rpartition(".")[2]:
        raise ValueError(
            f"Cannot resume with module={given}: {checkpoint.path} was trained with "
            f"module={_as_typed(stored)}. To continue with another class, start a new run with "
            "init= and that run's binding.pt."
        )
