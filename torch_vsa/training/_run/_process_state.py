"""Keeps the caller's global state from affecting a run, and restores it afterwards."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from ..._utils import _checks, _dtypes

# Lightning's INFO messages are hidden, except for a profiler's report, which the user asked for.
_LOG_LEVELS = {"pytorch": "WARNING", "fabric": "WARNING", "pytorch.profilers": "INFO"}

# Lightning warns about these things, but a run does them on purpose.
_IGNORED_WARNINGS = (
    ".*GPU available but not used",
    ".*resuming from a checkpoint that ended before the epoch ended",
    ".*`srun` command is available",
    r".*isinstance\(treespec, LeafSpec\)",
)
_CUBLAS = "CUBLAS_WORKSPACE_CONFIG"  # Lightning sets it for deterministic=True.


@contextmanager
def torch_defaults() -> Iterator[None]:
    """Overrides the caller's default device, autocast and `no_grad`.

    The device and the precision then depend only on the trainer's settings.
    """
    cpu = torch.device("cpu")
    with ExitStack() as stack:
        # Each context is entered only if needed. A device context slows down every torch call, and
        # an outer autocast context keeps mixed precision from refreshing its cached weights.
        if torch.empty(0).device != cpu:
            stack.enter_context(cpu)
        if torch.is_autocast_enabled("cpu"):
            stack.enter_context(_dtypes.without_autocast(cpu))
        stack.enter_context(torch.enable_grad())
        yield


@contextmanager
def isolated_lightning() -> Iterator[None]:
    """Silences Lightning, and afterwards restores the global state that it changes."""
    from lightning.pytorch.utilities import rank_zero_only

    with warnings.catch_warnings(), ExitStack() as undo:
        for pattern in _IGNORED_WARNINGS:
            warnings.filterwarnings("ignore", pattern)
        for name, level in _LOG_LEVELS.items():
            logger = logging.getLogger(f"lightning.{name}")
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        # After one Ctrl-C, Lightning sets SIGINT to be ignored.
        on_interrupt = signal.getsignal(signal.SIGINT)
        if on_interrupt and threading.current_thread() is threading.main_thread():
            undo.callback(signal.signal, signal.SIGINT, on_interrupt)
        undo.callback(
            torch.use_deterministic_algorithms,
            torch.are_deterministic_algorithms_enabled(),
            warn_only=torch.is_deterministic_algorithms_warn_only_enabled(),
        )
        undo.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
        undo.callback(torch.set_num_threads, torch.get_num_threads())
        undo.callback(_set_variable, _CUBLAS, os.environ.get(_CUBLAS))
        undo.callback(setattr, rank_zero_only, "rank", getattr(rank_zero_only, "rank", 0))
        had_group = _checks.is_distributed()
        yield
        if _checks.is_distributed() and not had_group:
            torch.distributed.destroy_process_group()


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value
