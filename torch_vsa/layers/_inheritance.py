"""What a subclass keeps of a family's formulas, if it overrides one of the three products.

The same product must give the same vectors, and a changed product must never use the formulas. A
subclass may only log and call ``super()``, or change the product while a flag is set, so its code
does not tell. Its results do.
"""

import functools
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._utils import _dtypes, _tracing
from .._utils._isolation import drawing_from, scratch_copy
from ._guards import GUARDS

if TYPE_CHECKING:
    from ._binding import Binding

# These only save time. Without them, every pair goes through the subclass's own code.
_FASTER = (
    *("_bundle", "_masked_bundle", "_aggregate", "_streams", "_scratch_size"),
    *("_adjoint", "_tensors"),
)
_FORMULAS = (
    *("_unitary", "_dual", "_powers", "_measurement", "_moments", "_score_moments"),
    *("_takes_any_dtype", "_must_recover"),
)

_PROBE_SCALES = (2.0**-10, 1.0, 2.0**10)  # A clamp or a threshold shows at one end only.
_verdicts: "weakref.WeakKeyDictionary[Any, dict[type, bool]]" = weakref.WeakKeyDictionary()


def withhold_formulas(cls: "type[Binding]", base: "type[Binding]") -> None:
    """Gives ``cls`` the general methods of ``base`` wherever a family's might be wrong for it."""
    for name in (*_FASTER, *_FORMULAS):
        writer = next(each for each in cls.__mro__ if _writes(each, name))
        heirs = (each for each in reversed(cls.__mro__) if issubclass(each, writer))
        family = next((each for each in heirs if _has_products(each)), cls)
        if writer is not base and any(getattr(cls, x) is not getattr(family, x) for x in GUARDS):
            formula, general = vars(writer)[name], vars(base)[name]
            setattr(cls, name, _chosen(formula, general, family if name in _FORMULAS else None))


def _writes(cls: type, name: str) -> bool:
    return name in vars(cls) and not hasattr(vars(cls)[name], "is_stand_in")


def _has_products(cls: type) -> bool:
    products = (getattr(cls, name, None) for name in GUARDS)
    return all(each and not hasattr(each, "__isabstractmethod__") for each in products)


def _chosen(formula: Callable[..., Any], general: Callable[..., Any], family: Any) -> Any:
    @functools.wraps(general)
    def method(layer: "Binding", *arguments: Any, **options: Any) -> Any:
        holds = family and _multiplies_like(layer, family)
        return (formula if holds else general)(layer, *arguments, **options)

    method.is_stand_in = True  # type: ignore[attr-defined]
    return method


def _multiplies_like(layer: "Binding", family: "type[Binding]") -> bool:
    """Asks anew each time, except of a tracer or a transform, which get the last answer."""
    known = _verdicts.setdefault(layer, {})
    if not _tracing.is_recorded_or_transformed():
        known[family] = _agree(layer, family)
    elif family not in known:
        with ThreadPoolExecutor(1) as unwatched:  # Tracers and transforms belong to one thread.
            known[family] = unwatched.submit(_agree, layer, family).result()
    return known[family]


# What torch.compiler.assume_constant_result does, without its import of the whole compiler.
_multiplies_like._dynamo_marked_constant = True  # type: ignore[attr-defined]


@torch.no_grad()
def _agree(layer: "Binding", family: "type[Binding]") -> bool:
    device, dtype = layer._placement("cpu")
    if device.type == "meta":  # No values, so nothing can come out wrong.
        return True
    if not _dtypes.held_by(layer):
        dtype = torch.float32
    generator = torch.Generator().manual_seed(0)

    def probe(width: int) -> Tensor:
        rows = [torch.randn(width, generator=generator, device="cpu") * x for x in _PROBE_SCALES]
        return _dtypes.moved(torch.stack(rows), device, dtype)

    widths = layer.dim, layer.bound_dim, layer.bound_dim
    # The subclass may count its calls, update a buffer or draw, as dropout does.
    layer = scratch_copy(layer)
    with drawing_from(torch.Generator().manual_seed(1)), _dtypes.without_autocast(device):
        for name, width in zip(GUARDS, widths, strict=True):
            x, key = probe(width), probe(layer.dim)
            expected = getattr(family, name)(layer, x, key).nan_to_num(0, 0, 0)
            miss = (getattr(layer, name)(x, key).nan_to_num(0, 0, 0) - expected).abs().amax(-1)
            if (miss > 16 * torch.finfo(dtype).eps * expected.abs().amax(-1)).any():
                return False
    return True
