"""What a `BindingModule` logs, and when.

Measuring the errors can cost as much as dozens of training steps, so it is only done when something
will read them.
"""

from collections import deque
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, ModelSummary, ProgressBar, Timer
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy
from torch import Tensor

from ..layers._learnable import LearnableQuadraticBind
from ._checkpoint_format import plain_arguments

# Lightning adds these callbacks by itself, and they work without metrics.
_CALLBACKS_WITHOUT_METRICS = (ModelSummary, ProgressBar, Timer)
_SHARDING_STRATEGIES = (DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy)
_RECENT_BATCHES = 50  # Enough to average out the noise, but few enough to be up to date.


class Tally:
    """Running totals: the loss since the last update, and the errors of recent batches."""

    def __init__(self) -> None:
        self.loss: Tensor | None = None
        self._errors: deque[tuple[Tensor, int]] = deque(maxlen=_RECENT_BATCHES)

    def add_loss(self, loss: Tensor) -> None:
        """Adds a batch's loss. Lightning has already divided it by `accumulate_grad_batches`."""
        self.loss = loss.detach() if self.loss is None else self.loss + loss.detach()

    def add_errors(self, errors: Tensor, bundles: int, batch_idx: int) -> None:
        if batch_idx == 0:
            self._errors.clear()
        self._errors.append((errors.detach().float(), bundles))

    def mean_errors(self) -> Tensor:
        total = torch.stack([errors * bundles for errors, bundles in self._errors]).sum(0)
        return total / sum(bundles for _, bundles in self._errors)


class MetricLogging(lightning.LightningModule):
    """The part of `BindingModule` that logs its hyperparameters and metrics."""

    layer: LearnableQuadraticBind
    _tally: Tally

    def _errors_to_log(self) -> tuple[float, float] | Tensor:
        raise NotImplementedError

    def _is_last_step(self, step: int) -> bool:
        raise NotImplementedError

    def on_fit_start(self) -> None:
        """Logs the hyperparameters, which Lightning fails to do if a data module shares a name."""
        if getattr(self.trainer, "enable_autolog_hparams", True):
            for logger in self.loggers:
                logger.log_hyperparams(self.layer._options() | plain_arguments(self.hparams))

    def on_before_backward(self, loss: Tensor) -> None:
        """Records the loss. Logging it in `training_step` would clash if a subclass logs it too."""
        self._tally.add_loss(loss)

    def optimizer_step(self, epoch: int, batch_idx: int, *args: Any, **options: Any) -> None:
        """Logs right after the update, before a callback can save the new weights."""
        super().optimizer_step(epoch, batch_idx, *args, **options)
        self._log_update(self.global_step + 1, batch_idx)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Logs under manual optimisation, and when a callback such as a timer ends the run."""
        if not self.automatic_optimization:
            self._log_update(self.global_step, batch_idx)
        elif self.trainer.should_stop and not self._is_last_step(self.global_step):
            self._log_errors()

    def _log_update(self, step: int, batch_idx: int) -> None:
        loss, self._tally.loss = self._tally.loss, None
        is_last = self._is_last_step(step) and not self.trainer.barebones
        if is_last or has_metric_readers(self.trainer):
            if loss is not None:
                self.log("loss", loss, prog_bar=True, sync_dist=True)
            self.log("lr", self.trainer.optimizers[0].param_groups[0]["lr"])
            if is_last or errors_are_due(self.trainer, step, batch_idx):
                self._log_errors()

    def _log_errors(self) -> None:
        if not self.trainer.barebones:
            error_a, error_b = self._errors_to_log()
            self.log_dict({"error_a": error_a, "error_b": error_b}, prog_bar=True, sync_dist=True)


def has_metric_readers(trainer: lightning.Trainer) -> bool:
    """Whether a logger, a scheduler or a callback may read metrics during training."""
    if trainer.barebones:
        return False
    return bool(
        trainer.loggers
        or any(config.monitor for config in trainer.lr_scheduler_configs)
        or any(map(_may_read, trainer.callbacks))  # type: ignore[attr-defined]
    )


def check_not_sharded(trainer: lightning.Trainer) -> None:
    if isinstance(trainer.strategy, _SHARDING_STRATEGIES) and has_metric_readers(trainer):
        raise ValueError(
            "Logging the errors needs the whole layer in each process, but this strategy shards "
            "it. Use DDP."
        )


def _may_read(callback: lightning.Callback) -> bool:
    """Assumes that a callback reads metrics, unless it has `monitor=None` and no `filename`."""
    if isinstance(callback, _CALLBACKS_WITHOUT_METRICS):
        return False
    return bool(getattr(callback, "monitor", True) or getattr(callback, "filename", None))


def errors_are_due(trainer: lightning.Trainer, step: int, batch_idx: int) -> bool:
    """Whether something will read the errors after this update.

    They must then be measured again, or Lightning would hand out the last logged values.
    """
    interval = trainer.val_check_batch or 0
    batch = batch_idx if trainer.check_val_every_n_epoch else trainer.fit_loop.total_batch_idx
    schedulers = trainer.lr_scheduler_configs
    return bool(
        trainer.is_last_batch
        or batch_idx + 1 == trainer.num_training_batches
        or (interval and (batch + 1) % interval == 0)
        or (trainer.loggers and trainer._logger_connector.should_update_logs)
        or any(_saves_errors(each, step) for each in trainer.checkpoint_callbacks)
        or any(each.interval == "step" and _names_error(each.monitor) for each in schedulers)
    )


def _saves_errors(callback: lightning.Callback, step: int) -> bool:
    if not isinstance(callback, ModelCheckpoint) or callback.every_n_epochs:
        return False
    if not (_names_error(callback.monitor) or _names_error(callback.filename)):
        return False
    # A callback that saves at time intervals may save at any step.
    return step % (callback._every_n_train_steps or 1) == 0


def _names_error(text: str | None) -> bool:
    return "error_" in (text or "").replace("val_error_", "")
