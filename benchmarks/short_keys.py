"""What the shorter keys of `HurwitzRadonBind` gain and cost, beside the octonion and HRR.

The first table has times relative to the octonion's. The others have the share of wrong words, for
bundles of random words from a Gaussian codebook. Each bundle has its own random keys.
"""

from collections.abc import Callable
from functools import partial

import torch
from harness import Bench, duration, print_table, with_backward
from torch import Tensor

import torch_vsa as vsa

TIMED_SHAPE, WORDS = (256, 16, 512), 1000
# For each dim, the blocks to try and the numbers of pairs.
PROBLEMS = {32: ((16, 32), (1, 2, 3, 4, 6)), 256: ((32, 128), (1, 8, 16, 32, 40, 48))}
SLOTS = 40_000  # The number of words that each figure is measured on. `lookup` gets a quarter.

Reader = Callable[[vsa.Binding, Tensor, Tensor], Tensor]


def run(bench: Bench) -> None:
    _print_times(bench)
    readers: dict[str, Reader] = {
        "value, `Cleanup`": _by_cleanup,
        "value, `Cleanup`, unitary keys": partial(_by_cleanup, unitary=True),
        "value, `lookup`": _by_lookup,
        "key, `Cleanup`": _key_by_cleanup,
    }
    for dim, (blocks, counts) in list(PROBLEMS.items())[: 1 if bench.quick else None]:
        layers, slots = _layers(dim, blocks), 8 if bench.quick else SLOTS
        print(f"\nWrong words out of {WORDS:,}, at dim {dim}.")
        rows = (
            [task, name, *(_share_wrong(read, layer, pairs, slots) for pairs in counts)]
            for task, read in readers.items()
            for name, layer in layers.items()
        )
        print_table(["reading", "layer", *(f"L={pairs}" for pairs in counts)], rows)


def _layers(dim: int, blocks: tuple[int, ...]) -> dict[str, vsa.Binding]:
    usual = {"octonion": vsa.OctonionBind(dim), "HRR": vsa.HRRBind(dim)}
    return usual | {f"block={n}": vsa.HurwitzRadonBind(dim, block=n) for n in blocks}


def _print_times(bench: Bench) -> None:
    *lead, dim = (2, 2, 128) if bench.quick else TIMED_SHAPE
    layers = _layers(dim, (16, 32, 64, 128))

    def calls(layer: vsa.Binding) -> dict[str, Callable[[], object]]:
        a, b = bench.randn(*lead, dim), bench.randn(*lead, layer.key_dim)
        return {
            "`bind`": partial(layer.bind, a, b),
            "`unbind_a`": partial(layer.unbind_a, a, b),
            "`unbind_b`": partial(layer.unbind_b, a, a.flip(0)),
            "`bundle`": partial(layer.bundle, a, b),
            "`bind` and backward": with_backward(layer.bind, a, b),
            "`bind`, one pair": partial(layer.bind, a[0, 0], b[0, 0]),
        }

    def row(name: str) -> list[str]:
        base, *others = bench.race(*(each[name] for each in works), rounds=21)
        return [name, duration(base), *(f"{seconds / base:.1f}" for seconds in others)]

    works = [calls(layer) for layer in layers.values()]
    print(f"\nValues of shape {(*lead, dim)}. The octonion's time, and the others' relative to it.")
    print_table(["call", *layers], map(row, works[0]))


def _share_wrong(read: Reader, layer: vsa.Binding, pairs: int, slots: int) -> str:
    truth = torch.randint(WORDS, (-(-slots // pairs), pairs))
    found = read(layer, truth, torch.randn(WORDS, layer.dim))
    return f"{(found != truth[: len(found)]).float().mean():.1%}"


def _by_cleanup(layer: vsa.Binding, truth: Tensor, words: Tensor, unitary: bool = False) -> Tensor:
    keys = torch.randn(*truth.shape, layer.key_dim)
    keys = layer.unitary(keys) if unitary else keys
    c = layer.bundle(words[truth], keys)
    return vsa.Cleanup(words, "cosine")(layer.unbind_a(c[:, None], keys))


def _by_lookup(layer: vsa.Binding, truth: Tensor, words: Tensor) -> Tensor:
    truth = truth[: -(-len(truth) // 4)]
    keys = torch.randn(*truth.shape, layer.key_dim)
    c = layer.bundle(words[truth], keys)
    return vsa.decode.lookup(layer, c, keys, words, progress=False).indices


def _key_by_cleanup(layer: vsa.Binding, truth: Tensor, words: Tensor) -> Tensor:
    keys, values = words[:, : layer.key_dim], torch.randn(*truth.shape, layer.dim)
    c = layer.bundle(values, keys[truth])
    return vsa.Cleanup(keys, "cosine")(layer.unbind_b(c[:, None], values))
