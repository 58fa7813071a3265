"""Runs all checks on a layer. A check's name and docstring become part of its error message."""

import copy
from collections.abc import Collection

import torch

from .._utils import _checks, _dtypes
from ..layers._binding import Binding, require_binding
from ._contract import CONTRACT
from ._inputs import restart_random
from ._integration import INTEGRATION, SLOW
from ._other_tools import OTHER_TOOLS


def check_binding(layer: Binding, *, skip: Collection[str] = (), slow: bool = False) -> None:
    """Checks that a layer obeys the laws of a binding, and works with torch's tools.

    It works on copies of the layer, and draws its inputs from a generator of its own.

    Args:
        layer: Any binding, such as your own.
        skip: The names of checks to leave out.
        slow: Whether to add the checks `compile`, `export` and `onnx`. The last needs onnxscript
            and onnxruntime.

    Raises:
        AssertionError: If a check fails. The message names the first one that does.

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
    """A float64 copy of the layer, on the CPU if its own device lacks float64."""
    own = copy.deepcopy(layer)
    has_float64 = _dtypes.most_precise(own._placement()[0]) == torch.float64
    return (own if has_float64 else own.cpu()).double()
