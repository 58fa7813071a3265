"""Whether `DistributedDataParallel` holds a module, which then cannot change its shapes freely.

A module has no way to ask, so we watch wrappers take their models.
"""

import weakref
from typing import Any

from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel

from ..._utils import _tracing

_wrappers: "weakref.WeakSet[DistributedDataParallel]" = weakref.WeakSet()
_settled: "weakref.WeakSet[DistributedDataParallel]" = weakref.WeakSet()


def is_replicated(module: nn.Module) -> bool:
    return any(module is held for wrapper in list(_wrappers) for held in wrapper.modules())


def _note_wrapper(wrapper: nn.Module, name: str, model: nn.Module | None) -> None:
    if not isinstance(wrapper, DistributedDataParallel) or model is None:
        return
    _wrappers.add(wrapper)
    ours: list[Any] = [each for each in model.modules() if hasattr(each, "_expect_new_texts")]
    for each in ours:
        each._expect_new_texts()  # The wrapper is about to overwrite them with rank 0's.
    if ours:
        wrapper.register_forward_pre_hook(_settle)


@_tracing.uncompiled
def _settle(wrapper: Any, inputs: Any) -> None:
    """Modules take on the texts of rank 0, and those that are local to a rank get no later ones."""
    if wrapper in _settled:
        return
    _settled.add(wrapper)
    for prefix, each in wrapper.module.named_modules():
        if hasattr(each, "_expect_new_texts"):
            each._follow()
            if each._is_local_to_rank:
                wrapper.parameters_to_ignore.update(dict(each.named_buffers(prefix, recurse=False)))


register_module_module_registration_hook(_note_wrapper)
