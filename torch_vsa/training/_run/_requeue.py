"""Lets a requeued SLURM job find the checkpoint that it wrote before it was stopped.

Under a scheduler, each checkpoint carries a stamp: the job's ID and the run's settings. A job only
continues from a checkpoint whose stamp equals its own.
"""

import glob
import re
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from .._checkpoint_format import ADDED_SETTINGS
from .._config._compose import trainer_options
from .._config._settings import Settings, recipe_of, with_recipe
from .._datasets._pairs import PairSource
from . import _checkpoints, _slurm

JobStamp = dict[str, Any]

# These settings may differ after a requeue. On another node the same vectors may have another path,
# so their checksums are compared instead.
_NOT_COMPARED = ("data.path", "data.keys", "data.keys_holdout", "checkpoint_every")
_DATE_OR_TIME = re.compile(r"\d+(-\d+){2,}")


def stamp(cfg: DictConfig, settings: Settings, data: PairSource) -> JobStamp | None:
    """The job's ID, and the settings that tell this run from the job's other runs.

    It is None outside a scheduler.
    """
    if (job := _slurm.job_id()) is None:
        return None
    run = settings | trainer_options(cfg) | {"resume": cfg.resume, "data": data.checksums}
    return {"id": job, "run": {key: str(run[key]) for key in run if key not in _NOT_COMPARED}}


def stamp_of_version_1(
    cfg: DictConfig, settings: Settings, data: PairSource, directory: Path
) -> JobStamp | None:
    """The stamp of this run's checkpoint, if that is of version 1, and otherwise None.

    Version 1 always trained on bundles, so such a run must continue on bundles.
    """
    if not _slurm.may_be_requeued() or settings["batches"] is not None:
        return None
    recipe = recipe_of(settings | {"batches": "bundles"})
    then = stamp(cfg, with_recipe(settings, recipe), data)
    stamps = (_read_stamp(path)[0] for path in _candidate_paths(directory))
    of_version_1 = (x for x in stamps if x and "batches" not in x["run"])
    return next((x for x in of_version_1 if _with_added_settings(x) == then), None)


def own_checkpoint(directory: Path, ours: JobStamp | None) -> _checkpoints.Checkpoint | None:
    """If the job has been requeued, the checkpoint with this stamp and the most steps."""
    if ours is None or not _slurm.may_be_requeued():
        return None
    here, ours, steps = directory.absolute() / _checkpoints.NAME, _with_added_settings(ours), {}
    for path in _candidate_paths(directory):
        theirs, step = _read_stamp(path)
        theirs = theirs and _with_added_settings(theirs)
        if theirs == ours:
            steps[path] = step
        elif path == here and theirs and theirs["id"] == ours["id"]:
            then, now = theirs["run"], ours["run"]
            key = next(key for key in then | now if then.get(key) != now.get(key))
            raise ValueError(
                f"Job {ours['id']} was requeued with {key}={now.get(key)}, but wrote {path} with "
                f"{key}={then.get(key)}. Restore that setting to continue, or start a new run "
                "with another hydra.run.dir."
            )
    return _checkpoints.read(str(max(steps, key=steps.__getitem__))) if steps else None


def _candidate_paths(directory: Path) -> list[Path]:
    """The checkpoints in ``directory``, and in those that differ only by a date or time."""
    here = str(directory.absolute() / _checkpoints.NAME)
    return [Path(path) for path in glob.glob(_DATE_OR_TIME.sub("*", glob.escape(here)))]


def _with_added_settings(job: JobStamp) -> JobStamp:
    """The stamp, with the settings filled in that older versions lack."""
    implied = ADDED_SETTINGS | {"N_b": job["run"].get("N")}
    return job | {"run": {key: str(x) for key, x in implied.items()} | job["run"]}


def _read_stamp(path: Path) -> tuple[JobStamp | None, int]:
    """The stamp and the step, without reading the tensors."""
    try:
        contents = torch.load(path, "cpu", weights_only=True, mmap=True)
        job = contents["torch_vsa"]["job"]
        return {"id": job["id"], "run": dict(job["run"])}, contents["global_step"]
    except Exception:  # A file without a readable stamp is not this job's checkpoint.
        return None, 0
