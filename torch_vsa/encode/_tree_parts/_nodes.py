"""A JSON value, checked and laid out as a flat list of terms."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._shared import _names
from .._vocabulary import Vocabulary

MAX_DEPTH, MAX_WIDTH, MAX_NODES = 100, 10_000, 100_000

Step = str | int  # A key of a dict, or a position in a list.
Path = tuple[Step, ...]
Mark = tuple[str, ...]  # Names a symbol that is no word.

LIST: Mark = ("list",)
EMPTY_DICT: Mark = ("empty dict",)
CONSTANTS = ("true", "false", "null")

# A number is spelled out. This length holds every float, and every integer of 64 bits.
CHARACTERS, MAX_CHARACTERS = "0123456789.-e", 24


def key_mark(name: str) -> Mark:
    return ("key", name)


def constant_mark(text: str) -> Mark:
    return ("constant", text)


def character_mark(position: int, character: str) -> Mark:
    return ("number", str(position), character)


class Term(NamedTuple):
    path: Path
    symbol: str | Mark


def terms(tree: Any, words: Vocabulary, name: str = "tree") -> list[Term]:
    """One term for each node, parents first, in an order that ignores the order of dicts."""
    found: list[Term] = []
    for term in _walk(tree, (), (), words, name):
        if len(found) == MAX_NODES:
            raise ValueError(
                f"{name} passes the limit of {MAX_NODES:,} nodes at {_place(name, term.path)}. "
                "Encode its parts separately."
            )
        found.append(term)
    return found


def check_path(path: Sequence[Any], words: Vocabulary) -> None:
    for depth, step in enumerate(path):
        if isinstance(step, str):
            _check_word(step, words, "a key of ", "tree", path[:depth])
        elif not 0 <= step < MAX_WIDTH:
            raise IndexError(
                f"{_place('tree', path[: depth + 1])} cannot exist: positions count from 0, "
                f"never from the end, and stay below {MAX_WIDTH:,}."
            )


def _walk(
    node: Any, path: Path, ancestors: tuple[int, ...], words: Vocabulary, name: str
) -> Iterator[Term]:
    if len(path) > MAX_DEPTH:
        raise ValueError(
            f"{_place(name, path)} lies deeper than the limit of {MAX_DEPTH} levels. "
            "Make the tree flatter, for example with one list in place of a chain."
        )
    if isinstance(node, np.generic | np.ndarray) and not node.ndim and node.dtype.kind not in "mM":
        node = node.tolist()  # A time would lose its unit.
    if node is None or isinstance(node, int | float):
        yield from (Term(path, mark) for mark in _spelled(node, name, path))
        return
    if isinstance(node, str):
        _check_word(node, words, "", name, path)
        yield Term(path, node)
        return
    _check_container(node, path, ancestors, name)
    steps: Sequence[Any]
    if not isinstance(node, dict):
        steps = range(len(node))
        yield Term(path, LIST)
    else:
        for key in node:
            _check_word(key, words, "a key of ", name, path)
        steps = sorted(node)
        for mark in [key_mark(key) for key in steps] or [EMPTY_DICT]:
            yield Term(path, mark)
    for step in steps:
        yield from _walk(node[step], (*path, step), (*ancestors, id(node)), words, name)


def _spelled(value: float | None, name: str, path: Path) -> list[Mark]:
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{_place(name, path)} is {value}, which JSON lacks. Use None or a word.")
    if isinstance(value, int) and not -(10 ** (MAX_CHARACTERS - 1)) < value < 10**MAX_CHARACTERS:
        raise ValueError(
            f"{_place(name, path)} is a number of over {MAX_CHARACTERS} characters. "
            "Use float(value), or make str(value) a word."
        )
    text = json.dumps(value).replace("+", "")
    if text in CONSTANTS:
        return [constant_mark(text)]
    return [character_mark(*x) for x in enumerate(text)]


def _check_container(node: Any, path: Path, ancestors: tuple[int, ...], name: str) -> None:
    if not (isinstance(node, list | dict) or (isinstance(node, np.ndarray) and node.ndim)):
        fix = "Make it a word: use str(value), and add that to the vocabulary."
        if isinstance(node, tuple | range):
            fix = "Use list(value)."
        elif hasattr(node, "tolist") and getattr(node, "ndim", 0) > 0:
            fix = "Use value.tolist()."
        raise TypeError(
            f"{_place(name, path)} is of type {type(node).__name__}, but a tree holds only dicts, "
            f"lists, words, numbers, booleans and None. {fix}"
        )
    if id(node) in ancestors:
        ancestor = _place(name, path[: ancestors.index(id(node))])
        raise ValueError(
            f"{_place(name, path)} is {ancestor} again, which makes a cycle. "
            "Put a word that names it in its place."
        )
    if len(node) > MAX_WIDTH:
        raise ValueError(
            f"{_place(name, path)} has {len(node):,} entries, over the limit of {MAX_WIDTH:,}. "
            "Encode its parts separately."
        )


def _check_word(word: Any, words: Vocabulary, role: str, name: str, path: Sequence[Step]) -> None:
    if not isinstance(word, str):
        raise TypeError(
            f"{word!r}, {role}{_place(name, path)}, is of type {type(word).__name__}, but keys "
            "are words. Use str(key), and add that to the vocabulary."
        )
    if word not in words:
        raise KeyError(
            f"The vocabulary has no word {word!r}, which is {role}{_place(name, path)}."
            f"{_names.suggestion(word, words.names)} To make it a word, call .add({word!r})."
        )


def _place(name: str, path: Sequence[Step]) -> str:
    return name + "".join(f"[{step!r}]" for step in path)
