"""Reads a tree by approximate message passing (Donoho, Maleki and Montanari, 2009).

The model is `c = gain * A x + noise`. x has an entry for each symbol at each path, which is 1 if
the tree has that symbol there. The matching column of A is the symbol's vector, bound along the
path. With r the residual and v its variance, one round computes

    scores   = A^T r + gain * dim * x
    evidence = gain * (scores - gain * dim / 2) / v
    x        = the posterior mean under a prior over trees (`TreePosterior`)
    r        = c - gain * A x + r * gain^2 * (the summed posterior variance of x) / v

There are infinitely many paths, so x covers only a set of candidates, at first just the root. After
each round, the search adds the children that have become likely, and prunes unlikely candidates.

The effects that are quoted for the constants below hold at dim 512, for trees near the capacity.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ._encoding import EdgesAtDepth, TreeEncoding, unit_variance
from ._nodes import CHARACTERS, MAX_DEPTH, MAX_WIDTH, Step
from ._posterior import SYMBOL_MARKS, CandidatePath, TreePosterior, part_marks

_MAX_ROUNDS = 2 * MAX_DEPTH

# A path is a candidate while its probability is above the first threshold, or above the second
# after a round without progress. Using only the first reads a tenth fewer trees, and using only the
# second takes 20% longer.
_THRESHOLD, _THRESHOLD_WHEN_STUCK = 0.03, 0.003

# A list starts with this many candidate items, and each expansion doubles their number. Adding one
# item at a time reads only 5 of 8 long lists, and doubling reads all 8.
_FIRST_ITEMS = 3

# Only this many characters of a number are scored, until some number is likely to be that long.
# Always scoring all of them makes trees of words take 6% longer.
_FIRST_CHARACTERS = 4

# Probabilities below this are set to 0, which saves 10% of the time.
_NEGLIGIBLE = 0.003

# The search stops after _PATIENCE rounds that together raise the log-likelihood by less than
# _MIN_PROGRESS nats. With a third of this patience, a tenth fewer trees are read.
_PATIENCE, _MIN_PROGRESS = 12, 5.0

# If nothing is left to expand, and the posterior variance is below this fraction of one node's
# variance, the search stops after two rounds without progress. That halves the time on noisy input.
_SETTLED_VARIANCE = 0.1

# The estimated gain is lowered by this many standard errors, because too high an estimate hides
# the nodes that are not yet found. Without this margin, a tenth fewer trees are read.
_GAIN_MARGIN = 1.5

# The gain never falls below the value at which a node scores this many standard deviations above
# zero. Without this floor, a quarter fewer trees are read.
_MIN_SCORE = 3.0

# A residual counts as zero if its variance is below this fraction of one node's variance.
_ZERO_RESIDUAL = 1e-5


class _Expansion(NamedTuple):
    """Children that are likely enough to become candidates."""

    probability: float
    parent: CandidatePath
    key: int  # The vocabulary row of a dict's key, or -1 for more items of a list.


@dataclass(frozen=True)
class _TreeEstimate:
    """What one round passes to the next. `TreePosterior` explains symbols and parts."""

    gain: float
    residual: Tensor  # (dim,)
    symbols: Tensor  # (paths, dim): the posterior mean of the symbol's vector at each path
    parts: Tensor  # (paths, parts): the posterior probability of each key and character
    posterior_variance: float  # Summed over all symbols and parts, in units of one node's variance.

    @property
    def residual_variance(self) -> float:
        return float(self.residual.square().mean())

    def reindexed(self, rows: list[int], part_count: int) -> "_TreeEstimate":
        """The estimate for a new list of paths. New paths (row -1) and new parts start at zero."""
        parts = pad(self.parts, (0, part_count - self.parts.shape[1], 0, 1))
        return replace(self, symbols=pad(self.symbols, (0, 0, 0, 1))[rows], parts=parts[rows])


def max_candidates(dim: int) -> int:
    """The most paths that the search keeps: several times as many as a readable tree has."""
    return max(64, dim // 4)


class TreeSearch:
    """Holds the vectors of all words and marks, so that a batch of searches can share them."""

    def __init__(self, encoding: TreeEncoding, names: Sequence[str], vectors: Tensor) -> None:
        self._encoding, self._names = encoding, names
        words = unit_variance(vectors.to(encoding.signs))
        self._symbols = torch.cat([words, encoding.marks(SYMBOL_MARKS)])
        self._parts = encoding.marks(part_marks(names))
        self._probe = encoding.probe()
        self._roles: dict[Step, Tensor] = {}

    def __call__(self, c: Tensor, report: Callable[[str], None]) -> tuple[Any, float]:
        """The likeliest tree in `c`, and its negative log-prior. `c` must have unit variance."""
        dim, root = len(c), CandidatePath()
        best_score = float(torch.cat([self._symbols @ c, self._parts @ c]).max())
        gain = _estimate_gain(best_score, 1.0, 1.0, dim)
        estimate = _TreeEstimate(gain, c, c.new_zeros(0, dim), c.new_zeros(0, 0), 0.0)
        part_count = len(self._names) + _FIRST_CHARACTERS * len(CHARACTERS)
        best_loss, idle, rounds = math.inf, 0, 0
        while True:
            report(f"round {rounds + 1}")
            paths, depths, old_rows = self._lay_out(root)
            estimate = estimate.reindexed(old_rows, part_count)
            posterior, estimate = self._update(c, paths, depths, estimate)
            if estimate.residual_variance < _ZERO_RESIDUAL * estimate.gain**2:
                break
            # The loss is the Gaussian negative log-likelihood of the residual, up to a constant.
            loss, rounds = dim / 2 * math.log(estimate.residual_variance), rounds + 1
            has_improved = loss < best_loss - _MIN_PROGRESS
            best_loss, idle = (loss, 0) if has_improved else (best_loss, idle + 1)
            threshold = _THRESHOLD_WHEN_STUCK if idle else _THRESHOLD
            expansions = _likely_expansions(paths, posterior, threshold)
            is_settled = not expansions and estimate.posterior_variance < _SETTLED_VARIANCE
            if idle >= (2 if is_settled else _PATIENCE) or rounds == _MAX_ROUNDS:
                break
            if posterior.longer_number > threshold:
                part_count = len(self._parts)
            _prune(paths, threshold)
            self._expand(expansions, max_candidates(dim) - len(paths))
        return posterior.likeliest(self._names)

    def require_distinct(self, leaves: set[str]) -> None:
        """Raises if a leaf's vector is parallel to another word's. The residual cannot show it."""
        rows = [row for row, name in enumerate(self._names) if name in leaves]
        words = self._symbols[: len(self._names)]
        is_parallel = words[rows] @ words.mT > (1 - 2 * _ZERO_RESIDUAL) * words.shape[1]
        for n, other in is_parallel.nonzero().tolist():
            if other != rows[n]:
                raise ValueError(
                    f"This tree holds {self._names[rows[n]]!r} or {self._names[other]!r}, but "
                    "they cannot be told apart, because their vectors point the same way. Leave "
                    "one out of the vocabulary, or give it another vector."
                )

    def _update(
        self, c: Tensor, paths: list[CandidatePath], depths: list[EdgesAtDepth], old: _TreeEstimate
    ) -> tuple[TreePosterior, _TreeEstimate]:
        """One round of message passing."""
        dim, gain, noise = len(c), old.gain, old.residual_variance
        # With unitary roles, a node has variance 1 at every path, and the residual keeps its
        # variance when it is unbound. Other layers change both, so both are measured for each path.
        # With a learned layer, that raises the number of trees read from 7 to 11 of 12.
        unbound, probes = (
            self._encoding.adjoint(x[None], depths) for x in (old.residual, self._probe)
        )
        power, path_noise = (x.square().mean(1, keepdim=True) for x in (probes, unbound))

        # To score a path, add its own contribution to the estimate back to the residual.
        scores = (unbound + gain * power * old.symbols) @ self._symbols.mT
        marks = self._parts[: old.parts.shape[1]]
        part_scores = torch.addmm(gain * dim * power * old.parts, unbound, marks.mT)
        half, weight = gain * dim / 2 * power, gain * power / path_noise.clamp(min=1e-30)
        posterior = TreePosterior(paths, *((x - half) * weight for x in (scores, part_scores)))

        p_symbols, p_parts = (
            torch.threshold(x, _NEGLIGIBLE, 0) for x in (posterior.symbols, posterior.parts)
        )
        symbols = _sparse_matmul(p_symbols, self._symbols)
        means = symbols + _sparse_matmul(p_parts, marks)
        nodes = float((p_symbols.sum(1) + p_parts.sum(1)) @ power[:, 0])
        # A path has at most one symbol, so the symbol's variance follows from its mean vector. It
        # may have many parts, whose marks overlap by chance, so each part adds p * (1 - p) instead.
        variances = p_symbols.sum(1) - symbols.square().mean(1) + (p_parts * (1 - p_parts)).sum(1)
        variance = max(0.0, float(variances @ power[:, 0]))
        onsager = variance * gain**2 / noise
        if nodes > 0:
            total_score = float((p_symbols * scores).sum() + (p_parts * part_scores).sum())
            gain = _estimate_gain(total_score, nodes, noise, dim)
        residual = c - gain * self._encoding.assemble(means, depths)[0] + onsager * old.residual
        return posterior, _TreeEstimate(gain, residual, symbols, p_parts, variance)

    def _lay_out(
        self, root: CandidatePath
    ) -> tuple[list[CandidatePath], list[EdgesAtDepth], list[int]]:
        """Numbers the candidates breadth first. Returns them, their edges and their former rows."""
        paths, parents, edges_by_depth = [root], [root], []
        while edges := [(n, child) for n, x in enumerate(parents) for child in x.children()]:
            edges_by_depth.append(edges)
            parents = [child for _, child in edges]
            paths += parents
        old_rows = [path.row for path in paths]
        for row, path in enumerate(paths):
            path.row = row
        if new := list({path.step for path in paths[1:]} - self._roles.keys()):
            self._roles.update(zip(new, self._encoding.roles(new), strict=True))
        depths = [
            EdgesAtDepth(
                torch.tensor([n for n, _ in edges], device=self._parts.device),
                torch.stack([self._roles[child.step] for _, child in edges]),
            )
            for edges in edges_by_depth
        ]
        return paths, depths, old_rows

    def _expand(self, expansions: list[_Expansion], room: int) -> None:
        """Adds at most `room` candidates, the likeliest first."""
        for _, parent, key in sorted(expansions, key=lambda x: -x.probability):
            if room <= 0:
                return
            if key >= 0:
                parent.entries[key] = CandidatePath(self._names[key], parent.depth + 1)
                room -= 1
            else:
                known = len(parent.items)
                stop = min(known + min(max(_FIRST_ITEMS, known), room), MAX_WIDTH)
                parent.items += [CandidatePath(n, parent.depth + 1) for n in range(known, stop)]
                room -= stop - known


def _likely_expansions(
    paths: list[CandidatePath], posterior: TreePosterior, threshold: float
) -> list[_Expansion]:
    likely = posterior.keys > threshold
    keys = zip(posterior.keys[likely].tolist(), likely.nonzero().tolist(), strict=True)
    options = [(probability, paths[row], key) for probability, (row, key) in keys]
    options += [(x.length_at_least[-1], x, -1) for x in paths if len(x.items) < MAX_WIDTH]
    return [
        _Expansion(probability, parent, key)
        for probability, parent, key in options
        if probability > threshold and key not in parent.entries and parent.depth < MAX_DEPTH
    ]


def _prune(paths: list[CandidatePath], threshold: float) -> None:
    """Drops unlikely children. A list keeps its first unlikely item, or it would expand again."""
    for path in paths:
        del path.items[sum(p > threshold for p in path.length_at_least) :]
        path.entries = {key: x for key, x in path.entries.items() if x.probability > threshold}


def _estimate_gain(total_score: float, nodes: float, noise: float, dim: int) -> float:
    """A cautious estimate of the amplitude that all nodes have in `c`."""
    margin = _GAIN_MARGIN * (noise / (dim * max(nodes, 1))) ** 0.5
    return max(total_score / (dim * nodes) - margin, _MIN_SCORE / dim**0.5)


def _sparse_matmul(weights: Tensor, table: Tensor) -> Tensor:
    """`weights @ table`, for weights that are nearly all zero."""
    rows, columns = weights.nonzero().unbind(1)
    starts = torch.searchsorted(rows.contiguous(), torch.arange(len(weights), device=rows.device))
    return embedding_bag(
        columns, table, starts, mode="sum", per_sample_weights=weights[rows, columns]
    )
