"""`Graph`, which encodes a directed graph as the sum of its edges, and reads it back."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._utils import _checks, _dtypes, _indices, _sums, _tracing
from ..decode._pairs import pairs
from ..layers._binding import Binding, require_bilinear
from ._reading import Reading, nested
from ._shared import _edges
from ._shared._arguments import checked_vectors
from ._shared._drawing import draw_keys, draw_values
from ._shared._encoder import Encoder


@dataclass(frozen=True)
class GraphReading(Reading):
    """What `Graph.read` found. Check `residual` before you trust the edges.

    Attributes:
        value: The edges `(2, edges)`, sorted by source and then by target. A batch gives nested
            lists of them, and the nodes of each graph count from 0.
        residual: `(...)`, as in any `Reading`.
        adjacency: Boolean, `(..., nodes, nodes)`, with the sources as rows.
    """

    adjacency: Tensor

    def has_edge(self, source: int, target: int) -> Tensor:
        """Whether the graph has an edge from `source` to `target`.

        Args:
            source: The node where the edge starts.
            target: The node where the edge ends.

        Returns:
            Boolean, `(...)`.
        """
        return self.adjacency[..., self._node("source", source), self._node("target", target)]

    def neighbors(self, node: int, *, incoming: bool = False) -> list:
        """The nodes to which `node` has an edge.

        Args:
            node: The number of the node.
            incoming: If true, returns the nodes that have an edge to `node` instead.

        Returns:
            A sorted list of node numbers. A batch gives nested lists of them, in its shape.
        """
        rows = self.adjacency.select(-1 if incoming else -2, self._node("node", node))
        found = [row.nonzero()[:, 0].tolist() for row in rows.reshape(-1, rows.shape[-1])]
        return nested(found, rows.shape[:-1])

    def _node(self, name: str, node: int) -> int:
        return _indices.position(name, node, self.adjacency.shape[-1], "nodes")


class Graph(Encoder):
    """Encodes a directed graph with numbered nodes as one vector, which `read` can decode.

    Each node has two key vectors, one as a source and one as a target. The graph's vector is the
    sum of `bind(sources[s], targets[t])` over its edges. A repeated edge counts once, and a
    self-loop is an ordinary edge. List an undirected edge in both directions.

    Args:
        layer: A bilinear binding.
        nodes: The maximum number of nodes in one graph.
        seed: Fixes the keys, together with `nodes`.

    Shape:
        - Input: `edge_index` of shape `(2, edges)`, and `batch` of shape `(all nodes,)`.
        - Output: `(bound_dim,)`, or `(graphs, bound_dim)` with `batch`.

    Examples:
        >>> import torch_vsa as vsa
        >>> graph = vsa.encode.Graph(vsa.OctonionBind(256), 10)
        >>> found = graph.read(graph(torch.tensor([[7, 0, 0], [0, 2, 1]])))
        >>> found.value
        tensor([[0, 0, 7],
                [1, 2, 0]])
        >>> found.has_edge(0, 7), found.neighbors(0)
        (tensor(False), [1, 2])
    """

    _settings = ("nodes", "seed")

    _sources: Tensor
    _targets: Tensor

    def __init__(self, layer: Binding, nodes: int, *, seed: int = 0) -> None:
        super().__init__()
        require_bilinear(layer, "cannot keep the edges of a Graph apart")
        self.layer, self.nodes = layer, _checks.count("nodes", nodes)
        self.seed = _checks.count("seed", seed, minimum=0)
        self._hold(*layer._placement())

    def _draw(self) -> dict[str, Tensor]:
        return {
            f"_{role}": draw(self.layer, self.nodes, self.seed, "Graph", self.nodes, role)
            for role, draw in (("sources", draw_values), ("targets", draw_keys))
        }

    def forward(
        self, edge_index: Tensor, batch: Tensor | None = None, size: int | None = None
    ) -> Tensor:
        """Encodes a graph, or a batch of them.

        Args:
            edge_index: Integers, `(2, edges)`: the sources, then the targets. An edge with -1 at
                either end is left out.
            batch: For each node, the number of its graph, or -1 for padding. The nodes of each
                graph are renumbered from 0, in the order in which they appear in `batch`.
            size: The number of graphs, by default `batch.max() + 1`. It is required for compiling.
        """
        nodes, held = self.nodes, self._sources
        if batch is None:
            _edges.require_no_size(size)
            edges = _edges.checked_edges(edge_index, nodes, None, held)
            return self._sum_edges(edges[0] * nodes + edges[1], 1)[0]
        batch, size = _edges.checked_batch(batch, size, self.layer.bound_dim, held)
        edges = _edges.checked_edges(edge_index, batch.shape[0], batch, held)
        local = _edges.gather_padded(_numbers_within_graphs(batch, size), edges)
        name, fix = "Within its graph, a node's number", "Make the Graph with more nodes."
        _indices.in_range(name, local, nodes, "nodes", fix)
        graphs = _edges.gather_padded(batch, edges[0])
        return self._sum_edges((graphs * nodes + local[0]) * nodes + local[1], size)

    @_tracing.uncompiled
    @torch.no_grad()
    def read(self, c: Tensor, *, progress: bool = True) -> GraphReading:
        """Finds all edges of `c`, whatever its scale.

        Args:
            c: `(..., bound_dim)`.
            progress: Whether a long call shows a progress bar.

        Returns:
            A `GraphReading`. If its `residual` is well above the noise on `c`, the edges are only
            a guess: the graph has too many edges, or `c` does not come from this encoder.
        """
        c = checked_vectors("c", c, self.layer.bound_dim, self._sources, "bound_dim")
        found = pairs(self.layer, c, self._sources, self._targets, progress=progress)
        matrices = found.present.view(-1, self.nodes, self.nodes)
        edges = [matrix.nonzero().T.contiguous() for matrix in matrices]
        return GraphReading(nested(edges, c.shape[:-1]), found.residual, found.present)

    def _sum_edges(self, codes: Tensor, size: int) -> Tensor:
        """Sums the distinct edges of each graph into `(size, bound_dim)`.

        An edge's code is `(graph * nodes + source) * nodes + target`, or negative for padding.
        """
        nodes, dtype = self.nodes, self.layer._working_dtype(self._sources)

        def bind(codes: Tensor) -> Tensor:
            sources = nn.functional.embedding(codes // nodes % nodes, self._sources).to(dtype)
            targets = nn.functional.embedding(codes % nodes, self._targets).to(dtype)
            return self.layer.bind(sources, targets).to(_dtypes.at_least_single(dtype))

        codes = codes.sort().values
        is_new = (codes >= 0) & (codes != nn.functional.pad(codes, (1, 0), value=-1)[:-1])
        codes = codes.clamp(min=0)  # ONNX and torch round a negative quotient differently.
        graphs = (codes // nodes**2).where(is_new, -1)
        with _dtypes.without_autocast(codes.device):
            c = _sums.sum_by(graphs, size, bind, codes, width=self.layer.bound_dim)
        return c.to(self._sources.dtype)


def _numbers_within_graphs(batch: Tensor, size: int) -> Tensor:
    """Numbers the nodes of each graph from 0, in the order in which they appear."""
    counts = batch.new_zeros(size + 1).scatter_add(0, batch + 1, torch.ones_like(batch))
    nodes = batch.shape[0]  # ONNX has no stable sort, so each node's number breaks the ties.
    order = (batch * nodes + torch.arange(nodes, device=batch.device)).argsort()
    return order.argsort() - (counts.cumsum(0) - counts)[batch + 1]
