"""Who is watching a call: torch's tracers, transforms and modes.

Torch answers these questions only privately. Where a release lacks one of the functions, we assume
the answer that leads to the slower path, which is always right.
"""

import functools
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import has_torch_function_variadic


def _find(path: str, fallback: Any) -> Any:
    try:
        return operator.attrgetter(path)(torch)
    except AttributeError:
        return fallback


is_transformed = _find("_C._are_functorch_transforms_active", lambda: True)
is_exporting = _find("compiler.is_exporting", torch.compiler.is_compiling)
_transforms = _find("_C._functorch.get_interpreter_stack", list)
is_profiling = _find("_C._autograd._profiler_enabled", lambda: True)
_keys_of_thread = _find("_C._dispatch_tls_local_include_set", None)
_keys_of_tensor = _find("_C._dispatch_keys", None)
_innermost = _find("_functorch.pyfunctorch.retrieve_current_functorch_interpreter", None)
_unwrap = _find("_C._functorch._unwrap_batched", None)
_wrap = _find("_C._functorch._add_batch_dim", None)


def _bits_of_idle_keys() -> int | None:
    """The dispatch keys that ask for nothing but a product on the CPU, if no gradient is needed."""
    names = "CPU", "BackendSelect", "ADInplaceOrView", "AutogradCPU", "AutocastCPU"
    try:
        keys = [torch._C.DispatchKeySet(getattr(torch._C.DispatchKey, name)) for name in names]
        return functools.reduce(operator.or_, keys).raw_repr()
    except AttributeError:
        return None


_IDLE = _bits_of_idle_keys() if _keys_of_thread and _keys_of_tensor else None


_IS_OLD = torch.__version__ < "2.9"


def may_drop_repeats() -> bool:
    """Whether a compiler is tracing whose ``index_add`` may keep only the last row of each index.

    Inductor 2.6 does so on one CPU thread, also in the gradient of ``index_select``. 2.9 does not.
    """
    return _IS_OLD and torch.compiler.is_compiling()


def is_recorded() -> bool:
    """Whether a compiler, an exporter or a tracer is making a graph of this call."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or in_make_fx()


def in_make_fx() -> bool:
    tracing = sys.modules.get("torch.fx.experimental.proxy_tensor")  # It is slow to import.
    return tracing is not None and tracing.get_proxy_mode() is not None


def is_watched() -> bool:
    """Whether the call is recorded or transformed, so that it must not branch on values."""
    return is_recorded() or is_transformed()


def in_forward_mode() -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0


def only_vmap_and_grad() -> bool:
    """Whether those two are all the transforms of ``torch.func`` that are running."""
    running = {transform.key().name for transform in _transforms() or ()}
    return bool(running) and running <= {"Vmap", "Grad"}


def below_vmap(
    rule: Callable[[Tensor, Tensor, Sequence[int | None]], Tensor], x: Tensor, y: Tensor
) -> Tensor | None:
    """Applies a batching rule that puts the batch first, if the innermost transform is ``vmap``.

    Torch's own way to the rule takes as long as multiplying a million numbers.
    """
    if not (_innermost and _unwrap and _wrap) or (vmap := _innermost()).key().name != "Vmap":
        return None
    (x, x_axis), (y, y_axis) = _unwrap(x, vmap.level()), _unwrap(y, vmap.level())
    with vmap.lower():
        out = rule(x, y, (x_axis, y_axis))
    return out if x_axis is None and y_axis is None else _wrap(out, 0, vmap.level())


def is_unobserved(x: Tensor, y: Tensor) -> bool:
    """Whether these are plain values in the CPU's memory, and nothing would record their use.

    Every tracer, transform and dispatch mode sets a dispatch key, on the thread or on its tensors.
    So does every tensor whose memory is not its values. Allowing only the known keys also covers
    the observers that torch has yet to add.
    """
    if (
        torch.compiler.is_compiling()
        or _IDLE is None
        or has_torch_function_variadic(x, y)
        or ((x.requires_grad or y.requires_grad) and torch.is_grad_enabled())
        or in_forward_mode()
    ):
        return False
    keys = _keys_of_tensor(x).raw_repr() | _keys_of_tensor(y).raw_repr()
    return keys | _keys_of_thread().raw_repr() | _IDLE == _IDLE
