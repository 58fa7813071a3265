"""The pictures of one run."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from ..._io._files import atomic_write
from ...analysis import BlockStructure
from ._baselines import LABELS, Errors

COLOURS = {"learned": "black", "octonion": "tab:orange", "hrr": "tab:blue", "random": "tab:red"}
_MAPS = {"before": ", map before", "after": ", map after", "both": ", maps before and after"}


def label(name: str) -> str:
    family, _, maps = name.partition("_")
    return LABELS[family] + _MAPS.get(maps, "")


def block_shape(size: int, bound_size: int) -> str:
    """A block's coordinates in the key and in the bundle."""
    return f"{size}->{bound_size}"


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=110)


def plot_curve(path: Path, title: str, history: list[list[float]], baselines: Errors) -> None:
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    steps, error_a, error_b = np.array(history).T
    axes.plot(steps, error_a, color="black", label="error_a", marker="." * (len(steps) < 5))
    axes.plot(steps, error_b, color="grey", label="error_b")
    for name, sides in baselines.items():
        family, _, maps = name.partition("_")
        if maps in ("", "both"):
            style = ":" if maps else "--"
            axes.axhline(sum(sides) / 2, color=COLOURS[family], linestyle=style, label=label(name))
    axes.set(xlabel="step", ylabel="error", title=title)
    figure.legend(loc="outside right upper", frameon=False)
    save_figure(figure, path)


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
    figure.suptitle(f"blocks {blocks}; {structure.off_block:.2%} of the energy outside", wrap=True)
    save_figure(figure, path)
