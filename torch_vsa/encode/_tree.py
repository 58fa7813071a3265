"""`Tree`, which stores a JSON value in one vector."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._utils import _checks, _chunks, _dtypes, _tracing
from .._utils._progress import delayed_progress
from ..layers._binding import Binding, require_bilinear, require_rebinding
from ._reading import Reading, nested
from ._shared import _drawing
from ._shared._arguments import checked_vectors
from ._shared._drawing import draw_signs
from ._shared._encoder import Encoder
from ._tree_parts import _nodes
from ._tree_parts._encoding import EdgesAtDepth, TreeEncoding, unit_variance
from ._tree_parts._nodes import Step, TreeNode, TreePath
from ._tree_parts._search import TreeSearch, max_candidates
from ._vocabulary import Vocabulary

# With a smaller dim, or fewer non-zero entries in a word's vector, a binding such as Hadamard's may
# give the word the same vector at two different paths.
_MIN_DIM, _MIN_ENTRIES = 64, 16

# The probability that `read` finds a tree in pure noise is below exp(-_SIGNIFICANCE).
_SIGNIFICANCE = 12.0


class Tree(Encoder):
    """Stores nested dicts and lists of words, numbers, booleans and None, as JSON holds them.

    A *mark* is a fixed random vector of signs, for a symbol that is not a word. `role(s)` is a
    fixed random vector for the dict key or list position `s`.
    `order` and `signs` are a fixed signed permutation.
    With `under(s, x) = layer(signs * x[order], role(s))`, the vector of

    - a word is its vector in `words`, scaled to unit variance;
    - True, False, None or an empty dict is its mark;
    - a number is the sum of a mark for each (position, character) of its JSON text;
    - a list is the list mark, plus `under(i, item)` for each position i;
    - a dict is the sum over its keys k of the mark of k and `under(k, value)`.

    Each word and each mark in a tree counts as one node, and has unit variance. To read a tree
    back, allow about 20 dimensions for each node.

    Args:
        layer: A bilinear layer with `bound_dim == dim`, and a `dim` of at least 64.
        words: A vocabulary with every string of the trees, keys included. It may grow later.
        seed: Fixes the marks, roles, signs and order.

    Examples:
        >>> from torch_vsa import OctonionBind, Vocabulary
        >>> words = Vocabulary(512, ["red", "cube", "oslo"])
        >>> tree = Tree(OctonionBind(512), words)
        >>> c = tree({"cube": [2.5, None, {"oslo": "red"}]})
        >>> words.nearest(tree.get(c, "cube", 2, "oslo"))
        'red'
        >>> tree.read(c).value
        {'cube': [2.5, None, {'oslo': 'red'}]}
    """

    _settings = ("seed",)

    _order: Tensor
    _signs: Tensor

    def __init__(self, layer: Binding, words: Vocabulary, *, seed: int = 0) -> None:
        super().__init__()
        require_bilinear(layer, "cannot keep the parts of a tree apart")
        _check_sizes(layer, words)
        self.layer, self.words = layer, words
        self.seed = _checks.count("seed", seed, minimum=0)
        self._hold(words.vectors.device, words.vectors.dtype)

    def _draw(self) -> dict[str, Tensor]:
        order = _drawing.permutation(self.layer.dim, self.seed, "Tree", "order")
        return {"_order": order, "_signs": draw_signs((self.layer.dim,), self.seed, "Tree")}

    @_tracing.uncompiled
    def forward(self, tree: Any, *, batch: bool = False) -> Tensor:
        """Encodes a tree. Gradients reach the words and the layer.

        Args:
            tree: A JSON value. A NumPy array or scalar counts as its `tolist()`.
            batch: Whether `tree` is an iterable of trees.

        Returns:
            `(dim,)`, or `(trees, dim)` with `batch`.

        Raises:
            KeyError: If a string is not in `words`. Every error about a value gives its path.
        """
        if batch and hasattr(tree, "columns"):  # Iterating over a frame would give its columns.
            raise TypeError(
                "With batch=True, tree must be a list of trees, but is a data frame. Pass the rows "
                'of a frame as dicts, such as frame.to_dict("records") in pandas.'
            )
        if batch and (isinstance(tree, str | Mapping) or not isinstance(tree, Iterable)):
            raise TypeError(
                f"With batch=True, pass a list of trees, not {type(tree).__name__}. "
                "For one tree, leave batch out."
            )
        vectors = self.words.vectors
        encoding = self._encoding_like(vectors)
        named = ((f"trees[{n}]", x) for n, x in enumerate(tree)) if batch else [("tree", tree)]
        trees = (_nodes.flatten(x, self.words, name) for name, x in named)
        parts = [vectors.new_empty(0, self.layer.dim)]
        for chunk in _in_chunks(trees, self.layer.dim):
            self._require_dense(chunk)
            with _dtypes.without_autocast(vectors.device):
                parts.append(self._encode(encoding, chunk).to(vectors.dtype))
        c = torch.cat(parts)
        return c if batch else c[0]

    def get(self, c: Tensor, *path: Step) -> Tensor:
        """Unbinds a subtree, differentiably. The other nodes stay in it as noise.

        Args:
            c: `(..., dim)`.
            *path: Keys and list positions, from the root. An absent path gives only noise.

        Returns:
            `(..., dim)`. Pass it to `read` or `words.nearest` to remove the noise.
        """
        c = checked_vectors("c", c, self.layer.dim, self._signs)
        steps = [
            step if isinstance(step, str) else _checks.count("A position", step, -(2**63))
            for step in path
        ]
        _nodes.check_path(steps, self.words)
        encoding, dtype = self._encoding_like(c), _dtypes.common_dtype(c, self.words.vectors)
        c = c.to(encoding.signs.dtype)
        with _dtypes.without_autocast(c.device):
            for role in encoding.unbinding_roles(steps) if steps else ():
                c = encoding.unshuffle(self.layer.unbind_a(c, role))
        return c.to(dtype)

    @_tracing.uncompiled
    @torch.no_grad()
    def read(self, c: Tensor, *, progress: bool = True) -> Reading:
        """Finds the tree in each vector, without being told its structure.

        Args:
            c: `(..., dim)`, at any scale and of either sign.
            progress: Whether a long call shows a progress bar.

        Returns:
            A `Reading`. For a vector that holds no tree, the value is None and the residual is 1.

        Raises:
            ValueError: If a leaf's vector points the same way as another word's.
        """
        c = checked_vectors("c", c, self.layer.dim, self._signs)
        dim = self.layer.dim
        _checks.size_limit(
            f"Reading a tree among {len(self.words):,} words",
            len(self.words) * max_candidates(dim),
            "Use a smaller vocabulary",
        )
        encoding = self._encoding_like(c)
        rows = unit_variance(c.to(encoding.signs.dtype).reshape(-1, dim))
        bar = delayed_progress(len(rows), "Reading trees", progress)
        with _dtypes.without_autocast(c.device), bar as advance:
            search = TreeSearch(encoding, self.words.names, self.words.vectors)
            found = [
                self._read_one(encoding, search, x, partial(advance, n)) for n, x in enumerate(rows)
            ]
            advance(len(rows), "")
        residuals = rows.new_tensor([residual for _, residual in found])
        return Reading(nested([x for x, _ in found], c.shape[:-1]), residuals.view(c.shape[:-1]))

    def _read_one(
        self, encoding: TreeEncoding, search: TreeSearch, c: Tensor, report: Callable[[str], None]
    ) -> tuple[Any, float]:
        if not c.isfinite().all():
            return None, math.nan
        for signed in (c, -c) if c.any() else ():
            value, cost = search(signed, report)
            nodes = _nodes.flatten(value, self.words)
            encoded = unit_variance(self._encode(encoding, [nodes])[0])
            residual = float((c - encoded * (c * encoded).mean()).square().mean().sqrt())
            # A test by minimum description length: the log-likelihood that the tree gains must
            # exceed its negative log-prior, `cost`, by a margin. A tree fitted to noise fails it.
            if residual < math.exp(-(cost + _SIGNIFICANCE) / (len(c) - 1)):
                search.require_distinct({x for _, x in nodes if isinstance(x, str)})
                return value, residual
        return None, 1.0

    def _encoding_like(self, like: Tensor) -> TreeEncoding:
        dtype = self.layer._working_dtype(like, self.words.vectors)
        order = self._integers("_order")
        return TreeEncoding(self.layer, self.seed, order, order.argsort(), self._signs.to(dtype))

    def _encode(self, encoding: TreeEncoding, trees: list[list[TreeNode]]) -> Tensor:
        """`(trees, dim)`. Paths start with their tree's index, so all trees share one pass."""

        def index(rows: Iterable[int]) -> Tensor:
            return torch.tensor(list(rows), dtype=torch.long, device=self._order.device)

        nodes = [((n, *path), symbol) for n, tree in enumerate(trees) for path, symbol in tree]
        paths: list[TreePath] = sorted(dict.fromkeys(path for path, _ in nodes), key=len)
        _checks.size_limit("This tree", len(nodes) * self.layer.dim, "Encode its parts separately")
        symbols = dict.fromkeys(symbol for _, symbol in nodes)
        names = [symbol for symbol in symbols if isinstance(symbol, str)]
        marks = [symbol for symbol in symbols if not isinstance(symbol, str)]
        leaves = unit_variance(self.words[names].to(encoding.signs.dtype))
        table = torch.cat([leaves, encoding.marks(marks)])
        symbol_rows, path_rows = _row_of_each([*names, *marks]), _row_of_each(paths)
        at_paths = table.new_zeros(len(paths), self.layer.dim).index_add(
            0,
            index(path_rows[path] for path, _ in nodes),
            table[index(symbol_rows[symbol] for _, symbol in nodes)],
        )

        steps = _row_of_each(dict.fromkeys(path[-1] for path in paths[len(trees) :]))
        roles = encoding.roles(list(steps)) if steps else table
        depths, above = [], _row_of_each(paths[: len(trees)])
        for length in range(2, len(paths[-1]) + 1):
            here = [path for path in paths if len(path) == length]
            parents = index(above[path[:-1]] for path in here)
            depths.append(EdgesAtDepth(parents, roles[index(steps[path[-1]] for path in here)]))
            above = _row_of_each(here)
        return encoding.assemble(at_paths, depths)

    def _require_dense(self, trees: list[list[TreeNode]]) -> None:
        names = list({x: 0 for nodes in trees for _, x in nodes if isinstance(x, str)})
        vectors = self.words[names]
        sparse = (vectors != 0).sum(1) < _MIN_ENTRIES
        if _tracing.can_read(vectors) and sparse.any():
            raise ValueError(
                f"The vector of {names[int(sparse.nonzero()[0])]!r} has fewer than {_MIN_ENTRIES} "
                "entries that are not zero, which is too few to encode its position in a tree. "
                f"Use dense vectors, such as those of Vocabulary({self.layer.dim}, words.names)."
            )


