"""Tells whether torch is compiling, tracing or transforming the current call.

No other file asks torch directly. Choose the question by what your code is about to do:

| to do this                                          | ask                                      |
|-----------------------------------------------------|------------------------------------------|
| take a lock, or run other untraceable Python        | `not is_compiling()`                     |
| loop over chunks, or branch on a size               | `not is_recorded()`                      |
| branch on a tensor's values                         | `can_read(tensor)`                       |
| write in place, or change a module's state          | `not is_recorded_or_transformed()`       |
| call one of our operators, in a backward pass       | `not is_transformed_or_forward_mode()`   |
| hand a tensor's memory to the C kernel              | `is_unobserved(x, y)`                    |

Torch answers some of these only through private functions. If a release lacks one, we assume the
answer that leads to the slower path, which always gives the right result.
"""

import functools
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.overrides import has_torch_function

from ._checks import plain

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _find(path: str, fallback: Any) -> Any:
    try:
        return operator.attrgetter(path)(torch)
    except AttributeError:
        return fallback


is_compiling = torch.compiler.is_compiling
is_jit_tracing = torch.jit.is_tracing
is_transformed = _find("_C._are_functorch_transforms_active", lambda: True)
is_exporting = _find("compiler.is_exporting", torch.compiler.is_compiling)
_transforms = _find("_C._functorch.get_interpreter_stack", list)
is_profiling = _find("_C._autograd._profiler_enabled", lambda: True)
_keys_of_thread = _find("_C._dispatch_tls_local_include_set", None)
_keys_of_tensor = _find("_C._dispatch_keys", None)
_innermost = _find("_C._functorch.peek_interpreter_stack", None)
_VMAP = _find("_C._functorch.TransformType.Vmap", None)
_leave = _find("_C._functorch.pop_dynamic_layer_stack", None)
_enter = _find("_C._functorch.push_dynamic_layer_stack", None)
_unwrap = _find("_C._functorch._unwrap_batched", None)
_wrap = _find("_C._functorch._add_batch_dim", None)
_is_wrapped = _find("_C._functorch.is_functorch_wrapped_tensor", lambda x: True)
_is_batched = _find("_C._functorch.is_batchedtensor", lambda x: True)
_unwrap_any = _find("_C._functorch.get_unwrapped", None)


def _bits_of_idle_keys() -> int | None:
    """The dispatch keys that a plain CPU tensor has when nothing is recording, as a bit mask."""
    names = "CPU", "BackendSelect", "ADInplaceOrView", "AutogradCPU", "AutocastCPU"
    try:
        keys = [torch._C.DispatchKeySet(getattr(torch._C.DispatchKey, name)) for name in names]
        return functools.reduce(operator.or_, keys).raw_repr()
    except AttributeError:
        return None


_IDLE = _bits_of_idle_keys() if _keys_of_thread and _keys_of_tensor else None
_IS_BEFORE_2_9 = torch.__version__ < "2.9"


def is_recorded() -> bool:
    """Whether a compiler, an exporter or a tracer is making a graph of this call."""
    return is_compiling() or is_jit_tracing() or _in_make_fx()


def is_recorded_or_transformed() -> bool:
    """`is_recorded`, or whether a transform of ``torch.func``, such as ``vmap``, is running."""
    return is_recorded() or is_transformed()


def is_transformed_or_forward_mode() -> bool:
    """Whether ``torch.func`` or forward-mode differentiation is running.

    Neither uses the gradient that is registered with a custom operator.
    """
    return is_transformed() or in_forward_mode()


def is_plain(x: Tensor) -> bool:
    """Whether this is an ordinary tensor, and not a subclass such as ``FakeTensor``."""
    return type(x) is Tensor or type(x) is nn.Parameter


def can_read(x: Tensor) -> bool:
    """Whether Python may branch on this tensor's values.

    It may not while a graph is being recorded, which would keep only the branch taken. Meta and
    fake tensors have no values, and a tensor that ``vmap`` batches has several.
    """
    if is_recorded() or x.is_meta or not is_plain(x):
        return False
    while is_transformed() and _is_wrapped(x):
        if _is_batched(x) or _unwrap_any is None:
            return False
        x = _unwrap_any(x)
    return True


