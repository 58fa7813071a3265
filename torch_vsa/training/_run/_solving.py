"""Runs the fixed-point solver with the same records as gradient descent."""

from contextlib import suppress

from ..._utils._progress import progress_bar
from ...layers._quadratic import QuadraticBind, StoredBind
from ...solver._fixed_point import Solution, fixed_point
from .._config._settings import checkpoint_interval
from .._datasets._pairs import seeded
from . import _checkpoints
from ._slurm import Signals, Stopped
from ._state import RunState


class _Finished(Exception):
    pass


def solve(
    state: RunState,
    start: StoredBind | None,
    checkpoint: _checkpoints.Checkpoint | None,
    signals: Signals,
    shown: bool,
) -> StoredBind:
    settings, history = state.settings, state.history
    layer = start if checkpoint is None else QuadraticBind(**checkpoint.state)
    if shown:
        state.announce(checkpoint)

    def is_finished() -> bool:
        # Judged on the whole history, so that a resumed run stops where an unbroken one does.
        return len(history) >= settings["steps"] or state.has_settled()

    def after_iteration(solution: Solution) -> None:
        nonlocal layer
        layer, step = solution.layer, len(history) + 1
        error_a, error_b = solution.errors[-1].tolist()
        advance(step, state.add(step, (error_a, error_b)))
        finished, stopped = is_finished(), signals.received
        if step % checkpoint_interval(settings) == 0 or finished or stopped:
            contents = {"global_step": step, "state_dict": layer.state_dict()}
            path = state.directory / _checkpoints.NAME
            _checkpoints.write(contents | state.checkpoint_entry(), path)
            state.write_metrics()
        if finished:
            raise _Finished
        if stopped:
            raise Stopped

    with progress_bar(settings["steps"], "iteration", shown) as advance, suppress(_Finished):
        if not is_finished():
            fixed_point(
                settings["N"],
                settings["N_c"],
                pairs=settings["L"],
                method=settings["solver"],
                iterations=settings["steps"],
                tolerance=0,
                init=layer,
                generator=seeded(settings["seed"], 0),
                callback=after_iteration,
            )
    assert layer is not None
    return layer
