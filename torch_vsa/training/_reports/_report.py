"""The report of a finished run: result.json, the plots, and a printed table with advice."""

import json
from statistics import fmean
from typing import TYPE_CHECKING, Any

import torch
from rich import box
from rich.console import Console
from rich.table import Table

from ..._best_known import SIDES, best_formula
from ..._io._files import write_text
from ..._utils._linalg import composition_gram
from ...analysis import BlockStructure, block_structure
from ...layers._hurwitz_radon import KEY_BLOCKS
from ...layers._quadratic import QuadraticBind, StoredBind
from ...theory import expected_errors
from .._config._settings import (
    Settings,
    as_reported,
    default_recipe,
    mean_error,
    sizes_of,
    trained_errors,
)
from .._datasets._pairs import PairSource
from . import _plots
from ._baselines import Errors, baselines

if TYPE_CHECKING:
    from .._run._tracker import RunTracker

# For a larger block-diagonal layer, only the first diagonal block is analysed.
_MAX_ANALYSED_DIM = 64

# A run is on the plateau if its error exceeds the octonion's by more than this share of
# (1 - the octonion's error). On the plateau the share is 5% to 12%, and once all blocks have formed
# it is below 0.6%.
_PLATEAU_SHARE = 0.01

# A run for one side drops the directions of the other vector that it has no use for. At N=32 they
# keep at most 0.3% of the strongest direction's energy, and those in use have over 25%.
_UNUSED_ENERGY = 0.01

_ALGEBRAS = {1: "real", 2: "complex", 4: "quaternion", 8: "octonion"}
# A block must be within both limits to be named after an algebra. Runs that reach the octonion's
# error end with a Hurwitz distance below 0.06, and under 2% of the energy outside the blocks. A
# random block of 8 has a distance of 0.9.
_MAX_HURWITZ_DISTANCE, _MAX_OFF_BLOCK = 0.1, 0.03

_CAVEATS = {
    "configure_optimizers": (
        "The module makes its own optimiser, which may ignore the settings optimizer and "
        "optimizer.lr."
    ),
    "training_step": (
        "The module has its own training_step. Unless that calls super(), the learning rate "
        "stays at optimizer.lr."
    ),
    "train_dataloader": (
        "The module has its own loader, which may ignore the settings batches and batch_size. "
        "The errors are measured on pairs from sample(), not from that loader."
    ),
}


def report(run: "RunTracker", layer: StoredBind, seconds: float, verbose: bool) -> dict[str, Any]:
    settings, directory = run.settings, run.directory
    pairs, sides, noise = settings["L"], settings["sides"], settings["noise"]
    source = run.module._pair_source() if run.module else run.data
    is_paper_problem = source.is_gaussian and settings["module"] is None
    step, *last_errors = run.history[-1]
    error_a, error_b = (
        expected_errors(layer, pairs, noise=noise) if is_paper_problem else last_errors
    )
    best = best_formula(sizes_of(settings), pairs, sides, noise) if source.is_gaussian else None
    analysed, unused = _part_to_analyse(layer, sides)
    # A penalty may have driven a whole tensor to zero.
    can_analyse = analysed.bound_dim <= 4096 and analysed.P.any() and analysed.Q.any()
    structure = block_structure(analysed) if can_analyse else None
    names, caveats = structure and _block_names(structure), _caveats(run)

    def write_result(baseline_errors: Errors) -> dict[str, Any]:
        means = {name: fmean(trained_errors(settings, x)) for name, x in baseline_errors.items()}
        plateau = None
        if is_paper_problem:
            worst = max(trained_errors(settings, (error_a, error_b)))
            plateau = _is_on_plateau(layer, worst, baseline_errors)
        found = {
            **{key: settings[key] for key in ("N", "N_c", "L", "seed")},
            "error_a": error_a,
            "error_b": error_b,
            **{name: means.get(name) for name in ("octonion", "hrr", "random")},
            **{key: settings[key] for key in ("method", "loss", "batches", "tied", "block")},
            "steps": step,
            "seconds": round(seconds, 2),
            "plateau": plateau,
            **{key: getattr(structure, key, None) for key in ("sizes", "off_block", "hurwitz")},
            "baselines": {name: list(sides) for name, sides in baseline_errors.items()},
            "bound_sizes": structure and structure.bound_sizes,
            "block_names": names,
            "planned_steps": settings["steps"],
            "caveats": caveats,
            "best_known": best and fmean(trained_errors(settings, best[:2])),
            "best_known_errors": best and best[:2],
        }
        found |= {key: x for key, x in as_reported(settings, run.cfg).items() if key not in found}
        text = json.dumps(found, indent=2, default=str)
        write_text(directory / "result.json", text + "\n")
        return json.loads(text)

    if structure:
        _plots.plot_blocks(directory / "blocks.png", analysed.tensors()[0], structure)
    if not source.is_gaussian:  # Save first, since fitting the baselines can outlast the run.
        write_result({})
        if verbose:
            print(
                f"Learned: error_a {error_a:.4f}, error_b {error_b:.4f}. The layer and "
                "result.json are saved. Fitting the baselines next.",
                flush=True,
            )
    baseline_errors = baselines(settings, source, verbose)
    result = write_result(baseline_errors)
    shown = ({"best": best[:2]} if best else {}) | baseline_errors
    _plots.plot_curve(directory / "curve.png", settings, run.history, shown)
    if verbose:
        _print_table(settings, {"learned": (error_a, error_b)} | shown)
        if best:
            print(f"The best formula that we know for this shape is that of {best.description}.")
        if structure and names:
            where = " in the first group of coordinates" * _is_analysed_in_part(layer)
            other = "value" if sides == "b" else "key"
            if unused:
                print(f"The layer ignores {unused} directions of the {other}{where}.")
            _print_blocks(structure, names, where, other)
        for line in filter(None, [*caveats, _advice(run, result)]):
            print(line)
        print(f"Results: {directory}")
    return result


