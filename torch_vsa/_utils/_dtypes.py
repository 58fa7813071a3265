"""Which dtype to compute in, and how to keep autocast and TF32 from changing it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from . import _tracing

# From 2.9 on, torch has a setting for each backend in addition to the global one.
_BACKENDS: list[Any] = []
if hasattr(torch.backends, "fp32_precision"):
    _BACKENDS = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


def common_dtype(*tensors: Tensor) -> torch.dtype:
    """The dtype that torch would promote to, or the default float if all are integers."""
    dtype = tensors[0].dtype
    for tensor in tensors[1:]:
        dtype = torch.promote_types(dtype, tensor.dtype)
    return dtype if dtype.is_floating_point else torch.get_default_dtype()


def held_by(module: nn.Module) -> list[Tensor]:
    """The module's floating-point parameters and buffers."""
    return [x for x in (*module.parameters(), *module.buffers()) if x.is_floating_point()]


def at_least_single(dtype: torch.dtype) -> torch.dtype:
    """The dtype to compute in, where 16 bits are too few or not supported."""
    return torch.promote_types(dtype, torch.float32)


def most_precise(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def moved(tensor: Tensor, device: torch.device | str | int | None, dtype: torch.dtype) -> Tensor:
    """``tensor.to(device, dtype)``, in the order that keeps float64 off a device without it."""
    return tensor.to(device).to(dtype) if dtype == torch.float64 else tensor.to(dtype).to(device)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Computes in the tensors' own precision: no autocast, and no TF32 in matrix products."""
    kind = "cpu" if device.type == "meta" else device.type
    if _tracing.is_compiling():  # A graph has one matmul precision throughout.
        return torch.autocast(kind, enabled=False)
    return _in_own_precision(kind)


@contextmanager
def _in_own_precision(kind: str) -> Iterator[None]:
    is_on = torch.is_autocast_enabled(kind)
    with torch.autocast(kind, enabled=False) if is_on else nullcontext(), _full_matmul_precision():
        yield


@contextmanager
def _full_matmul_precision() -> Iterator[None]:
    """Turns TF32 off. All threads share that setting, so it is changed only if TF32 is on."""
    try:
        common = torch.get_float32_matmul_precision()
    except RuntimeError:  # Only a backend's own setting was changed.
        common = None
    if common == "highest":
        yield
        return
    before = [backend.fp32_precision for backend in _BACKENDS]
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(common or "highest")
        for backend, setting in zip(_BACKENDS, before, strict=True):
            backend.fp32_precision = "none"  # First try inheriting the global setting.
            if backend.fp32_precision != setting:
                backend.fp32_precision = setting
