"""How large a tree one vector holds, and how long reading takes."""

import json
import random
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from harness import Bench, duration, print_table
from torch import Tensor

import torch_vsa as vsa

NAMES = [f"word {n}" for n in range(1000)]

Draw = Callable[[random.Random], Any]


def random_tree(rng: random.Random, nodes: int) -> Any:
    """A random tree in which lists and dicts are equally likely, and have 1 to 5 children each."""
    if nodes == 1:
        return rng.choice(NAMES)
    is_dict = rng.random() < 0.5
    width = rng.randint(1, min(5, nodes // 2 if is_dict else nodes - 1))
    below = nodes - (width if is_dict else 1)
    cuts = [0, *sorted(rng.sample(range(1, below), width - 1)), below]
    children = [random_tree(rng, stop - start) for start, stop in pairwise(cuts)]
    return dict(zip(rng.sample(NAMES, width), children, strict=True)) if is_dict else children


def _sized(nodes: int) -> Draw:
    return lambda rng: random_tree(rng, nodes)


def _chain(rng: random.Random) -> Any:
    tree: Any = rng.choice(NAMES)
    for _ in range(30):
        tree = [tree] if rng.random() < 0.5 else {rng.choice(NAMES): tree}
    return tree


def _records(rng: random.Random) -> Any:
    """Seven JSON records of four fields each, which make a tree of about 100 nodes."""
    rows = [
        [
            rng.choice(NAMES),
            rng.randrange(1000),
            round(rng.gauss(0, 9), 2),
            rng.choice([True, False, None]),
        ]
        for _ in range(7)
    ]
    return [dict(zip(NAMES, row, strict=False)) for row in rows]


def _noisy(c: Tensor) -> Tensor:
    return c + 0.1 * c.std(-1, keepdim=True) * torch.randn_like(c)


def _read_each(encoder: vsa.encode.Tree, c: Tensor) -> list[Any]:
    return [encoder.read(row, progress=False) for row in c]


def run(bench: Bench) -> None:
    cases: list[tuple[str, Draw, int, Callable[[Tensor], Tensor]]] = [
        ("60 nodes", _sized(60), 40, torch.clone),
        ("100 nodes", _sized(100), 40, torch.clone),
        ("150 nodes", _sized(150), 20, torch.clone),
        ("200 nodes", _sized(200), 20, torch.clone),
        ("1,000 nodes", _sized(1000), 3, torch.clone),
        ("a chain 30 deep", _chain, 20, torch.clone),
        ("a list 60 long", lambda rng: rng.choices(NAMES, k=60), 20, torch.clone),
        ("7 JSON records of 4 fields", _records, 20, torch.clone),
        ("60 nodes, normalised", _sized(60), 40, torch.nn.functional.normalize),
        ("60 nodes, in bfloat16", _sized(60), 40, Tensor.bfloat16),
        ("60 nodes, 10% noise", _sized(60), 40, _noisy),
    ]
    words = vsa.Vocabulary(2048, NAMES, device=bench.device)
    encoder = vsa.encode.Tree(vsa.OctonionBind(2048), words)
    text = partial(json.dumps, sort_keys=True)
    rng, rows = random.Random(0), []
    for name, draw, trials, damage in cases[:1] if bench.quick else cases:
        trees = [draw(rng) for _ in range(2 if bench.quick else trials)]
        c = damage(encoder(trees, batch=True))
        readings, seconds = bench.timed(partial(_read_each, encoder, c))
        seconds /= len(trees)
        pairs = zip(readings, trees, strict=True)
        wrong = [float(x.residual) for x, tree in pairs if text(x.value) != text(tree)]
        least = f"{min(wrong):.2f}" if wrong else ""
        rows.append([name, f"{len(trees) - len(wrong)} of {len(trees)}", least, duration(seconds)])
    header = ["trees", "read back exactly", "smallest residual of a wrong answer", "time per tree"]
    print_table(header, rows)