def require(holds: Tensor, message: str, error: type[Exception] = ValueError) -> None:
    """Raises ``error`` unless all entries are true, or adds that assertion to the graph."""
    if is_compiling() or _in_make_fx():
        torch._assert_async(holds.all(), message)
    elif not (holds.is_meta or holds.all()):
        raise error(message)


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes a function whose steps depend on the data run eagerly inside a compiled model.

    ``torch.compiler.disable`` as a decorator would load the compiler whenever we are imported.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return call


def constant_when_compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes the compiler run a function eagerly, once, and put its result into the graph.

    This is ``torch.compiler.assume_constant_result``, which would load the compiler on import.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def may_drop_repeats() -> bool:
    """Whether the compiler's ``index_add`` may keep only the last row for each repeated index.

    Inductor has that bug in torch 2.6 on one CPU thread, also in the gradient of ``index_select``.
    It is fixed in 2.9.
    """
    return _IS_BEFORE_2_9 and is_compiling()


def is_tracing_for_onnx() -> bool:
    """Whether the older ONNX exporter, which is built on ``torch.jit.trace``, is running."""
    return is_jit_tracing() and torch.onnx.is_in_onnx_export()


def _in_make_fx() -> bool:
    tracing = sys.modules.get("torch.fx.experimental.proxy_tensor")  # It is slow to import.
    return tracing is not None and tracing.get_proxy_mode() is not None


def in_forward_mode() -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0


def only_vmap_and_grad() -> bool:
    """Whether those two are all the transforms of ``torch.func`` that are running."""
    running = {transform.key().name for transform in _transforms() or ()}
    return bool(running) and running <= {"Vmap", "Grad"}


def axis_in_front(x: Tensor, axis: int | None, rank: int) -> Tensor:
    """For a batching rule: moves the axis of ``vmap`` to the front, with ``rank`` axes after it."""
    x = plain(x)
    if axis is None:
        return x
    x = x.movedim(axis, 0) if axis else x
    return x if x.ndim > rank else x[(slice(None), *[None] * (rank + 1 - x.ndim))]


def with_vmap_axis_first(x: Tensor, y: Tensor, axes: Sequence[int | None]) -> tuple[Tensor, Tensor]:
    """Makes the axis of ``vmap`` one more leading axis, in front of all others."""
    x_axis, y_axis = axes[:2]
    rank = max(x.ndim - (x_axis is not None), y.ndim - (y_axis is not None))
    return axis_in_front(x, x_axis, rank), axis_in_front(y, y_axis, rank)


def below_vmap(
    function: Callable[..., Tensor], x: Tensor, y: Tensor, *options: Any
) -> Tensor | None:
    """Runs a function that broadcasts outside the innermost transform, if that is ``vmap``.

    Reaching a batching rule through torch's dispatcher would take as long as multiplying a million
    numbers. Returns None under any other transform, or none.
    """
    if is_compiling() or not (_innermost and _leave and _enter and _unwrap and _wrap):
        return None
    if (vmap := _innermost()) is None or vmap.key() != _VMAP:
        return None
    level = vmap.level()
    (x, x_axis), (y, y_axis) = _unwrap(x, level), _unwrap(y, level)
    left = _leave()
    try:
        out = function(*with_vmap_axis_first(x, y, (x_axis, y_axis)), *options)
    finally:
        _enter(left)
    return out if x_axis is None and y_axis is None else _wrap(out, 0, level)


def is_unobserved(x: Tensor, y: Tensor) -> bool:
    """Whether these are plain values in the CPU's memory, and nothing would record their use."""
    if (x.requires_grad or y.requires_grad) and torch.is_grad_enabled():
        return False
    return only_autograd_observes((x, y))


def only_autograd_observes(tensors: Sequence[Tensor]) -> bool:
    """Like `is_unobserved`, except that the tensors may need gradients.

    Every tracer, transform and dispatch mode sets a dispatch key, on the thread or on its tensors.
    So does a tensor whose memory differs from its values, such as a lazily negated view. Allowing
    only known keys also covers the mechanisms that later releases of torch add.
    """
    if is_compiling() or _IDLE is None or has_torch_function(tensors) or in_forward_mode():
        return False
    keys = _keys_of_thread().raw_repr()
    for x in tensors:
        keys |= _keys_of_tensor(x).raw_repr()
    return keys | _IDLE == _IDLE
