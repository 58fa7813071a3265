"""The workarounds that keep the state of our modules right inside other libraries.

Each section names the library, the case that needs it, and the hook that it uses.
`tests/test_model_stacks.py` and the vocabulary's tests run each case with the real library.
"""

import functools
import json
import math
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

from . import _tracing

# 1. torch and transformers: tensors that leave the meta device without values.
#
# `to_empty` gives every tensor uninitialised memory, and the user then calls `reset_parameters`.
# That method must not redraw fixed vectors that were loaded, so we mark empty ones with NaN.
#
# transformers' `from_pretrained` puts uninitialised memory in place of each tensor that the
# checkpoint lacks, and then initialises only the module types that it knows. Its one hook,
# `_init_weights`, belongs to the user's model and not to a submodule. The assignment looks like
# any other, so only the name of the caller tells that it is a placeholder. If transformers renames
# that function, `test_transformers_starts_new_heads` fails.

_PLACEHOLDER_STEP = "_move_missing_keys_from_meta"
_FRAMES_TO_SEARCH = 6


class FillsPlaceholders(nn.Module):
    """Gives a placeholder the values of the tensor that it replaces, or else `_first_value`."""

    _marked: str | None = None  # The tensor that is filled with NaN when it leaves the meta device.

    def _first_value(self, name: str, like: Tensor) -> Tensor:
        """The initial value of a tensor. By default it is NaN, since only the user knows it."""
        return torch.full_like(like, math.nan if like.is_floating_point() else 0)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        leaving = self._marked if self._marked and getattr(self, self._marked).is_meta else None
        super()._apply(fn, recurse)
        if leaving:
            getattr(self, leaving).detach().fill_(math.nan)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor) and not _tracing.is_compiling() and _is_placeholder_step():
            old = getattr(self, name)
            with torch.no_grad():
                value.copy_(self._first_value(name, value) if old.is_meta else old)
        super().__setattr__(name, value)


def _is_placeholder_step() -> bool:
    if "transformers.modeling_utils" not in sys.modules:
        return False
    frame: Any = sys._getframe(1)
    for _ in range(_FRAMES_TO_SEARCH):
        if frame is None or frame.f_code.co_name.startswith(_PLACEHOLDER_STEP):
            return frame is not None
        frame = frame.f_back
    return False


# 2. transformers and accelerate: buffers that are replaced without `load_state_dict`.
#
# Names and settings are stored in buffers, and a module must parse them again after a load. These
# libraries assign the buffers directly, and have no hook for that. Afterwards they always set the
# mode, list the buffers or move the model, so we override those methods to look for new buffers.


class FollowsBuffers(FillsPlaceholders):
    """A module with Python attributes that must agree with some of its buffers."""

    _is_local_to_rank = False  # Whether DistributedDataParallel should stop syncing the buffers.

    def __init__(self) -> None:
        super().__init__()
        _watch_for_wrappers()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _watch_for_wrappers()

    def _follow(self) -> None:
        """Updates the attributes if the buffers have been replaced."""
        raise NotImplementedError

    def _expect_overwrite(self) -> None:
        """Makes the next `_follow` read the buffers, which are about to be changed in place."""
        raise NotImplementedError

    def train(self, mode: bool = True) -> Self:
        self._follow()
        return super().train(mode)

    def named_buffers(self, *args: Any, **options: Any) -> Iterator[tuple[str, Tensor]]:
        if not _tracing.is_compiling():
            self._follow()
        return super().named_buffers(*args, **options)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._follow()
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._follow()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _require_unreplicated(self, what: str) -> None:
        """Refuses to grow by ``what`` while `DistributedDataParallel` wraps this module."""
        if any(self is held for wrapper in list(_wrappers) for held in wrapper.modules()):
            raise RuntimeError(
                f"This {type(self).__name__} cannot gain {what} while DistributedDataParallel "
                "wraps it, because its shapes must be the same on all ranks. Add them on every "
                "rank before you wrap the model, or delete the wrapper and wrap it again later."
            )


# 3. DistributedDataParallel: buffers that are overwritten with those of rank 0.
#
# The wrapper broadcasts all buffers in place, at its start and before each forward pass. It hangs
# or corrupts them if their shapes come to differ between ranks. A module cannot ask whether it is
# wrapped, so we use torch's public hook on the registration of submodules. That hook is global, and
# is installed only when the first module that needs it is made.

_wrappers: "weakref.WeakSet[DistributedDataParallel]" = weakref.WeakSet()
_started: "weakref.WeakSet[DistributedDataParallel]" = weakref.WeakSet()
_hooks: list[Any] = []


def _watch_for_wrappers() -> None:
    if not _hooks:
        _hooks.append(register_module_module_registration_hook(_note_wrapper))


def _note_wrapper(wrapper: nn.Module, name: str, model: nn.Module | None) -> None:
    if not isinstance(wrapper, DistributedDataParallel) or model is None:
        return
    _wrappers.add(wrapper)
    ours = [each for each in model.modules() if isinstance(each, FollowsBuffers)]
    for each in ours:
        each._expect_overwrite()
    if ours:
        wrapper.register_forward_pre_hook(_before_first_forward)


