"""The capacity of `decode.pairs` and `Graph`, and the speed and accuracy of `Fingerprint`.

The baseline for `decode.pairs` takes the highest-scoring pairs after one unbinding. Unless --quick
is given, this also runs examples/molecules.py, which downloads NCI1.txt to --output if it is not
there already.
"""

import os
import subprocess
import sys
from pathlib import Path
from statistics import median

import torch
from harness import Bench, duration, print_table
from torch import Tensor

import torch_vsa as vsa

# Each case has the number of pairs, the rows of each codebook, dim, and the number of bundles. The
# later cases have more pairs, to find where decoding fails.
BUNDLES = [
    (120, 100, 1024, 100),
    (170, 300, 2048, 100),
    (260, 100, 1024, 20),
    (330, 100, 1024, 10),
    (450, 100, 1024, 10),
    (500, 128, 2048, 20),
]
NODES, EDGES, DIM = 128, 150, 2048


def run(bench: Bench) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    print("\n`pairs` on unitary octonion codebooks, one bundle at a time on one thread.")
    header = ["pairs", "candidates", "dim", "decoded exactly", "median time"]
    header += ["smallest residual of a wrong answer", "pairs that the baseline misses"]
    sizes = [(10, 20, 256, 2)] if bench.quick else BUNDLES
    print_table(header, (read_pairs(bench, *size) for size in sizes))
    torch.set_num_threads(threads)

    print(f"\n`Graph` of {NODES} nodes in {DIM:,} numbers: seeds with an exact round trip.")
    layers = {
        "octonion": vsa.OctonionBind(DIM),
        "HRR": vsa.HRRBind(DIM),
        "Hadamard": vsa.HadamardBind(DIM),
    }
    rows = ([name, *read_graphs(bench, layer)] for name, layer in layers.items())
    print_table(["binding", *example_graphs()], rows)

    print("\n`Fingerprint` at dim 1,024, with four random edges for each node.")
    nodes = [10, 100] if bench.quick else [100, 1_000, 10_000, 100_000]
    print_table(["nodes", "time", "time per node"], (time_fingerprint(bench, n) for n in nodes))

    if not bench.quick:
        print("\nNCI1:", flush=True)
        example = Path(__file__).parents[1] / "examples" / "molecules.py"
        options = ["--dims", "4096", "--encoders", "octonion", "GraphHD", "--output", bench.output]
        environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
        subprocess.run([sys.executable, example, *map(str, options)], env=environment, check=False)


def read_pairs(bench: Bench, count: int, rows: int, dim: int, bundles: int) -> list[object]:
    layer = vsa.OctonionBind(dim)

    def trial() -> tuple[bool, float, float, float]:
        values, keys = layer.unitary(bench.randn(2, rows, dim))
        cells = torch.randperm(rows**2, device=bench.device)[:count].sort().values
        c = layer.bundle(values[cells // rows], keys[cells % rows]) * bench.randn(1).exp()
        found, seconds = bench.timed(lambda: vsa.decode.pairs(layer, c, values, keys))
        is_exact = torch.equal(found.present.flatten().nonzero()[:, 0], cells)
        best = (values @ layer.unbind_a(c, keys).T).flatten().topk(count).indices
        missed = 1 - float(torch.isin(best, cells).float().mean())
        return is_exact, seconds, float(found.residual), missed

    exact, seconds, residuals, missed = zip(*(trial() for _ in range(bundles)), strict=True)
    wrong = [residual for residual, right in zip(residuals, exact, strict=True) if not right]
    return [
        count,
        f"{rows} x {rows}",
        f"{dim:,}",
        f"{sum(exact)} of {bundles}",
        duration(median(seconds)),
        f"{min(wrong):.2f}" if wrong else "",
        f"{sum(missed) / bundles:.0%}",
    ]


def time_fingerprint(bench: Bench, nodes: int) -> list[str]:
    fingerprint = vsa.encode.Fingerprint(vsa.OctonionBind(1024)).to(bench.device)
    x, edges = bench.randn(nodes, 1024), torch.randint(nodes, (2, 4 * nodes), device=bench.device)
    seconds = min(bench.seconds(lambda: fingerprint(x, edges)) for _ in range(5))
    return [f"{nodes:,}", duration(seconds), duration(seconds / nodes)]


def example_graphs() -> dict[str, Tensor]:
    path, cells = torch.arange(NODES).unfold(0, 2, 1).T, torch.randperm(NODES**2)[:EDGES]
    star = path * torch.tensor([[0], [1]])
    return {
        "star, outwards": star,
        "star, inwards": star.flip(0),
        "clique of 12": (1 - torch.eye(12)).nonzero().T,
        "path": path,
        f"{EDGES} random edges": torch.stack([cells // NODES, cells % NODES]),
    }


def read_graphs(bench: Bench, layer: vsa.Binding) -> list[str]:
    seeds, exact = 1 if bench.quick else 20, dict.fromkeys(example_graphs(), 0)
    for seed in range(seeds):
        graph = vsa.encode.Graph(layer, NODES, seed=seed).to(bench.device)
        for name, edges in example_graphs().items():
            found = graph.read(graph(edges.to(bench.device))).value
            exact[name] += torch.equal(found.cpu(), edges.unique(dim=1))
    return [f"{count} of {seeds}" for count in exact.values()]
