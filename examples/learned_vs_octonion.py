"""Where does a learned binding beat the octonion, and which blocks does it find there?"""

from pathlib import Path
from typing import Any

import _shared
import lightning
import torch
from matplotlib.figure import Figure
from rich.progress import track
from torch import Tensor

import torch_vsa as vsa
from torch_vsa.analysis import block_structure
from torch_vsa.training import BindingModule

Shapes = dict[str, list[tuple[int, int]]]  # Groups of (N, N_c).
Results = dict[tuple[int, int, int], tuple[float, float, str]]

SHAPES: Shapes = {
    "N_c = N": [(8, 8), (10, 10), (12, 12), (14, 14), (16, 16), (20, 20)],
    "N_c < N": [(16, 8), (24, 16)],
    "N < N_c ≤ 2N": [(16, 24), (24, 32), (16, 32), (24, 48)],
}
PAIRS = 1, 3, 10
SNAPSHOT_DIM, FRAMES = 32, 6


def learn(dim: int, bound_dim: int, pairs: int, *callbacks: lightning.Callback) -> BindingModule:
    layer = vsa.LearnableQuadraticBind(dim, bound_dim, generator=torch.Generator().manual_seed(0))
    module = BindingModule(layer, pairs)
    trainer = lightning.Trainer(
        accelerator="cpu", max_steps=module.steps, barebones=True, callbacks=list(callbacks)
    )
    trainer.fit(module)
    return module


def octonion_error(dim: int, bound_dim: int, pairs: int) -> float:
    """The error of octonion blocks, also for shapes that `OctonionBind` does not take.

    If bound_dim < dim, some pairs of blocks share 8 coordinates of c, which doubles their number
    of pairs. If bound_dim > dim, some blocks get 16 coordinates of c instead of 8.
    """

    def error(dim: int, bound_dim: int, pairs: int) -> float:
        layer = vsa.OctonionBind(dim, bound_dim, scale="mmse", pairs=pairs)
        return vsa.theory.expected_errors(layer, pairs)[0]

    if bound_dim < dim:
        share, others = 2 * (1 - bound_dim / dim), error(8, 8, 2 * pairs)
    else:
        share, others = bound_dim / dim - 1, error(16, 32, pairs)
    return (1 - share) * error(dim, dim, pairs) + share * others


def compare(dim: int, bound_dim: int, pairs: int) -> tuple[float, float, str]:
    """The learned error, the octonion's, and the learned blocks' sizes in b and in c."""
    module = learn(dim, bound_dim, pairs)
    found = block_structure(module.layer)
    sizes = zip(found.sizes, found.bound_sizes, strict=True)
    blocks = " + ".join(str(b) if b == c else f"{b}→{c}" for b, c in sizes)
    return sum(module.errors()) / 2, octonion_error(dim, bound_dim, pairs), blocks


def plot_map(groups: Shapes, counts: list[int], results: Results, path: Path) -> None:
    figure = Figure(figsize=(8.5, 7.5), layout="constrained")
    heights = [len(shapes) for shapes in groups.values()]
    panels = figure.subplots(len(groups), squeeze=False, sharex=True, height_ratios=heights)[:, 0]
    for axes, (name, shapes) in zip(panels, groups.items(), strict=True):
        cells = [[results[*shape, pairs] for pairs in counts] for shape in shapes]
        leads = [[fixed - learned for learned, fixed, _ in row] for row in cells]
        image = axes.imshow(leads, cmap="RdBu", vmin=-0.03, vmax=0.03, aspect="auto")
        for y, row in enumerate(cells):
            for x, (*_, blocks) in enumerate(row):
                colour = "white" if abs(leads[y][x]) > 0.018 else "black"
                axes.text(x, y, f"{leads[y][x]:+.4f}\n{blocks}", ha="center", va="center", c=colour)
        axes.set_yticks(range(len(shapes)), [f"N={n}, N_c={n_c}" for n, n_c in shapes])
        axes.set_xticks(range(len(counts)), [f"L={pairs}" for pairs in counts])
        axes.set_title(name, loc="left")
    figure.colorbar(image, ax=panels, label="octonion's error minus learned error", extend="both")
    figure.suptitle("Learning wins where it is blue. Below each lead are the learned blocks.")
    _shared.save(figure, path)


class Snapshots(lightning.Callback):
    """Records the error and all products P[i] Q[l].T, which do not depend on the basis of c."""

    def __init__(self) -> None:
        self.frames: list[tuple[int, float, Tensor]] = []

    @torch.no_grad()
    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        if trainer.global_step * FRAMES // module.steps > len(self.frames):
            products = module.layer.P[:, None] @ module.layer.Q.mT
            self.frames.append((trainer.global_step, max(module.errors()), products))


def plot_forming(dim: int, pairs: int, path: Path) -> None:
    learn(dim, dim, pairs, snapshots := Snapshots())
    # After training, P[i] Q[i].T has one eigenvalue for each block, so its eigenvectors are a basis
    # of b that shows the blocks. The i with the widest gaps between them separates the blocks best.
    values, bases = torch.linalg.eigh(snapshots.frames[-1][2].diagonal().movedim(-1, 0))
    basis = bases[values.diff()[:, 7::8].prod(1).argmax()]
    figure = Figure(figsize=(1.7 * FRAMES, 2.6), layout="constrained")
    for axes, (step, error, products) in zip(
        figure.subplots(1, FRAMES), snapshots.frames, strict=True
    ):
        axes.imshow((basis.T @ products @ basis).square().mean((0, 1)).sqrt(), "Greys", vmin=0)
        axes.set(title=f"step {step}", xlabel=f"error {error:.4f}", xticks=[], yticks=[])
    figure.suptitle(
        f"Coupling between the key's coordinates in the final basis, N={dim}, L={pairs}"
    )
    _shared.save(figure, path)


def main() -> None:
    parser = _shared.parser(__doc__)
    parser.add_argument("--dim", type=int, help="only this N, with N_c = N")
    parser.add_argument("--pairs", type=int, nargs="+", default=PAIRS, help="default: %(default)s")
    args = parser.parse_args()
    _shared.silence_lightning()
    if args.quick:
        args.dim, args.pairs = 12, [1]
    groups = {"N_c = N": [(args.dim, args.dim)]} if args.dim else SHAPES
    runs = [(*shape, pairs) for group in groups.values() for shape in group for pairs in args.pairs]
    results = {run: compare(*run) for run in track(runs, "Training")}
    header = ["N", "N_c", "L", "learned", "octonion", "blocks"]
    _shared.print_table(header, [(*run, *result) for run, result in results.items()])
    plot_map(groups, args.pairs, results, args.output / "learned_vs_octonion.png")
    plot_forming(16 if args.quick else SNAPSHOT_DIM, 3, args.output / "blocks_forming.png")


if __name__ == "__main__":
    main()
