"""The settings of one run: a flat dict under the config's own keys.

This file checks that dict. Checkpoints, result.json and summary.csv store it in the same form.
"""

import math
import re
import statistics
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, TypeVar

from omegaconf import DictConfig

from ..._best_known import SIDES
from ..._utils import _checks
from ...layers._learnable import LearnableQuadraticBind
from ...solver._fixed_point import check_size
from .._checkpoint_format import OPTIONAL_ARGUMENTS
from .._datasets._pairs import PairSource
from .._recipe import Recipe, check_memory, default_batches, make_recipe
from ._compose import trainer_options
from ._keys import MODULE_ARGS

Settings = dict[str, Any]
Error = TypeVar("Error")

_SOLVER_ITERATIONS = 1000
_MULTIPLE_OF_N = re.compile(r"(?:(\d+(?:\.\d+)?)\*?)?N(?:/([1-9]\d*))?")


class RunError(Exception):
    """A run cannot start or continue. The message gives the reason."""


def size_of(key: str, value: Any, dim: int) -> int:
    """`N_b` or `N_c` is a number, or a multiple of N such as 2N, 1.5N or N/2."""
    if not isinstance(value, str):
        return dim if value is None else _checks.count(key, value)
    if not (match := _MULTIPLE_OF_N.fullmatch(value)):
        raise TypeError(
            f"{key} must be an integer or a multiple of N such as 2N, but got {value!r}."
        )
    size = Fraction(match[1] or 1) * dim / int(match[2] or 1)
    if size.denominator != 1:
        raise ValueError(
            f"{key}={value} is not a whole number for N={dim}. Pass {key}={round(size) or 1}."
        )
    return _checks.count(key, int(size))


def sizes_of(settings: Settings) -> tuple[int, int, int]:
    return settings["N"], settings["N_b"], settings["N_c"]


def trained_errors(settings: Settings, errors: Sequence[Error]) -> list[Error]:
    """Those of ``error_a`` and ``error_b`` that the run minimises."""
    return [errors["ab".index(side)] for side in SIDES[settings["sides"]]]


def mean_error(result: Settings) -> float:
    """The mean of the errors that a finished run minimised. Older results have no `sides`."""
    errors = result["error_a"], result["error_b"]
    return statistics.fmean(trained_errors({"sides": result.get("sides") or "both"}, errors))


def checked_settings(settings: Settings, chosen: set[str], data: PairSource) -> Settings:
    """Checks the settings, and returns them with N, N_b and N_c as integers.

    ``chosen`` holds the keys that the user set.
    """
    data_dim = data.dim
    settings = settings | {key: x for key, x in OPTIONAL_ARGUMENTS.items() if settings[key] is None}
    if data_dim is not None and settings["N"] not in (None, data_dim):
        raise ValueError(
            f"N={settings['N']}, but the vectors have {data_dim} entries. Leave N out."
        )
    dim = _checks.count("N", data_dim or settings["N"])
    key_dim, bound_dim = (size_of(key, settings[key], dim) for key in ("N_b", "N_c"))
    if data.key_dim and settings["N_b"] is not None and key_dim != data.key_dim:
        raise ValueError(
            f"N_b={settings['N_b']}, but the keys have {data.key_dim} entries. Leave N_b out."
        )
    _checks.choice("sides", settings["sides"], list(SIDES))
    noise, block = _checks.non_negative("noise", settings["noise"]), settings["block"]
    settings |= {"N": dim, "N_b": data.key_dim or key_dim, "N_c": bound_dim, "noise": noise}
    _checks.count("L", settings["L"])
    _checks.count("seed", settings["seed"], minimum=0)
    if settings["checkpoint_every"] is not None:
        _checks.count("checkpoint_every", settings["checkpoint_every"])
    solver = _checks.choice("solver", settings["solver"], ("fast", "exact", "joint"))
    method = _checks.choice("method", settings["method"], ("sgd", "fixed_point"))
    uses_solver = method == "fixed_point"
    if not isinstance(settings["tied"], bool) and settings["tied"] != "QR":
        raise TypeError(
            f"tied must be true or false, or QR for only Q and R, but got {settings['tied']!r}."
        )
    if not uses_solver and (solver != "fast" or "solver" in chosen) and "method" not in chosen:
        raise ValueError(
            f"solver={solver} has no effect on gradient descent, which is the default method. "
            f"Did you mean method=fixed_point solver={solver}?"
        )
    if data_dim is not None and (uses_solver or settings["loss"] == "exact"):
        raise ValueError(
            "method=fixed_point and loss=exact assume Gaussian pairs. Leave them out with "
            "data=vectors."
        )
    if uses_solver and (settings["tied"] or block is not None):
        raise ValueError("method=fixed_point solves for dense tensors. Leave out tied and block.")
    if uses_solver and settings["module"] is not None:
        raise ValueError(
            "method=fixed_point does not use a Lightning module. Leave out method or module."
        )
    if module_arguments(settings) and settings["module"] is None:
        raise ValueError(
            "module_args are arguments for a subclass. Name it, as in module=my_package.Mine."
        )
    if block is not None:
        _check_shares(settings, min(_checks.count("block", block), dim))
    if uses_solver:
        check_size(sizes_of(settings), solver, "method=sgd block=8", "solver=fast")
    recipe = recipe_of(settings)
    if not uses_solver:
        check_memory(empty_layer(settings), recipe)
    return settings


