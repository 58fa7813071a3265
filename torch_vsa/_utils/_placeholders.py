"""First values for tensors that transformers finds in no checkpoint.

`from_pretrained` replaces each with uninitialised memory, and then initialises only torch's own
kinds of module. It sends no signal, so we recognise the step by its name.
"""

import math
import sys
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from . import _tracing

_STEP, _CALLS_BELOW_STEP = "_move_missing_keys_from_meta", 6


class FillsPlaceholders(nn.Module):
    """Keeps a tensor's values where it had some, and otherwise asks `_first_value`."""

    # The tensor that becomes NaN on leaving the meta device, so that a reset can tell it is blank.
    _marked: str | None = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        leaving = self._marked if self._marked and getattr(self, self._marked).is_meta else None
        super()._apply(fn, recurse)
        if leaving:
            getattr(self, leaving).detach().fill_(math.nan)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor) and not _tracing.is_compiling() and _is_in_step():
            old = getattr(self, name)
            with torch.no_grad():
                value.copy_(self._first_value(name, value) if old.is_meta else old)
        super().__setattr__(name, value)

    def _first_value(self, name: str, like: Tensor) -> Tensor:
        """NaN, where the values were the user's and are lost."""
        return torch.full_like(like, math.nan if like.is_floating_point() else 0)


def _is_in_step() -> bool:
    frame: Any = sys._getframe(1)
    for _ in range(_CALLS_BELOW_STEP):
        if frame is None or frame.f_code.co_name.startswith(_STEP):
            return frame is not None
        frame = frame.f_back
    return False
