"""Giving tensors more rows, also while optimisers hold them.

A new parameter would silently go untrained, and a fused optimiser would write past the end of a
state that had not grown along.
"""

import functools
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

_resized = WeakIdKeyDictionary()


def room_for(total: int, held: Tensor, room: Tensor | None) -> Tensor:
    """`held`, then spare rows. It grows by halves, so that adding one by one takes linear time."""
    held = held.detach()
    is_own = room is not None and room.data_ptr() == held.data_ptr()
    if room is None or not is_own or len(room) < total or (room.is_cpu and room.is_shared()):
        room = held.new_zeros(max(total, len(held) * 3 // 2), *held.shape[1:])
        room[: len(held)] = held
    return room


def resize(parameter: nn.Parameter, data: Tensor) -> None:
    if parameter.requires_grad and not torch.is_inference_mode_enabled():
        torch.autograd.graph.get_gradient_edge(parameter).node.register_prehook(_refuse)
    if len(parameter):
        _watch_optimizers()
        _resized[parameter] = None
    gradient, parameter.grad = parameter.grad, None
    # That node remembers the old shape. Only a change of dtype makes autograd start another.
    other = torch.float16 if parameter.dtype == torch.float32 else torch.float32
    parameter.data = data.new_empty(0, dtype=other)
    parameter.data = data
    if gradient is not None:
        parameter.grad = _padded(gradient, len(data))


def _refuse(gradients: Any) -> None:
    raise RuntimeError(
        "Words were added to a trainable vocabulary between a forward pass and its backward pass. "
        "Add all of a batch's words first."
    )


@functools.cache
def _watch_optimizers() -> None:
    register_optimizer_step_pre_hook(pad_states)


def pad_states(optimizer: Optimizer, *_: Any) -> None:
    """Gives zeros to new rows. A state with one row or column for all, as Adafactor's, keeps it."""
    for parameter in list(_resized):
        state = optimizer.state.get(parameter, {})
        for key, rows in state.items():
            is_by_row = isinstance(rows, Tensor) and rows.ndim == 2 and "col" not in key
            if is_by_row and len(rows) != len(parameter):
                state[key] = _padded(rows, len(parameter))


def _padded(rows: Tensor, total: int) -> Tensor:
    return nn.functional.pad(rows, (0, 0, 0, total - len(rows)))
