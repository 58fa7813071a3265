"""Modules whose state holds text, such as names and settings, beside the tensors it explains.

Other libraries handle parameters and buffers alone, so the text is a buffer: the bytes of a JSON
list of strings. They are held as floats, which every float dtype keeps exactly and which an average
of equal values leaves alone. An average of integers is truncated.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..._utils import _dtypes, _tracing
from ..._utils._placeholders import FillsPlaceholders
from . import _names, _replicas

Texts = dict[str, Sequence[str]]


class Described(FillsPlaceholders):
    """Keeps `_texts` in buffers, and passes those that a loader brings to `_adopt`.

    transformers and accelerate replace buffers without a word. They then move the model, list its
    buffers or set its mode, so that is when we look.
    """

    _written: dict[str, Tensor]
    _is_local_to_rank = False  # Whether DistributedDataParallel should leave the buffers alone.

    def _texts(self) -> Texts:
        """The lists of strings to store, by the names of their buffers."""
        raise NotImplementedError

    def _adopt(self, texts: Texts) -> None:
        """Sets the attributes that `texts` describe. The tensors are already the stored ones."""
        raise NotImplementedError

    def _fit(self, state: dict[str, Tensor], texts: Texts) -> str | None:
        """Makes room for `state`, or changes nothing and says what does not fit."""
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

    def _expect_new_texts(self) -> None:
        self._follow()
        self._written = {key: held.detach() for key, held in self._written.items()}

    def _require_unreplicated(self, what: str) -> None:
        if _replicas.is_replicated(self):
            raise RuntimeError(
                f"DistributedDataParallel holds this {type(self).__name__}, and cannot keep the "
                f"ranks alike once it gains {what}. Give every rank all of them before you wrap "
                "the model, or delete the wrapper and wrap it again afterwards."
            )

    def _first_value(self, name: str, like: Tensor) -> Tensor:
        if name in self._written:
            return as_bytes(self._texts()[name])
        return super()._first_value(name, like)

    def train(self, mode: bool = True) -> Self:
        self._follow()
        return super().train(mode)

    def named_buffers(self, *args: Any, **options: Any) -> Iterator[tuple[str, Tensor]]:
        if not _tracing.is_compiling():
            self._follow()
        return super().named_buffers(*args, **options)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._follow()
        super()._apply(fn, recurse)
        if any(self._buffers[key] is not own for key, own in self._written.items()):
            self._write()  # to_empty leaves no values.
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._follow()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        own = (*self._parameters, *self._buffers)
        state = {key: state_dict[prefix + key] for key in own if prefix + key in state_dict}
        texts: Texts = {
            key: _parsed(prefix + key, state[key])
            for key in self._written
            if key in state and not state[key].is_meta
        }
        misfit = self._fit(state, texts)
        if misfit:  # torch would load the rest, and leave a mixture.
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


def as_bytes(texts: Sequence[str]) -> Tensor:
    text = json.dumps(list(texts), separators=(",", ":"))
    return torch.from_numpy(np.frombuffer(text.encode(), np.uint8).copy())


def are_whole(digits: Tensor) -> bool:
    """Within the rounding that an average of equal values leaves."""
    return digits.is_meta or bool(((digits - digits.round()).abs() <= 0.25).all())


def _parsed(key: str, data: Tensor) -> list[str]:
    text = data.detach().cpu().float().round().to(torch.uint8).numpy().tobytes()
    try:
        return _names.checked("names", json.loads(text if are_whole(data) else ""))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{key} is damaged in this state dict. Copy that entry unchanged when you quantise "
            "state dicts, sum them in 16 bits, or average those of different modules."
        ) from error
