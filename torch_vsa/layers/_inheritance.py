"""Decides what a subclass inherits from a family if it overrides one of the three products.

Such a subclass never inherits the family's fast paths, so that every pair goes through its own
code. Whether it inherits the family's formulas is decided by the first rule that applies:

1. It declares the answer in `inherits_formulas`. True counts only if it covers every override.
2. If its own products call `unitary` or `dual`, it inherits the one that they call.
3. It inherits all formulas while its products give the family's results on a few fixed vectors.

The last rule compares results, and not code, because stored vectors depend on it: a subclass that
only logs its calls must keep getting the same keys from the encoders as its family does.
"""

import functools
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._utils import _dtypes, _tracing
from .._utils._isolation import copy_with, drawing_from, scratch_copy
from ._guards import GUARDS, writes_a_product

if TYPE_CHECKING:
    from ._binding import Binding

FAST_PATHS = (
    *("_bundle", "_masked_bundle", "_aggregate", "_scan_steps", "_adjoint"),
    *("_tensors", "_streams", "_scratch_size"),
)
FORMULAS = (
    *("_unitary", "_dual", "_powers", "_measurement", "_moments", "_noise_gains"),
    *("_score_moments", "_mixing_width", "_takes_any_dtype", "_must_recover"),
)
_CALLABLE_FROM_PRODUCTS = "_unitary", "_dual"

# A clamp changes only large results, and a threshold only small ones.
_TRIAL_SCALES = (2.0**-10, 1.0, 2.0**10)


@dataclass
class _Findings:
    """What the last comparison of a layer with its family found, in one mode."""

    agrees: bool | None = None
    called: set[str] = field(default_factory=set)  # The formulas that the layer's products call.


class _Comparisons(threading.local):
    """The findings of the layers that this thread is comparing right now, by their ids."""

    def __init__(self) -> None:
        self.running: dict[int, _Findings] = {}


_findings: "weakref.WeakKeyDictionary[Any, dict[Any, _Findings]]" = weakref.WeakKeyDictionary()
_comparisons = _Comparisons()


def withhold_formulas(cls: "type[Binding]", base: "type[Binding]") -> None:
    """Makes ``cls`` use the general methods of ``base`` wherever a family's might be wrong."""
    for name in (*FAST_PATHS, *FORMULAS):
        owner = next(each for each in cls.__mro__ if _defines(each, name))
        heirs = (each for each in reversed(cls.__mro__) if issubclass(each, owner))
        family: Any = next((each for each in heirs if _has_products(each)), cls)
        if owner is not base and any(getattr(cls, x) is not getattr(family, x) for x in GUARDS):
            setattr(cls, name, _stand_in(name, vars(owner)[name], vars(base)[name], family))


def in_training_mode(layer: "Binding") -> "Binding":
    """The layer, or a shallow copy in training mode if its mode could decide what it inherits."""
    overrides_products = hasattr(layer._unitary, "is_stand_in")
    if not overrides_products or all(module.training for module in layer.modules()):
        return layer
    copy = copy_with(layer, lambda x: x)
    for module in set(copy.modules()) - set(layer.modules()):  # Lazy modules are not copied.
        module.training = True
    return copy


def _defines(cls: type, name: str) -> bool:
    return name in vars(cls) and not hasattr(vars(cls)[name], "is_stand_in")


def _has_products(cls: type) -> bool:
    products = (getattr(cls, name, None) for name in GUARDS)
    return all(each and not hasattr(each, "__isabstractmethod__") for each in products)


def _stand_in(
    name: str, formula: Callable[..., Any], general: Callable[..., Any], family: "type[Binding]"
) -> Any:
    @functools.wraps(general)
    def method(layer: "Binding", *arguments: Any, **options: Any) -> Any:
        if name in FORMULAS and _inherits(layer, family, name):
            return formula(layer, *arguments, **options)
        if name in (*_CALLABLE_FROM_PRODUCTS, "_powers"):  # These have no general form.
            raise NotImplementedError(
                f"{type(layer).__name__} changes its parent's products, so it does not inherit the "
                "formulas for unitary keys, their duals and their powers. If it only adds dropout "
                "or noise while training, set inherits_formulas = True in the class. "
                "Otherwise, decode.least_squares unbinds with any bilinear layer."
            )
        return general(layer, *arguments, **options)

    method.is_stand_in = True  # type: ignore[attr-defined]
    return method


