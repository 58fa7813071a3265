"""`BindingModule`, the Lightning module that trains a binding layer.

This file has its arguments, its batches and its loss. It inherits the optimiser and the length of
the run from `_scheduling.py`, and the logging hooks from `_logging.py`.
"""

import numbers
import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any, Literal, Self

import torch
from torch import Tensor

from .._best_known import SIDES
from .._utils import _checks, _dtypes
from .._utils._isolation import drawing_from
from ..kernels._saving import without_copying
from ..layers._learnable import LearnableQuadraticBind
from ..theory import _differentiable_errors
from . import _checkpoint_format
from ._datasets._pairs import (
    NOISE_STREAM,
    HookPairSource,
    Pair,
    PairSource,
    checked_pairs,
    loaded_pairs,
    repeatable_round_trip,
    round_trip,
)
from ._grid import grid_errors
from ._logging import Tally
from ._recipe import default_batches
from ._scheduling import PlaceholderLoader, Scheduling
from ._seeding import seeded_generator


class BindingModule(Scheduling):
    """Trains `layer` to minimise `error_a + error_b`, on Gaussian pairs or on your own data.

    To change the data or the objective, override any of `sample`, `batch_loss` and `penalty`.
    The module logs `loss`, `lr`, `error_a` and `error_b`, and with a validation loader also
    `val_error_a` and `val_error_b`.

    Without a loader, the module samples its own batches. Each depends only on the seed, the rank
    and the step, so a resumed run gives exactly the same result. If `steps`, `batch_size` or `lr`
    is None, it is chosen from the layer's shape and `pairs`.

    Args:
        layer: The layer, which is trained in place.
        pairs: The number of pairs in a bundle.
        sides: `"a"` or `"b"` trains for that error alone. The tensor that unbinds the other side
            then stays as it is, so that side's error is logged but does not fall.
        noise: The variance of Gaussian noise on the bundle, as a share of its mean power. It is
            part of the loss and of every error that the module reports.
        loss: `"sampled"`, or `"exact"` for the closed-form error.
        optimizer: `"adam"`, or plain `"sgd"`.
        batches: `"grid"` pairs each sampled value with each sampled key. `"bundles"` samples
            every pair independently, which is slower. The default is `"grid"`, unless `batch_size`
            or `lr` is given, or a subclass or a loader needs bundles. When you resume, the default
            is the kind that the checkpoint was trained on.
        steps: The number of optimiser steps. With a loader, the default is as many as the
            trainer's limits allow.
        batch_size: For a grid, the number of values, and also of keys. Otherwise the number of
            bundles. It is the total over all processes.
        lr: The peak learning rate.
        seed: The seed of the sampled batches.
        data: The vectors that `train` has read for `data=vectors`. A subclass should just pass
            this on to `super().__init__`.

    Examples:
        >>> module = BindingModule(LearnableQuadraticBind(8), pairs=3)
        >>> module.steps  # lightning.Trainer(max_steps=module.steps).fit(module)
        700
        >>> class Sparse(BindingModule):
        ...     def penalty(self): return 1e-3 * self.layer.P.abs().sum()
    """

    _loaded: Pair | None = None  # The current batch, if it came from a loader.
    _omitted: tuple[str, ...] = ()  # A subclass's arguments that a checkpoint cannot store.
    _noise_share = 0.0  # It is private, since older subclasses may have a `noise` of their own.
    _noise_generator: torch.Generator | None = None  # It is set during a training step.

    def __init__(
        self,
        layer: LearnableQuadraticBind,
        pairs: int = 1,
        *,
        sides: Literal["both", "a", "b"] = "both",
        noise: float = 0.0,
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
                "data only takes the vectors that train() reads for data=vectors. To train on "
                "your own pairs, call trainer.fit(module, loader), or override sample."
            )
        self.layer, self._data = layer, data or PairSource()
        self.pairs, self.seed = _checks.count("pairs", pairs), _checks.count("seed", seed, 0)
        self._trained_sides = _checks.choice("sides", sides, list(SIDES))
        self._noise_share = _checks.non_negative("noise", noise)
        self._given = {"loss": loss, "optimizer": optimizer, "batches": batches}
        self._given |= {"steps": steps, "batch_size": batch_size, "lr": lr}
        self._usual_batches = default_batches(loss, batch_size, lr, self._data.is_gaussian)
        self._tally = Tally()
        self._omitted = _checkpoint_format.save_plain_arguments(self)
        self._untuned = {name: self.hparams.get(name) for name in ("lr", "batch_size")}
        self._plan()

    # The loss, and the hooks that a subclass overrides.

    def training_step(self, batch: Any = None, batch_idx: int = 0, *_: Any) -> Tensor:
        """Bundles a batch of pairs, unbinds them, and returns the loss plus the penalty."""
        batch_idx = batch_idx or 0  # Older callers may pass None.
        self._loaded = self._pairs_in(batch)
        self._begin_step(self._loaded, batch_idx)
        sides = SIDES[self._trained_sides]
        if self._recipe.loss == "exact":
            loss = self._exact_errors(sides).sum()
        elif self._recipe.batches == "grid":
            loss = self._recipe.loss_of(self._grid_errors(batch_idx), self.global_step)
        else:
            loss = self._bundle_loss(batch_idx)
        if len(sides) == 1:  # DDP requires a gradient for every parameter.
            loss = loss + 0 * (self.layer.R if sides == "a" else self.layer.Q).flatten()[0]
        # A subclass that was written before this hook existed may keep a number in `penalty`.
        if isinstance(self.penalty, numbers.Real):
            return loss
        return loss + _checked_scalar("penalty", self.penalty())

    def sample(self, bundles: int, generator: torch.Generator) -> Pair:
        """Draws values a, `(bundles, pairs, dim)`, and keys b, `(bundles, pairs, key_dim)`.

        They are Gaussian by default.

        Args:
            bundles: How many bundles to draw.
            generator: Draw from this, so that runs are reproducible. An overriding method gets a
                CPU generator, and its result is moved to the layer's device and dtype.
        """
        return self._data.draw((bundles, self.pairs, *self.layer._abc_dims[:2]), generator)

    def batch_loss(self, a: Tensor, b: Tensor) -> Tensor:
        """The scalar to minimise on these bundles. By default, the errors of `sides`, summed.

        Args:
            a: The values, `(bundles, pairs, dim)`.
            b: Their keys, `(bundles, pairs, key_dim)`.
        """
        errors = self._batch_errors(a, b, self._noise_generator)
        self._latest_errors = errors.detach()  # So that logging need not compute them again.
        return (
            errors.sum()
            if self._trained_sides == "both"
            else errors["ab".index(self._trained_sides)]
        )

    def penalty(self) -> Tensor | float:
        """A scalar that is added to the loss on any kind of batches. It is zero by default."""
        return 0.0

    @torch.no_grad()
    def errors(self) -> tuple[float, float]:
        """The current `(error_a, error_b)` on pairs from `sample`. It never uses a loader.

        The errors are exact for Gaussian pairs, unless the layer's class overrides binding,
        unbinding or bundling. Otherwise they are measured on 4,096 bundles, which are the same at
        each call.
        """
        source = self._pair_source()
        if not (source.is_gaussian and self.layer._follows_tensors()):
            return self._measured_errors(source)
        error_a, error_b = self._exact_errors().tolist()
        return error_a, error_b

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        """Logs both errors as means over the validation loader's bundles."""
        found = loaded_pairs(batch, self.layer, self.pairs, "validation is skipped")
        if found and not self.trainer.barebones:
            generator = seeded_generator(self.seed, NOISE_STREAM, batch_idx, dataloader_idx, 1)
            error_a, error_b = self._batch_errors(*found, generator)
            errors = {"val_error_a": error_a, "val_error_b": error_b}
            self.log_dict(errors, batch_size=len(found[0]), sync_dist=True)

    def _overrides(self, hook: str) -> bool:
        return _checks.is_overridden(self, hook, BindingModule)

    def _override_needing_bundles(self) -> str | None:
        """Names an overridden method that the grid and the exact loss would bypass, if any.

        Those two read P, Q and R directly, so they call neither the layer's methods nor `sample`
        and `batch_loss`.
        """
        if not self.layer._follows_tensors():
            return f"the methods of {type(self.layer).__name__}"
        hooks = [hook for hook in ("sample", "batch_loss") if self._overrides(hook)]
        return f"{type(self).__name__}.{hooks[0]}" if hooks else None

    # Batches and their errors.

    def val_dataloader(self) -> Iterable[Any]:
        """An empty loader, without which Lightning would warn about `validation_step`."""
        if self._trainer and self.trainer.state.fn == "validate":
            raise ValueError("validate needs a loader of pairs. Pass one, or call module.errors().")
        return PlaceholderLoader(0)

    def _pairs_in(self, batch: Any) -> Pair | None:
        """The pairs of a training batch, or None if the module has to sample its own."""
        if batch is None or isinstance(self.trainer.train_dataloader, PlaceholderLoader):
            return None
        otherwise = "the loader only counts steps, and the module samples its own pairs"
        return loaded_pairs(batch, self.layer, self.pairs, otherwise)

    def _generator(self, stream: int, batch_idx: int, device: Any = "cpu") -> torch.Generator:
        """The generator for one batch. Each of a step's accumulated batches gets its own."""
        if self.trainer.overfit_batches:  # type: ignore[attr-defined]
            return seeded_generator(self.seed, stream, batch_idx, device=device)
        seeds = [self.seed, stream, self.global_step]
        if part := batch_idx % self.trainer.accumulate_grad_batches:
            seeds.append(part)
        return seeded_generator(*seeds, device=device)

    def _draw(self, batch_idx: int) -> Pair:
        bundles = -(-self._recipe.batch_size // self.trainer.world_size)
        if self._overrides("sample"):
            return self._checked_sample(bundles, self._generator(self.global_rank, batch_idx))
        a, b = self.sample(bundles, self._generator(self.global_rank, batch_idx, self.device))
        return a.to(self.layer.P), b.to(self.layer.P)

    def _checked_sample(self, bundles: int, generator: Any, held_out: bool = False) -> Pair:
        data = self._data
        try:
            # If the subclass calls super().sample, that must draw from the requested split.
            self._data = data.with_splits_swapped() if held_out else data
            batch = self.sample(bundles, generator)
        finally:
            self._data = data
        return checked_pairs(batch, self.layer, self.pairs, "sample")

    def _pair_source(self) -> PairSource:
        if not self._overrides("sample"):
            return self._data
        return HookPairSource(self._data.values, self._data.keys, sample=self._checked_sample)

    def _bundle_loss(self, batch_idx: int) -> Tensor:
        a, b = self._loaded or self._draw(batch_idx)
        if self._noise_share:
            stream = NOISE_STREAM + self.global_rank
            self._noise_generator = self._generator(stream, batch_idx, self.device)
        try:
            loss = _checked_scalar("batch_loss", self.batch_loss(a, b))
            self._note_loaded_errors(batch_idx)
        finally:
            self._noise_generator = None
        return loss

    def _batch_errors(self, a: Tensor, b: Tensor, generator: torch.Generator | None) -> Tensor:
        def errors(a: Tensor, b: Tensor) -> Tensor:
            estimates = round_trip(self.layer, a, b, self._noise_share, generator)
            return self._data.errors(estimates, a, b)

        return without_copying(errors, a, b)

    def _grid_errors(self, batch_idx: int) -> Tensor:
        grid = self.pairs, self._recipe.batch_size, self._generator(0, batch_idx)
        ranks = self.global_rank, self.trainer.world_size
        sides, noise = SIDES[self._trained_sides], self._noise_share
        return grid_errors(self.layer, self._data, *grid, *ranks, sides=sides, noise=noise)

    def _exact_errors(self, sides: str = "ab") -> Tensor:
        dtype = _dtypes.at_least_single(self.layer.P.dtype)
        P, Q, R = (tensor.to(dtype) for tensor in self.layer._block_tensors())
        return _differentiable_errors(
            P, Q, R, self.layer._abc_dims, self.pairs, self._noise_share, sides
        )

    def _measured_errors(self, source: PairSource) -> tuple[float, float]:
        estimator = repeatable_round_trip(self.layer, self._noise_share)
        may_be_random = self._override_needing_bundles() is not None
        with drawing_from(seeded_generator()) if may_be_random else nullcontext():
            return source.held_out_errors(estimator, self.pairs, self.layer, self.layer.P)

    def _errors_to_log(self) -> tuple[float, float] | Tensor:
        return self._tally.mean_errors() if self._loaded else self.errors()

    @torch.no_grad()
    def _note_loaded_errors(self, batch_idx: int) -> None:
        """Records the errors on a loader's batch, for the mean that is logged."""
        if not self._loaded or self.trainer.barebones:
            return
        if self._overrides("batch_loss"):
            may_be_random = not self.layer._follows_tensors()
            with drawing_from(seeded_generator()) if may_be_random else nullcontext():
                self._latest_errors = self._batch_errors(*self._loaded, self._noise_generator)
        self._tally.add_errors(self._latest_errors, len(self._loaded[0]), batch_idx)

    # Checkpoints and pickles.

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **options: Any) -> Self:
        """Rebuilds the module from a checkpoint of your own trainer or of `train.py`.

        Args:
            checkpoint_path: The file. Nothing in it is run or imported.
            *args: As in Lightning.
            **options: Lightning's options, and arguments to use in place of the stored ones. A
                layer of your own class, or a pruned one, must be passed as `layer`.
        """
        weights_only = options.get("weights_only") is not False
        contents = _checkpoint_format.read(checkpoint_path, weights_only)
        found = _checkpoint_format.missing_arguments(cls, contents, options)
        module = super().load_from_checkpoint(checkpoint_path, *args, **options | found)
        if "pairs" not in options:  # `pairs` may have been changed after construction.
            module.pairs = _checkpoint_format.stored_pairs(contents) or module.pairs
            module._plan()
        return module

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Stores the kind of batches, and what `load_from_checkpoint` needs."""
        _checkpoint_format.add_entries(checkpoint, self, self._recipe.batches, self._omitted)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Switches to the checkpoint's kind of batches, and to the default recipe for those."""
        pairs = _checkpoint_format.stored_pairs(checkpoint)
        if pairs not in (None, self.pairs) and self._trainer:
            warnings.warn(
                f"The checkpoint has pairs={pairs}, but this module continues with "
                f"pairs={self.pairs}.",
                stacklevel=2,
            )
        if self._given["loss"] == "sampled":
            self._usual_batches = checkpoint.get(_checkpoint_format.BATCHES, "bundles")
        is_limited = self._trainer is not None and self.trainer.max_steps == self.steps
        self._plan()
        if is_limited and _checkpoint_format.BATCHES not in checkpoint:
            # A checkpoint of version 1 trained on bundles, so `steps` has just changed from the
            # default for a grid to the longer one for bundles. The user's max_steps=module.steps
            # must change with it, and Lightning has no setter for that.
            self.trainer.fit_loop.epoch_loop.max_steps = self.steps

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_loaded": None, "_schedule": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_untuned" not in state:  # Pickles of versions 1 and 2 have other attributes.
            recipe, given = self._recipe, state.get("_given")
            self._given = given | {"batches": None} if given else dict(vars(recipe))
            self._given.setdefault("batches", recipe.batches)
            self._data, self._usual_batches = vars(self).pop("_source"), recipe.batches
            self._tally = Tally()
            self.hparams.update(self._given, pairs=self.pairs, seed=self.seed)
            self._untuned = {name: self._given[name] for name in ("lr", "batch_size")}
            self._plan()


def _checked_scalar(hook: str, value: Any) -> Any:
    if isinstance(value, int | float) or (isinstance(value, Tensor) and value.numel() == 1):
        return value
    found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
    raise TypeError(f"{hook} must return a scalar, such as a sum or a mean, but returned {found}.")
