"""The plots of a run, curve.png and blocks.png, and the plot of a sweep, summary.png."""

import re
from collections import defaultdict
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from ..._best_known import SIDES
from ..._io._files import atomic_write
from ...analysis import BlockStructure
from .._config._keys import MODULE_ARGS
from .._config._settings import Settings, mean_error, trained_errors
from ._baselines import LABELS, Errors

_COLOURS = {"learned": "black", "octonion": "tab:orange", "hrr": "tab:blue", "random": "tab:red"}
_COLOURS["best"] = "tab:green"
_MAPS = {"before": ", map before binding", "after": ", map after unbinding", "both": ", both maps"}


def label(name: str) -> str:
    family, _, maps = name.partition("_")
    return LABELS[family] + _MAPS.get(maps, "")


def title(settings: Settings) -> str:
    """The run's problem, without the settings that are as in the paper."""
    usual = {"N_b": settings["N"], "sides": "both", "noise": 0}
    keys = ("N", "N_b", "N_c", "L", "sides", "noise")
    return ", ".join(f"{key}={settings[key]}" for key in keys if settings[key] != usual.get(key))


def block_shape(size: int, bound_size: int) -> str:
    """A block's number of coordinates in the key and in the bundle, as in `8->16`."""
    return f"{size}->{bound_size}"


def _save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=110)


def plot_curve(
    path: Path, settings: Settings, history: list[list[float]], baselines: Errors
) -> None:
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    steps, error_a, error_b = np.array(history).T
    curves = (
        SIDES[settings["sides"]],
        trained_errors(settings, (error_a, error_b)),
        ("black", "grey"),
    )
    for side, errors, colour in zip(*curves, strict=False):
        axes.plot(steps, errors, color=colour, label=f"error_{side}", marker="." * (len(steps) < 5))
    for name, sides in baselines.items():
        family, _, maps = name.partition("_")
        if maps in ("", "both"):
            # Sides of different sizes have different errors, so each gets a line.
            errors, style = (
                trained_errors(settings, sides),
                ":" if maps or family == "best" else "--",
            )
            heights = [mean(errors)] if settings["N_b"] == settings["N"] else errors
            for height, text in zip(heights, (label(name), None), strict=False):
                axes.axhline(height, color=_COLOURS[family], linestyle=style, label=text)
    axes.set(xlabel="step", ylabel="error", title=title(settings))
    figure.legend(loc="outside right upper", frameon=False)
    _save_figure(figure, path)


def plot_blocks(path: Path, P: Tensor, structure: BlockStructure) -> None:
    count = min(4, len(P))
    figure = Figure(figsize=(2.2 * count + 0.8, 4.8), layout="constrained")
    rows = figure.subplots(2, count, squeeze=False)
    for row, name, tensor in zip(rows, ("as learned", "new basis"), (P, structure.P), strict=True):
        for n, axes in enumerate(row):
            matrix = tensor[n].detach().numpy()
            limit = np.abs(matrix).max() or 1
            axes.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
            axes.set(title=f"P[{n}]", xticks=[], yticks=[])
        row[0].set_ylabel(name)
    blocks = ", ".join(map(block_shape, structure.sizes, structure.bound_sizes))
    figure.suptitle(
        f"blocks {blocks}; {structure.off_block:.2%} of the energy is outside them", wrap=True
    )
    _save_figure(figure, path)


def plot_summary(path: Path, rows: list[dict[str, Any]]) -> None:
    """Plots one column per combination of settings. Runs that differ only by seed share one."""
    words = [[w for w in row["overrides"].split(" ") if not w.startswith("seed=")] for row in rows]
    shared = set(words[0]).intersection(*words)
    columns = defaultdict(list)
    for row, own in zip(rows, words, strict=True):
        columns[tuple(word for word in own if word not in shared)].append(row)
    figure = Figure(figsize=(min(24, max(6.5, 2 + 0.8 * len(columns))), 4), layout="constrained")
    axes = figure.subplots()
    for place, runs in enumerate(columns.values()):
        finished = [row for row in runs if row["status"] == "ok"]
        for key in ("octonion", "hrr", "random", "best_known"):
            if errors := [row[key] for row in finished if row.get(key) is not None]:
                name, ends = key.removesuffix("_known"), (place - 0.3, place + 0.3)
                style: Any = "dotted" if name == "best" else "solid"
                axes.hlines(mean(errors), *ends, _COLOURS[name], style, label=LABELS[name])
        for row in finished:
            axes.plot(place, mean_error(row), "o", color=_COLOURS["learned"], label="learned")
        if len(finished) < len(runs):
            height = axes.get_xaxis_transform()
            axes.plot(place, 0.5, "X", color="grey", ms=11, transform=height, label="no result")
    names = ["\n".join(map(_shortened, column)) for column in columns]
    crowded = len(names) * max(len(line) for name in names for line in name.split("\n")) > 60
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if crowded else {}
    axes.set_xticks(range(len(names)), names, **slant)
    axes.set(xlim=(-0.6, len(columns) - 0.4), ylabel="error (mean of the trained sides)")
    handles, labels = axes.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    figure.legend(unique.values(), unique.keys(), loc="outside right upper", frameon=False)
    _save_figure(figure, path)


def _shortened(override: str) -> str:
    """Shortens an override for an axis label. Optuna, for example, gives floats 17 digits."""
    text = re.sub(r"(?<==)\d+\.\d{6,}(e-\d+)?$", lambda m: f"{float(m[0]):.3g}", override)
    text = text.removeprefix(f"+{MODULE_ARGS}")
    return text if len(text) <= 24 else f"...{text[-21:]}"
