"""Checks a JSON value, and flattens it into a list of nodes. A node is one symbol at one path."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._shared import _names
from .._vocabulary import Vocabulary

MAX_DEPTH, MAX_WIDTH, MAX_NODES = 100, 10_000, 100_000

Step = str | int  # A key of a dict, or a position in a list.
TreePath = tuple[Step, ...]
Mark = tuple[str, ...]  # The name of a symbol that is not a word, such as a digit or `true`.

LIST: Mark = ("list",)
EMPTY_DICT: Mark = ("empty dict",)
CONSTANTS = ("true", "false", "null")

# A number is stored as the characters of its JSON text. 24 suffice for any float or 64-bit integer.
CHARACTERS, MAX_CHARACTERS = "0123456789.-e", 24


def key_mark(name: str) -> Mark:
    return ("key", name)


def constant_mark(text: str) -> Mark:
    return ("constant", text)


def character_mark(position: int, character: str) -> Mark:
    return ("number", str(position), character)


class TreeNode(NamedTuple):
    path: TreePath
    symbol: str | Mark


def flatten(tree: Any, words: Vocabulary, name: str = "tree") -> list[TreeNode]:
    """The nodes of `tree`, with parents first and dict keys sorted. Errors call the tree `name`."""
    found: list[TreeNode] = []
    for node in _walk(tree, (), (), words, name):
        if len(found) == MAX_NODES:
            raise ValueError(
                f"{name} exceeds the limit of {MAX_NODES:,} nodes at "
                f"{_path_text(name, node.path)}. Encode its parts separately."
            )
        found.append(node)
    return found


def check_path(path: Sequence[Any], words: Vocabulary) -> None:
    for depth, step in enumerate(path):
        if isinstance(step, str):
            _check_word(step, words, "a key of ", "tree", path[:depth])
        elif not 0 <= step < MAX_WIDTH:
            raise IndexError(
                f"{_path_text('tree', path[: depth + 1])} cannot exist. List positions count from "
                f"0, never from the end, and must be below {MAX_WIDTH:,}."
            )


def _walk(
    value: Any, path: TreePath, ancestors: tuple[int, ...], words: Vocabulary, name: str
) -> Iterator[TreeNode]:
    if len(path) > MAX_DEPTH:
        raise ValueError(
            f"{_path_text(name, path)} lies deeper than the limit of {MAX_DEPTH} levels. "
            "Make the tree flatter, for example with one list in place of a chain."
        )
    is_numpy_scalar = isinstance(value, np.generic | np.ndarray) and not value.ndim
    if is_numpy_scalar and value.dtype.kind not in "mM":  # `tolist` may turn a time into an int.
        value = value.tolist()
    if value is None or isinstance(value, int | float):
        yield from (TreeNode(path, mark) for mark in _scalar_marks(value, name, path))
        return
    if isinstance(value, str):
        _check_word(value, words, "", name, path)
        yield TreeNode(path, value)
        return
    _check_container(value, path, ancestors, name)
    steps: Sequence[Any]
    if not isinstance(value, dict):
        steps = range(len(value))
        yield TreeNode(path, LIST)
    else:
        for key in value:
            _check_word(key, words, "a key of ", name, path)
        steps = sorted(value)
        for mark in [key_mark(key) for key in steps] or [EMPTY_DICT]:
            yield TreeNode(path, mark)
    for step in steps:
        yield from _walk(value[step], (*path, step), (*ancestors, id(value)), words, name)


def _scalar_marks(value: float | None, name: str, path: TreePath) -> list[Mark]:
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(
            f"{_path_text(name, path)} is {value}, which JSON cannot represent. "
            "Replace it with None or a word."
        )
    if isinstance(value, int) and not -(10 ** (MAX_CHARACTERS - 1)) < value < 10**MAX_CHARACTERS:
        raise ValueError(
            f"{_path_text(name, path)} is a number of over {MAX_CHARACTERS} characters. "
            "Use float(value), or use str(value) and add that to the vocabulary."
        )
    text = json.dumps(value).replace("+", "")
    if text in CONSTANTS:
        return [constant_mark(text)]
    return [character_mark(*x) for x in enumerate(text)]


def _check_container(value: Any, path: TreePath, ancestors: tuple[int, ...], name: str) -> None:
    if not (isinstance(value, list | dict) or (isinstance(value, np.ndarray) and value.ndim)):
        fix = "Make it a word: use str(value), and add that to the vocabulary."
        if isinstance(value, tuple | range):
            fix = "Use list(value)."
        elif hasattr(value, "tolist") and getattr(value, "ndim", 0) > 0:
            fix = "Use value.tolist()."
        raise TypeError(
            f"{_path_text(name, path)} is of type {type(value).__name__}, but a tree holds only "
            f"dicts, lists, words, numbers, booleans and None. {fix}"
        )
    if id(value) in ancestors:
        ancestor = _path_text(name, path[: ancestors.index(id(value))])
        raise ValueError(
            f"{_path_text(name, path)} is the same object as {ancestor}, which makes a cycle. "
            "Replace the inner one with a word that refers to the outer one."
        )
    if len(value) > MAX_WIDTH:
        raise ValueError(
            f"{_path_text(name, path)} has {len(value):,} entries, over the limit of "
            f"{MAX_WIDTH:,}. Encode its parts separately."
        )


def _check_word(word: Any, words: Vocabulary, prefix: str, name: str, path: Sequence[Step]) -> None:
    if not isinstance(word, str):
        raise TypeError(
            f"{word!r}, {prefix}{_path_text(name, path)}, is of type {type(word).__name__}, but "
            "keys must be strings. Use str(key), and add that to the vocabulary."
        )
    if word not in words:
        raise KeyError(
            f"The vocabulary has no word {word!r}, which is {prefix}{_path_text(name, path)}."
            f"{_names.suggestion(word, words.names)} To add it, call the vocabulary's "
            f".add({word!r})."
        )


def _path_text(name: str, path: Sequence[Step]) -> str:
    """The path as Python would index it, such as `tree['a'][0]`."""
    return name + "".join(f"[{step!r}]" for step in path)
