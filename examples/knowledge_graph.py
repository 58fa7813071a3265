"""Link prediction with a relational convolution in PyTorch Geometric, for each binding.

Each entity is represented only by the messages from its neighbours, each bound to its relation.
The models differ only in that binding. Each picks its learning rate from the same grid, on the
validation split. Test metrics are filtered (other true answers are not ranked), over three seeds.
"""

import logging
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple, Union

import _shared
import torch
from matplotlib.figure import Figure
from rich.progress import track
from torch import Tensor, nn

import torch_vsa as vsa

try:
    from pykeen.datasets import Kinships, PathDataset
    from torch_geometric import EdgeIndex
    from torch_geometric.nn import MessagePassing
except ImportError:
    sys.exit("This example needs the graphs extra: pip install '.[graphs]'")

LAYERS: dict[str, Callable[[int], vsa.Binding]] = {
    "octonion": vsa.OctonionBind,
    "quaternion": vsa.QuaternionBind,
    "HRR": vsa.HRRBind,
    "Hadamard": vsa.HadamardBind,
    "block-learnable": partial(vsa.LearnableQuadraticBind, block=8, tied=True),
    "sum": vsa.SumBind,
}
LEARNING_RATES = [0.01, 0.03, 0.1]
BATCH = 512

# A bipartite graph has two sets of nodes. PyTorch Geometric parses this type, and fails on `|`.
Nodes = Union[Tensor, tuple[Tensor, Tensor]]  # noqa: UP007


class BindingConv(MessagePassing):
    """Sums each node's incoming messages, each bound to its edge's relation.

    PyTorch Geometric calls the fused `message_and_aggregate` for an `EdgeIndex` that is sorted by
    target, and `message` otherwise.
    """

    SUPPORTS_FUSED_EDGE_INDEX = True

    def __init__(self, layer: vsa.Binding, types: int, flow: str = "source_to_target") -> None:
        super().__init__(aggr="sum", flow=flow)
        self.layer = layer
        self.relations = nn.Parameter(torch.randn(types, layer.dim))

    def forward(self, x: Nodes, edge_index: Tensor, edge_type: Tensor) -> Tensor:
        if self.flow == "target_to_source" and not isinstance(x, Tensor):
            # In this case PyTorch Geometric's fused and unfused paths disagree on which set sends.
            raise ValueError("For a bipartite graph, keep the usual flow and flip edge_index.")
        return self.propagate(edge_index, x=x, edge_type=edge_type)

    def message_and_aggregate(self, edge_index: Tensor, x: Nodes, edge_type: Tensor) -> Tensor:
        sources, targets = (x, None) if isinstance(x, Tensor) else x
        if self.flow == "target_to_source":
            edge_index = edge_index.flip(0)
        size = None if targets is None else targets.shape[-2]
        return self.layer.aggregate(sources, self.relations, edge_index, edge_type, size=size)

    def message(self, x_j: Tensor, edge_type: Tensor) -> Tensor:
        """The unfused version, which holds one message for each edge."""
        return self.layer(x_j, self.relations.index_select(0, edge_type))


class Graph(NamedTuple):
    """Each split has a row (head, relation, tail) for every fact and for its inverse."""

    entities: int
    types: int
    train: Tensor
    valid: Tensor
    test: Tensor


def load(folder: Path | None) -> Graph:
    if folder is None:
        data = Kinships()
    else:
        paths = [folder / f"{split}.txt" for split in ("train", "test", "valid")]
        if missing := [path for path in paths if not path.is_file()]:
            sys.exit(f"{missing[0]} is missing. --data takes a folder with all three splits.")
        data = PathDataset(*paths)
    inverse = torch.tensor([0, data.num_relations, 0])
    splits = (split.mapped_triples for split in (data.training, data.validation, data.testing))
    train, valid, test = (torch.cat([facts, facts.flip(1) + inverse]) for facts in splits)
    return Graph(data.num_entities, 2 * data.num_relations, train, valid, test)


def edges_of(facts: Tensor, entities: int) -> tuple[EdgeIndex, Tensor]:
    head, relation, tail = facts[facts[:, 2].argsort(stable=True)].T
    size = entities, entities
    return EdgeIndex(torch.stack([head, tail]), sparse_size=size, sort_order="col"), relation


class Model(nn.Module):
    """One convolution, and DistMult's score."""

    def __init__(self, layer: vsa.Binding, graph: Graph) -> None:
        super().__init__()
        self.x = nn.Parameter(torch.randn(graph.entities, layer.dim))
        self.queries = nn.Parameter(torch.randn(graph.types, layer.dim) / layer.dim)
        self.conv = BindingConv(layer, graph.types)
        self.update = nn.Sequential(nn.LayerNorm(layer.dim), nn.Linear(layer.dim, 2 * layer.dim))

    def forward(self, edges: tuple[Tensor, Tensor], facts: Tensor) -> Tensor:
        """Scores every entity as the tail of each fact."""
        heads, tails = self.update(self.conv(self.x, *edges)).chunk(2, -1)
        return (heads[facts[:, 0]] * self.queries[facts[:, 1]]) @ tails.T


