"""How a run of some steps fits into a Lightning trainer's epochs and limits."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import lightning

_EPOCHS = 10  # Callbacks such as EarlyStopping act between epochs, so a run needs several.
_NO_LIMIT = (-1, 1000)  # What Lightning makes of a max_epochs that was not given.


@dataclass
class PlaceholderLoader:
    """One item for each batch. The step itself draws the pairs, so no loader needs restoring.

    It has no length, since Lightning would warn about each checkpoint from within an epoch.
    """

    count: int | None = None  # None never ends.

    def __iter__(self) -> Iterator[int]:
        return itertools.islice(itertools.repeat(0), self.count)

    def __next__(self) -> int:
        """`train_dataloader` was released as an endless iterator."""
        return 0


class EpochLoader(PlaceholderLoader):
    """Spreads the steps that are left over the epochs that are left, so that both end together."""

    def __init__(self, trainer: lightning.Trainer, steps: int) -> None:
        for name in ("limit_train_batches", "val_check_interval"):
            if isinstance(value := getattr(trainer, name, 1), float) and value != 1:
                raise ValueError(
                    f"The module draws its own batches, so {name}={value} is a share of nothing. "
                    "Pass a number of batches, as an int."
                )
        self.trainer, self.steps = trainer, steps

    def __iter__(self) -> Iterator[int]:
        steps_left, done = max(self.steps - self.trainer.global_step, 1), 0
        # Lightning asks for the first item before it has settled the epoch and its accumulation.
        while done < self._batches(steps_left):
            yield 0
            done += 1

    def _batches(self, steps_left: int) -> float:
        trainer, epochs = self.trainer, self.trainer.max_epochs
        if isinstance(trainer.limit_train_batches, int):
            return math.inf  # Lightning ends the epoch itself.
        if epochs is None or epochs in _NO_LIMIT:
            epochs = max(_EPOCHS, trainer.min_epochs or 0)
        whole = trainer.accumulate_grad_batches
        count = math.ceil(steps_left / max(epochs - trainer.current_epoch, 1)) * whole
        if isinstance(interval := getattr(trainer, "val_check_interval", None), int):
            whole = math.lcm(interval, whole)  # Lightning counts it from the start of each epoch.
        return math.ceil(count / whole) * whole


def steps_allowed(trainer: lightning.Trainer) -> int | None:
    """The steps that the trainer's limits leave for its loader, if they can be counted."""
    steps = trainer.estimated_stepping_batches
    return int(steps) if 0 < steps < math.inf else None


def is_last_step(trainer: lightning.Trainer, step: int, steps: float) -> bool:
    """Whether a run of ``steps`` is over once it has taken ``step`` of them."""
    return step >= steps or 0 <= trainer.max_steps <= step


def check_min_steps(trainer: lightning.Trainer, steps: int) -> None:
    if (trainer.min_steps or 0) > steps and not 0 <= trainer.max_steps <= steps:
        raise ValueError(
            f"The trainer has min_steps={trainer.min_steps}, but the rate falls to zero after "
            f"{steps} steps. Give the module steps={trainer.min_steps} or more."
        )
