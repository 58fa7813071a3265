"""Lists the public API. Run as a script, it checks that the API is fully documented.

Each public name must be in docs/api.md, and its docstring must describe every argument and give an
example. ruff cannot check this, because it treats everything in a private module as private.
"""

import dataclasses
import importlib
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
SPACES = ["", ".encode", ".decode", ".sklearn", ".theory", ".solver", ".analysis", ".training"]
SPACES += [".testing", ".kernels"]
# Hooks that torch, Lightning and scikit-learn call and document. They need no docstring here.
_HOOKS = re.compile(r"on_|configure_|extra_repr|train$|named_buffers|\w+_step$|set_\w+_request")


def names_in(space: str) -> dict[str, Any]:
    module = importlib.import_module("torch_vsa" + space)
    found = {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    return {name: value for name, value in found.items() if callable(value)}


def methods_of(cls: Any) -> dict[str, Any]:
    """The public methods and properties that this package defines for a class.

    It leaves out those that a public base class already documents.
    """
    public = {value for space in SPACES for value in names_in(space).values()} - {cls}
    bases = getattr(cls, "__mro__", ())
    described = {name for base in bases if base in public for name in dir(base)}
    ours = [base for base in reversed(bases) if base.__module__.startswith("torch_vsa")]
    return {
        name: getattr(cls, name)
        for base in ours
        for name, value in vars(base).items()
        if inspect.isroutine(value) or isinstance(value, property)
        if not (name.startswith("_") or name in described or _HOOKS.match(name))
    }


def _missing_from_docstring(value: Any, needs_example: bool) -> Iterator[str]:
    text = value.__doc__ or ""
    if not text:
        yield "a docstring"
        return
    is_result = dataclasses.is_dataclass(value) or hasattr(value, "_fields")
    if not callable(value) or (isinstance(value, type) and issubclass(value, Exception)):
        return
    for argument in inspect.signature(value).parameters:
        is_described = re.search(rf"^ +\**{argument}:", text, re.MULTILINE)
        if argument != "self" and not is_described:
            yield f"a description of the argument {argument}"
    if needs_example and not is_result and not re.search(r"Examples:\n +>>>", text):
        yield "an Examples: section"


def main() -> None:
    faults: list[str] = []
    listed = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for space in SPACES:
        for name, value in names_in(space).items():
            if f"`{value.__name__}`" not in listed:
                faults.append(f"{name} is not in docs/api.md")
            missing = _missing_from_docstring(value, needs_example=True)
            faults += (f"{name} lacks {part}" for part in missing)
            for method, function in methods_of(value).items():
                missing = _missing_from_docstring(function, needs_example=False)
                faults += (f"{name}.{method} lacks {part}" for part in missing)
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
