"""Runs a recipe under a Lightning trainer: its optimiser, its epochs and its last step."""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import lightning

from .._utils import _checks
from ._datasets._pairs import Pair
from ._logging import MetricLogging, check_not_sharded
from ._recipe import Recipe, Schedule, make_recipe

# A tuned learning rate below this gets a warning. Even the largest layers have a default of 1e-4.
_MIN_TUNED_RATE = 1e-5
# The default number of epochs. Callbacks such as EarlyStopping act between epochs, so a run needs
# several.
_EPOCHS = 10
_NO_LIMIT = (-1, 1000)  # The values that Lightning gives `max_epochs` when the user sets none.


class Scheduling(MetricLogging):
    """The part of `BindingModule` that makes the recipe, sets the learning rate and ends a run."""

    pairs: int
    _trained_sides = "both"
    _given: dict[str, Any]  # The recipe's arguments as the user gave them. None means the default.
    _usual_batches: str  # The default for `batches`.
    _untuned: dict[str, Any]  # `lr` and `batch_size` before Lightning's tuner overwrote `hparams`.
    _recipe: Recipe
    _schedule: Schedule | None = None
    _is_planned = False  # Whether a training step has made the recipe final.

    def _overrides(self, hook: str) -> bool:
        raise NotImplementedError

    def _override_needing_bundles(self) -> str | None:
        raise NotImplementedError

    @property
    def steps(self) -> int:
        """The number of optimiser steps. The learning rate reaches zero at the end of them."""
        return self._recipe.steps

    @steps.setter
    def steps(self, steps: int) -> None:
        self._given["steps"] = self.hparams["steps"] = _checks.count("steps", steps)
        self._plan()

    def train_dataloader(self) -> Iterable[Any]:
        """A placeholder loader that divides the run into epochs. Each step samples its batch."""
        return EpochLoader(self._trainer, self.steps) if self._trainer else PlaceholderLoader()

    def configure_optimizers(self) -> Any:
        """Adam or SGD, with a learning rate that warms up, decays slowly and anneals to zero.

        If a subclass overrides this method, or no trainer is attached, only the optimiser is
        returned. Its learning rate still follows the schedule, unless the subclass adds a scheduler
        of its own.
        """
        self._plan()
        # Under mixed precision, Lightning cannot clip the gradients of a fused optimiser.
        fused = not (self._trainer and self._trainer.gradient_clip_val)
        optimizer = self._recipe.make_optimizer(self.parameters(), fused)
        is_wrapped = self._overrides("configure_optimizers") or not self._trainer
        is_active = not (is_wrapped or self._overrides("training_step"))
        self._schedule = Schedule(optimizer, self._recipe, is_active)
        schedule = {"scheduler": self._schedule, "interval": "step"}
        return optimizer if is_wrapped else {"optimizer": optimizer, "lr_scheduler": schedule}

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        """Takes no step past the end of the run, even if `min_epochs` asks for more epochs."""
        is_placeholder = isinstance(self.trainer.train_dataloader, PlaceholderLoader)
        knows_length = self._is_planned or (is_placeholder and not self._overrides("training_step"))
        if knows_length and self.global_step >= self.steps:
            self.trainer.should_stop = True
            return -1
        return None

    def _plan(self, loaded: Pair | None = None) -> Recipe:
        """Builds the recipe from the arguments, a tuned learning rate and a loader's batch."""
        choices = self._given | ({"lr": self.hparams["lr"]} if self._is_tuned("lr") else {})
        if bypassed := "the loader's pairs" if loaded else self._override_needing_bundles():
            for name, value in (("loss", "exact"), ("batches", "grid")):
                if choices[name] == value:
                    raise ValueError(f"{name}={value} would ignore {bypassed}. Leave out {name}.")
            choices["batches"] = "bundles"
        if loaded:
            batches_per_step = self.trainer.world_size * self.trainer.accumulate_grad_batches
            choices["batch_size"] = len(loaded[0]) * batches_per_step
            choices["steps"] = choices["steps"] or _steps_allowed(self.trainer)
        choices["batches"] = choices["batches"] or self._usual_batches
        self._recipe = make_recipe(self.layer, self.pairs, **choices, sides=self._trained_sides)
        self._is_planned = False
        return self._recipe

    def _is_tuned(self, name: str) -> bool:
        return self.hparams.get(name) != self._untuned[name]

    def _begin_step(self, loaded: Pair | None, batch_idx: int) -> None:
        """Sets the learning rate, and flags the last step. ``loaded`` is a loader's batch, if any.

        The recipe only becomes final here, because it takes a batch to see what a loader holds.
        """
        trainer = self.trainer
        if is_new := self.global_step == 0 or not self._is_planned:
            self._plan(loaded)
            self._check_trainer(has_loader=loaded is not None)
            self._is_planned = True
        # Our schedule applies unless a subclass has its own optimiser or scheduler. We update it
        # here when the recipe is new, and at every step if Lightning does not step it.
        if (schedule := self._schedule) and schedule.optimizer in trainer.optimizers:
            in_use = [config.scheduler for config in trainer.lr_scheduler_configs]
            lightning_steps_it = bool(in_use) and self.automatic_optimization
            if (schedule in in_use or not in_use) and (is_new or not lightning_steps_it):
                schedule.follow(self._recipe, self.global_step)
        is_update = (batch_idx + 1) % trainer.accumulate_grad_batches == 0 or trainer.is_last_batch
        if is_update and self._is_last_step(self.global_step + 1):
            trainer.should_stop = True

    def _is_last_step(self, step: int) -> bool:
        """Whether the run is over once it has taken ``step`` steps.

        If a subclass replaces `training_step`, only the trainer's `max_steps` ends the run.
        """
        return (self._is_planned and step >= self.steps) or 0 <= self.trainer.max_steps <= step

    def _check_trainer(self, has_loader: bool) -> None:
        trainer, steps = self.trainer, self.steps
        if (trainer.min_steps or 0) > steps and not 0 <= trainer.max_steps <= steps:
            raise ValueError(
                f"The trainer has min_steps={trainer.min_steps}, but the learning rate reaches "
                f"zero after {steps} steps. Give the module steps={trainer.min_steps} or more."
            )
        check_not_sharded(trainer)
        if self._is_tuned("batch_size") and not has_loader:
            raise ValueError(
                "The batch size cannot be tuned to fill the memory, because it sets the gradient "
                "noise, which decides whether training converges. Give the module batch_size= "
                "instead."
            )
        if self._is_tuned("lr") and self._recipe.lr < _MIN_TUNED_RATE:
            warnings.warn(
                f"The tuned learning rate of {self._recipe.lr:.1e} is too low to train the layer. "
                "Search again with lr_find(module, min_lr=1e-4), because at lower rates the "
                "suggestion only reflects noise in the loss.",
                stacklevel=2,
            )


