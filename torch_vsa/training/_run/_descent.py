"""Builds the run's `BindingModule`, and fits it under a Lightning trainer."""

import inspect
import pkgutil
import sys
from contextlib import ExitStack
from typing import Any

import lightning
import torch
from hydra.utils import to_absolute_path

from ..._utils._progress import Advance, progress_bar
from ...layers._learnable import LearnableQuadraticBind
from .._checkpoint_format import ARGUMENTS, OPTIONAL_ARGUMENTS
from .._config._settings import RunError, Settings, checkpoint_interval, module_arguments
from .._datasets._pairs import PairSource
from .._module import BindingModule
from .._scheduling import PlaceholderLoader
from .._seeding import seed_globally, seeded_globally
from ._checkpoints import NAME, Checkpoint
from ._process_state import isolated_lightning
from ._slurm import DeferredSignals, StoppedBySignal
from ._tracker import RunTracker
from ._trainer import build_trainer

_MEASUREMENTS_PER_RUN = 50


def build_module(
    settings: Settings, layer: LearnableQuadraticBind, data: PairSource
) -> BindingModule:
    name = settings["module"]
    cls = BindingModule if name is None else _import_module_class(str(name))
    # Settings that are null are left out, so that a subclass's own defaults apply.
    arguments = {
        each: settings[key] for each, key in ARGUMENTS.items() if settings[key] is not None
    }
    arguments |= {key: settings[key] for key, x in OPTIONAL_ARGUMENTS.items() if settings[key] != x}
    pairs, own = arguments.pop("pairs"), module_arguments(settings)
    arguments |= own | ({} if data.is_gaussian else {"data": data})
    if name is None:
        return cls(layer, pairs, **arguments)
    for key in own.keys() & {*ARGUMENTS, "layer", "data"}:
        raise ValueError(
            f"Do not pass {key} through module_args, since the run sets it. --help lists the "
            "run's settings."
        )
    try:
        inspect.signature(cls).bind(layer, pairs, **arguments)
    except TypeError as error:
        raise TypeError(
            f"{name} cannot take the run's arguments: {error}. Write its constructor as "
            "__init__(self, layer, pairs, **options), and pass all of those on to super()."
        ) from None
    with seeded_globally(settings["seed"]):  # The subclass may initialise parameters of its own.
        module = cls(layer, pairs, **arguments)
    found: Settings = {"N": module.layer.dim, "N_c": module.layer.bound_dim, "L": module.pairs}
    found |= {"N_b": module.layer._b_dim, "seed": module.seed}
    found |= {"sides": module._trained_sides, "noise": module._noise_share}
    for key, value in found.items():
        if value != settings[key]:
            raise ValueError(
                f"{name} has {key}={value}, but the run has {key}={settings[key]}. Make them agree."
            )
    if settings["init"] and module.layer is not layer and not _are_equal(module.layer, layer):
        raise ValueError(
            f"{name} replaces the layer, which discards the weights from init. Copy those weights "
            "into the new layer."
        )
    if module._data is not data and not data.is_gaussian:
        raise ValueError(
            f"{name} ignores the vectors from data.path. Pass its argument data on to "
            "super().__init__."
        )
    return module


def _are_equal(one: LearnableQuadraticBind, other: LearnableQuadraticBind) -> bool:
    return all(map(torch.equal, one._block_tensors(), other._block_tensors()))


def _import_module_class(name: str) -> type[BindingModule]:
    """Imports the class that `module=` names.

    It also searches the working directory, which an installed command does not have on its path.
    """
    here = to_absolute_path(".")
    sys.path.append(here)
    try:
        cls = pkgutil.resolve_name(name)
    except (AttributeError, ImportError, ValueError) as error:
        raise ValueError(
            f"Cannot import module={name}: {error}. Name a class by its import path, such as "
            "my_file.Mine for the class Mine in my_file.py of the working directory."
        ) from error
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(here)]
    if not (isinstance(cls, type) and issubclass(cls, BindingModule)):
        raise TypeError(f"module={name} is not a subclass of torch_vsa.training.BindingModule.")
    return cls


