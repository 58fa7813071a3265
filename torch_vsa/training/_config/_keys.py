"""The valid config keys, and suggestions for a key that is not one of them."""

import difflib
import os
import re
import shlex
from typing import Any

from .._checkpoint_format import ADDED_SETTINGS
from ._compose import PATH_KEYS, TRAINER_KEYS

MODULE_ARGS = "module_args."
KEYS = {
    *("N", "L", "N_c", "seed", "method", "solver", "loss", "tied", "block", "steps", "resume"),
    *("N_b", "sides", "noise", "init", "module", "batches", "batch_size", "checkpoint_every"),
    *("optimizer.name", "optimizer.lr", "data.kind", "data.path", "data.name", "data.holdout"),
    *("data.keys", "data.keys_name", "data.keys_holdout"),
    *(f"trainer.{key}" for key in TRAINER_KEYS),
}
# Names that users are likely to try, each with the key to suggest.
_ALIASES = {
    **{"dim": "N", "pairs": "L", "bound_dim": "N_c", "nc": "N_c", "learning_rate": "optimizer.lr"},
    **{"key_dim": "N_b", "nb": "N_b"},
    **dict.fromkeys(("max_steps", "epochs", "iterations"), "steps"),
    **dict.fromkeys(("dir", "out", "output", "output_dir", "hydra.run.dir"), "hydra.run.dir"),
    **{group: group for group in ("optimizer", "trainer", "data", "experiment")},
    "logger": "trainer.logger",
}
_DEVICE_KEY = re.compile(r"(trainer\.)?(device|gpus?|cuda)|devices", re.IGNORECASE)


def check_keys(settings: dict[str, Any]) -> None:
    """Refuses unknown and missing keys, and fills in those that older configs lack.

    Hydra lets ``+key=value`` add any key, so a misspelt one would otherwise be silently ignored.
    """
    for key in ADDED_SETTINGS:
        settings.setdefault(key, None)
    for key, value in sorted(settings.items()):
        if key not in KEYS and not key.startswith(MODULE_ARGS):
            raise ValueError(unknown_key(key, value))
        is_name = key.startswith(MODULE_ARGS) or key.endswith("name")
        is_file = key in PATH_KEYS and os.path.exists(str(value))
        if value in ("none", "None") and not (is_name or is_file):
            raise ValueError(f"Hydra writes None as null. Did you mean {key}=null?")
    for key in sorted(KEYS - settings.keys()):
        if key == "data.kind" or not key.startswith("data."):
            raise ValueError(f"{key} was removed, but every run needs it. Leave out the ~.")


def unknown_key(key: str, value: Any) -> str:
    return f"{key} is not a setting. {did_you_mean(key, value)}"


def did_you_mean(key: str, value: Any) -> str:
    if _DEVICE_KEY.fullmatch(key) and (fix := _device_settings(key, str(value).lower())):
        return f"Did you mean {fix}?"
    if (near := nearest_key(key)) is None:
        return "--help lists the settings."
    group = "data=vectors " if near.startswith("data.") else ""
    return f"Did you mean {group}{near}={shlex.quote(str(value))}?"


def _device_settings(key: str, value: str) -> str | None:
    """The trainer's settings for a torch device such as `cuda:1`, or for a number of GPUs."""
    if value in ("cpu", "false"):
        return "trainer.accelerator=cpu"
    if match := re.fullmatch(r"(?:cuda|gpu|mps|true)(?::(\d+))?", value):
        return "trainer=gpu" + (f" 'trainer.devices=[{match[1]}]'" if match[1] else "")
    if key.endswith("gpus"):
        return f"trainer=gpu trainer.devices={value}"
    return None if key.endswith("devices") else "trainer=gpu"


def nearest_key(key: str) -> str | None:
    names = {known.rpartition(".")[2].lower(): known for known in sorted(KEYS, reverse=True)}
    names |= {known.lower(): known for known in KEYS} | _ALIASES
    near = difflib.get_close_matches(key.lower().replace("-", "_"), names, 1, cutoff=0.8)
    return names[near[0]] if near else None
