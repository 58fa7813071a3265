"""What the ONNX exporters need from a layer to get it right."""

import torch
from torch import Tensor

from ..._utils import _tracing


def einsum(equation: str, x: Tensor, y: Tensor) -> Tensor:
    """ONNX wants ``...`` to stand for equally many axes in both operands, so exports get that."""
    if _tracing.is_exporting() or _tracing.is_tracing_for_onnx():
        left, right = equation.partition("->")[0].split(",")
        if left.startswith("...") and right.startswith("..."):
            extra = (x.ndim - len(left)) - (y.ndim - len(right))
            x, y = x[(None,) * max(-extra, 0)], y[(None,) * max(extra, 0)]
    return torch.einsum(equation, x, y)


def with_open_axes(result: Tensor, *operands: Tensor) -> Tensor:
    """Says that the leading axes of ``result`` are those of the operands, less any it summed.

    The tracing exporter takes all axes after an ``unflatten`` for constants. A model that then
    reads ``result.shape[0]`` would get the example's batch size for every input.
    """
    if not _tracing.is_tracing_for_onnx():
        return result
    like = torch.broadcast_tensors(*(x.narrow(-1, 0, 1) for x in operands))[0]
    return result.reshape(*like.shape[: result.ndim - 1], int(result.shape[-1]))
