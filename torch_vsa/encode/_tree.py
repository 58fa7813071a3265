"""A JSON value in one vector."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._utils import _checks, _chunks, _dtypes, _tracing
from .._utils._progress import delayed_progress
from ..layers._binding import Binding, require_bilinear
from ._reading import Reading, nested
from ._shared import _drawing
from ._shared._arguments import checked_vectors
from ._shared._drawing import draw_signs
from ._shared._encoder import Encoder
from ._tree_parts import _nodes
from ._tree_parts._code import Level, TreeCode, unit_variance
from ._tree_parts._nodes import Path, Step, Term
from ._tree_parts._search import TreeSearch, most_places
from ._tree_parts._tuning import CERTAINTY
from ._vocabulary import Vocabulary

# Below these, a binding such as Hadamard's may give a word the same vector at two places.
_MIN_DIM, _MIN_ENTRIES = 64, 16


class Tree(Encoder):
    """Stores nested dicts and lists of words, numbers, booleans and None, as JSON holds them.

    With `under(s, x) = layer(signs * x[order], role(s))`, the vector of

    - a word is its vector, scaled to unit variance;
    - True, False, None or an empty dict is a mark;
    - a number is a mark for each character of its JSON text, by position;
    - a list is the list mark, plus `under(i, item)` for each position i;
    - a dict is the mark of k, plus `under(k, value)`, for each key k.

    Each word and mark is a node of unit variance. Allow about 20 dimensions for each.

    Args:
        layer: A bilinear layer with `bound_dim == dim`, of 64 or more.
        words: Holds every string of the trees, keys included. It may grow later.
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
            KeyError: If a string is no word. Like every error here, it gives the path.
        """
        if batch and hasattr(tree, "columns"):  # Iterating would give the columns.
            raise TypeError(
                'Pass the rows of a frame as dicts: frame.to_dict("records") in pandas.'
            )
        if batch and (isinstance(tree, str | Mapping) or not isinstance(tree, Iterable)):
            raise TypeError(
                f"With batch=True, pass a list of trees, not {type(tree).__name__}. "
                "For one tree, leave batch out."
            )
        vectors = self.words.vectors
        code = self._code(vectors)
        named = ((f"trees[{n}]", x) for n, x in enumerate(tree)) if batch else [("tree", tree)]
        trees = (_nodes.terms(x, self.words, name) for name, x in named)
        parts = [vectors.new_empty(0, self.layer.dim)]
        for chunk in _in_chunks(trees, self.layer.dim):
            self._require_dense(chunk)
            with _dtypes.without_autocast(vectors.device):
                parts.append(self._encode(code, chunk).to(vectors.dtype))
        c = torch.cat(parts)
        return c if batch else c[0]

    def get(self, c: Tensor, *path: Step) -> Tensor:
        """Unbinds a subtree, differentiably. The other nodes stay in it as noise.

        Args:
            c: `(..., dim)`.
            *path: Keys and list positions, from the root. A missing path gives noise alone.

        Returns:
            `(..., dim)`, for `read` or `words.nearest`.
        """
        c = checked_vectors("c", c, self.layer.dim, self._signs)
        steps = [
            step if isinstance(step, str) else _checks.count("A position", step, -(2**63))
            for step in path
        ]
        _nodes.check_path(steps, self.words)
        code, dtype = self._code(c), _dtypes.common_dtype(c, self.words.vectors)
        c = c.to(code.signs.dtype)
        with _dtypes.without_autocast(c.device):
            for role in code.unbinding_roles(steps) if steps else ():
                c = code.unshuffle(self.layer.unbind_a(c, role))
        return c.to(dtype)

    @_tracing.uncompiled
    @torch.no_grad()
    def read(self, c: Tensor, *, progress: bool = True) -> Reading:
        """Finds the tree in each vector, with no hint about its shape.

        Args:
            c: `(..., dim)`, at any scale and of either sign.
            progress: Whether a long call shows a bar.

        Returns:
            A `Reading`. Where there is no tree, its value is None and its residual 1.

        Raises:
            ValueError: If a leaf's vector points the same way as another word's.
        """
        c = checked_vectors("c", c, self.layer.dim, self._signs)
        dim = self.layer.dim
        _checks.size_limit(
            f"Reading a tree among {len(self.words):,} words",
            len(self.words) * most_places(dim),
            "Use a smaller vocabulary",
        )
        code = self._code(c)
        rows = unit_variance(c.to(code.signs.dtype).reshape(-1, dim))
        bar = delayed_progress(len(rows), "Reading trees", progress)
        with _dtypes.without_autocast(c.device), bar as advance:
            search = TreeSearch(code, self.words.names, self.words.vectors)
            found = [
                self._read_one(code, search, x, partial(advance, n)) for n, x in enumerate(rows)
            ]
            advance(len(rows), "")
        residuals = rows.new_tensor([residual for _, residual in found])
        return Reading(nested([x for x, _ in found], c.shape[:-1]), residuals.view(c.shape[:-1]))

    def _read_one(
        self, code: TreeCode, search: TreeSearch, c: Tensor, report: Callable[[str], None]
    ) -> tuple[Any, float]:
        if not c.isfinite().all():
            return None, math.nan
        for signed in (c, -c) if c.any() else ():
            value, cost = search(signed, report)
            terms = _nodes.terms(value, self.words)
            again = unit_variance(self._encode(code, [terms])[0])
            residual = float((c - again * (c * again).mean()).square().mean().sqrt())
            # The tree must explain more of c than it takes to name it, which noise cannot offer.
            if residual < math.exp(-(cost + CERTAINTY) / (len(c) - 1)):
                search.require_distinct({x for _, x in terms if isinstance(x, str)})
                return value, residual
        return None, 1.0

    def _code(self, like: Tensor) -> TreeCode:
        dtype = self.layer._working_dtype(like, self.words.vectors)
        order = self._integers("_order")
        return TreeCode(self.layer, self.seed, order, order.argsort(), self._signs.to(dtype))

    def _encode(self, code: TreeCode, trees: list[list[Term]]) -> Tensor:
        def index(rows: Iterable[int]) -> Tensor:
            return torch.tensor(list(rows), dtype=torch.long, device=self._order.device)

        terms = [((n, *path), symbol) for n, tree in enumerate(trees) for path, symbol in tree]
        paths: list[Path] = sorted(dict.fromkeys(path for path, _ in terms), key=len)
        _checks.size_limit("This tree", len(terms) * self.layer.dim, "Encode its parts separately")
        symbols = dict.fromkeys(symbol for _, symbol in terms)
        names = [symbol for symbol in symbols if isinstance(symbol, str)]
        marks = [symbol for symbol in symbols if not isinstance(symbol, str)]
        leaves = unit_variance(self.words[names].to(code.signs.dtype))
        table = torch.cat([leaves, code.marks(marks)])
        symbol_rows, path_rows = _numbered([*names, *marks]), _numbered(paths)
        held = table.new_zeros(len(paths), self.layer.dim).index_add(
            0,
            index(path_rows[path] for path, _ in terms),
            table[index(symbol_rows[symbol] for _, symbol in terms)],
        )

        steps = _numbered(dict.fromkeys(path[-1] for path in paths[len(trees) :]))
        roles = code.roles(list(steps)) if steps else table
        levels, above = [], _numbered(paths[: len(trees)])
        for length in range(2, len(paths[-1]) + 1):
            here = [path for path in paths if len(path) == length]
            parents = index(above[path[:-1]] for path in here)
            levels.append(Level(parents, roles[index(steps[path[-1]] for path in here)]))
            above = _numbered(here)
        return code.assemble(held, levels)

    def _require_dense(self, trees: list[list[Term]]) -> None:
        names = list({x: 0 for terms in trees for _, x in terms if isinstance(x, str)})
        vectors = self.words[names]
        sparse = (vectors != 0).sum(1) < _MIN_ENTRIES
        if _tracing.can_read(vectors) and sparse.any():
            raise ValueError(
                f"The vector of {names[int(sparse.nonzero()[0])]!r} has fewer than {_MIN_ENTRIES} "
                "entries that are not zero, too few to show its place in a tree. Use dense "
                f"vectors, such as those of Vocabulary({self.layer.dim}, words.names)."
            )


def _check_sizes(layer: Binding, words: Vocabulary) -> None:
    if not isinstance(words, Vocabulary):
        raise TypeError(
            f"words must be a Vocabulary, but got {type(words).__name__}. "
            f"Pass Vocabulary({layer.dim}, names), or Vocabulary.from_vectors(names, vectors)."
        )
    if layer.bound_dim != layer.dim:
        raise ValueError(
            f"A tree binds what it has already bound, so it needs bound_dim == dim, but {layer} "
            f"widens or narrows. Use a layer such as OctonionBind({layer.dim})."
        )
    if words.dim != layer.dim:
        raise ValueError(
            f"The words have dim={words.dim} and the layer has dim={layer.dim}. "
            f"Use a layer such as OctonionBind({words.dim})."
        )
    if layer.dim < _MIN_DIM:
        raise ValueError(
            f"A tree needs dim of at least {_MIN_DIM} to keep its paths apart, but got "
            f"{layer.dim}. Allow about 20 for each node."
        )


def _numbered(things: Iterable[Any]) -> dict[Any, int]:
    return {thing: n for n, thing in enumerate(things)}


def _in_chunks(trees: Iterable[list[Term]], dim: int) -> Iterator[list[list[Term]]]:
    chunk: list[list[Term]] = []
    elements = 0
    for terms in trees:
        if chunk and elements + len(terms) * dim > _chunks.USUAL:
            yield chunk
            chunk, elements = [], 0
        chunk.append(terms)
        elements += len(terms) * dim
    if chunk:
        yield chunk
