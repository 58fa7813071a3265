"""Runs a user's module for our own checks, without changing it or the global random generator.

Restoring them afterwards would not be enough, since other threads may use both in the meantime.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin
from torch.utils._python_dispatch import TorchDispatchMode, _pop_mode, _push_mode

Module = TypeVar("Module", bound=nn.Module)


def copy_with(module: Module, replace: Callable[[Tensor], Tensor]) -> Module:
    """A shallow copy of a module and its children, with each parameter and buffer replaced."""

    def replaced(members: Any, change: Callable[[Any], Any]) -> dict[str, Any]:
        return {name: None if x is None else change(x) for name, x in members.items()}

    if isinstance(module, LazyModuleMixin) and module.has_uninitialized_params():
        return module  # Its first call must set up the module itself.
    new = object.__new__(type(module))  # A parametrised module refuses `copy.copy`.
    vars(new).update(
        {k: copy.copy(x) if type(x) is torch.Generator else x for k, x in vars(module).items()},
        _parameters=replaced(module._parameters, replace),
        _buffers=replaced(module._buffers, replace),
        _non_persistent_buffers_set=set(module._non_persistent_buffers_set),
        _modules=replaced(module._modules, lambda child: copy_with(child, replace)),
    )
    if isinstance(state := object.__getstate__(module), tuple):  # It has __slots__.
        for name, value in state[1].items():
            object.__setattr__(new, name, value)
    return new


def scratch_copy(module: Module) -> Module:
    """A copy whose parameters are detached, and whose buffers are its own to update."""
    return copy_with(
        module, lambda x: x.detach() if type(x) is nn.Parameter else x.detach().clone()
    )


@contextmanager
def drawing_from(generator: torch.Generator | None) -> Iterator[None]:
    """In this thread, CPU operations that would use the global generator use this one.

    With None, any operation that would draw raises a `RuntimeError`.
    """
    _push_mode(_Redirection(generator))  # `with` would also set flags that all threads share.
    try:
        yield
    finally:
        _pop_mode()


class _Redirection(TorchDispatchMode):
    supports_higher_order_operators = True  # Such as torch.cond.

    def __init__(self, generator: torch.Generator | None) -> None:
        super().__init__()
        self.generator = generator

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        return True  # Otherwise torch refuses to run what was compiled with fullgraph=True.

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first call would import the whole compiler.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded in getattr(func, "tags", ()):
            if self.generator is None:
                raise RuntimeError(f"{func} draws random numbers.")
            if _may_redirect(func, args, kwargs):
                return func.overloadpacket(*args, **kwargs | {"generator": self.generator})
        return func(*args, **kwargs)


def _may_redirect(func: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether the operation draws on the CPU, can take a generator, and was given none."""
    device = kwargs.get("device") or next((x.device for x in args if isinstance(x, Tensor)), "cpu")
    forms = (getattr(func.overloadpacket, name) for name in func.overloadpacket.overloads())
    return (
        torch.device(device).type == "cpu"
        and not any(isinstance(x, torch.Generator) for x in (*args, *kwargs.values()))
        and any(x.name == "generator" for form in forms for x in form._schema.arguments)
    )