def _is_analysed_in_part(layer: StoredBind) -> bool:
    return bool(layer.block) and layer.dim > _MAX_ANALYSED_DIM


@torch.no_grad()
def _part_to_analyse(layer: StoredBind, sides: str) -> tuple[StoredBind, int]:
    """The layer whose blocks are reported, and how many unused directions of b it leaves out."""
    if _is_analysed_in_part(layer):
        layer = QuadraticBind(layer.P[0], layer.Q[0], layer.R[0])
    if sides == "both":
        return layer, 0
    P, Q, R = layer.tensors()
    if sides == "b":  # The analysis reads Q, which was not trained. So a and b swap places.
        P, Q = P.transpose(0, 1), R.transpose(0, 1)
    energies, directions = torch.linalg.eigh(composition_gram(P.mT))
    used = directions[:, energies >= _UNUSED_ENERGY * energies[-1]].T
    if unused := len(directions) - len(used):
        P, Q = used @ P, used @ Q
    return QuadraticBind(P, Q), unused


def _block_names(structure: BlockStructure) -> list[str | None]:
    """The name of each block's algebra, or None if its sizes and distance do not prove one.

    If a block has as many coordinates in c as in b, only the four algebras solve the Hurwitz
    equations. If it has d times as many, there are other solutions. It is then only known to be the
    extended algebra if a has at least as many coordinates as the block has in c.
    """
    dim, names = len(structure.P), list[str | None]()
    blocks = zip(structure.sizes, structure.bound_sizes, structure.hurwitz, strict=True)
    for size, bound_size, distance in blocks:
        is_solution = distance is not None and distance < _MAX_HURWITZ_DISTANCE
        fits = size in _ALGEBRAS and bound_size % size == 0 and bound_size <= dim
        is_solution &= structure.off_block < _MAX_OFF_BLOCK
        if is_solution and fits:
            names.append("extended " * (bound_size > size) + _ALGEBRAS[size])
        elif is_solution and KEY_BLOCKS.get(bound_size) == size and bound_size <= dim:
            names.append("Hurwitz-Radon")
        else:
            names.append(None)
    return names