def train(name: str, graph: Graph, dim: int, steps: int, rate: float, seed: int) -> Model:
    torch.manual_seed(seed)
    model = Model(LAYERS[name](dim), graph)
    optimizer = torch.optim.AdamW(model.parameters(), rate, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    pairs = graph.train.unflatten(0, (2, -1))
    for _ in range(steps):
        # As at test time, the facts to predict and their inverses are left out of the graph.
        shuffled, count = pairs[:, torch.randperm(pairs.shape[1])], min(BATCH, pairs.shape[1] // 4)
        asked, known = shuffled[:, :count].flatten(0, 1), shuffled[:, count:].flatten(0, 1)
        scores = model(edges_of(known, graph.entities), asked)
        optimizer.zero_grad()
        nn.functional.cross_entropy(scores, asked[:, 2]).backward()
        optimizer.step()
        schedule.step()
    return model


@torch.no_grad()
def evaluate(model: Model, graph: Graph, facts: Tensor) -> tuple[float, float]:
    """MRR and Hits@10, with other true answers left out of the ranking. Ties rank as losses."""
    answers: dict[tuple[int, int], list[int]] = {}
    for head, relation, tail in torch.cat([graph.train, graph.valid, graph.test]).tolist():
        answers.setdefault((head, relation), []).append(tail)
    edges, ranks = edges_of(graph.train, graph.entities), []
    for batch in facts.split(BATCH):
        scores = model(edges, batch)
        is_ahead = ~(scores < scores.gather(1, batch[:, 2:]))
        for row, (head, relation, _) in zip(is_ahead, batch.tolist(), strict=True):
            row[answers[head, relation]] = False
        ranks.append(1 + is_ahead.sum(1))
    rank = torch.cat(ranks)
    return float((1 / rank).mean()), float((rank <= 10).float().mean())


def cost(model: Model, edge_index: Tensor, edge_type: Tensor) -> tuple[float, float]:
    """Milliseconds (the best of five runs) and peak MiB of the forward and backward pass."""

    def seconds() -> float:
        start = time.perf_counter()
        out = model.conv(model.x, edge_index, edge_type)
        torch.autograd.grad(out.square().sum(), [model.x, *model.conv.parameters()])
        return time.perf_counter() - start

    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        seconds()
    events = sorted(profile.kineto_results.events(), key=lambda event: event.start_ns())
    changes = [event.nbytes() for event in events if event.name() == "[memory]"]
    return 1e3 * min(seconds() for _ in range(5)), max(accumulate(changes)) / 2**20


def plot(names: list[str], summaries: Tensor, title: str) -> Figure:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, metric, summary in zip(panels, ["MRR", "Hits@10"], summaries, strict=True):
        axes.errorbar(summary[:, 0], names, xerr=summary[:, 1], fmt="o", color="black")
        axes.set(xlabel=f"filtered {metric}, mean ± deviation over seeds")
        axes.grid(axis="y", alpha=0.3)
    panels[0].invert_yaxis()
    figure.suptitle(title)
    return figure


def main() -> None:
    parser = _shared.parser(__doc__)
    parser.add_argument("--dim", type=int, default=64, help="default: %(default)s")
    parser.add_argument("--steps", type=int, default=200, help="default: %(default)s")
    parser.add_argument(
        "--data",
        type=Path,
        help="a folder with train.txt, valid.txt and test.txt; default: Kinships",
    )
    args = parser.parse_args()
    names, steps, rates, seeds = list(LAYERS), args.steps, LEARNING_RATES, 3
    if args.quick:
        names, steps, rates, seeds = names[:1], min(steps, 60), LEARNING_RATES[1:2], 2
    logging.disable(logging.WARNING)
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # Silences the memory profiler's log.
    graph = load(args.data)
    edge_index, edge_type = edges_of(graph.train, graph.entities)

    rows, summaries = [], []
    for name in track(names, "Tuning and training"):
        attempt = partial(train, name, graph, args.dim, steps)
        tried = {rate: attempt(rate, 0) for rate in rates}
        rate = max(rates, key=lambda rate: evaluate(tried[rate], graph, graph.valid)[0])
        models = [tried[rate], *(attempt(rate, seed) for seed in range(1, seeds))]
        scores = torch.tensor([evaluate(model, graph, graph.test) for model in models])
        summaries.append(torch.stack([scores.mean(0), scores.std(0)], 1))
        costs = [
            cost(models[0], edges, edge_type) for edges in (edge_index, edge_index.as_tensor())
        ]
        cells = [f"{mean:.3f} ± {deviation:.3f}" for mean, deviation in summaries[-1]]
        cells += [f"{fused:.1f} / {unfused:.1f}" for fused, unfused in zip(*costs, strict=True)]
        rows.append([name, *cells, str(rate)])
    header = [
        "binding",
        "MRR",
        "Hits@10",
        "ms, fused / unfused",
        "MiB, fused / unfused",
        "learning rate",
    ]
    _shared.print_table(header, rows)
    title = f"{args.data.name if args.data else 'Kinships'}, {args.dim} real numbers per entity"
    _shared.save(plot(names, torch.stack(summaries, 1), title), args.output / "knowledge_graph.png")


if __name__ == "__main__":
    main()
