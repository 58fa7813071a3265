"""What a `BindingModule` logs, and when. Measuring its errors can cost dozens of steps."""

from collections import deque

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, ModelSummary, ProgressBar, Timer
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy

# Lightning adds these by itself, and they do without metrics.
_UNCONCERNED = (ModelSummary, ProgressBar, Timer)
_SHARDING = (DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy)
_RECENT_BATCHES = 50  # Enough to average the noise out, and too few to lag far behind.


class Tally:
    """What the training batches have given since the last update, and in this epoch."""

    def __init__(self) -> None:
        self.loss: torch.Tensor | None = None
        self._errors: deque[tuple[torch.Tensor, int]] = deque(maxlen=_RECENT_BATCHES)

    def add_loss(self, loss: torch.Tensor) -> None:
        """Lightning has already divided it by the number of batches that accumulate."""
        self.loss = loss.detach() if self.loss is None else self.loss + loss.detach()

    def add_errors(self, errors: torch.Tensor, bundles: int, batch_idx: int) -> None:
        if batch_idx == 0:
            self._errors.clear()
        self._errors.append((errors.detach().float(), bundles))

    def mean_errors(self) -> torch.Tensor:
        total = torch.stack([errors * bundles for errors, bundles in self._errors]).sum(0)
        return total / sum(bundles for _, bundles in self._errors)


def has_readers(trainer: lightning.Trainer) -> bool:
    """Whether a logger, a scheduler or a callback may read metrics while the run goes on."""
    if trainer.barebones:
        return False
    return bool(
        trainer.loggers
        or any(config.monitor for config in trainer.lr_scheduler_configs)
        or any(map(_may_read, trainer.callbacks))  # type: ignore[attr-defined]
    )


def check_strategy(trainer: lightning.Trainer) -> None:
    if isinstance(trainer.strategy, _SHARDING) and has_readers(trainer):
        raise ValueError("The logged errors need the whole layer in each process. Use DDP.")


def _may_read(callback: lightning.Callback) -> bool:
    """A callback may read anything, unless it says that it monitors nothing."""
    if isinstance(callback, _UNCONCERNED):
        return False
    return bool(getattr(callback, "monitor", True) or getattr(callback, "filename", None))


def errors_are_due(trainer: lightning.Trainer, step: int, batch_idx: int) -> bool:
    """Whether the errors will be read after this update. Lightning would repeat stale ones."""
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
    # One that goes by the clock may save at any step.
    return step % (callback._every_n_train_steps or 1) == 0


def _names_error(text: str | None) -> bool:
    return "error_" in (text or "").replace("val_error_", "")
