"""The checks that every `Binding` should pass, ours and yours."""

import copy
from collections.abc import Collection

import torch

from .._utils import _checks, _dtypes
from ..layers._binding import Binding, require_binding
from ._contract import CONTRACT
from ._inputs import restart_random
from ._integration import INTEGRATION, SLOW
from ._other_tools import OTHER_TOOLS

__all__ = ["check_binding"]


def check_binding(layer: Binding, *, skip: Collection[str] = (), slow: bool = False) -> None:
    """Checks that a layer keeps the laws of a binding, and works with torch's tools.

    It works on copies of the layer, and draws its inputs from a generator of its own.

    Args:
        layer: Any binding, such as your own.
        skip: The names of checks to leave out.
        slow: Adds `compile`, `export` and `onnx`. The last needs onnxscript and onnxruntime.

    Raises:
        AssertionError: It names the first check that fails.

    Examples:
        >>> from torch_vsa import OctonionBind
        >>> check_binding(OctonionBind(12))
    """
    require_binding(layer)
    checks = CONTRACT | INTEGRATION | OTHER_TOOLS | SLOW
    skip = [skip] if isinstance(skip, str) else skip
    for name in skip:
        _checks.choice("Each name in skip", name, list(checks))
    for name, check in checks.items():
        if name in skip or (name in SLOW and not slow):
            continue
        try:
            with torch.enable_grad():
                restart_random()
                check(_in_float64(layer))
        except Exception as error:
            raise AssertionError(
                f"{type(layer).__name__} fails the check {name!r}. {check.__doc__}\n"
                f"{type(error).__name__}: {error}"
            ) from error


def _in_float64(layer: Binding) -> Binding:
    """A copy, on the CPU if the layer's device lacks that dtype."""
    own = copy.deepcopy(layer)
    has_float64 = _dtypes.most_precise(own._placement()[0]) == torch.float64
    return (own if has_float64 else own.cpu()).double()
