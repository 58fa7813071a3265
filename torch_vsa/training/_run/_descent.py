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
from .._checkpoint_format import ARGUMENTS
from .._config._settings import RunError, Settings, checkpoint_interval, module_arguments
from .._datasets._pairs import PairSource
from .._module import BindingModule
from .._seeding import seed_globally, seeded_globally
from .._trainer_limits import PlaceholderLoader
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
    # What is null is left out, so that a subclass's own defaults apply.
    arguments = {
        each: settings[key] for each, key in ARGUMENTS.items() if settings[key] is not None
    }
    pairs, own = arguments.pop("pairs"), module_arguments(settings)
    arguments |= own | ({} if data.is_gaussian else {"data": data})
    if name is None:
        return cls(layer, pairs, **arguments)
    for key in own.keys() & {*ARGUMENTS, "layer", "data"}:
        raise ValueError(f"module_args.{key} has a setting of its own. --help lists them.")
    try:
        inspect.signature(cls).bind(layer, pairs, **arguments)
    except TypeError as error:
        raise TypeError(
            f"{name} cannot take the run's arguments: {error}. Write its constructor as "
            "__init__(self, layer, pairs, **options), and pass all of those on to super()."
        ) from None
    with seeded_globally(settings["seed"]):  # For parameters of its own.
        module = cls(layer, pairs, **arguments)
    found = {"N": module.layer.dim, "N_c": module.layer.bound_dim, "L": module.pairs}
    for key, value in (found | {"seed": module.seed}).items():
        if value != settings[key]:
            raise ValueError(f"{name} has {key}={value}, but the run has {key}={settings[key]}.")
    if settings["init"] and module.layer is not layer and not _are_equal(module.layer, layer):
        raise ValueError(f"{name} replaces the layer, and with it init. Copy the layer's weights.")
    if module._data is not data and not data.is_gaussian:
        raise ValueError(f"{name} drops the vectors. Pass its argument data on to super().")
    return module


def _are_equal(one: LearnableQuadraticBind, other: LearnableQuadraticBind) -> bool:
    return all(map(torch.equal, one._block_tensors(), other._block_tensors()))


def _import_module_class(name: str) -> type[BindingModule]:
    """Also finds a package in the working directory, which an installed command does not search."""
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
    """The trained layer, or None in all processes but the first."""
    is_subclass = run.settings["module"] is not None
    # Our own module has no use for epochs, and one long one leaves trainer.max_epochs no limit.
    loader = None if is_subclass else PlaceholderLoader()
    seeding = seeded_globally(run.settings["seed"], enabled=is_subclass)
    with isolated_lightning(), seeding, ExitStack() as bars:
        callback, trainer = _TrackingCallback(run, module, start, signals, bars, verbose), None
        try:
            trainer = build_trainer(run, callback)
            trainer.fit(module, loader, ckpt_path=start.path if start else None)
        except SystemExit:  # Lightning's answer to Ctrl-C and SIGTERM.
            raise KeyboardInterrupt from None
        except (RunError, StoppedBySignal):
            raise
        except Exception as error:
            if callback.has_stepped or (trainer and is_subclass):  # Its author needs the traceback.
                raise
            raise RunError(f"trainer: {error}") from error  # Lightning checks some options late.
    if not run.history:
        raise RunError("trainer: its limits leave no step to take. Pass steps=1 instead.")
    return module.cpu().float().layer if trainer.is_global_zero else None


class _TrackingCallback(lightning.Callback):
    """Measures the errors and writes the checkpoint. Every process measures, and so all agree."""

    monitor = None  # It reads no metrics, so the module need not log for it.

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
        # Exact errors cost a factor of N more than a step on the grid. This keeps them near 10%.
        grid_interval = (
            module.layer.P.shape[-2:].numel() // 24 * (run.settings["batches"] == "grid")
        )
        self.interval = max(
            1, module.steps // _MEASUREMENTS_PER_RUN, min(grid_interval, module.steps // 4)
        )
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
        if self.run.settings["module"] is not None:  # So that its own noise resumes exactly too.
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
        """A signal reaches the processes at different steps, or only one of them."""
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
