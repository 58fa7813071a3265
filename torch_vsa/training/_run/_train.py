"""`train`: prepares a run, runs gradient descent or the solver, and saves the results."""

import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from ..._io._files import PathLike, atomic_write
from ..._utils._progress import progress_bar
from ...layers._quadratic import QuadraticBind, StoredBind
from ...layers._saving import save
from ...solver._fixed_point import Solution, fixed_point
from .._config._compose import PATH_KEYS, absolute_path, changed_keys, flat_values, typed_keys
from .._config._keys import check_keys
from .._config._settings import (
    RunError,
    Settings,
    checked_settings,
    checkpoint_interval,
    recipe_of,
    with_recipe,
)
from .._datasets._pairs import load_pairs
from .._seeding import seeded_generator
from . import _checkpoints, _layers, _requeue
from ._checkpoints import Checkpoint
from ._process_state import torch_defaults
from ._slurm import DeferredSignals, StoppedBySignal
from ._tracker import RunTracker

_RESULTS = "binding.pt", "result.json", "metrics.csv", "curve.png", "blocks.png"


def train(cfg: DictConfig, directory: PathLike, *, verbose: bool = True) -> dict[str, Any]:
    """Runs training as the command line does, and returns the contents of result.json.

    Args:
        cfg: The settings, from `config`.
        directory: Where the layer, the checkpoint and the reports go.
        verbose: Whether to print progress and a table of errors.

    Returns:
        The errors, baselines, blocks and settings. Under DDP, every rank except 0 gets an empty
        dict.

    Raises:
        RunError: If the settings are bad, or the run diverges.

    Examples:
        >>> result = train(config("N=8", "L=3"), "my_run")  # doctest: +SKIP
    """
    signals = DeferredSignals()
    with signals.held(), torch_defaults():
        return _train(cfg, Path(directory), signals, verbose)
    return {}  # Only DDP ranks other than 0 get here, after a signal has stopped the run.


def _train(
    cfg: DictConfig, directory: Path, signals: DeferredSignals, verbose: bool
) -> dict[str, Any]:
    started = time.perf_counter()
    try:
        run, start, checkpoint = _prepare(cfg, directory, verbose)
    except (OmegaConfBaseException, OSError, TypeError, ValueError) as error:
        raise RunError(str(error).partition("\n    full_key:")[0]) from error
    layer: StoredBind
    if run.module is None:
        saved = layer = _solve(run, start, checkpoint, signals, verbose)
    else:
        from ._descent import fit_module

        if (trained := fit_module(run, run.module, checkpoint, signals, verbose)) is None:
            return {}
        layer, saved = _layers.plain_layer(trained), _layers.layer_to_save(trained, run.data)
    seconds = time.perf_counter() - started
    # The layer is saved first, so that a failure in the report cannot lose it.
    save(saved, directory / "binding.pt")
    run.write_metrics()
    # If a resumed run had no steps left, it wrote no checkpoint, so copy the old one.
    if checkpoint and not (directory / _checkpoints.NAME).exists():
        with atomic_write(directory / _checkpoints.NAME) as file:
            file.write(checkpoint.path.read_bytes())
    from .._reports._report import report  # Imports matplotlib.

    return report(run, layer, seconds, verbose)


def _prepare(
    cfg: DictConfig, directory: Path, verbose: bool
) -> tuple[RunTracker, StoredBind | None, Checkpoint | None]:
    """Returns the run, its initial layer, and the checkpoint to resume from, if any.

    The layer is None if the solver is to draw its own.
    """
    settings, chosen, checkpoint = _read_settings(cfg)
    data, saved = load_pairs(settings), None
    if checkpoint and checkpoint.checksums != data.checksums:
        raise ValueError(
            f"{checkpoint.path} was trained on other vectors. Pass the same files, or start a new "
            "run without resume."
        )
    if settings["init"] is not None and checkpoint is None:
        saved = _layers.read_init(settings["init"])
        settings = _layers.settings_from_init(saved, settings, chosen, data)
    settings = checked_settings(settings, chosen, data)
    if job := _requeue.stamp_of_version_1(cfg, settings, data, directory):
        settings["batches"] = "bundles"

    if settings["method"] == "fixed_point":
        start = None if saved is None else _layers.initial_layer(settings, saved, data)
        module, recipe = None, recipe_of(settings)
    else:
        from ._descent import build_module  # Imports Lightning.

        start = _layers.initial_layer(settings, saved, data)
        module = build_module(settings, start, data)
        recipe = module._plan()
    settings = with_recipe(settings, recipe)
    if checkpoint and (step := checkpoint.step) > recipe.steps:
        raise ValueError(f"{checkpoint.path} is at step {step}. Pass steps={step} or more.")

    job = job or _requeue.stamp(cfg, settings, data)
    if own := _requeue.own_checkpoint(directory, job):
        checkpoint = own
        if verbose:
            print(f"Requeued: continuing {own.path} from step {own.step}", flush=True)
    _check_writable(directory)
    _set_earlier_run_aside(directory, checkpoint.path if checkpoint else None)
    history = checkpoint.history if checkpoint else []
    return RunTracker(cfg, settings, data, module, directory, history, job), start, checkpoint


