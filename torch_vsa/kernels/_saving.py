"""Which inputs the kernel for stored blocks must copy before it saves them for the backward pass.

The portable path mostly saves products, or padded and reshaped copies. Programs rely on that when
they change an input afterwards, as in ``h += layer(h, key)``.
"""

from collections.abc import Callable
from contextvars import ContextVar

import torch
from torch import Tensor

from .._utils import _tracing

_saved_anyway: ContextVar[tuple[Tensor, ...]] = ContextVar("saved_anyway", default=())


def safe_to_save(x: Tensor, y: Tensor, tensor: Tensor, is_bind: bool) -> tuple[Tensor, Tensor]:
    """Copies each input that a gradient needs, unless the portable path would save it as it is.

    That is only certain for a bind without padding, and for the other input's gradient.
    """
    if not torch.is_grad_enabled() or _tracing.is_recorded_or_transformed():
        return x, y
    is_whole_bind = is_bind and x.shape[-1] % tensor.shape[1] == 0

    def safe(own: Tensor, other: Tensor) -> Tensor:
        if is_whole_bind and other.requires_grad and not own.is_inference():
            return own
        is_needed = other.requires_grad or tensor.requires_grad
        return own.clone() if is_needed and all(own is not z for z in _saved_anyway.get()) else own

    return safe(x, y), safe(y, x)


def without_copying(loss: Callable[..., Tensor], *targets: Tensor) -> Tensor:
    """Calls a loss that saves its targets itself, so that no program can change them afterwards.

    Copying them for each product would add a tenth to the time of a training step.
    """
    if _tracing.is_compiling():
        return loss(*targets)
    token = _saved_anyway.set(targets)
    try:
        return loss(*targets)
    finally:
        _saved_anyway.reset(token)
