"""Checks the arguments of `Binding.scan`, and runs it as a loop for layers without a kernel."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._utils import _checks, _dtypes
from .._utils._isolation import copy_with
from ..kernels._scan_portable import step_by_step
from ._guards import check_vectors

if TYPE_CHECKING:
    from ._binding import Binding


def checked_scan(
    layer: "Binding", a: Tensor, b: Tensor, left: Any, gates: Any, initial: Any
) -> Tensor:
    """Gives `_scan_steps` operands of one full shape, and one dtype of at least 32 bits."""
    given = {"a": a, "b": b}
    given |= {name: x for name, x in (("left", left), ("gates", gates)) if x is not None}
    for name, x in given.items():
        if name == "gates":
            _check_gates(x, layer.dim)
        else:
            check_vectors(layer, name, x, "a")
    _checks.has_rows("a", a, "steps")
    if initial is not None:
        check_vectors(layer, "initial", initial, "a")
        given["initial, with an axis for the steps"] = initial.unsqueeze(-2)
    names = list(given)
    for n, name in enumerate(names):
        _checks.same_device(name, given[name], "a", a)
        for other in names[:n]:
            _checks.broadcastable(other, given[other].shape, name, given[name].shape)

    dtype = _dtypes.common_dtype(*given.values(), *_dtypes.held_by(layer))
    precise = _dtypes.at_least_single(dtype)
    full = torch.broadcast_tensors(*(_checks.plain(x).to(precise) for x in given.values()))
    operands = dict(zip(names, full, strict=True))
    a = operands["a"]
    if 0 in a.shape:
        return torch.stack(full).sum(0).to(dtype)  # Every input gets its gradient of zero.
    if initial is None:
        initial = a.new_zeros(())
    initial = _checks.plain(initial).to(precise).expand(*a.shape[:-2], layer.dim)
    with _dtypes.without_autocast(a.device):
        h = layer._scan_steps(
            a, operands["b"], operands.get("left"), operands.get("gates"), initial
        )
    return h.to(dtype)


def _check_gates(gates: Any, dim: int) -> None:
    _checks.real_tensor("gates", gates)
    if gates.ndim and gates.shape[-1] not in (1, dim):
        raise ValueError(
            f"gates must broadcast to (..., steps, dim) with dim={dim}, but has shape "
            f"{tuple(gates.shape)}. For one gate a step, pass gates.unsqueeze(-1). For one gate a "
            "block, pass gates.repeat_interleave(block, -1)."
        )


def loop(
    layer: "Binding",
    a: Tensor,
    b: Tensor,
    left: Tensor | None,
    gates: Tensor | None,
    initial: Tensor,
) -> Tensor:
    """Calls the layer's own products at each step."""
    if layer._working_dtype(a).itemsize < 4:  # Its products would round the state at each step.
        layer = copy_with(layer, lambda x: x.to(a.dtype) if x.is_floating_point() else x)
    dtype = layer._working_dtype(a)

    def turn(h: Tensor, key: Tensor, left_key: Tensor | None) -> Tensor:
        h = layer.bind(h.to(dtype), key.to(dtype))
        return h if left_key is None else layer.unbind_b(h, left_key.to(dtype))

    return step_by_step(turn, a, b, left, gates, initial)