def _read_settings(cfg: DictConfig) -> tuple[Settings, set[str], Checkpoint | None]:
    """The settings, the keys that the user chose, and the checkpoint to resume from, if any."""
    settings, checkpoint = flat_values(cfg), None
    chosen = settings.keys() & typed_keys(cfg)
    check_keys(settings)
    if settings["resume"] is not None or settings["init"] is not None:
        chosen |= changed_keys(cfg)  # This is slow, and only resume and init need it.
    for key in PATH_KEYS:
        if settings.get(key) is not None:
            settings[key] = absolute_path(settings[key])
    if (resume := settings["resume"]) is not None:
        checkpoint = _checkpoints.read(resume)
        settings = _checkpoints.resumed_settings(checkpoint, settings, chosen)
        chosen.add("method")  # The checkpoint decides the method, so it is not a mere default.
    del settings["resume"]
    _check_processes(settings)
    return settings, chosen, checkpoint


def _check_writable(directory: Path) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        message = f"Cannot write to {directory}: {error.strerror}. Choose another directory."
        raise OSError(message) from error


def _set_earlier_run_aside(directory: Path, resumed: Path | None) -> None:
    """Moves an earlier run's files into a subdirectory.

    That way they are neither overwritten nor mistaken for the results of this run.
    """
    found = [path for name in (*_RESULTS, _checkpoints.NAME) for path in directory.glob(name)]
    found += directory.glob("*hpc_ckpt_*")  # Under SLURM, Lightning would continue any of these.
    others = [path for path in found if not (resumed and path.samefile(resumed))]
    if others != found and [path.name for path in others] == ["metrics.csv"]:
        # An unfinished run resumes in place, and its checkpoint holds the rows of metrics.csv.
        return
    if others:
        aside = Path(tempfile.mkdtemp(prefix=time.strftime("before-%Y%m%d-%H%M%S-"), dir=directory))
        for path in others:
            with suppress(FileNotFoundError):  # Another process of this run was faster.
                path.rename(aside / path.name)


def _check_processes(settings: Settings) -> None:
    devices, on_cpu = settings["trainer.devices"], settings["trainer.accelerator"] == "cpu"
    single = devices == 1 or (isinstance(devices, list) and len(devices) == 1)
    single &= (settings["trainer.strategy"], settings["trainer.num_nodes"]) == ("auto", 1)
    if settings["method"] == "fixed_point" and not (single and on_cpu):
        raise ValueError("method=fixed_point runs in one CPU process. Leave out trainer.")
    if not single and HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN:
        raise ValueError(
            "Several processes per run (trainer=ddp) cannot be part of a multirun, because each "
            "would start the sweep again. To sweep in parallel, pass hydra/launcher=joblib instead."
        )


class _SolverFinished(Exception):
    """Raised from the solver's callback to end its loop."""


def _solve(
    run: RunTracker,
    start: StoredBind | None,
    checkpoint: Checkpoint | None,
    signals: DeferredSignals,
    verbose: bool,
) -> StoredBind:
    """Runs the fixed-point solver, with the same metrics and checkpoints as gradient descent."""
    settings, history = run.settings, run.history
    layer = start if checkpoint is None else QuadraticBind(**checkpoint.state_dict)
    if verbose:
        run.announce(checkpoint)

    def is_finished() -> bool:
        # This uses the whole history, so that a resumed run stops at the same step as an
        # uninterrupted one.
        return len(history) >= settings["steps"] or run.has_converged()

    def after_iteration(solution: Solution) -> None:
        nonlocal layer
        layer, step = solution.layer, len(history) + 1
        error_a, error_b = solution.errors[-1].tolist()
        advance(step, run.add(step, (error_a, error_b)))
        finished, stopped = is_finished(), signals.received
        if step % checkpoint_interval(settings) == 0 or finished or stopped:
            contents = {"global_step": step, "state_dict": layer.state_dict()}
            path = run.directory / _checkpoints.NAME
            _checkpoints.write(contents | run.checkpoint_entry(), path)
            run.write_metrics()
        if finished:
            raise _SolverFinished
        if stopped:
            raise StoppedBySignal

    with (
        progress_bar(settings["steps"], "iteration", verbose) as advance,
        suppress(_SolverFinished),
    ):
        if not is_finished():
            fixed_point(
                settings["N"],
                settings["N_c"],
                key_dim=settings["N_b"],
                pairs=settings["L"],
                sides=settings["sides"],
                noise=settings["noise"],
                method=settings["solver"],
                iterations=settings["steps"],
                tolerance=0,
                init=layer,
                generator=seeded_generator(settings["seed"], 0),
                callback=after_iteration,
            )
    assert layer is not None
    return layer
