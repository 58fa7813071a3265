"""Tracks the status of each run of a sweep, and gathers their results in a summary."""

import csv
import io
import json
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from .._io._files import write_text
from ._config._compose import flat_values
from ._config._settings import as_reported

STATUS = "status.json"
_SHAPE = ("N", "N_c", "L")
_FIRST_COLUMNS = (
    *("run", "status", *_SHAPE, "seed", "error_a", "error_b", "octonion", "hrr"),
    *("best_known", "N_b", "sides", "noise"),
)

Row = dict[str, Any]


class SweepWatcher(Callback):
    """Records the sweep's directory, so that `cli.main` can write the summary.

    Hydra's `on_multirun_end` cannot do that, because it is skipped if the sweep is interrupted.
    Stored Hydra configs name this class, so it must not move.
    """

    directory: ClassVar[Path | None] = None
    earlier: ClassVar[dict[Path, int]] = {}  # Status files of earlier sweeps, with their mtimes.

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        SweepWatcher.directory = directory = Path(config.hydra.sweep.dir).absolute()
        SweepWatcher.earlier = _status_files(directory)


def _status_files(directory: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in directory.rglob(STATUS)}


def started_runs() -> tuple[Path, list[Path]] | None:
    """The directory of the sweep that was started, if any, and those of its runs.

    Runs that an earlier sweep left in the same directory are not included.
    """
    directory, SweepWatcher.directory = SweepWatcher.directory, None
    if directory is None:
        return None
    files = _status_files(directory).items()
    return directory, [
        path.parent for path, time in files if SweepWatcher.earlier.get(path) != time
    ]


def write_status(
    directory: Path, cfg: DictConfig, overrides: list[str], status: str, message: str = ""
) -> None:
    """Writes status.json. It includes the settings, since a failed run has no result.json."""
    try:
        settings = flat_values(cfg)
    except OmegaConfBaseException:  # The run itself will say what is wrong.
        settings = {}
    row = {"status": status, "overrides": " ".join(overrides), "message": message}
    text = json.dumps(row | as_reported(settings, cfg), indent=2, default=str)
    write_text(directory / STATUS, text + "\n")


def read_run(run: Path) -> Row:
    """A run's status, and its result if it has finished."""
    row = json.loads((run / STATUS).read_bytes())
    if row["status"] != "ok":
        return row
    result = run / "result.json"
    return row | (json.loads(result.read_bytes()) if result.exists() else {"status": "unfinished"})


def summarise(directory: Path, runs: list[Path]) -> list[Row]:
    """Writes summary.csv and summary.png, and returns the rows."""
    rows = [{"run": str(run.relative_to(directory))} | read_run(run) for run in runs]
    if not rows:
        return []
    rows.sort(key=lambda row: (len(row["run"]), row["run"]))
    text = io.StringIO()
    columns = dict.fromkeys([*_FIRST_COLUMNS, *(key for row in rows for key in row)])
    writer = csv.DictWriter(text, list(columns))
    writer.writeheader()
    for row in rows:
        nested = {key: value for key, value in row.items() if isinstance(value, list | dict)}
        writer.writerow(row | {key: json.dumps(value) for key, value in nested.items()})
    write_text(directory / "summary.csv", text.getvalue())
    from ._reports._plots import plot_summary  # Imports matplotlib.

    plot_summary(directory / "summary.png", rows)
    print(f"Summary of {len(rows)} runs: {directory / 'summary.csv'}")
    return rows