def _check_sizes(layer: Binding, words: Vocabulary) -> None:
    if not isinstance(words, Vocabulary):
        raise TypeError(
            f"words must be a Vocabulary, but got {type(words).__name__}. "
            f"Pass Vocabulary({layer.dim}, names), or Vocabulary.from_vectors(names, vectors)."
        )
    require_rebinding(layer, "Tree")
    if words.dim != layer.dim:
        raise ValueError(
            f"The words have dim={words.dim} and the layer has dim={layer.dim}. "
            f"Use a layer such as OctonionBind({words.dim})."
        )
    if layer.dim < _MIN_DIM:
        raise ValueError(
            f"A tree needs a dim of at least {_MIN_DIM} to keep its paths apart, but got "
            f"{layer.dim}. Allow about 20 dimensions for each node."
        )


def _row_of_each(things: Iterable[Any]) -> dict[Any, int]:
    return {thing: n for n, thing in enumerate(things)}


def _in_chunks(trees: Iterable[list[TreeNode]], dim: int) -> Iterator[list[list[TreeNode]]]:
    chunk: list[list[TreeNode]] = []
    elements = 0
    for nodes in trees:
        if chunk and elements + len(nodes) * dim > _chunks.USUAL:
            yield chunk
            chunk, elements = [], 0
        chunk.append(nodes)
        elements += len(nodes) * dim
    if chunk:
        yield chunk