@_tracing.constant_when_compiled
def _inherits(layer: "Binding", family: "type[Binding]", name: str) -> bool:
    if (declared := _declaration(layer, family)) is not None:
        return declared
    if found := _comparisons.running.get(id(layer)):  # One of its own products is asking.
        found.called.update({name}.intersection(_CALLABLE_FROM_PRODUCTS))
        return name in found.called
    modes = tuple(module.training for module in layer.modules())
    found = _findings.setdefault(layer, {}).setdefault((family, modes), _Findings())
    if name in found.called:
        return True
    # A flag may change the products at any time, so each call compares them again. A traced or
    # transformed call cannot, and uses the last result.
    if not _tracing.is_recorded_or_transformed():
        _compare(layer, family, found)
    elif found.agrees is None:
        with ThreadPoolExecutor(1) as untraced:  # Tracers and transforms affect only one thread.
            untraced.submit(_compare, layer, family, found).result()
    return bool(found.agrees) or name in found.called


def _declaration(layer: "Binding", family: "type[Binding]") -> bool | None:
    """`inherits_formulas`, but None if it is True and some override is not covered by it.

    A class that sets it vouches for its own overrides or, if it has none, for those of its parents.
    """
    declared = layer.inherits_formulas
    if not declared or "inherits_formulas" in vars(layer):
        return None if declared is None else bool(declared)
    classes = [cls for cls in type(layer).__mro__ if cls not in family.__mro__]
    overriding = set(filter(writes_a_product, classes))
    covered: set[type] = set()
    for cls in classes:
        if vars(cls).get("inherits_formulas"):
            covered.update([cls] if cls in overriding else cls.__mro__)
    return True if overriding <= covered else None


def _compare(layer: "Binding", family: "type[Binding]", found: _Findings) -> None:
    # The subclass may count its calls, update a buffer or draw random numbers, so a copy runs.
    copy, before = scratch_copy(layer), _comparisons.running
    _comparisons.running = before | {id(layer): found, id(copy): found}
    try:
        with torch.no_grad(), drawing_from(torch.Generator().manual_seed(1)):
            found.agrees = _products_agree(copy, family)
    finally:
        _comparisons.running = before


def _products_agree(layer: "Binding", family: "type[Binding]") -> bool:
    device, dtype = layer._placement("cpu")
    if device.type == "meta":  # There are no values, so no result can be wrong.
        return True
    if not _dtypes.held_by(layer):
        dtype = torch.float32
    generator = torch.Generator().manual_seed(0)

    def vectors(width: int) -> Tensor:
        rows = [torch.randn(width, generator=generator, device="cpu") * x for x in _TRIAL_SCALES]
        return _dtypes.moved(torch.stack(rows), device, dtype)

    def agrees(name: str, sides: str) -> bool:
        x, key = (vectors(layer._size_of(side)) for side in sides)
        expected = getattr(family, name)(layer, x, key).nan_to_num(0, 0, 0)
        miss = (getattr(layer, name)(x, key).nan_to_num(0, 0, 0) - expected).abs().amax(-1)
        return not (miss > 16 * torch.finfo(dtype).eps * expected.abs().amax(-1)).any()

    all_agree = True
    with _dtypes.without_autocast(device):
        for name, sides in zip(GUARDS, ("ab", "cb", "ca"), strict=True):
            if all_agree:
                all_agree = agrees(name, sides)
            else:  # It runs only to show which formulas it calls, and may be unsupported.
                with suppress(Exception):
                    agrees(name, sides)
    return all_agree
