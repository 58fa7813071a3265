"""The command line: ``python train.py`` and ``torch-vsa-train``."""

import argparse
import atexit
import gc
import math
import os
import shlex
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import hydra
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from . import _resume_sweep, _sweep
from ._config import _compose, _typos
from ._config._settings import RunError, mean_error
from ._run import _checkpoints
from ._run._tracker import resuming_arguments
from ._run._train import train

__all__ = ["main"]


# Hydra 1.3 gives argparse a help text that is not a string, which Python 3.14 rejects.
@mock.patch.object(argparse.ArgumentParser, "_check_help", mock.Mock(), create=True)
def main() -> None:
    """Runs the command in `sys.argv`."""
    # Importing Lightning creates a million objects. Garbage collection over them, during the import
    # and again at exit, would take a fifth of a small run's time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    flags, unknown = get_args_parser().parse_known_args()
    if unknown:
        sys.exit(f"Error: {_typos.explain_flag(sys.argv[1:], unknown)}")
    keys = set(map(_compose.key_of, flags.overrides))
    may_sweep = flags.multirun or bool(keys & {"hydra.mode", "experiment"})
    sys.argv[1:] = [_compose.quoted(argument, may_sweep) for argument in sys.argv[1:]]
    flags = get_args_parser().parse_args()
    wants_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Makes Hydra raise instead of printing and exiting.
    resumed, is_interrupted = None, False
    try:
        if resumed := _resume_sweep.resumed_sweep(flags):
            _finish(resumed, flags.overrides)
        else:
            _launch(_job)
    except KeyboardInterrupt:
        is_interrupted = True
    except (HydraException, OmegaConfBaseException, OSError, RunError) as error:
        if wants_traceback:
            raise
        sys.exit(f"Error: {_explain(error)}")
    finally:
        sweep = _sweep.started_runs()
        sweep = (resumed.directory, resumed.runs) if resumed else sweep
        rows = _sweep.summarise(*sweep) if sweep else []
    if is_interrupted:
        if sweep:
            _say_interrupted(_resume_sweep.resuming_arguments(sweep[0], flags))
        sys.exit(130)
    if failed := [row["run"] for row in rows if row["status"] != "ok"]:
        sys.exit(f"{len(failed)} of {len(rows)} runs failed: {', '.join(failed)}.")


def _launch(job: Callable[[DictConfig], float | None]) -> None:
    hydra.main(_compose.DIRECTORY, "config", version_base="1.3")(job)()


def _finish(sweep: _resume_sweep.ResumedSweep, typed: list[str]) -> None:
    """Launches the unfinished runs as a new sweep, so that any Hydra launcher can run them."""
    left, total = sweep.unfinished, len(sweep.runs)
    print(f"Finishing {len(left)} of the {total} runs in {sweep.directory}, in place", flush=True)
    if not left:
        return
    for run in left:
        run.directory.mkdir(exist_ok=True)
        _sweep.write_status(run.directory, run.cfg, run.swept, "unfinished")

    def job(cfg: DictConfig) -> float | None:
        run = left[cfg.run]
        return _run(run.cfg, run.directory, run.swept)

    # The launcher writes its own files here, and each run writes to its original directory.
    logs = sweep.directory / ".resumed" / time.strftime("%Y%m%d-%H%M%S")
    output_overrides = (
        f"hydra.sweep.dir={_compose.in_quotes(str(logs))}",
        "hydra.sweep.subdir=.",
        "hydra.output_subdir=null",
    )
    launcher = [override for override in typed if _resume_sweep.is_for_hydra(override)]
    sys.argv[1:] = ["-m", *launcher, *output_overrides, f"+run=range({len(left)})"]
    _launch(job)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        key = "hydra.sweep.dir" if _sweep.SweepWatcher.directory else "hydra.run.dir"
        return f"Cannot write {error.filename}: {error.strerror}. Pass another {key}=DIRECTORY."
    return _typos.explain(error, sys.argv[1:])


def _say_interrupted(arguments: str) -> None:
    program = sys.argv[0]
    command = ["python", program] if program.endswith(".py") else [Path(program).name]
    print(f"Interrupted. Continue with: {shlex.join(command)} {arguments}", file=sys.stderr)


def _job(cfg: DictConfig) -> float | None:
    context = HydraConfig.get()
    overrides = list(context.overrides.task)
    swept = overrides if context.mode == RunMode.MULTIRUN else None
    return _run(_compose.with_typed_keys(cfg, overrides), Path(context.runtime.output_dir), swept)


def _run(cfg: DictConfig, directory: Path, swept: list[str] | None) -> float | None:
    """Runs one config, and returns the mean of the trained errors, or infinity if the run fails.

    That is what a sweeper such as Optuna minimises. ``swept`` holds the run's overrides if it is
    part of a sweep, and is None otherwise.
    """

    def note(status: str, message: str = "") -> None:
        if swept is not None:
            _sweep.write_status(directory, cfg, swept, status, message)

    note("unfinished")
    try:
        result = train(cfg, directory)
    except KeyboardInterrupt:
        if swept is None and (directory / _checkpoints.NAME).exists():
            loggers = [x for x in sys.argv[1:] if _compose.key_of(x).startswith("trainer.logger")]
            arguments = resuming_arguments(directory, cfg.get("module"))
            _say_interrupted(f"{arguments} {shlex.join(loggers)}".strip())
        elif swept is None:
            print("Interrupted before this run wrote a checkpoint.", file=sys.stderr)
        raise
    except Exception as error:  # In a sweep, one run's failure must not stop the others.
        expected = isinstance(error, RunError | OSError)
        message = " ".join(str(error).split())
        note("failed", message)
        print(f"Error: {message}" if expected else traceback.format_exc(), file=sys.stderr)
        if swept is None:
            sys.exit(1)
        return math.inf
    note("ok")
    return mean_error(result) if result else None
