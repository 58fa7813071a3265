"""Stores functions of Python's standard library in one vector each, and reads their source back.

Shows how large a function each dim holds, and finds similar functions by cosine similarity.
"""

import ast
import inspect
import random
from collections.abc import Iterator
from importlib import import_module
from itertools import pairwise, product
from typing import Any

import _shared
import torch
from matplotlib.figure import Figure
from rich.progress import track

import torch_vsa as vsa

MODULES = ["bisect", "calendar", "colorsys", "fractions", "heapq", "posixpath", "shlex", "string"]
SHOWN = "calendar.isleap"
QUERIES = ["bisect.bisect_left", "heapq.heappop", "posixpath.basename", "colorsys.rgb_to_hls"]


def to_tree(node: Any) -> Any:
    """A node becomes ``{its type: {field: child}}``. Variables and constants become words."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, list):
        return [to_tree(item) for item in node]
    if not isinstance(node, ast.AST):
        return ast.unparse(ast.Constant(node))
    fields = {
        field: to_tree(child)
        for field, child in ast.iter_fields(node)
        if field != "ctx" and child != default(type(node), field)
    }
    return {type(node).__name__: fields}


def from_tree(tree: Any) -> Any:
    if isinstance(tree, list):
        return [from_tree(item) for item in tree]
    if isinstance(tree, str):
        leaf = ast.parse(tree, mode="eval").body
        return leaf if isinstance(leaf, ast.Name) else ast.literal_eval(leaf)
    ((name, fields),) = tree.items()
    kind = getattr(ast, name)
    defaults = {field: default(kind, field) for field in kind._fields}
    return kind(**defaults | {field: from_tree(child) for field, child in fields.items()})


def default(kind: type, field: str) -> Any:
    return getattr(kind, field, [])  # Optional fields have None on their class.


def to_source(tree: Any) -> str:
    return ast.unparse(ast.fix_missing_locations(from_tree(tree)))


def nodes(tree: Any) -> Iterator[str | None]:
    """One item for each node: the word of a key or a leaf, and None for a list or an empty dict."""
    if isinstance(tree, str):
        yield tree
        return
    yield from tree if isinstance(tree, dict) and tree else [None]
    for child in tree.values() if isinstance(tree, dict) else tree:
        yield from nodes(child)


def functions() -> dict[str, ast.FunctionDef]:
    """The functions of MODULES, without docstrings. Of two with the same name, keeps the first."""
    found: dict[str, ast.FunctionDef] = {}
    for module in MODULES:
        for node in ast.walk(ast.parse(inspect.getsource(import_module(module)))):
            if isinstance(node, ast.FunctionDef):
                if ast.get_docstring(node) and len(node.body) > 1:
                    del node.body[0]
                found.setdefault(f"{module}.{node.name}", node)
    return found


def show_round_trip(encoder: vsa.encode.Tree, tree: Any) -> None:
    found = encoder.read(encoder(tree))
    print(f"Read back from {encoder.layer.dim:,} numbers, with residual {found.residual:.0e}:")
    print(f"\n{to_source(found.value)}\n")


def show_search(encoder: vsa.encode.Tree, trees: dict[str, Any]) -> None:
    library = vsa.Vocabulary.from_vectors(trees, encoder(list(trees.values()), batch=True))
    rows = []
    for query in QUERIES:
        cosines, others = library.similarity(library[query]).topk(4)
        matches = [f"{library.names[n]} {x:.2f}" for x, n in zip(cosines, others, strict=True)]
        rows.append([query, *matches[1:]])
    _shared.print_table(["function", "most similar, with the cosine", "second", "third"], rows)


def share_read_back(encoder: vsa.encode.Tree, trees: list[Any]) -> float:
    found = encoder.read(encoder(trees, batch=True)).value
    return sum(value == tree for value, tree in zip(found, trees, strict=True)) / len(trees)


def main() -> None:
    args = _shared.parser(__doc__).parse_args()
    dims, edges, each = [512, 1024, 2048], [10, 30, 50, 75, 110, 160, 240], 12
    if args.quick:
        dims, edges, each = [1024], [10, 30, 50], 1
    originals = functions()
    trees = {name: to_tree(node) for name, node in originals.items()}
    for name, tree in trees.items():
        if to_source(tree) != ast.unparse(originals[name]):
            raise SystemExit(f"The tree of {name} loses some of its source.")
    names = sorted({word for tree in trees.values() for word in nodes(tree) if word})
    print(f"{len(trees)} functions, with {len(names):,} words.")
    words = {dim: vsa.Vocabulary(dim, names) for dim in {*dims, 2048}}
    encoder = vsa.encode.Tree(vsa.OctonionBind(2048), words[2048])
    show_round_trip(encoder, trees[SHOWN])
    show_search(encoder, trees)

    shuffled = random.Random(0).sample(list(trees.values()), len(trees))
    sized = [(len(list(nodes(tree))), tree) for tree in shuffled]
    groups = [
        [x for size, x in sized if low <= size < high][:each] for low, high in pairwise(edges)
    ]
    shares = {}
    for name, dim in track(list(product(_shared.LAYERS, dims)), "Reading"):
        encoder = vsa.encode.Tree(_shared.LAYERS[name](dim), words[dim])
        shares[name, dim] = [share_read_back(encoder, group) for group in groups]
    labels = [f"{low}-{high - 1}" for low, high in pairwise(edges)]
    print(f"Read back exactly, by the number of nodes ({min(map(len, groups))} functions each):")
    _shared.print_table(
        ["binding", "dim", *labels],
        [[*run, *(f"{share:.0%}" for share in row)] for run, row in shares.items()],
    )

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    (panels,) = figure.subplots(1, len(dims), sharey=True, squeeze=False)
    for panel, dim in zip(panels, dims, strict=True):
        for name, marker in zip(_shared.LAYERS, "ox+", strict=True):
            percent = 100 * torch.tensor(shares[name, dim])
            panel.plot(labels, percent, marker=marker, color=_shared.COLOURS[name], label=name)
        panel.set(title=f"dim {dim:,}", xlabel="nodes in the function")
        panel.tick_params("x", labelsize=8)
    panels[0].set_ylabel("read back exactly, %")
    panels[0].legend(frameon=False)
    _shared.save(figure, args.output / "python_functions.png")


if __name__ == "__main__":
    main()
