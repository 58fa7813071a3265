"""The base class of modules whose state includes text, such as names and settings.

Other libraries save, load and broadcast only parameters and buffers. So each list of strings is
kept in a buffer, as the bytes of its JSON form, and parsed again whenever that buffer is loaded.
"""

import json
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..._utils import _dtypes, _tracing
from ..._utils._interop import FollowsBuffers, are_whole, as_bytes
from . import _names

Texts = dict[str, Sequence[str]]


class TextInBuffers(FollowsBuffers):
    """A subclass implements `_texts`, `_adopt` and `_fit`, and calls `_write` if text changes."""

    _written: dict[str, Tensor]  # The buffers as we last wrote them, to notice replacements.

    def _texts(self) -> Texts:
        """The lists of strings to store, by the names of their buffers."""
        raise NotImplementedError

    def _adopt(self, texts: Texts) -> None:
        """Sets the attributes from loaded text. The module's tensors have been loaded already."""
        raise NotImplementedError

    def _fit(self, state: dict[str, Tensor], texts: Texts) -> str | None:
        """Resizes the module to take `state`. If it cannot, returns why and changes nothing."""
        raise NotImplementedError

    def _write(self, like: Tensor | None = None) -> None:
        """Brings the buffers up to date. New ones take the device and dtype of `like`."""
        self._written = {}
        for key, texts in self._texts().items():
            held: Any = self._buffers.get(key, like)
            with torch.inference_mode(False):
                self._buffers[key] = self._written[key] = as_bytes(texts).to(held)

    def _follow(self) -> None:
        held: dict[str, Any] = {key: self._buffers[key] for key in self._written}
        if all(held[key] is own for key, own in self._written.items()):
            return
        if _tracing.is_recorded_or_transformed() or any(
            type(x) is not Tensor or x.is_meta for x in held.values()
        ):
            return
        self._adopt({key: _parsed(key, data) for key, data in held.items()})
        self._write()

    def _expect_overwrite(self) -> None:
        self._follow()
        self._written = {key: held.detach() for key, held in self._written.items()}

    def _first_value(self, name: str, like: Tensor) -> Tensor:
        if name in self._written:
            return as_bytes(self._texts()[name])
        return super()._first_value(name, like)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if any(self._buffers[key] is not own for key, own in self._written.items()):
            self._write()  # After to_empty, the buffers hold arbitrary values.
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        own = (*self._parameters, *self._buffers)
        state = {key: state_dict[prefix + key] for key in own if prefix + key in state_dict}
        texts: Texts = {
            key: _parsed(prefix + key, state[key])
            for key in self._written
            if key in state and not state[key].is_meta
        }
        misfit = self._fit(state, texts)
        if misfit:  # Torch would load the tensors that fit, and leave a mix of old and new.
            args[-1].append(prefix + misfit)
            return
        for key in texts:
            like = self._written[key]
            self._buffers[key] = like.new_empty(state[key].shape)
            state[key] = state[key] if state[key].is_floating_point() else state[key].to(like.dtype)
        state_dict.update({prefix + key: tensor for key, tensor in state.items()})
        super()._load_from_state_dict(state_dict, prefix, *args)
        if texts:
            self._adopt({**self._texts(), **texts})
        self._write()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_written": {}, **state})
        if "_written" not in state:  # Version 1 held no text in buffers.
            self._write(next(iter(_dtypes.held_by(self))))


def _parsed(key: str, data: Tensor) -> list[str]:
    text = data.detach().cpu().float().round().to(torch.uint8).numpy().tobytes()
    try:
        return _names.checked("names", json.loads(text if are_whole(data) else ""))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{key} is damaged in this state dict. Copy that entry unchanged when you quantise "
            "state dicts, sum them in 16 bits, or average those of different modules."
        ) from error
