"""The base class of the encoders, which draws their tensors from their settings."""

import json
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._utils import _checks, _dtypes
from ..._utils._interop import DIGITS, are_whole, as_floats, as_integers
from ._text_in_buffers import TextInBuffers, Texts

_SHOWN = 6  # The entries of a long tuple that `repr` shows.


class Encoder(TextInBuffers):
    """A subclass lists its arguments in `_settings`, implements `_draw`, and calls `_hold` last.

    The drawn tensors are valid only with their settings, so the state dict holds both. A setting
    may be anything that JSON can hold. A list is loaded as a tuple.
    """

    _settings: ClassVar[tuple[str, ...]]
    _in_digits: tuple[str, ...] = ()  # The buffers that hold integers, as digits in floats.

    def _draw(self) -> dict[str, Tensor]:
        """Makes all buffers on the CPU, from the settings alone, and returns them by name.

        Integers must fit in 32 bits. They are stored as floats, so read them with `_integers`.
        """
        raise NotImplementedError

    def _hold(self, device: Any = None, dtype: torch.dtype | None = None) -> None:
        """Draws the tensors, and registers them and the settings as buffers."""
        _checks.float_dtype(dtype)
        like = torch.empty(0, device=device, dtype=dtype)
        for name, drawn in self._draw().items():
            self.register_buffer(name, _dtypes.moved(as_floats(drawn), like.device, like.dtype))
            self._in_digits += () if drawn.is_floating_point() else (name,)
        self._write(like)

    def _integers(self, name: str) -> Tensor:
        """The int64 tensor that `_draw` gave under this name."""
        return as_integers(getattr(self, name))

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draws this module's own tensors again from its seed, as is needed after `to_empty`."""
        self._follow()
        for name, drawn in self._draw().items():
            getattr(self, name).copy_(as_floats(drawn))

    def _first_value(self, name: str, like: Tensor) -> Tensor:
        drawn = self._draw() if name not in self._written else {}
        return as_floats(drawn[name]) if name in drawn else super()._first_value(name, like)

    def _texts(self) -> Texts:
        return {"stored_settings": [json.dumps(getattr(self, name)) for name in self._settings]}

    def _adopt(self, texts: Texts) -> None:
        values = map(json.loads, texts["stored_settings"])
        for name, value in zip(self._settings, values, strict=False):
            setattr(self, name, tuple(value) if isinstance(value, list) else value)

    def _fit(self, state: dict[str, Tensor], texts: Texts) -> str | None:
        for name in state.keys() - self._written.keys():
            shape, needed = tuple(state[name].shape), tuple(getattr(self, name).shape)
            if (*shape, DIGITS) == needed:  # Version 1 stored integer tensors.
                if state[name].dtype.itemsize < 4:
                    return f"{name} was rounded to {state[name].dtype}. Load an uncast state dict."
                state[name] = as_floats(state[name].long())
            elif shape != needed:
                return (
                    f"{name} has shape {shape}, but this {type(self).__name__} needs {needed}. "
                    "Make it with the sizes of the one that was stored."
                )
            elif name in self._in_digits and not are_whole(state[name]):
                return (
                    f"{name} must hold whole numbers, but was changed. Copy that entry unchanged "
                    "when you quantise or average state dicts."
                )
        return None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, held in self._buffers.items():  # Version 1 held integers, and signs as int8.
            if held is not None and "_written" not in state and not held.is_floating_point():
                floats = held if held.dtype == torch.int8 else as_floats(held)
                self._buffers[name] = floats.to(self._written["stored_settings"])

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={brief(getattr(self, name))}" for name in self._settings)


def brief(value: Any) -> str:
    """`repr`, with a long tuple cut short."""
    if not isinstance(value, tuple) or len(value) <= 2 * _SHOWN:
        return repr(value)
    return f"({', '.join(map(repr, value[:_SHOWN]))}, ... {len(value):,} in all)"
