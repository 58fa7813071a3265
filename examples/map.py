"""A map in one vector: objects at continuous positions.

Asks where a thing is and what is at a place, moves the whole scene with one bind, and counts how
many objects fit with each binding.
"""

from collections.abc import Callable

import _shared
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import torch_vsa as vsa

DIM, SIDE = 1024, 20.0
SCENE = {"tree": (3.2, 12.5), "well": (9.7, 8.1), "barn": (13.4, 14.8), "gate": (5.5, 2.3)}
STEP = (4.0, 2.5)

# Positions need fractional powers of a key. HadamardBind has none and is refused, so ComplexBind,
# the elementwise product of complex numbers, stands in for it.
LAYERS: dict[str, Callable[[int], vsa.Binding]] = {
    "octonion": vsa.OctonionBind,
    "HRR": vsa.HRRBind,
    "complex": vsa.ComplexBind,
    "Hadamard": vsa.HadamardBind,
}
COUNTS = [1, 5, 10, 20, 40, 60, 80]
QUESTIONS = ["Where is it?", "What is here?"]


def tour(before: Axes, after: Axes) -> None:
    layer, things = vsa.OctonionBind(DIM), vsa.Vocabulary(DIM, list(SCENE))
    place = vsa.encode.FractionalPower(layer, 2)
    scene = layer.bundle(things.vectors, place(list(SCENE.values())))
    moved = layer(scene, place(STEP))

    ticks = torch.linspace(0, SIDE, 81)
    grid = place(torch.stack(torch.meshgrid(ticks, ticks, indexing="xy"), -1))
    for title, c, axes in [("The scene", scene, before), (f"Moved by {STEP}", moved, after)]:
        print(f"{title}:")
        places = layer.unbind_b(c, things.vectors)
        for name, (x, y) in zip(things, place.decode(places, 0, SIDE).tolist(), strict=True):
            print(f"  Where is the {name}? At ({x:.1f}, {y:.1f}).")
            axes.annotate(name, (x, y + 2), color="white", ha="center")
        for x, y in (SCENE["well"], (13.7, 10.6)):
            name = things.nearest(layer.unbind_a(c, place([x, y])), threshold=0.3)
            print(f"  What is at ({x}, {y})? {f'The {name}' if name else 'Nothing'}.")
        match = (grid @ places.mT / DIM).amax(-1)
        axes.imshow(match, origin="lower", extent=(0, SIDE, 0, SIDE), vmin=0, vmax=1, cmap="magma")
        axes.set(title=title, xticks=[0, 10, 20], yticks=[0, 10, 20])


def accuracies(layer: vsa.Binding, count: int, seed: int) -> Tensor:
    """The share of right answers to each question, in one scene of ``count`` objects."""
    place = vsa.encode.FractionalPower(layer, 2, seed=seed)
    things = vsa.Vocabulary(DIM, [f"thing {n}" for n in range(100)], seed=seed)
    # Each object lies near the middle of its own grid cell, so that "What is here?" has one answer.
    generator = torch.Generator().manual_seed(seed)
    cells = torch.cartesian_prod(torch.arange(10), torch.arange(10))
    cells = cells[torch.randperm(100, generator=generator)[:count]]
    positions = 4 * cells + 1.5 + torch.rand(count, 2, generator=generator)
    objects, places = things.vectors[:count], place(positions)
    scene = layer.bundle(objects, places)
    where = (place.decode(layer.unbind_b(scene, objects), 0, 40) - positions).norm(dim=-1) < 1
    what = things.similarity(layer.unbind_a(scene, places)).argmax(-1) == torch.arange(count)
    return torch.stack([where, what]).float().mean(1)


def main() -> None:
    args = _shared.parser(__doc__).parse_args()
    counts, seeds = (COUNTS[:3], 1) if args.quick else (COUNTS, 20)
    figure = Figure(figsize=(8, 7), layout="constrained")
    maps, curves = figure.subplots(2, 2, height_ratios=[4, 3])
    tour(*maps)

    rows = []
    for name, family in LAYERS.items():
        try:
            runs = [accuracies(family(DIM), n, seed) for n in counts for seed in range(seeds)]
        except NotImplementedError as refusal:
            print(f"{name}: {refusal}")
            continue
        shares = torch.stack(runs).view(len(counts), seeds, 2).mean(1).T
        for axes, question, own in zip(curves, QUESTIONS, shares, strict=True):
            rows.append([question, name, *(f"{share:.1%}" for share in own)])
            axes.plot(counts, own, ".-", color=_shared.COLOURS[name], label=name)
            axes.set(title=question, xlabel="objects in the scene", ylim=(0, 1.03))
    print("Share of right answers, by the number of objects:")
    _shared.print_table(["", "binding", *map(str, counts)], sorted(rows, key=lambda row: row[0]))
    curves[0].set_ylabel("right answers")
    curves[1].legend(frameon=False)
    _shared.save(figure, args.output / "map.png")


if __name__ == "__main__":
    main()
