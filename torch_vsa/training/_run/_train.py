"""One run, from a config to a directory of results."""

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
from ...layers._quadratic import StoredBind
from ...layers._saving import save
from .._config._compose import absolute_path, changed_keys, flat_values, typed_keys
from .._config._keys import check_keys
from .._config._quoting import PATH_KEYS
from .._config._settings import RunError, Settings, checked, recipe_of, with_recipe
from .._datasets._pairs import Pairs, load_pairs
from . import _checkpoints, _layers, _requeue
from ._ambient import torch_defaults
from ._checkpoints import Checkpoint
from ._slurm import Signals
from ._solving import solve
from ._state import RunState

_RESULTS = "binding.pt", "result.json", "metrics.csv", "curve.png", "blocks.png"


def train(cfg: DictConfig, directory: PathLike, *, verbose: bool = True) -> dict[str, Any]:
    """Does what the command line does, and returns the contents of result.json.

    Args:
        cfg: The settings, from `config`.
        directory: Where the layer, the checkpoint and the reports go.
        verbose: Whether to print progress and a table of errors.

    Returns:
        The errors, baselines, blocks and settings. Under DDP, all processes but the first get an
        empty dict.

    Raises:
        RunError: If the settings are bad, or the run diverges.

    Examples:
        >>> result = train(config("N=8", "L=3"), "my_run")  # doctest: +SKIP
    """
    signals = Signals()
    with signals.held(), torch_defaults():
        return _train(cfg, Path(directory), signals, verbose)
    return {}  # A signal stopped the run, and the first process answers it.


def _train(cfg: DictConfig, directory: Path, signals: Signals, verbose: bool) -> dict[str, Any]:
    started = time.perf_counter()
    try:
        state, start, checkpoint = _prepare(cfg, directory, verbose)
    except (OmegaConfBaseException, OSError, TypeError, ValueError) as error:
        raise RunError(str(error).partition("\n    full_key:")[0]) from error
    layer: StoredBind
    if state.module is None:
        saved = layer = solve(state, start, checkpoint, signals, verbose)
    else:
        from ._descent import descend

        if (trained := descend(state, state.module, checkpoint, signals, verbose)) is None:
            return {}
        layer, saved = _layers.plain_layer(trained), _layers.saved_layer(trained, state.data)
    seconds = time.perf_counter() - started
    save(saved, directory / "binding.pt")  # First, so that nothing in a report can lose it.
    state.write_metrics()
    if checkpoint and not (directory / _checkpoints.NAME).exists():  # No step was left.
        with atomic_write(directory / _checkpoints.NAME) as file:
            file.write(checkpoint.path.read_bytes())
    from .._reports._report import report  # Imports matplotlib.

    return report(state, layer, seconds, verbose)


def _prepare(
    cfg: DictConfig, directory: Path, verbose: bool
) -> tuple[RunState, StoredBind | None, Checkpoint | None]:
    """The run, the layer that it starts from unless the solver draws one, and its checkpoint."""
    settings, chosen, checkpoint = _read_settings(cfg)
    data, saved = _read_data(settings, checkpoint), None
    if settings["init"] is not None and checkpoint is None:
        saved = _layers.read_init(settings["init"])
        settings = _layers.following(saved, settings, chosen, data)
    settings = checked(settings, chosen, data.dim)
    if job := _requeue.stamp_of_version_1(cfg, settings, data, directory):
        settings["batches"] = "bundles"

    if settings["method"] == "fixed_point":
        start = None if saved is None else _layers.start_layer(settings, saved, data)
        module, recipe = None, recipe_of(settings)
    else:
        from ._descent import build_module  # Imports Lightning.

        start = _layers.start_layer(settings, saved, data)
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
    return RunState(cfg, settings, data, module, directory, history, job), start, checkpoint


def _read_settings(cfg: DictConfig) -> tuple[Settings, set[str], Checkpoint | None]:
    """The settings, the keys that the user chose, and the checkpoint that gave the others."""
    settings, checkpoint = flat_values(cfg), None
    chosen = settings.keys() & typed_keys(cfg)
    check_keys(settings)
    if settings["resume"] is not None or settings["init"] is not None:
        chosen |= changed_keys(cfg)  # Only now, since composing the defaults takes a while.
    for key in PATH_KEYS:
        if settings.get(key) is not None:
            settings[key] = absolute_path(settings[key])
    if (resume := settings["resume"]) is not None:
        checkpoint = _checkpoints.read(resume)
        settings = _checkpoints.resumed_settings(checkpoint, settings, chosen)
        chosen.add("method")  # The checkpoint has settled it.
    del settings["resume"]
    _check_processes(settings)
    return settings, chosen, checkpoint


def _read_data(settings: Settings, checkpoint: Checkpoint | None) -> Pairs:
    data = load_pairs(settings)
    if checkpoint and checkpoint.checksums != data.checksums:
        raise ValueError(
            f"{checkpoint.path} was trained on other vectors. Pass the same files, or start a new "
            "run without resume."
        )
    return data


def _check_writable(directory: Path) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        message = f"Cannot write to {directory}: {error.strerror}. Choose another directory."
        raise OSError(message) from error


def _set_earlier_run_aside(directory: Path, resumed: Path | None) -> None:
    """A reused directory must neither lose the earlier results nor pass them off as new."""
    found = [path for name in (*_RESULTS, _checkpoints.NAME) for path in directory.glob(name)]
    found += directory.glob("*hpc_ckpt_*")  # Under SLURM, Lightning would continue any of these.
    others = [path for path in found if not (resumed and path.samefile(resumed))]
    if others != found and [path.name for path in others] == ["metrics.csv"]:
        return  # An unfinished run goes on in place, and its checkpoint holds those rows.
    found = others
    if found:
        aside = Path(tempfile.mkdtemp(prefix=time.strftime("before-%Y%m%d-%H%M%S-"), dir=directory))
        for path in found:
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
