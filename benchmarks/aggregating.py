"""`aggregate` on a knowledge graph, against a baseline of gather, bind and `index_add`.

Set TRIPLES to the path of FB15k-237's train.txt, from github.com/TimDettmers/ConvE. Otherwise a
random graph of the same size is used. Fewer of its edges share a target and a type, so `aggregate`
has to compute more products.
"""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from harness import Bench, duration, print_table
from torch import Tensor
from torch.nn.functional import embedding_bag

import torch_vsa as vsa

NODES, RELATIONS, TRIPLES, DIM = 14_505, 237, 272_115, 256
ALGEBRAS = vsa.OctonionBind, vsa.QuaternionBind, vsa.ComplexBind, vsa.HadamardBind
IN_CHUNKS: dict[str, Callable[[int], vsa.Binding]] = {
    "`CayleyDicksonBind`, block 16": partial(vsa.CayleyDicksonBind, block=16),
    "`HRRBind`": vsa.HRRBind,
}


def run(bench: Bench) -> None:
    name, (head, relation, tail) = _triples(bench.quick)
    nodes, relations = int(max(head.max(), tail.max())) + 1, int(relation.max()) + 1
    edges = torch.stack([head, tail, relation]), torch.stack([tail, head, relation + relations])
    shuffled = torch.cat(edges, 1)[:, torch.randperm(2 * len(head))].to(bench.device)
    source, target, kind = shuffled
    a, b = bench.randn(nodes, DIM), bench.randn(2 * relations, DIM)
    products = len((target * len(b) + kind).unique())
    print(
        f"\n{name}, with inverse edges, at dim {DIM}: {len(kind):,} shuffled edges, and "
        f"{products:,} distinct pairs of target and type."
    )

    ordered, order = target.sort()
    starts = torch.searchsorted(ordered, torch.arange(nodes, device=bench.device))
    gather = partial(embedding_bag, source[order], a, starts, mode="sum")
    octonion = partial(vsa.OctonionBind(DIM).aggregate, a, b, shuffled[:2], kind)
    limit, own = bench.race(gather, octonion, rounds=15)
    print(
        f"`embedding_bag`, which only sums pre-sorted sources, takes {duration(limit)}. "
        f"The octonion's `aggregate` takes {own / limit:.1f} times as long."
    )

    header = ["layer", "forward: baseline", "`aggregate`", "speed-up"]
    header += ["with backward: baseline", "`aggregate`", "speed-up", "MiB: baseline", "`aggregate`"]
    layers = [family(DIM) for family in ALGEBRAS]
    with_kernel = [*layers, vsa.LearnableQuadraticBind(DIM, block=8, tied=True)]
    rows = (
        [f"`{type(layer).__name__}`", *_compare(bench, layer, a, b, shuffled, rounds=3)]
        for layer in with_kernel
    )
    print_table(header, rows)
    some = shuffled[:, target % 16 == 0]  # The baseline would take minutes on all the edges.
    print(f"\nWith no kernel, timed once on the {some.shape[1]:,} edges into every 16th node.")
    rows = ([name, *_compare(bench, make(DIM), a, b, some)] for name, make in IN_CHUNKS.items())
    print_table(header, rows)
    needed = (2 * a.nbytes + b.nbytes) / 2**20
    print(f"\nMiB is the peak with backward, of which the result and gradients take {needed:.0f}.")


def _compare(
    bench: Bench, layer: vsa.Binding, a: Tensor, b: Tensor, edges: Tensor, rounds: int = 0
) -> list[str]:
    layer, (source, target, kind) = layer.to(bench.device), edges
    a, b, grad = a.detach().requires_grad_(), b.detach().requires_grad_(), torch.randn_like(a)

    def baseline() -> Tensor:
        messages = layer(a.index_select(0, source), b.index_select(0, kind))
        return torch.zeros_like(a).index_add_(0, target, messages)

    def with_backward(forward: Callable[[], Tensor]) -> Callable[[], object]:
        return lambda: torch.autograd.grad(forward(), [a, b, *layer.parameters()], grad)

    forwards = baseline, partial(layer.aggregate, a, b, edges[:2], kind)
    both = [with_backward(work) for work in forwards]
    # Measure memory first, which also serves as the warm-up for the cases that are timed once.
    peaks = [f"{bench.peak_mebibytes(work):,.0f}" for work in both]
    cells = []
    for pair in [torch.no_grad()(work) for work in forwards], both:
        theirs, own = bench.race(*pair, rounds=rounds) if rounds else map(bench.seconds, pair)
        cells += [duration(theirs), duration(own), f"{theirs / own:.1f}"]
    return [*cells, *peaks]


def _triples(quick: bool) -> tuple[str, Tensor]:
    """The graph's name, and a `(3, triples)` tensor of heads, relations and tails."""
    path = os.environ.get("TRIPLES")
    if quick or not path:
        count = 500 if quick else TRIPLES
        drawn = [
            torch.randint(n // (100 if quick else 1), (count,)) for n in (NODES, RELATIONS, NODES)
        ]
        return "A random graph (set TRIPLES for FB15k-237)", torch.stack(drawn)
    nodes: dict[str, int] = {}
    relations: dict[str, int] = {}
    rows = [
        [
            ids.setdefault(x, len(ids))
            for ids, x in zip((nodes, relations, nodes), line.split("\t"), strict=True)
        ]
        for line in Path(path).read_text(encoding="utf-8").splitlines()
    ]
    return path, torch.tensor(rows).T
