"""Games in which each token moves some cups, and a model must say where every cup is."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch

Moves = np.ndarray  # moves[token, cup, place] is where that cup goes from that place.


def _moves(permutations: Sequence[Sequence[int]]) -> Moves:
    table = np.array(permutations)
    return table[:, None].repeat(table.shape[1], 1)


def swaps(cups: int) -> Moves:
    pairs = itertools.combinations(range(cups), 2)
    return _moves([[{i: j, j: i}.get(place, place) for place in range(cups)] for i, j in pairs])


def swaps_and_reset(cups: int) -> Moves:
    home = np.arange(cups)[:, None].repeat(cups, 1)
    return np.concatenate([swaps(cups), home[None]])


def some_permutations(cups: int, count: int) -> Moves:
    every = list(itertools.permutations(range(cups)))[1:]
    chosen = torch.randperm(len(every), generator=torch.Generator().manual_seed(0))[:count]
    return _moves([every[n] for n in chosen])


def even_permutations(cups: int) -> Moves:
    every = list(itertools.permutations(range(cups)))[1:]
    return _moves(
        [x for x in every if sum(p > q for p, q in itertools.combinations(x, 2)) % 2 == 0]
    )


GAMES: dict[str, tuple[str, Callable[[], Moves]]] = {
    "swaps": ("all swaps of 7 cups", lambda: swaps(7)),
    "resets": ("swaps of 5 cups, with resets", lambda: swaps_and_reset(5)),
    "permutations": ("32 permutations of 5 cups", lambda: some_permutations(5, 32)),
    "even": ("59 even permutations of 5 cups", lambda: even_permutations(5)),
}


def play(
    moves: Moves, games: int, steps: int, random: np.random.Generator
) -> tuple[torch.Tensor, torch.Tensor]:
    """Random tokens, ``(games, steps)``, and each cup's place after each, ``(..., cups)``."""
    tokens, cups = random.integers(len(moves), size=(games, steps)), np.arange(moves.shape[1])
    places = [cups]
    for token in tokens.T:
        places.append(moves[token[:, None], cups, places[-1]])
    return torch.from_numpy(tokens), torch.from_numpy(np.stack(places[1:], 1))
