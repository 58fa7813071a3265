"""Trains recurrent layers to follow cups that are shuffled, and tests them on far longer games.

Each token permutes the cups, and after each the model must say where every cup is. All models have
one recurrent layer with a state of 256 numbers, and see games of at most 40 moves.
"""

import itertools
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import _shared
import numpy as np
import torch
from _cups import GAMES, Moves, play
from _delta_product import DeltaProduct
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_vsa as vsa

FEATURES, STATE, HIDDEN, BATCH, SHORTEST = 128, 256, 128, 64, 3


@dataclass(frozen=True)
class Recipe:
    make: Callable[[], nn.Module]
    updates: int = 2000
    rate: float = 0.005
    longest: int = 40


def binding(layer: Callable[[int], vsa.Binding]) -> Callable[[], nn.Module]:
    return lambda: vsa.BindingRNN(FEATURES, layer(STATE))


def learned(dim: int) -> vsa.Binding:
    return vsa.LearnableQuadraticBind(dim, block=8, tied="QR")


# The settings were chosen on other seeds. The last three learn faster from shorter games.
RECIPES = {
    "octonion": Recipe(binding(vsa.OctonionBind)),
    "quaternion": Recipe(binding(vsa.QuaternionBind)),
    "complex": Recipe(binding(vsa.ComplexBind)),
    "learned": Recipe(binding(learned), updates=3000, rate=0.01, longest=16),
    "LSTM": Recipe(lambda: nn.LSTM(FEATURES, STATE, batch_first=True), updates=3000, longest=10),
    "DeltaProduct": Recipe(
        lambda: DeltaProduct(FEATURES, heads=4, size=8, reflections=4),
        updates=1000,
        rate=0.01,
        longest=16,
    ),
}

# The curves often coincide, so they differ in width and dashes.
STYLES: dict[str, dict[str, Any]] = {
    name: {"color": colour} for name, colour in _shared.COLOURS.items()
}
STYLES["octonion"] |= {"linewidth": 5}
STYLES["LSTM"] = {"color": "tab:blue", "linestyle": "--"}
STYLES["DeltaProduct"] = {"color": "tab:green", "linestyle": "none", "marker": "o", "markersize": 4}


class Tracker(nn.Module):
    def __init__(self, moves: Moves, rnn: nn.Module) -> None:
        super().__init__()
        tokens, self.cups = moves.shape[:2]
        self.embedding, self.rnn = nn.Embedding(tokens, FEATURES), rnn
        self.head = nn.Sequential(
            nn.Linear(STATE, HIDDEN), nn.GELU(), nn.Linear(HIDDEN, self.cups**2)
        )

    def forward(self, tokens: Tensor) -> Tensor:
        """A score for each cup and place, ``(games, steps, cups, cups)``."""
        states, _ = self.rnn(self.embedding(tokens))
        return self.head(states).unflatten(-1, (self.cups, self.cups))


def train(recipe: Recipe, moves: Moves, seed: int) -> Tracker:
    torch.manual_seed(seed)
    model, random = Tracker(moves, recipe.make()), np.random.default_rng([seed, 0])

    def loss(update: int) -> Tensor:
        progress = min(1, 2 * update / recipe.updates)  # The games grow for half of the run.
        steps = SHORTEST + int(progress * (recipe.longest - SHORTEST))
        tokens, places = play(moves, BATCH, steps, random)
        # Cross-entropy stops improving the keys once the answers are right, and their small errors
        # then add up over a long game. The squared error keeps shrinking them.
        return (model(tokens) - nn.functional.one_hot(places, model.cups)).square().sum(-1).mean()

    _shared.fit(model, loss, recipe.updates, recipe.rate)
    return model


@torch.no_grad()
def accuracy(model: Tracker, moves: Moves, games: int, steps: int) -> Tensor:
    """After each move, the share of new games in which every cup is placed rightly."""
    tokens, places = play(moves, games, steps, np.random.default_rng([0, 1]))
    found = torch.cat([model(some).argmax(-1) for some in tokens.split(16)])
    return (found == places).all(-1).float().mean(0)


def plot(curves: dict[str, dict[str, Tensor]]) -> Figure:
    columns = min(2, len(curves))
    rows = -(-len(curves) // columns)
    figure = Figure(figsize=(5 * columns + 1.5, 3.2 * rows), layout="constrained")
    for number, (game, by_model) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(rows, columns, number)
        for name, curve in by_model.items():
            lengths = np.unique(np.geomspace(1, len(curve), 31).round().astype(int))
            label = f"{name} ({RECIPES[name].longest})"
            axes.plot(lengths, 100 * curve.numpy()[lengths - 1], label=label, **STYLES[name])
        axes.set_xscale("log", base=4)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.set(title=GAMES[game][0], xlabel="moves", ylabel="wholly right states, %")
        axes.set(xlim=(1, lengths[-1]), ylim=(-4, 104))
    handles, title = axes.get_legend_handles_labels()[0], "model (most moves\nin training)"
    figure.legend(handles=handles, title=title, loc="outside right center", frameon=False)
    return figure


def main() -> None:
    parser = _shared.parser(__doc__)
    parser.add_argument(
        "--games", nargs="+", choices=GAMES, default=["swaps"], help="default: swaps"
    )
    parser.add_argument("--models", nargs="+", choices=RECIPES, default=list(RECIPES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="to take the median of")
    args = parser.parse_args()
    tests, lengths = (4, [4, 16]) if args.quick else (1024, [16, 64, 256, 1024])
    curves: dict[str, dict[str, Tensor]] = {game: {} for game in args.games}
    rows = []
    for game, name in itertools.product(args.games, args.models):
        moves, found, seconds = GAMES[game][1](), [], []
        recipe = replace(RECIPES[name], updates=2, longest=4) if args.quick else RECIPES[name]
        for seed in args.seeds:
            start = time.perf_counter()
            model = train(recipe, moves, seed)
            seconds.append(time.perf_counter() - start)
            found.append(accuracy(model, moves, tests, lengths[-1]))
            scores = ", ".join(f"{found[-1][n - 1]:.1%} at {n}" for n in lengths)
            print(f"{game}, {name}, seed {seed}: {scores}, {seconds[-1]:.0f} s", flush=True)
        curves[game][name] = curve = torch.stack(found).quantile(0.5, 0)
        shares = [f"{curve[n - 1]:.1%}" for n in lengths]
        size = sum(x.numel() for x in model.rnn.parameters())
        effort = f"{size:,}", recipe.longest, recipe.updates, f"{statistics.median(seconds):.0f}"
        rows.append([game, name, *shares, *effort])
    header = ["game", "model", *(f"{n} moves" for n in lengths)]
    _shared.print_table([*header, "parameters", "trained on", "updates", "seconds"], rows)
    _shared.save(plot(curves), args.output / "state_tracking.png")


if __name__ == "__main__":
    main()