@dataclass
class PlaceholderLoader:
    """Yields a dummy item for each batch, since `training_step` samples the pairs itself.

    So there is no loader state to restore when a run resumes. The class has no `__len__`, because
    Lightning would then warn about every checkpoint from the middle of an epoch.
    """

    count: int | None = None  # With None, the loader is endless.

    def __iter__(self) -> Iterator[int]:
        return itertools.islice(itertools.repeat(0), self.count)

    def __next__(self) -> int:
        """Keeps `next(module.train_dataloader())` working, as it did in earlier releases."""
        return 0


class EpochLoader(PlaceholderLoader):
    """Spreads the remaining steps over the remaining epochs, so that both end together."""

    def __init__(self, trainer: lightning.Trainer, steps: int) -> None:
        for name in ("limit_train_batches", "val_check_interval"):
            if isinstance(value := getattr(trainer, name, 1), float) and value != 1:
                raise ValueError(
                    f"{name}={value} is a fraction of a loader, but the module samples its own "
                    "batches and has no loader. Pass a number of batches, as an int."
                )
        self.trainer, self.steps = trainer, steps

    def __iter__(self) -> Iterator[int]:
        steps_left, done = max(self.steps - self.trainer.global_step, 1), 0
        # The length is recomputed for each item, because Lightning fetches the first one before it
        # has updated `current_epoch` and `accumulate_grad_batches`.
        while done < self._epoch_length(steps_left):
            yield 0
            done += 1

    def _epoch_length(self, steps_left: int) -> float:
        trainer, epochs = self.trainer, self.trainer.max_epochs
        if isinstance(trainer.limit_train_batches, int):
            return math.inf  # Lightning ends the epoch itself.
        if epochs is None or epochs in _NO_LIMIT:
            epochs = max(_EPOCHS, trainer.min_epochs or 0)
        multiple = trainer.accumulate_grad_batches
        count = math.ceil(steps_left / max(epochs - trainer.current_epoch, 1)) * multiple
        if isinstance(interval := getattr(trainer, "val_check_interval", None), int):
            # Lightning counts this interval from the start of each epoch.
            multiple = math.lcm(interval, multiple)
        return math.ceil(count / multiple) * multiple


def _steps_allowed(trainer: lightning.Trainer) -> int | None:
    """How many steps the trainer's limits allow on its loader, or None if that is unknown."""
    steps = trainer.estimated_stepping_batches
    return int(steps) if 0 < steps < math.inf else None
