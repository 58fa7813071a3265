"""The Lightning module."""

import math
import numbers
import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any, Literal, Self

import torch
from torch import Tensor

from .._utils import _checks, _dtypes
from .._utils._isolation import drawing_from
from ..layers._learnable import LearnableQuadraticBind
from ..theory import _differentiable_errors
from . import _checkpoint_format, _logging, _trainer_limits
from ._datasets._pairs import (
    HookPairSource,
    Pair,
    PairSource,
    checked_pairs,
    loaded_pairs,
    round_trip,
)
from ._grid import grid_errors
from ._recipe import Recipe, Schedule, default_batches, make_recipe
from ._seeding import seeded_generator
from ._trainer_limits import PlaceholderLoader

_MIN_TUNED_RATE = 1e-5  # The default rates start at 1e-4, for the largest layers.


class BindingModule(_logging.MetricLogging):
    """Trains `layer` to minimise `error_a + error_b`, on fresh Gaussian pairs or on a loader's.

    A subclass asks its own question by overriding any of `sample`, `batch_loss` and `penalty`.
    The module logs `loss`, `lr`, `error_a` and `error_b`, and with a validation loader also
    `val_error_a` and `val_error_b`.

    A drawn batch depends on the seed, the rank and the step alone, so a resumed run repeats
    exactly. Whatever is None follows the layer's shape.

    Args:
        layer: The layer, which is trained in place.
        pairs: The number of pairs in a bundle.
        loss: `"sampled"`, or `"exact"` for the closed-form error.
        optimizer: `"adam"`, or plain `"sgd"`.
        batches: `"grid"` pairs each sampled value with each sampled key. `"bundles"` draws every
            pair afresh, which is slower. It is the default if `batch_size` or `lr` is given, and
            wherever a subclass or a loader needs it. A checkpoint continues on its own kind.
        steps: The length of the run. With a loader, it follows the trainer's limits by default.
        batch_size: The grid's side, or the number of bundles, for all processes together.
        lr: The peak learning rate.
        seed: Decides the batches.
        data: The vectors that `train` has read for `data=vectors`. A subclass only passes it on.

    Examples:
        >>> module = BindingModule(LearnableQuadraticBind(8), pairs=3)
        >>> module.steps  # lightning.Trainer(max_steps=module.steps).fit(module)
        700
        >>> class Sparse(BindingModule):
        ...     def penalty(self): return 1e-3 * self.layer.P.abs().sum()
    """

    _loaded: Pair | None = None  # The present batch, if it came from a loader.
    _schedule: Schedule | None = None
    _is_planned = False
    _omitted: tuple[str, ...] = ()  # The arguments of a subclass that no checkpoint can hold.

    def __init__(
        self,
        layer: LearnableQuadraticBind,
        pairs: int = 1,
        *,
        loss: Literal["sampled", "exact"] = "sampled",
        optimizer: Literal["adam", "sgd"] = "adam",
        batches: Literal["grid", "bundles"] | None = None,
        steps: int | None = None,
        batch_size: int | None = None,
        lr: float | None = None,
        seed: int = 0,
        data: PairSource | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(layer, LearnableQuadraticBind):
            raise TypeError(
                f"layer must be a LearnableQuadraticBind, but got {type(layer).__name__}. "
                "LearnableQuadraticBind.from_binding(layer) makes one from another layer."
            )
        if not isinstance(data, PairSource | None):
            raise TypeError(
                "data is for the vectors of data=vectors alone. Give your own pairs to "
                "trainer.fit(module, loader), or override sample."
            )
        self.layer, self._data = layer, data or PairSource()
        self.pairs, self.seed = _checks.count("pairs", pairs), _checks.count("seed", seed, 0)
        self._given: dict[str, Any] = {"loss": loss, "optimizer": optimizer, "batches": batches}
        self._given |= {"steps": steps, "batch_size": batch_size, "lr": lr}
        self._usual_batches = default_batches(loss, batch_size, lr, self._data.is_gaussian)
        self._tally = _logging.Tally()
        self._omitted = _checkpoint_format.save_plain_arguments(self)
        # Lightning's tuner overwrites these two in `hparams`, which `_is_tuned` detects.
        self._untuned = {name: self.hparams.get(name) for name in ("lr", "batch_size")}
        self._plan()

    @property
    def steps(self) -> int:
        """The length of the run, at whose end the rate has fallen to zero."""
        return self._recipe.steps

    @steps.setter
    def steps(self, steps: int) -> None:
        self._given["steps"] = self.hparams["steps"] = _checks.count("steps", steps)
        self._plan()

    # The method.

    def training_step(self, batch: Any = None, batch_idx: int = 0, *_: Any) -> Tensor:
        """Binds some pairs, unbinds them from both sides, and returns how far that misses."""
        self._begin_step(batch, batch_idx := batch_idx or 0)  # Older callers may pass None.
        if self._recipe.loss == "exact":
            loss = self._exact_errors().sum()
        elif self._recipe.batches == "grid":
            loss = self._grid_errors(batch_idx).sum()
        else:
            a, b = self._loaded or self._draw(batch_idx)
            loss = _checked_scalar("batch_loss", self.batch_loss(a, b))
            self._note_loaded_errors(batch_idx)
        if isinstance(self.penalty, numbers.Real):  # An older subclass's name for its own weight.
            return loss
        return loss + _checked_scalar("penalty", self.penalty())

    def sample(self, bundles: int, generator: torch.Generator) -> Pair:
        """Draws values a and keys b, each `(bundles, pairs, dim)`. They are Gaussian by default.

        Args:
            bundles: How many bundles to draw.
            generator: Draw from this, so that runs repeat. An override gets one on the CPU, and
                its result is moved to the layer's device and dtype.
        """
        return self._data.draw((bundles, self.pairs, self.layer.dim), generator)

    def batch_loss(self, a: Tensor, b: Tensor) -> Tensor:
        """The scalar to minimise on these bundles. It is `error_a + error_b` by default.

        Args:
            a: The values, `(bundles, pairs, dim)`.
            b: Their keys, of the same shape.
        """
        errors = self._batch_errors(a, b)
        self._latest_errors = errors.detach()  # So that logging need not compute them again.
        return errors.sum()

    def penalty(self) -> Tensor | float:
        """A scalar that is added to the loss on any kind of batches. It is zero by default."""
        return 0.0

    @torch.no_grad()
    def errors(self) -> tuple[float, float]:
        """The current `(error_a, error_b)` on the pairs of `sample`, and never on a loader's.

        They are exact for Gaussian pairs, unless the layer's class changes its products. Otherwise
        they are measured on 4,096 bundles, which are the same at each call.
        """
        source = self._pair_source()
        if not (source.is_gaussian and self.layer._follows_tensors()):
            return self._measured_errors(source)
        error_a, error_b = self._exact_errors().tolist()
        return error_a, error_b

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        """Logs both errors as means over the validation loader's bundles."""
        found = loaded_pairs(batch, self.layer, self.pairs, "nothing is validated")
        if found and not self.trainer.barebones:
            error_a, error_b = self._batch_errors(*found)
            errors = {"val_error_a": error_a, "val_error_b": error_b}
            self.log_dict(errors, batch_size=len(found[0]), sync_dist=True)

    # Batches and their errors.

    def train_dataloader(self) -> Iterable[Any]:
        """Only counts steps, and divides the run into epochs."""
        return (
            _trainer_limits.EpochLoader(self._trainer, self.steps)
            if self._trainer
            else PlaceholderLoader()
        )

    def val_dataloader(self) -> Iterable[Any]:
        """An empty loader, without which Lightning would warn about `validation_step`."""
        if self._trainer and self.trainer.state.fn == "validate":
            raise ValueError("validate needs a loader of pairs. Without one, call module.errors().")
        return PlaceholderLoader(0)

    def _generator(self, stream: int, batch_idx: int, device: Any = "cpu") -> torch.Generator:
        if self.trainer.overfit_batches:  # type: ignore[attr-defined]
            return seeded_generator(self.seed, stream, batch_idx, device=device)
        numbers = [self.seed, stream, self.global_step]
        if part := batch_idx % self.trainer.accumulate_grad_batches:
            numbers.append(part)
        return seeded_generator(*numbers, device=device)

    def _draw(self, batch_idx: int) -> Pair:
        bundles = -(-self._recipe.batch_size // self.trainer.world_size)
        if self._overrides("sample"):
            return self._checked_sample(bundles, self._generator(self.global_rank, batch_idx))
        a, b = self.sample(bundles, self._generator(self.global_rank, batch_idx, self.device))
        return a.to(self.layer.P), b.to(self.layer.P)

    def _checked_sample(self, bundles: int, generator: Any, held_out: bool = False) -> Pair:
        data = self._data
        try:
            self._data = (
                data.with_splits_swapped() if held_out else data
            )  # For a call of super().sample.
            batch = self.sample(bundles, generator)
        finally:
            self._data = data
        return checked_pairs(batch, self.layer, self.pairs, "sample")

    def _pair_source(self) -> PairSource:
        if not self._overrides("sample"):
            return self._data
        return HookPairSource(self._data.values, self._data.keys, sample=self._checked_sample)

    def _batch_errors(self, a: Tensor, b: Tensor) -> Tensor:
        return self._data.errors(round_trip(self.layer, a, b), a, b)

    def _grid_errors(self, batch_idx: int) -> Tensor:
        grid = self.pairs, self._recipe.batch_size, self._generator(0, batch_idx)
        return grid_errors(self.layer, self._data, *grid, self.global_rank, self.trainer.world_size)

    def _exact_errors(self) -> Tensor:
        dtype = _dtypes.at_least_single(self.layer.P.dtype)
        P, Q, R = (tensor.to(dtype) for tensor in self.layer._block_tensors())
        return torch.stack(_differentiable_errors(P, Q, R, self.layer.dim, self.pairs))

    def _measured_errors(self, source: PairSource) -> tuple[float, float]:
        estimator = partial(round_trip, self.layer)
        with (
            drawing_from(seeded_generator()) if self._override_needing_bundles() else nullcontext()
        ):
            return source.held_out_errors(estimator, self.pairs, self.layer.dim, self.layer.P)

    # The plan of a run.

    def configure_optimizers(self) -> Any:
        """Adam or SGD, with a scheduler that warms up, cools and anneals to zero.

        An override gets the optimiser alone, as does a call without a trainer. Its rate follows
        the same schedule, unless the override adds a scheduler of its own.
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
        is_ours = isinstance(self.trainer.train_dataloader, PlaceholderLoader)
        is_known = self._is_planned or (is_ours and not self._overrides("training_step"))
        if is_known and self.global_step >= self.steps:
            self.trainer.should_stop = True
            return -1
        return None

    def _overrides(self, hook: str) -> bool:
        return _checks.is_overridden(self, hook, BindingModule)

    def _override_needing_bundles(self) -> str | None:
        """What the grid and the exact loss would bypass, since they read only P, Q and R."""
        if not self.layer._follows_tensors():
            return f"the methods of {type(self.layer).__name__}"
        hooks = [hook for hook in ("sample", "batch_loss") if self._overrides(hook)]
        return f"{type(self).__name__}.{hooks[0]}" if hooks else None

    def _plan(self, loaded: Pair | None = None) -> Recipe:
        """Makes the recipe from the arguments, Lightning's tuner and a loader's batch, if any."""
        choices = self._given | ({"lr": self.hparams["lr"]} if self._is_tuned("lr") else {})
        if bypassed := "the loader's pairs" if loaded else self._override_needing_bundles():
            for name, value in (("loss", "exact"), ("batches", "grid")):
                if choices[name] == value:
                    raise ValueError(f"{name}={value} would ignore {bypassed}. Leave out {name}.")
            choices["batches"] = "bundles"
        if loaded:
            shares = self.trainer.world_size * self.trainer.accumulate_grad_batches
            choices["batch_size"] = len(loaded[0]) * shares
            choices["steps"] = choices["steps"] or _trainer_limits.steps_allowed(self.trainer)
        choices["batches"] = choices["batches"] or self._usual_batches
        self._recipe, self._is_planned = make_recipe(self.layer, self.pairs, **choices), False
        return self._recipe

    def _is_tuned(self, name: str) -> bool:
        return self.hparams.get(name) != self._untuned[name]

    def _begin_step(self, batch: Any, batch_idx: int) -> None:
        """Only a batch shows what a loader holds, so the plan is settled when one arrives."""
        trainer, self._loaded = self.trainer, None
        if batch is not None and not isinstance(trainer.train_dataloader, PlaceholderLoader):
            otherwise = "it only counts steps, and the module draws pairs of its own"
            self._loaded = loaded_pairs(batch, self.layer, self.pairs, otherwise)
        if is_new := self.global_step == 0 or not self._is_planned:
            self._plan(self._loaded)
            self._check_trainer()
            self._is_planned = True
        if (schedule := self._schedule) and schedule.optimizer in trainer.optimizers:
            in_use = [config.scheduler for config in trainer.lr_scheduler_configs]
            is_stepped = bool(in_use) and self.automatic_optimization  # By Lightning.
            if (schedule in in_use or not in_use) and (is_new or not is_stepped):
                schedule.follow(self._recipe, self.global_step)
        is_update = (batch_idx + 1) % trainer.accumulate_grad_batches == 0 or trainer.is_last_batch
        if is_update and self._is_last_step(self.global_step + 1):
            trainer.should_stop = True

    def _is_last_step(self, step: int) -> bool:
        """A subclass with a `training_step` of its own has no plan, and ends with the trainer."""
        return _trainer_limits.is_last_step(
            self.trainer, step, self.steps if self._is_planned else math.inf
        )

    def _check_trainer(self) -> None:
        _trainer_limits.check_min_steps(self.trainer, self.steps)
        _logging.check_strategy(self.trainer)
        if self._is_tuned("batch_size") and not self._loaded:
            raise ValueError(
                "The size of a drawn batch decides whether blocks form, so it is not tuned to the "
                "memory. Give the module batch_size= instead."
            )
        if self._is_tuned("lr") and self._recipe.lr < _MIN_TUNED_RATE:
            warnings.warn(
                f"The tuned rate of {self._recipe.lr:.1e} will hardly move the layer. Search again "
                "with lr_find(module, min_lr=1e-4), since noise decides at lower rates.",
                stacklevel=2,
            )

    # Logging.

    def on_fit_start(self) -> None:
        """Logs the arguments. Lightning itself would fail if a data module had one of the names."""
        if getattr(self.trainer, "enable_autolog_hparams", True):
            for logger in self.loggers:
                logger.log_hyperparams(
                    self.layer._options() | _checkpoint_format.plain_arguments(self.hparams)
                )

    def _errors_to_log(self) -> tuple[float, float] | Tensor:
        return self._tally.mean_errors() if self._loaded else self.errors()

    @torch.no_grad()
    def _note_loaded_errors(self, batch_idx: int) -> None:
        if not self._loaded or self.trainer.barebones:
            return
        if self._overrides("batch_loss"):
            with (
                nullcontext() if self.layer._follows_tensors() else drawing_from(seeded_generator())
            ):
                self._latest_errors = self._batch_errors(*self._loaded)
        self._tally.add_errors(self._latest_errors, len(self._loaded[0]), batch_idx)

    # Checkpoints and pickles.

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **options: Any) -> Self:
        """Builds the module that a checkpoint holds, from a trainer of yours or from `train.py`.

        Args:
            checkpoint_path: The file. Nothing in it is run or imported.
            *args: As in Lightning.
            **options: Lightning's options, and arguments to use in place of the stored ones. A
                layer of your own class, or a pruned one, must be passed as `layer`.
        """
        contents = _checkpoint_format.read(
            checkpoint_path, options.get("weights_only") is not False
        )
        found = _checkpoint_format.missing_arguments(cls, contents, options)
        module = super().load_from_checkpoint(checkpoint_path, *args, **options | found)
        if "pairs" not in options:  # It may have been assigned after the module was made.
            module.pairs = _checkpoint_format.stored_pairs(contents) or module.pairs
            module._plan()
        return module

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Notes the kind of batches, and what `load_from_checkpoint` needs."""
        _checkpoint_format.add_entries(checkpoint, self, self._recipe.batches, self._omitted)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Takes the checkpoint's kind of batches, with their own length of run and rate."""
        if (pairs := _checkpoint_format.stored_pairs(checkpoint)) not in (
            None,
            self.pairs,
        ) and self._trainer:
            message = (
                f"The checkpoint has pairs={pairs}, but this module goes on with {self.pairs}."
            )
            warnings.warn(message, stacklevel=2)
        if self._given["loss"] == "sampled":
            self._usual_batches = checkpoint.get(_checkpoint_format.BATCHES, "bundles")
        is_limited = self._trainer is not None and self.trainer.max_steps == self.steps
        self._plan()
        if is_limited and _checkpoint_format.BATCHES not in checkpoint:
            # A program of version 1 passes max_steps=module.steps, which was then the longer run
            # on bundles. Lightning has no setter for it.
            self.trainer.fit_loop.epoch_loop.max_steps = self.steps

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_loaded": None, "_schedule": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_untuned" not in state:  # Versions 1 and 2 held these under other names.
            recipe, given = self._recipe, state.get("_given")
            self._given = given | {"batches": None} if given else dict(vars(recipe))
            self._given.setdefault("batches", recipe.batches)
            self._data, self._usual_batches = vars(self).pop("_source"), recipe.batches
            self._tally = _logging.Tally()
            self.hparams.update(self._given, pairs=self.pairs, seed=self.seed)
            self._untuned = {name: self._given[name] for name in ("lr", "batch_size")}
            self._plan()


def _checked_scalar(hook: str, value: Any) -> Any:
    if isinstance(value, int | float) or (isinstance(value, Tensor) and value.numel() == 1):
        return value
    found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
    raise TypeError(f"{hook} must return a scalar, such as a sum or a mean, but returned {found}.")
