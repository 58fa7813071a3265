"""Tracks a run in progress: records its errors, detects divergence and writes metrics.csv."""

import csv
import io
import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from ..._best_known import SIDES
from ..._io._files import write_text
from ...solver._fixed_point import TOLERANCE, is_flat
from .._checkpoint_format import VERSION
from .._config._settings import RunError, Settings, default_recipe, trained_errors
from .._datasets._pairs import PairSource
from ._checkpoints import Checkpoint, History
from ._requeue import JobStamp

if TYPE_CHECKING:
    from .._module import BindingModule


def resuming_arguments(directory: Path, module: str | None) -> str:
    """The command-line arguments that resume a run in its own directory."""
    arguments = [f"resume={directory}", f"hydra.run.dir={directory}"]
    return shlex.join(arguments + ([f"module={module}"] if module else []))


@dataclass(frozen=True)
class RunTracker:
    """What a run was started with, and the history of its errors so far."""

    # The config is kept for the trainer's options, which may name classes and so are never stored.
    cfg: DictConfig
    settings: Settings
    data: PairSource
    module: "BindingModule | None"  # None for the solver.
    directory: Path
    history: History
    job: JobStamp | None

    def announce(self, checkpoint: Checkpoint | None) -> None:
        for key, rows in (("data.path", self.data.values), ("data.keys", self.data.keys)):
            if rows:
                held = 0 if rows.are_roles else len(rows.held_out)
                size = f"{len(rows.training) + held:,} vectors of size {rows.training.shape[1]}"
                print(f"{key}: {size}, of which {held:,} are held out")
        if checkpoint is None:
            print(f"Writing to {self.directory}", flush=True)
        elif checkpoint.path.parent.samefile(self.directory):
            print(f"Continuing {checkpoint.path} from step {checkpoint.step}, in place", flush=True)
        else:
            print(
                f"Continuing {checkpoint.path} from step {checkpoint.step}. That run stays as it "
                f"is, and this one writes to {self.directory}",
                flush=True,
            )

    def add(self, step: int, errors: tuple[float, float]) -> str:
        """Records the errors after ``step`` steps, and returns them as text for the progress bar.

        It raises `RunError` if the run has diverged.
        """
        self.history.append([step, *errors])
        if self._has_diverged(step, errors):
            raise RunError(
                f"Training diverged: the error is {max(errors):.3g} after step {step}. No layer "
                f"was saved. Try {self._remedy()}"
            )
        return f"error_a {errors[0]:.4f}  error_b {errors[1]:.4f}"

    def has_converged(self) -> bool:
        errors = [(error_a, error_b) for _, error_a, error_b in self.history]
        return is_flat(errors, TOLERANCE, SIDES[self.settings["sides"]])

    def resuming_arguments(self) -> str:
        return resuming_arguments(self.directory, self.settings["module"])

    def _has_diverged(self, step: int, errors: tuple[float, float]) -> bool:
        if not math.isfinite(sum(errors)):
            return True
        if self.settings["module"] is not None:  # A subclass's loss need not keep these errors low.
            return False
        # Predicting zero has an error of 1. With a high learning rate, a run may exceed that early
        # on and still recover, so the limit is only strict at the last step.
        leeway = 1.05 if step >= self.settings["steps"] else 1e6
        allowed = leeway * max(1, self._worst(self.history[0][1:]))
        if self._worst(errors) > allowed and self.module and not self.data.is_gaussian:
            # A high held-out error may just be overfitting, so judge by the training rows.
            errors = self.module._measured_errors(self.data.with_splits_swapped())
        return self._worst(errors) > allowed

    def _worst(self, errors: Sequence[float]) -> float:
        return max(trained_errors(self.settings, errors))

    def _remedy(self) -> str:
        settings = self.settings
        if settings["method"] == "fixed_point":
            return "solver=joint" if settings["solver"] != "joint" else "another seed"
        if str(settings["trainer.precision"]) == "16-true":
            return "trainer.precision=32-true"
        lr = min(settings["optimizer.lr"] / 3, default_recipe(settings).lr)
        return f"optimizer.lr={lr:.2g}" + " batches=grid" * (settings["batches"] == "grid")

    def checkpoint_entry(self) -> dict[str, Any]:
        ours = {"version": VERSION, "settings": self.settings}
        ours |= {"checksums": self.data.checksums, "history": self.history}
        return {"torch_vsa": ours | ({"job": self.job} if self.job else {})}

    def write_metrics(self) -> None:
        text = io.StringIO()
        csv.writer(text).writerows([("step", "error_a", "error_b"), *self.history])
        write_text(self.directory / "metrics.csv", text.getvalue())