def _is_on_plateau(layer: StoredBind, error: float, baseline_errors: Errors) -> bool | None:
    """Whether the error is clearly above the octonion's. None if the layer cannot hold one."""
    if "octonion" not in baseline_errors or (layer.block or 0) % (8 * layer.bound_dim // layer.dim):
        return None
    return _is_clearly_above(error, max(baseline_errors["octonion"]))


def _is_clearly_above(error: float, goal: float) -> bool:
    return error - goal > _PLATEAU_SHARE * (1 - goal)


def _caveats(run: "RunTracker") -> list[str]:
    """Warnings for a subclass whose overrides may change the meaning of the reported results."""
    if (module := run.module) is None:
        return []
    found = [text for hook, text in _CAVEATS.items() if module._overrides(hook)]
    if not module.layer._follows_tensors():
        found.append(
            "The module's layer overrides binding, unbinding or bundling, but the baselines are "
            "measured without that change."
        )
    return found


def _advice(run: "RunTracker", result: dict[str, Any]) -> str | None:
    settings = run.settings
    if settings["method"] == "sgd" and result["steps"] < settings["steps"]:
        return (
            f"The trainer's limits ended the run after {result['steps']} of {settings['steps']} "
            f"steps. Continue with {run.resuming_arguments()}"
        )
    if result["plateau"]:
        uses_solver = settings["method"] == "fixed_point"
        remedy = _solver_advice(run) if uses_solver else _descent_advice(settings)
        return f"The run ended on a plateau, above the octonion's error. {remedy}"
    if settings["module"] is not None:
        return None
    if not run.data.is_gaussian:
        return _data_advice(run.data, result)
    if not _is_clearly_above(mean_error(result), result["best_known"]):
        return None
    if settings["tied"] and settings["N_b"] != settings["N"] and settings["sides"] == "both":
        return (
            "The run ended above the best formula. If N_b differs from N, the best Q and R have "
            "other scales than a tie allows. Leave out tied, or train one side with sides=a."
        )
    if settings["block"] is None and not settings["tied"]:  # Those may rule the formula out.
        return "The run ended above the best formula. Try another seed, or more steps."
    return None


def _data_advice(data: PairSource, result: dict[str, Any]) -> str | None:
    sides = trained_errors(result, [("error_a", data.values), ("error_b", data.keys)])
    side, rows = max(sides, key=lambda x: result[x[0]])
    if result[side] <= 1:
        return None
    if rows and rows.variance < 0.5:  # The rows have a mean square of 1.
        fix = (
            "The mean of the rows is larger than their spread, so it dominates the bundle. "
            "Centre the rows."
        )
    else:
        fix = "The layer may have overfitted. Try more rows, or pass block= with a small size."
        if data.keys and not data.keys.are_roles:
            fix += " Pass data.keys_holdout=0 if these are all the keys."
    return f"On held-out rows, {side} is above 1, which is worse than predicting their mean. {fix}"


def _solver_advice(run: "RunTracker") -> str:
    settings = run.settings
    if not run.has_converged():
        return f"The solver had not converged yet. Try steps={2 * settings['steps']}"
    if settings["N"] % 8 == 0:
        return "Try another seed."
    if settings["solver"] == "joint":
        return _indivisible_dim_advice(settings)
    return f"{_indivisible_dim_advice(settings)} With solver=joint, the gap is smaller."


def _descent_advice(settings: Settings) -> str:
    default = default_recipe(settings)
    if (settings["batch_size"], settings["optimizer.lr"]) != (default.batch_size, default.lr):
        return "Leave out batch_size and optimizer.lr, or try more steps."
    if settings["N"] % 8 and settings["steps"] >= default.steps:
        return _indivisible_dim_advice(settings)
    return f"Try steps={max(2 * settings['steps'], default.steps)}, or another seed."


def _indivisible_dim_advice(settings: Settings) -> str:
    dim = settings["N"]
    return (
        "When 8 does not divide N, a random start ends with one large block where the octonion "
        f"layer has several smaller ones. For the lower error, use OctonionBind({dim}), or train "
        f"with N={-(-dim // 8) * 8}."
    )


def _print_table(settings: Settings, errors: Errors) -> None:
    columns = [f"error_{side}" for side in SIDES[settings["sides"]]]
    title = _plots.title(settings)
    table = Table("binding", *columns, box=box.SIMPLE_HEAD, title=title, min_width=len(title))
    for name in dict.fromkeys([*errors, "octonion", "hrr"]):
        cells = [f"{error:.4f}" for error in errors.get(name, ())] or ["none", "none"]
        table.add_row(_plots.label(name), *trained_errors(settings, cells))
    Console(highlight=False).print(table)


def _print_blocks(
    structure: BlockStructure, names: list[str | None], where: str, side: str
) -> None:
    shapes = map(_plots.block_shape, structure.sizes, structure.bound_sizes)
    named = (f"{x} {name}" if name else x for x, name in zip(shapes, names, strict=True))
    print(
        f"Blocks{where} ({side} size->bundle size): {', '.join(named)}; "
        f"{structure.off_block:.2%} of the energy is outside them"
    )
    if any(distance is not None for distance in structure.hurwitz):
        distances = ", ".join("none" if d is None else f"{d:.3f}" for d in structure.hurwitz)
        print(
            f"Distance of each block from the Hurwitz equations: {distances} (0 is an exact "
            "solution, such as the octonions, and 1 is the maximum)"
        )
