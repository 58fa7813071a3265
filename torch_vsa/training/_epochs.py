"""How a run of some steps fits into a Lightning trainer's epochs and limits."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import lightning

_EPOCHS = 10  # Callbacks such as EarlyStopping act between epochs, so a run needs several.
_NO_LIMIT = (-1, 1000)  # What Lightning makes of a max_epochs that was not given.


@dataclass(frozen=True)
class Ticks:
    """One item for each batch. The step itself draws the pairs, so no loader needs restoring.

    It has no length, since Lightning would warn about each checkpoint from within an epoch.
    """

    count: int | None = None  # None never ends.

    def __iter__(self) -> Iterator[int]:
        return itertools.islice(itertools.repeat(0), self.count)


def epoch_of(trainer: lightning.Trainer, steps: int) -> Ticks:
    """Divides a run among the trainer's epochs, so that the last of them ends the schedule."""
    if isinstance(trainer.limit_train_batches, int):
        return Ticks()  # Lightning ends the epoch itself.
    if trainer.max_epochs is None or trainer.max_epochs in _NO_LIMIT:
        length = -(-steps // max(_EPOCHS, trainer.min_epochs or 0))
    else:  # A resumed run may have spent some of its epochs on fewer steps.
        steps_left = steps - trainer.global_step
        epochs_left = max(trainer.max_epochs - trainer.current_epoch, 1)
        length = max(-(-steps // max(trainer.max_epochs, 1)), -(-steps_left // epochs_left))
    count = length * trainer.accumulate_grad_batches
    if isinstance(interval := getattr(trainer, "val_check_interval", None), int):
        # Lightning counts this interval from the start of each epoch.
        whole = math.lcm(interval, trainer.accumulate_grad_batches)
        count = -(-count // whole) * whole
    return Ticks(count)


def steps_allowed(trainer: lightning.Trainer) -> int | None:
    """The steps that the trainer's limits leave for its loader, if they can be counted."""
    steps = trainer.estimated_stepping_batches
    return int(steps) if 0 < steps < math.inf else None


def is_last_step(trainer: lightning.Trainer, step: int, steps: int) -> bool:
    """Whether a run of ``steps`` is over once it has taken ``step`` of them."""
    return step >= steps or 0 <= trainer.max_steps <= step


def check_min_steps(trainer: lightning.Trainer, steps: int) -> None:
    if (trainer.min_steps or 0) > steps and not 0 <= trainer.max_steps <= steps:
        raise ValueError(
            f"The trainer has min_steps={trainer.min_steps}, but the rate falls to zero after "
            f"{steps} steps. Give the module steps={trainer.min_steps} or more."
        )
