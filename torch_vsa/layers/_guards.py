"""The wrappers around each product, which check its arguments and support fx and ONNX tracing."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.fx import Proxy

from .._utils import _checks, _dtypes, _tracing

if TYPE_CHECKING:
    from ._binding import Binding

Method = Callable[..., Tensor]


def fitted(x_name: str, x: Tensor, y_name: str, y: Tensor) -> tuple[Tensor, Tensor]:
    """Checks that two tensors broadcast and share a device, and gives them one floating dtype."""
    x, y = _checks.plain(x), _checks.plain(y)
    _checks.broadcastable(x_name, x.shape, y_name, y.shape)
    _checks.same_device(x_name, x, y_name, y)
    if x.dtype == y.dtype and x.dtype.is_floating_point:
        return x, y
    dtype = _dtypes.common_dtype(x, y)
    return x.to(dtype), y.to(dtype)


def is_symbolic(x: Any, y: Any = None, z: Any = None) -> bool:
    """Whether ``torch.fx.symbolic_trace`` is calling, with stand-ins that have no shape."""
    return isinstance(x, Proxy) or isinstance(y, Proxy) or isinstance(z, Proxy)


def record(layer: nn.Module, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Records the call as one node of an fx graph, so that the graph keeps checks and kernels."""
    tracer: Any = next(x.tracer for x in (*arguments, *options.values()) if isinstance(x, Proxy))
    # The node names the class, since the call may come from `super()` in an override.
    owner, name = next(
        (cls.__qualname__, name)
        for cls in type(layer).__mro__
        for name, member in vars(cls).items()
        if member is method
    )
    held = tracer.create_proxy("get_attr", tracer.path_of_module(layer) or "_itself", (), {})
    arguments = held, owner, name, *arguments
    return tracer.create_proxy("call_function", call_method, arguments, options, name=name)


def call_method(layer: nn.Module, owner: str, name: str, *arguments: Any, **options: Any) -> Tensor:
    """The function that a node from `record` calls. Pickled graphs hold its name."""
    cls = next(cls for cls in type(layer).__mro__ if cls.__qualname__ == owner)
    return getattr(cls, name)(layer, *arguments, **options)


def check_vectors(layer: "Binding", name: str, x: Any, side: str, *, paired: bool = False) -> None:
    """Requires vectors of the size of ``side``, which is "a", "b" or "c"."""
    axis = {"a": "dim", "b": "key_dim" if layer._unequal_key_dim else "dim", "c": "bound_dim"}[side]
    _checks.vectors(name, x, axis, layer._size_of(side), paired=paired)


def other_side(side: str) -> str:
    return "b" if side == "a" else "a"


def _is_usual(layer: "Binding", x: Tensor, size: int, key: Tensor, key_size: int) -> bool:
    """A quick test for valid plain tensors. The full checks take as long as a small product."""
    if type(x) is not Tensor or type(key) is not Tensor or layer._forward_pre_hooks:
        return False
    try:
        shape, key_shape, dtype = x.shape, key.shape, x.dtype
        return (
            type(shape[-1]) is int  # Under jit.trace it is a tensor.
            and shape[-1] == size
            and key_shape[-1] == key_size
            and (shape == key_shape or _checks.clash(shape, key_shape) is None)
            and dtype is key.dtype
            and dtype.is_floating_point
            and x.layout is key.layout is torch.strided
            and ((x.is_cpu and key.is_cpu) or x.device == key.device)
        )
    except (IndexError, RuntimeError):  # A scalar has no last axis, and a nested tensor no shape.
        return False


def _prepared(
    layer: "Binding", name: str, x: Tensor, key_name: str, key: Tensor
) -> tuple[Tensor, Tensor]:
    check_vectors(layer, name, x, name)
    check_vectors(layer, key_name, key, key_name)
    layer._refresh()
    return fitted(name, x, key_name, key)


def _guard_bind(method: Method) -> Method:
    @functools.wraps(method)
    def bind(self: "Binding", a: Tensor, b: Tensor, **options: Any) -> Tensor:
        if not _is_usual(self, a, self.dim, b, self._unequal_key_dim or self.dim):
            if is_symbolic(a, b):
                return record(self, bind, a, b, **options)
            a, b = _prepared(self, "a", a, "b", b)
            return with_open_axes(method(self, a, b, **options), a, b)
        return method(self, a, b, **options)

    return bind


def _guard_unbind_a(method: Method) -> Method:
    @functools.wraps(method)
    def unbind_a(self: "Binding", c: Tensor, b: Tensor, **options: Any) -> Tensor:
        if not _is_usual(self, c, self.bound_dim, b, self._unequal_key_dim or self.dim):
            if is_symbolic(c, b):
                return record(self, unbind_a, c, b, **options)
            c, b = _prepared(self, "c", c, "b", b)
            return with_open_axes(method(self, c, b, **options), c, b)
        return method(self, c, b, **options)

    return unbind_a


def _guard_unbind_b(method: Method) -> Method:
    @functools.wraps(method)
    def unbind_b(self: "Binding", c: Tensor, a: Tensor, **options: Any) -> Tensor:
        if not _is_usual(self, c, self.bound_dim, a, self.dim):
            if is_symbolic(c, a):
                return record(self, unbind_b, c, a, **options)
            c, a = _prepared(self, "c", c, "a", a)
            return with_open_axes(method(self, c, a, **options), c, a)
        return method(self, c, a, **options)

    return unbind_b


GUARDS = {"bind": _guard_bind, "unbind_a": _guard_unbind_a, "unbind_b": _guard_unbind_b}


def guard(cls: "type[Binding]") -> None:
    """Wraps the products that a new class defines, or takes from a mixin that is not a layer."""
    for name, wrap in GUARDS.items():
        writer = next(base for base in cls.__mro__ if name in vars(base))
        if writer is cls or not hasattr(writer, "bundle"):
            guarded: Any = wrap(vars(writer)[name])
            guarded.is_from_mixin = writer is not cls
            setattr(cls, name, guarded)


def writes_a_product(cls: type) -> bool:
    """Whether the body of this class, and not of a mixin or a parent, defines a product."""
    own = (vars(cls)[name] for name in GUARDS if name in vars(cls))
    return not all(getattr(product, "is_from_mixin", False) for product in own)


def with_open_axes(result: Tensor, *operands: Tensor) -> Tensor:
    """Tells the ONNX exporter that the leading axes of ``result`` vary with those of the operands.

    The tracing exporter treats all axes after an ``unflatten`` as constants. A model that then
    reads ``result.shape[0]`` would get the example's batch size for every input.
    """
    if not _tracing.is_tracing_for_onnx():
        return result
    like = torch.broadcast_tensors(*(x.narrow(-1, 0, 1) for x in operands))[0]
    return result.reshape(*like.shape[: result.ndim - 1], int(result.shape[-1]))
