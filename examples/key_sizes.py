"""How well can a value be recovered with a key of each size, and what does learning find?"""

from pathlib import Path

import _shared
import lightning
import torch
from matplotlib.figure import Figure
from rich.progress import track

import torch_vsa as vsa
from torch_vsa.training import BindingModule

KEY_DIMS = 4, 6, 8, 9, 10, 11, 12, 16
# For each N, the longest key of a product that keeps lengths, by the theorem of Hurwitz and Radon.
LONGEST_KEYS = {16: 9, 32: 10, 64: 12}
COLOURS = {16: "tab:blue", 32: "tab:green", 64: "tab:purple"}
OCTONION = vsa.theory.expected_errors(vsa.OctonionBind(8, scale="mmse"))[0]

Errors = dict[tuple[int, int], float]  # By N and N_b.


def learned_error(dim: int, key_dim: int, seed: int, steps: int | None) -> float:
    generator = torch.Generator().manual_seed(seed)
    layer = vsa.LearnableQuadraticBind(dim, key_dim=key_dim, generator=generator)
    module = BindingModule(layer, sides="a", seed=seed, steps=steps)
    lightning.Trainer(accelerator="cpu", barebones=True).fit(module)
    return module.errors()[0]


def plot(errors: Errors, path: Path) -> None:
    figure = Figure(figsize=(7.5, 4.6), layout="constrained")
    axes = figure.subplots()
    sizes = torch.linspace(min(KEY_DIMS), max(KEY_DIMS), 100)
    axes.plot(sizes, 2 / (sizes + 2), color="grey", label="2 / (N_b + 2)")
    axes.axhline(OCTONION, color=_shared.COLOURS["octonion"], linestyle="--", label="octonion")
    for n, dim in enumerate(dict.fromkeys(dim for dim, _ in errors)):
        points = [(key_dim, error) for (own, key_dim), error in errors.items() if own == dim]
        # Smaller markers go on top, since the curves coincide for short keys.
        x, y = zip(*points, strict=True)
        axes.plot(x, y, "o-", c=COLOURS[dim], ms=10 - 3 * n, lw=1, label=f"learned, N = {dim}")
        axes.axvline(LONGEST_KEYS[dim], color=COLOURS[dim], linestyle=":", linewidth=1)
    axes.set(xlabel="size of the key, N_b", ylabel="error of the value", xticks=KEY_DIMS)
    axes.set_title("Dotted lines mark Hurwitz and Radon's longest key for each N")
    axes.legend(frameon=False, loc="upper right")
    _shared.save(figure, path)


def main() -> None:
    parser = _shared.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    args = parser.parse_args()
    _shared.silence_lightning()
    shapes, steps = [(dim, key_dim) for dim in LONGEST_KEYS for key_dim in KEY_DIMS], None
    if args.quick:
        shapes, steps = [(16, 4), (16, 8)], 1000
    errors = {x: learned_error(*x, args.seed, steps) for x in track(shapes, "Training")}
    rows = [
        (dim, key_dim, error, vsa.theory.best_known_errors(dim, key_dim=key_dim, sides="a")[0])
        for (dim, key_dim), error in errors.items()
    ]
    _shared.print_table(["N", "N_b", "learned", "best formula"], rows)
    plot(errors, args.output / "key_sizes.png")


if __name__ == "__main__":
    main()