def _check_shares(settings: Settings, block: int) -> None:
    step = settings["N"] // math.gcd(settings["N"], block)
    for key in ("N_c", "N_b"):
        if (size := settings[key]) % step:
            raise ValueError(
                f"With N={settings['N']} and block={block}, {key} must be a multiple of {step}, "
                f"but got {size}. Pass {key}={-(-size // step) * step}, or leave out block."
            )


def module_arguments(settings: Settings) -> dict[str, Any]:
    own = (key for key in settings if key.startswith(MODULE_ARGS))
    return {key.removeprefix(MODULE_ARGS): settings[key] for key in own}


def empty_layer(settings: Settings) -> LearnableQuadraticBind:
    layout = {"key_dim": settings["N_b"], "block": settings["block"], "tied": settings["tied"]}
    return LearnableQuadraticBind(settings["N"], settings["N_c"], device="meta", **layout)


def recipe_of(settings: Settings) -> Recipe:
    """The recipe that `BindingModule` would use, computed without importing Lightning."""
    loss, size, lr = settings["loss"], settings["batch_size"], settings["optimizer.lr"]
    is_gaussian = settings["data.kind"] == "gaussian"
    batches = settings["batches"] or default_batches(loss, size, lr, is_gaussian)
    steps = settings["steps"]
    if steps is None and settings["method"] == "fixed_point":
        steps = _SOLVER_ITERATIONS
    choices = loss, settings["optimizer.name"], batches, steps, size, lr, settings["sides"]
    return make_recipe(empty_layer(settings), settings["L"], *choices)


def default_recipe(settings: Settings) -> Recipe:
    """The recipe with the default steps, batch size and learning rate."""
    return recipe_of(settings | dict.fromkeys(("steps", "batch_size", "optimizer.lr")))


def with_recipe(settings: Settings, recipe: Recipe) -> Settings:
    filled = {"loss": recipe.loss, "optimizer.name": recipe.optimizer, "optimizer.lr": recipe.lr}
    filled |= {"batches": recipe.batches, "steps": recipe.steps, "batch_size": recipe.batch_size}
    return settings | filled


def checkpoint_interval(settings: Settings) -> int:
    if settings["checkpoint_every"] is not None:
        return settings["checkpoint_every"]
    return 10 if settings["method"] == "fixed_point" else max(1, min(1000, settings["steps"] // 10))


def as_reported(settings: Settings, cfg: DictConfig) -> Settings:
    """The settings for result.json and summary.csv.

    They also include `optimizer` and `data` under the names that the user types, and what
    checkpoints do not store: `resume` and the trainer's other options.
    """
    groups = {"optimizer": settings.get("optimizer.name"), "data": settings.get("data.kind")}
    others = {key: x for key, x in trainer_options(cfg).items() if settings.get(key) is None}
    return groups | settings | others | {"resume": cfg.get("resume")}
