"""A scene in one vector: objects bound to places. What is on the left? Where is the cube?

The model learns a code for each object and place. The binding is a one-line choice.
"""

from collections.abc import Callable

import _shared
import torch
from matplotlib.figure import Figure
from rich.progress import track
from torch import Tensor, nn

import torch_vsa as vsa

DIM = 64
LAYERS: dict[str, Callable[[], vsa.Binding]] = {
    "octonion": lambda: vsa.OctonionBind(DIM),
    "quaternion": lambda: vsa.QuaternionBind(DIM),
    "HRR": lambda: vsa.HRRBind(DIM),
    "VTB": lambda: vsa.VTBBind(DIM),
    "Hadamard": lambda: vsa.HadamardBind(DIM),
    "learned": lambda: vsa.LearnableQuadraticBind(DIM, block=8),
}

SHAPES = ["cube", "ball", "pyramid", "cone", "ring", "rod", "star", "disc"]
TINTS = ["red", "green", "blue", "yellow", "pink", "grey", "white", "black"]
OBJECTS = [
    f"{size} {tint} {shape}" for size in ("small", "big") for tint in TINTS for shape in SHAPES
]
PLACES = [
    f"{side} {depth} {height}"
    for height in ("on the floor", "on the table", "on the shelf")
    for depth in ("front", "middle", "back")
    for side in ("left", "centre", "right")
]
COUNTS = [1, 2, 4, 6, 8, 12, 16, 20]


class SceneModel(nn.Module):
    def __init__(self, binding: vsa.Binding) -> None:
        super().__init__()
        self.binding = binding
        self.objects = nn.Embedding(len(OBJECTS), DIM)
        self.places = nn.Embedding(len(PLACES), DIM)
        self.log_scale = nn.Parameter(torch.zeros(()))

    def forward(self, objects: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
        """Scores for "what is at this place?" and "where is this object?", for every pair."""
        a, b = self.objects(objects), self.places(places)
        scene = self.binding.bundle(a, b).unsqueeze(-2)
        what = self.binding.unbind_a(scene, b) @ self.objects.weight.T
        where = self.binding.unbind_b(scene, a) @ self.places.weight.T
        # Crosstalk grows with the number of objects, so the logits are divided by that number.
        scale = self.log_scale.exp() / objects.shape[-1]
        return what * scale, where * scale


def random_scenes(scenes: int, count: int) -> tuple[Tensor, Tensor]:
    """No object and no place occurs twice in a scene."""
    objects, places = (torch.rand(scenes, len(names)).topk(count)[1] for names in (OBJECTS, PLACES))
    return objects, places


def fit(model: SceneModel, steps: int) -> None:
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for step in range(steps):
        scenes = random_scenes(128, COUNTS[step % len(COUNTS)])
        what, where = (
            nn.functional.cross_entropy(scores.flatten(0, 1), truth.flatten())
            for scores, truth in zip(model(*scenes), scenes, strict=True)
        )
        optimizer.zero_grad()
        (what + where).backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def accuracies(model: SceneModel, scenes: int) -> Tensor:
    """``(2, len(COUNTS))``: the share of right answers to "what" and to "where"."""
    shares = []
    for count in COUNTS:
        truth = random_scenes(scenes, count)
        answers = torch.stack([scores.argmax(-1) for scores in model(*truth)])
        shares.append((answers == torch.stack(truth)).float().mean((1, 2)))
    return torch.stack(shares, 1)


def show_answers(model: SceneModel) -> None:
    objects, places = (indices[0] for indices in random_scenes(1, 3))
    what, where = (scores.argmax(-1) for scores in model(objects, places))
    print(
        "Scene:",
        "; ".join(f"{OBJECTS[o]} {PLACES[p]}" for o, p in zip(objects, places, strict=True)),
    )
    print(f"What is {PLACES[places[0]]}? The {OBJECTS[what[0]]}.")
    print(f"Where is the {OBJECTS[objects[1]]}? {PLACES[where[1]].capitalize()}.")


def main() -> None:
    args = _shared.parser(__doc__).parse_args()
    steps, seeds, scenes = (30, 1, 50) if args.quick else (3000, 3, 2000)
    results = torch.zeros(len(LAYERS), 2, 2, len(COUNTS))  # layer, trained or not, question, count
    runs = [(n, name, seed) for n, name in enumerate(LAYERS) for seed in range(seeds)]
    for n, name, seed in track(runs, "Training"):
        torch.manual_seed(seed)
        model = SceneModel(LAYERS[name]())
        results[n, 0] += accuracies(model, scenes) / seeds
        fit(model, steps)
        results[n, 1] += accuracies(model, scenes) / seeds
        if (n, seed) == (0, 0):
            show_answers(model)

    stages, questions = (
        ["random codes", "trained codes"],
        ["What is at this place?", "Where is it?"],
    )
    print("Share of right answers to both questions, by the number of objects:")
    _shared.print_table(
        ["binding", "", *map(str, COUNTS)],
        [
            [name, stage, *(f"{share:.1%}" for share in results[n, s].mean(0))]
            for s, stage in enumerate(stages)
            for n, name in enumerate(LAYERS)
        ],
    )
    figure = Figure(figsize=(9, 6), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for s, stage in enumerate(stages):
        for q, question in enumerate(questions):
            for n, name in enumerate(LAYERS):
                grid[s, q].plot(
                    COUNTS, results[n, s, q], ".-", color=_shared.COLOURS[name], label=name
                )
            grid[s, q].set(title=f"{question} ({stage})", xticks=COUNTS)
    figure.supxlabel("objects in the scene")
    figure.supylabel("accuracy")
    grid[1, 0].legend(frameon=False)
    _shared.save(figure, args.output / "scene_queries.png")


if __name__ == "__main__":
    main()