def fit_module(
    run: RunTracker,
    module: BindingModule,
    start: Checkpoint | None,
    signals: DeferredSignals,
    verbose: bool,
) -> LearnableQuadraticBind | None:
    """Returns the trained layer on rank 0, and None on the other ranks."""
    is_subclass = run.settings["module"] is not None
    # The plain BindingModule needs no epochs, so it runs as one endless epoch. trainer.max_epochs
    # alone then cannot cut the run short.
    loader = None if is_subclass else PlaceholderLoader()
    seeding = seeded_globally(run.settings["seed"], enabled=is_subclass)
    with isolated_lightning(), seeding, ExitStack() as bars:
        callback, trainer = _TrackingCallback(run, module, start, signals, bars, verbose), None
        try:
            trainer = build_trainer(run, callback)
            trainer.fit(module, loader, ckpt_path=start.path if start else None)
        except SystemExit:  # Lightning raises this on Ctrl-C and SIGTERM.
            raise KeyboardInterrupt from None
        except (RunError, StoppedBySignal):
            raise
        except Exception as error:
            if callback.has_stepped or (trainer and is_subclass):
                raise  # This is probably a bug and not a bad option, so keep the traceback.
            raise RunError(f"trainer: {error}") from error  # Lightning checks some options late.
    if not run.history:
        raise RunError("trainer: its limits allow no training step. Pass steps=1 instead.")
    return module.cpu().float().layer if trainer.is_global_zero else None


class _TrackingCallback(lightning.Callback):
    """Measures the errors, shows progress and writes the checkpoint.

    Every rank measures the errors, so that all ranks agree on whether the run has diverged.
    """

    monitor = None  # Tells the module that this callback reads no logged metrics.

    def __init__(
        self,
        run: RunTracker,
        module: BindingModule,
        start: Checkpoint | None,
        signals: DeferredSignals,
        bars: ExitStack,
        verbose: bool,
    ) -> None:
        self.run, self.module, self.start, self.signals = run, module, start, signals
        self.bars, self.verbose = bars, verbose
        # Computing the exact errors costs about N times as much as a step on a grid. This interval
        # keeps them to about 10% of the run's time.
        is_grid = run.settings["batches"] == "grid"
        grid_interval = min(module.layer.P.shape[-2:].numel() // 24, module.steps // 4)
        self.interval = max(1, module.steps // _MEASUREMENTS_PER_RUN, grid_interval * is_grid)
        self.checkpoint_every = checkpoint_interval(run.settings)
        self.advance: Advance
        self.status = ""
        self.has_stepped = False

    def on_fit_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.verbose &= trainer.is_global_zero
        if self.verbose:
            self.run.announce(self.start)

    def on_train_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.signals.listen()  # Lightning has just set handlers of its own.
        self.signals.handles_signal = trainer.is_global_zero
        bar = progress_bar(self.module.steps, "training", self.verbose)
        self.advance = self.bars.enter_context(bar)
        if not self.run.history:
            self._measure(trainer)

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        # Reseed at each step, so that a subclass's own random draws are the same after resuming.
        if self.run.settings["module"] is not None:
            seed_globally(self.module.seed, trainer.global_rank, trainer.global_step, 0)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        step, self.has_stepped = trainer.global_step, True
        if step % self.interval == 0 or step == self.module.steps:
            self._measure(trainer)
        self.advance(step, self.status)
        if step < self.module.steps:
            stop = self._agreed_signal(trainer)
            if stop or step % self.checkpoint_every == 0:
                self._save(trainer)
            if stop:
                self.signals.received = stop
                raise StoppedBySignal

    def on_train_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if self.run.history[-1][0] != trainer.global_step:  # Stopped by trainer.max_time.
            self._measure(trainer)
        self._save(trainer)

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.run.checkpoint_entry())

    def _agreed_signal(self, trainer: lightning.Trainer) -> int:
        """The signal that any rank has received, or 0.

        A signal may reach the ranks at different steps, or reach only one of them.
        """
        if self.run.job is None or trainer.world_size == 1:
            return self.signals.received
        received = torch.tensor(self.signals.received, device=self.module.device)
        return int(trainer.strategy.reduce(received, reduce_op="max"))

    def _measure(self, trainer: lightning.Trainer) -> None:
        error_a, error_b = self.module.errors()
        self.status = self.run.add(trainer.global_step, (error_a, error_b))
        for logger in trainer.loggers:
            logger.log_metrics({"error_a": error_a, "error_b": error_b}, trainer.global_step)

    def _save(self, trainer: lightning.Trainer) -> None:
        trainer.save_checkpoint(self.run.directory / NAME, weights_only=False)
        if trainer.is_global_zero:
            self.run.write_metrics()
