"""Keeps the caller's state out of a run, and leaves the process as the run found it."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from ..._utils import _checks, _dtypes

# A profiler's report is a notice too, but one that was asked for.
_LOG_LEVELS = {"pytorch": "WARNING", "fabric": "WARNING", "pytorch.profilers": "INFO"}

# All of these are about choices that we made on purpose.
_IGNORED_WARNINGS = (
    ".*GPU available but not used",
    ".*resuming from a checkpoint that ended before the epoch ended",
    ".*`srun` command is available",
    r".*isinstance\(treespec, LeafSpec\)",
)
_CUBLAS = "CUBLAS_WORKSPACE_CONFIG"  # Lightning sets it for deterministic=True.


@contextmanager
def torch_defaults() -> Iterator[None]:
    """The trainer's keys alone choose device and precision."""
    cpu = torch.device("cpu")
    with ExitStack() as stack:
        # Neither context is free: one slows every call, and the other keeps mixed precision from
        # renewing its casts.
        if torch.empty(0).device != cpu:
            stack.enter_context(cpu)
        if torch.is_autocast_enabled("cpu"):
            stack.enter_context(_dtypes.without_autocast(cpu))
        stack.enter_context(torch.enable_grad())
        yield


@contextmanager
def isolated_lightning() -> Iterator[None]:
    """Hides Lightning's notices, and afterwards undoes what it sets for the whole process."""
    from lightning.pytorch.utilities import rank_zero_only

    with warnings.catch_warnings(), ExitStack() as undo:
        for pattern in _IGNORED_WARNINGS:
            warnings.filterwarnings("ignore", pattern)
        for name, level in _LOG_LEVELS.items():
            logger = logging.getLogger(f"lightning.{name}")
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        on_interrupt = signal.getsignal(signal.SIGINT)  # Lightning ignores a second Ctrl-C.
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
