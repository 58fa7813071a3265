"""Runs users' code for our own purposes, leaving their module and the global generator alone.

Changing either for a while and then restoring it is not enough, since other threads use both.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode, _pop_mode, _push_mode

Module = TypeVar("Module", bound=nn.Module)


def copy_with(module: Module, replace: Callable[[Tensor], Tensor]) -> Module:
    """A shallow copy of a module and its children, with each parameter and buffer replaced."""

    def replaced(members: Any, change: Callable[[Any], Any]) -> dict[str, Any]:
        return {name: None if x is None else change(x) for name, x in members.items()}

    new = object.__new__(type(module))  # A parametrised module refuses `copy.copy`.
    vars(new).update(
        {k: copy.copy(x) if type(x) is torch.Generator else x for k, x in vars(module).items()},
        _parameters=replaced(module._parameters, replace),
        _buffers=replaced(module._buffers, replace),
        _modules=replaced(module._modules, lambda child: copy_with(child, replace)),
    )
    return new


@contextmanager
def drawing_from(generator: torch.Generator) -> Iterator[None]:
    """In this thread, CPU operations that would use the global generator use this one."""
    _push_mode(_Redirection(generator))  # `with` would also set flags that all threads share.
    try:
        yield
    finally:
        _pop_mode()


class _Redirection(TorchDispatchMode):
    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.generator = generator

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first call would import the whole compiler.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded in func.tags and _may_redirect(func, args, kwargs):
            return func.overloadpacket(*args, **kwargs | {"generator": self.generator})
        return func(*args, **kwargs)


def _may_redirect(func: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether it draws on the CPU, can take a generator, and was given none."""
    device = kwargs.get("device") or next((x.device for x in args if isinstance(x, Tensor)), "cpu")
    forms = (getattr(func.overloadpacket, name) for name in func.overloadpacket.overloads())
    return (
        torch.device(device).type == "cpu"
        and not any(isinstance(x, torch.Generator) for x in (*args, *kwargs.values()))
        and any(x.name == "generator" for form in forms for x in form._schema.arguments)
    )
