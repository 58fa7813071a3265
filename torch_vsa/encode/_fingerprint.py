"""`Fingerprint`, a vector for a whole graph that does not depend on the numbering of its nodes.

The Weisfeiler-Lehman test repeatedly hashes each node's label together with its neighbours' labels.
Here a label is a vector, and the hash binds it to random Fourier features (Rahimi and Recht, 2007)
of the neighbours' sum. Binding to the sum itself would leave different neighbourhoods too similar.
"""

import math
from functools import partial

import torch
from torch import Tensor

from .._utils import _checks, _chunks, _dtypes, _indices, _sums, _tracing
from .._utils._lengths import unit
from ..layers._binding import Binding, require_bilinear, require_rebinding
from ._shared import _drawing, _edges
from ._shared._arguments import checked_rows
from ._shared._drawing import draw_signs, scramble
from ._shared._encoder import Encoder

# The features are computed from the neighbours' mean and the logarithm of their count, and not from
# their raw sum, so that a high degree does not magnify rounding errors. Of four pairs of weights,
# this one does best over the datasets NCI109, PROTEINS, IMDB-BINARY and ENZYMES. Changing it would
# invalidate users' stored vectors.
_MEAN_WEIGHT, _DEGREE_WEIGHT = 1.5, 3.0
# Each round magnifies rounding errors. After 16, a float32 result is off by 0.2% on IMDB-BINARY.
_MAX_ROUNDS = 16


class Fingerprint(Encoder):
    """Gives similar graphs similar vectors, however their nodes are numbered. It needs no training.

    Each round replaces the vector `h` of a node by `bind(S h, cos(1.5 m + 3 w log(1 + n) + p))`,
    scaled to unit variance. Here `n` is the number of edges that end at the node, and `m` is the
    mean of `h` over their sources. Each round has its own fixed signed permutation `S`, Gaussian
    vector `w` and phases `p`. The result is the sum of `S h` over all nodes and all rounds,
    including the input vectors.

    Args:
        layer: A bilinear binding with `bound_dim == dim`.
        rounds: From 0 to 16. A node's vector depends on the nodes within this many hops.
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
                f"rounds must be at most {_MAX_ROUNDS}, since each round magnifies rounding "
                f"errors, but got {rounds}. The usual choice is 2 to 6."
            )
        self.seed = _checks.count("seed", seed, minimum=0)
        self._hold(*layer._placement())

    def _draw(self) -> dict[str, Tensor]:
        shape, labels = (self.rounds, self.layer.dim), (self.seed, "Fingerprint", self.rounds)
        # `_turns` holds the phases p as fractions of a full turn, and `_slopes` holds w. They are
        # rounded to multiples of 1/256 and 1/32, which float16 and bfloat16 represent exactly.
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
            x: A dense vector for each node, `(..., nodes, dim)`, such as its label's vector in a
                `Vocabulary`. Lengths are ignored. Without labels, give all nodes the same vector.
            edge_index: Integers, `(2, edges)`: the sources, then the targets. An undirected edge is
                listed both ways, and a repeated one counts each time. An edge with -1 at either end
                is left out.
            batch: The graph of each node, `(nodes,)`. A node with -1 is padding: its edges and its
                row of `x` are ignored.
            size: The number of graphs, by default `batch.max() + 1`. It is required for compiling.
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
        return _sums.sum_by(batch, size, lambda rows: rows, rounds, width=width).to(given)

    def _sum_of_rounds(self, x: Tensor, sources: Tensor, targets: Tensor) -> Tensor:
        """The sum of `S h` over the rounds for each node, `(..., nodes, dim)`."""
        nodes, dim = x.shape[-2], self.layer.dim
        if nodes == 0:
            return x
        parts, edges = [x], [(sources.clamp(min=0), targets)]
        if (step := self._nodes_per_chunk(x)) and step < nodes:
            parts = list(x.split(step, -2))
            edges = _edges.split_by_target(sources, targets, nodes, step)
        chunks = [_with_degree_terms(part, *ends) for part, ends in zip(parts, edges, strict=True)]
        phases, slopes = 2 * math.pi * self._turns.to(x.dtype), self._slopes.to(x.dtype)
        dtype, width = self.layer._working_dtype(x), math.prod(x.shape[:-2]) * dim

        h = [unit(part) * dim**0.5 for part in parts]
        permuted = [scramble(part, self._signs[0]) for part in h]
        total = list(permuted)
        for n in range(self.rounds):
            gather = partial(torch.index_select, _concatenated(h), -2)
            for k, (sources, targets, weights, log_degrees) in enumerate(chunks):
                sums = _sums.sum_by(targets, h[k].shape[-2], gather, sources, width=width)
                key = torch.addcmul(phases[n], log_degrees, slopes[n]).addcmul(weights, sums).cos()
                bound = self.layer.bind(permuted[k].to(dtype), key.to(dtype)).to(x.dtype)
                lengths = torch.linalg.vector_norm(bound, dim=-1, keepdim=True)
                h[k] = bound * (dim**0.5 / lengths.masked_fill(lengths == 0, 1))
                permuted[k] = scramble(h[k], self._signs[n + 1])
                # Adding in place is faster. It is not done under vmap, which refuses it, nor in
                # round 0, where `total[k]` is still the tensor that was passed to `bind`.
                total[k] = total[k].add_(permuted[k]) if step and n else total[k] + permuted[k]
        return _concatenated(total)

    def _nodes_per_chunk(self, x: Tensor) -> int | None:
        """How many nodes to process at a time, or None if they must all go at once.

        Without chunks, a large graph takes 4 times as long, because each temporary is so large that
        it needs fresh memory pages. Under autograd there are no chunks, because each chunk's
        gradient would be as large as `x`.
        """
        learns = x.requires_grad or any(p.requires_grad for p in self.layer.parameters())
        if (
            _tracing.is_recorded_or_transformed()
            or x.is_meta
            or (learns and torch.is_grad_enabled())
        ):
            return None
        return _chunks.rows_per_chunk(x.numel() // x.shape[-2], _chunks.piece_elements(x.device))


def _with_degree_terms(
    x: Tensor, sources: Tensor, targets: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The edges into the nodes `x`, and `1.5 / n` and `3 log(1 + n)` for each in-degree `n`."""
    degrees = _sums.sum_by(
        targets, x.shape[-2], lambda e: x.new_ones(e.shape[0], 1), sources, width=1
    )
    return sources, targets, _MEAN_WEIGHT / degrees.clamp(min=1), _DEGREE_WEIGHT * degrees.log1p()


def _concatenated(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts, -2) if len(parts) > 1 else parts[0]
