"""A vector for a whole graph, whatever the numbers of its nodes.

Weisfeiler and Lehman's test hashes a node's label with those of its neighbours, round after round.
Here a label is a vector, and the hash binds it to random Fourier features of the neighbours' sum
(Rahimi and Recht, 2007). Binding to the sum itself leaves unlike neighbourhoods too similar.
"""

import math
from functools import partial

import torch
from torch import Tensor

from .._utils import _checks, _chunks, _dtypes, _indices, _tracing
from .._utils._lengths import unit
from ..layers._binding import Binding, require_bilinear, require_rebinding
from ._shared import _drawing, _edges
from ._shared._arguments import checked_rows
from ._shared._drawing import draw_signs, scramble
from ._shared._encoder import Encoder

# The sum enters as its mean and the logarithm of its count, so that no degree magnifies rounding.
# Their weights were the best of four pairs on NCI109, PROTEINS, IMDB-BINARY and ENZYMES together.
# Stored vectors depend on them.
_MEAN_WEIGHT, _DEGREE_WEIGHT = 1.5, 3.0
# Each round magnifies rounding. After this many, float32 is 0.2% off on IMDB-BINARY.
_MAX_ROUNDS = 16


class Fingerprint(Encoder):
    """Gives similar graphs similar vectors, however their nodes are numbered. It needs no training.

    Each round replaces the vector `h` of a node by `bind(S h, cos(1.5 m + 3 w log(1 + n) + p))`,
    at unit variance. Here `n` edges end at the node, and `m` is the mean of `h` over their sources.
    The signed permutation `S`, the Gaussian `w` and the phases `p` are fixed for each round. The
    result is the sum of `S h` over all nodes and rounds, the start included.

    Args:
        layer: A bilinear binding with `bound_dim == dim`.
        rounds: How many edges far a node sees, from 0 to 16.
        seed: Fixes the permutations and phases, together with `rounds`.

    Shape:
        - Input: `x` of shape `(..., nodes, dim)`, `edge_index` `(2, edges)` and `batch` `(nodes,)`.
        - Output: `(..., dim)`, or `(..., graphs, dim)` with `batch`.

    Examples:
        >>> import torch_vsa as vsa
        >>> atoms = vsa.Vocabulary(1024, ["C", "O"])
        >>> fingerprint = vsa.encode.Fingerprint(vsa.OctonionBind(1024))
        >>> chain = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
        >>> cco, occ, coc = (fingerprint(atoms[list(x)], chain) for x in ("CCO", "OCC", "COC"))
        >>> torch.allclose(cco, occ, atol=1e-4), torch.allclose(cco, coc, atol=1e-4)
        (True, False)
    """

    _settings = ("rounds", "seed")

    _signs: Tensor
    _turns: Tensor
    _slopes: Tensor

    def __init__(self, layer: Binding, rounds: int = 4, *, seed: int = 0) -> None:
        super().__init__()
        require_bilinear(layer, "cannot tie a node to its neighbours")
        require_rebinding(layer, "Fingerprint")
        self.layer, self.rounds = layer, _checks.count("rounds", rounds, minimum=0)
        if self.rounds > _MAX_ROUNDS:
            raise ValueError(
                f"rounds must be at most {_MAX_ROUNDS}, since each magnifies rounding, but got "
                f"{rounds}. The usual choice is 2 to 6."
            )
        self.seed = _checks.count("seed", seed, minimum=0)
        self._hold(*layer._placement())

    def _draw(self) -> dict[str, Tensor]:
        shape, labels = (self.rounds, self.layer.dim), (self.seed, "Fingerprint", self.rounds)
        # On these grids, a cast to 16 bits changes nothing.
        return {
            "_signs": draw_signs((self.rounds + 1, self.layer.dim), *labels),
            "_turns": (_drawing.uniform(shape, *labels, "turns") * 256).floor() / 256,
            "_slopes": (_drawing.normal(shape, *labels, "slopes") * 32).round() / 32,
        }

    def forward(
        self, x: Tensor, edge_index: Tensor, batch: Tensor | None = None, size: int | None = None
    ) -> Tensor:
        """Encodes a graph, or a batch of them.

        Args:
            x: A dense vector for each node, `(..., nodes, dim)`, such as a `Vocabulary` gives its
                label. Only the directions count. Nodes without labels all get the same vector.
            edge_index: Integers, `(2, edges)`: the sources, then the targets. An undirected edge is
                listed both ways, and a repeated one counts each time. An edge with -1 at either end
                is left out.
            batch: The graph of each node, `(nodes,)`. Nodes with -1 are left out with their edges,
                and may hold anything.
            size: The number of graphs, by default `batch.max() + 1`. Compiling needs it.
        """
        if _indices.is_bipartite(x):
            raise TypeError(
                "x must hold all nodes in one tensor, but is a pair. For PyTorch Geometric's "
                "(x_src, x_dst), pass torch.cat(x, -2), and add len(x[0]) to the targets. For two "
                "graphs with the same edges, pass torch.stack(x)."
            )
        x = checked_rows("x", x, "nodes", self.layer.dim, self._signs)
        nodes, given = x.shape[-2], _dtypes.common_dtype(x)
        if batch is None:
            _edges.require_no_size(size)
        else:
            batch, size = _edges.checked_batch(batch, size, self.layer.dim, self._signs)
            if batch.shape[0] != nodes:
                raise ValueError(
                    f"batch must name the graph of each of the {nodes} nodes of x, but has "
                    f"{batch.shape[0]} entries."
                )
            x = x.where(batch.unsqueeze(-1) >= 0, 0)
        sources, targets = _edges.checked_edges(edge_index, nodes, batch, self._signs)
        with _dtypes.without_autocast(x.device):
            rounds = self._sum_of_rounds(x.to(_dtypes.at_least_single(given)), sources, targets)
        if batch is None or size is None:
            return rounds.sum(-2).to(given)
        width = math.prod(x.shape[:-2]) * self.layer.dim
        return _edges.sum_by(batch, size, lambda rows: rows, rounds, width=width).to(given)

    def _sum_of_rounds(self, x: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
        """For each node, `(..., nodes, dim)`."""
        nodes, dim = x.shape[-2], self.layer.dim
        if nodes == 0:
            return x
        parts, edges = [x], [(sources.clamp(min=0), targets)]
        if (step := self._nodes_at_once(x)) and step < nodes:
            parts, edges = list(x.split(step, -2)), _edges.by_target(sources, targets, nodes, step)
        pieces = [_piece(part, *own) for part, own in zip(parts, edges, strict=True)]
        phases, slopes = 2 * math.pi * self._turns.to(x.dtype), self._slopes.to(x.dtype)
        dtype, width = self.layer._working_dtype(x), math.prod(x.shape[:-2]) * dim

        h = [unit(part) * dim**0.5 for part in parts]
        own = [scramble(part, self._signs[0]) for part in h]
        total = list(own)
        for n in range(self.rounds):
            gather = partial(torch.index_select, _joined(h), -2)
            for k, (sources, targets, weights, logs) in enumerate(pieces):
                around = _edges.sum_by(targets, h[k].shape[-2], gather, sources, width=width)
                key = torch.addcmul(phases[n], logs, slopes[n]).addcmul(weights, around).cos()
                bound = self.layer.bind(own[k].to(dtype), key.to(dtype)).to(x.dtype)
                lengths = torch.linalg.vector_norm(bound, dim=-1, keepdim=True)
                h[k] = bound * (dim**0.5 / lengths.masked_fill(lengths == 0, 1))
                own[k] = scramble(h[k], self._signs[n + 1])
                # In place it is faster, but vmap refuses that, and round 0 still needs its input.
                total[k] = total[k].add_(own[k]) if step and n else total[k] + own[k]
        return _joined(total)

    def _nodes_at_once(self, x: Tensor) -> int | None:
        """Temporaries of all nodes need fresh pages, which make a large graph 4 times as slow.

        Autograd needs all at once, since each piece's gradient would be as large as `x`.
        """
        learns = x.requires_grad or any(p.requires_grad for p in self.layer.parameters())
        if (
            _tracing.is_recorded_or_transformed()
            or x.is_meta
            or (learns and torch.is_grad_enabled())
        ):
            return None
        return _chunks.rows_per_chunk(x.numel() // x.shape[-2], _chunks.piece_elements(x.device))


def _piece(x: Tensor, sources: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The edges into these nodes, and what each one's degree makes of its sum and its phases."""
    degrees = _edges.sum_by(
        targets, x.shape[-2], lambda e: x.new_ones(e.shape[0], 1), sources, width=1
    )
    return sources, targets, _MEAN_WEIGHT / degrees.clamp(min=1), _DEGREE_WEIGHT * degrees.log1p()


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts, -2) if len(parts) > 1 else parts[0]