@_tracing.uncompiled
def _before_first_forward(wrapper: Any, inputs: Any) -> None:
    """Reads what rank 0 sent, and exempts the modules that are local to a rank from later syncs."""
    if wrapper in _started:
        return
    _started.add(wrapper)
    for prefix, each in wrapper.module.named_modules():
        if isinstance(each, FollowsBuffers):
            each._follow()
            if each._is_local_to_rank:
                wrapper.parameters_to_ignore.update(dict(each.named_buffers(prefix, recurse=False)))


def safe_from_broadcasts(buffer: Tensor, dtype: torch.dtype) -> Tensor:
    """A copy for autograd to save, since a broadcast may write the buffer before the backward."""
    return buffer.to(dtype, copy=True)


# 4. `AveragedModel`, `.half()` and loaders that cast: text and integers in float buffers.
#
# Averaging equal integer tensors can truncate them to other values, and some loaders cast every
# tensor. Every float dtype holds the whole numbers up to 256 exactly, so we store text as its
# bytes, and integers as digits, in float buffers. This needs no hook.

# The digits run from -128 to 127. In bfloat16, a moving average of larger digits drifts.
_BASE = 256
DIGITS = 4


def as_bytes(texts: Sequence[str]) -> Tensor:
    """The bytes of a JSON list of strings."""
    text = json.dumps(list(texts), separators=(",", ":"))
    return torch.from_numpy(np.frombuffer(text.encode(), np.uint8).copy())


def as_floats(tensor: Tensor) -> Tensor:
    """Turns 32-bit integers into their digits, along a new last axis. Floats stay as they are."""
    if tensor.is_floating_point():
        return tensor
    rest, digits = tensor.long(), tensor.new_empty(*tensor.shape, DIGITS, dtype=torch.float32)
    for place in range(DIGITS - 1):
        higher = (rest + _BASE // 2).div_(_BASE, rounding_mode="floor")
        digits[..., place], rest = rest.sub(higher, alpha=_BASE), higher
    digits[..., -1] = rest
    return digits


def as_integers(digits: Tensor) -> Tensor:
    """The inverse of `as_floats`, as int64."""
    low, second, third, high = digits.round().int().unbind(-1)
    return (low + _BASE * (second + _BASE * (third + _BASE * high))).long()


def are_whole(digits: Tensor) -> bool:
    """Whether these are whole numbers, up to the rounding errors of averaging equal values."""
    return digits.is_meta or bool(((digits - digits.round()).abs() <= 0.25).all())


# 5. transformers: text whose length depends on a learned value.
#
# `from_pretrained` builds the model on the meta device, where a parameter has no value, and then
# requires each buffer to have its stored shape. So text that records a parameter's first value is
# padded to a fixed length. This needs no hook.

_LONGEST_FLOAT = 26  # The most characters that a float64 takes in a JSON list.


def with_fixed_length(text: str, floats: int) -> str:
    """Pads the JSON text of a list of ``floats`` numbers to the length of the longest such list."""
    return text.ljust(_LONGEST_FLOAT * floats)


# 6. torch.optim and autograd: a trainable vocabulary that gains words.
#
# The parameter is resized in place, because an existing optimiser would silently ignore a new one.
# The optimiser's state must then grow too, or a fused optimiser would write past its end. We use
# torch's public hook before each optimiser step. That hook is global, and is installed only when a
# parameter that already has rows first grows.

_resized_parameters = WeakIdKeyDictionary()  # Used as a set.


def resize_parameter(parameter: nn.Parameter, data: Tensor) -> None:
    """Gives `parameter` new data with another number of rows, and pads its gradient to match."""
    if parameter.requires_grad and not torch.is_inference_mode_enabled():
        # Only graphs that were built before this resize will still run the current node.
        torch.autograd.graph.get_gradient_edge(parameter).node.register_prehook(_refuse_stale_graph)
    if len(parameter):
        _install_optimizer_hook()
        _resized_parameters[parameter] = None
    gradient, parameter.grad = parameter.grad, None
    # The node that accumulates the gradient remembers the old shape. Autograd replaces that node
    # only when the dtype changes, so we switch to another dtype and back.
    other = torch.float16 if parameter.dtype == torch.float32 else torch.float32
    parameter.data = data.new_empty(0, dtype=other)
    parameter.data = data
    if gradient is not None:
        parameter.grad = _pad_words(gradient, len(data))


def _refuse_stale_graph(gradients: Any) -> None:
    raise RuntimeError(
        "Words were added to a trainable vocabulary between a forward pass and its backward pass. "
        "Add all of a batch's words first."
    )


@functools.cache
def _install_optimizer_hook() -> None:
    """Makes every optimiser call `pad_optimizer_state` before each step. Runs only once."""
    register_optimizer_step_pre_hook(pad_optimizer_state)


def pad_optimizer_state(optimizer: Optimizer, *_: Any) -> None:
    """Appends a row of zeros for each new word to the optimiser's state of resized parameters.

    Statistics for each column, such as Adafactor's `col_var`, do not depend on the number of words
    and are left alone.
    """
    for parameter in list(_resized_parameters):
        state = optimizer.state.get(parameter, {})
        for key, rows in state.items():
            is_by_row = isinstance(rows, Tensor) and rows.ndim == 2 and "col" not in key
            if is_by_row and len(rows) != len(parameter):
                state[key] = _pad_words(rows, len(parameter))


def _pad_words(rows: Tensor, total: int) -> Tensor:
    return nn.functional.pad(rows, (0, 0, 0, total - len(rows)))
