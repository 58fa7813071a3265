"""SLURM and submitit: the job's ID, whether it was requeued, and the signals that stop it."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


def job_id() -> str | None:
    """An ID that stays the same when the job is requeued, or None outside a scheduler."""
    if _is_local_job():
        return f"local-{os.environ.get('SUBMITIT_LOCAL_JOB_ID')}"
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ.get('SLURM_ARRAY_TASK_ID')}"
    return os.environ.get("SLURM_JOB_ID")


def may_be_requeued() -> bool:
    """Whether this job may have run before. submitit's local jobs do not count their restarts."""
    restarted = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    return job_id() is not None and (restarted or _is_local_job())


def _is_local_job() -> bool:
    return os.environ.get("SUBMITIT_EXECUTOR") == "local"


class StoppedBySignal(Exception):
    """Ends the training loop after a signal, once the checkpoint has been written."""


class DeferredSignals:
    """Defers a scheduler's signals to the end of a step, when a checkpoint can be written."""

    def __init__(self) -> None:
        self.received = 0
        # Under DDP, only rank 0 handles the signal, and the other ranks end quietly.
        self.handles_signal = True
        self._before: dict[int, Any] = {}
        self._handlers: dict[int, Any] = {}
        if job_id() is None or threading.current_thread() is not threading.main_thread():
            return
        for number in (signal.SIGTERM, signal.SIGUSR1):
            if signal.getsignal(number) == signal.SIG_DFL:
                self._handlers[number] = self._note
        if "SUBMITIT_EXECUTOR" in os.environ:
            # submitit ignores SIGTERM, and requeues on a signal of its own.
            self._handlers[signal.SIGTERM] = signal.getsignal(signal.SIGTERM)
            name = os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2")
            self._handlers[signal.Signals[f"SIG{name}"]] = self._note
        self._before = {number: signal.getsignal(number) for number in self._handlers}

    def listen(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Defers the signals within the block. If one arrived, it takes effect afterwards."""
        self.listen()
        try:
            with suppress(StoppedBySignal):
                yield
        finally:
            for number, handler in self._before.items():
                signal.signal(number, handler)
        if self.received and self.handles_signal:
            self._deliver()

    def _note(self, number: int, _: object) -> None:
        # SLURM sends SIGTERM after its warning signal, and that must not cancel the requeue.
        if self.received in (0, signal.SIGTERM):
            self.received = number

    def _deliver(self) -> None:
        if callable(handler := self._before.get(self.received)):
            handler(self.received, None)
        elif self.received == signal.SIGUSR1:
            _requeue()
        raise KeyboardInterrupt


def _requeue() -> None:
    """Asks SLURM to requeue this job, and exits. If SLURM refuses, it returns."""
    try:
        subprocess.run(["scontrol", "requeue", str(job_id())], check=True, timeout=60)
    except (OSError, subprocess.SubprocessError) as error:
        print(f"Job {job_id()} could not be requeued: {error}", file=sys.stderr)
    else:
        print(f"Job {job_id()} is requeued, and will continue this run.", file=sys.stderr)
        sys.exit(128 + signal.SIGUSR1)
