"""Loads the C extension, selects its instruction set, and wraps its functions for tensors."""

import functools
import importlib
import math
import operator
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._tables import Blocks

# These constants must match the enums in csrc/product.h, in value or in position.
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
DTYPES = {torch.float32: 0, torch.float64: 1, torch.bfloat16: 2, torch.float16: 3}
_PANEL = 16
_ABSENT, _WEIGHTS, _MASK, _VECTORS = range(4)
FIND_X, FIND_Z, FIND_TENSOR, FIND_WEIGHTS = range(4)

_INTERFACE = 4  # The version of the calling convention. It must equal INTERFACE in csrc/module.c.


@dataclass(frozen=True)
class KernelInfo:
    """Which kernel multiplies blocks of up to 8, and why. ``info`` returns it.

    Attributes:
        compiled: False for the portable path, which gives the same results more slowly.
        name: ``"avx512"``, ``"avx2"``, ``"baseline"``, ``"triton"`` or ``"portable"``.
        reason: Why that one is in use.

    Examples:
        >>> import torch_vsa as vsa
        >>> kernel = vsa.kernels.info("cpu", torch.complex64)
        >>> kernel.compiled, kernel.name
        (False, 'portable')
        >>> kernel.reason
        'the compiled kernel does not cover torch.complex64'
    """

    compiled: bool
    name: str
    reason: str

    def __str__(self) -> str:
        return f"{'compiled, ' if self.compiled else ''}{self.name}: {self.reason}"


native: Any = None
_import_error = ""
_threaded = False
try:
    native = importlib.import_module("torch_vsa.kernels._native")
    if getattr(native, "INTERFACE", None) != _INTERFACE:  # A stale build, as after a git pull.
        raise ImportError("it was built from another version of the sources")
    _threaded = native.adopt_thread_pool(os.fsencode(torch._C.__file__))
except ImportError as error:
    native, _import_error = None, str(error)


def available() -> list[str]:
    """The names of the kernels that this machine can run, from the slowest to the fastest."""
    supported = [name for n, name in enumerate(INSTRUCTION_SETS) if native and native.supports(n)]
    return ["portable", *supported]


def select(name: str = "") -> None:
    """Switches to the named kernel. Without a name, it selects the fastest available one."""
    global chosen, current, enabled, _instruction_set
    if name and name not in available():
        raise ValueError(
            f"TORCH_VSA_KERNEL={name} is not available here. "
            f"Unset it, or choose from {', '.join(available())}."
        )
    if name:
        reason = "chosen by TORCH_VSA_KERNEL"
    elif native is None:
        reason = (
            f"the C extension is missing ({_import_error}). Install a C compiler and reinstall "
            "torch_vsa; inside the source tree, use pip install -e ."
        )
    else:
        reason = "the best that this CPU supports"
    chosen, name = name, name or available()[-1]
    enabled = name != "portable"
    if enabled and not _threaded:
        reason += "; on one thread, because this torch has no OpenMP pool to share"
    _instruction_set = INSTRUCTION_SETS.index(name) if enabled else -1
    current = KernelInfo(enabled, name, reason)


chosen: str  # The kernel that the user asked for, or "" for the automatic choice.
current: KernelInfo
enabled: bool
_instruction_set: int
select(os.environ.get("TORCH_VSA_KERNEL", ""))


def product(
    x: Tensor, y: Tensor, mode: int, blocks: Blocks, lead: Sequence[int], mask: Tensor | None = None
) -> Tensor:
    """Computes the block product of two CPU tensors of one dtype. The C code checks their sizes.

    ``lead`` gives the leading axes of the result; the product is summed over any axis where it is 1
    or absent. ``mask`` is boolean, has a last axis of length 1, and says which terms of that sum to
    include.
    """
    x_shape, y_shape = x.shape, y.shape
    shape = (*lead, blocks.width(mode, x_shape[-1], y_shape[-1]))
    if 0 in x_shape or 0 in y_shape or 0 in shape:
        return x.new_zeros(shape)
    # empty_like parses its arguments faster, which shows on small inputs.
    out = torch.empty_like(x) if shape == x_shape and x.is_contiguous() else x.new_empty(shape)
    native.product(
        _instruction_set, torch.get_num_threads(), DTYPES[x.dtype], mode, *blocks,
        out.data_ptr(), shape, x.data_ptr(), x_shape, x.stride(), y.data_ptr(), y_shape, y.stride(),
        None if mask is None else _described(mask),
    )  # fmt: skip
    return out


def aggregate(
    out: Tensor,
    operands: Sequence[Any],
    indices: Sequence[tuple[Tensor, int]],
    mode: int,
    blocks: Blocks,
    scoring: bool,
) -> bool:
    """Fills ``out`` with sums along edges, as `Aggregation` in csrc/product.h describes.

    The operands are x, y and z, and none may be empty. The indices are the rows, keys and items,
    each with its exclusive upper bound. With ``scoring``, the result is one inner product for each
    edge. Returns False, without writing to ``out``, if an index is out of range.
    """
    x, y, z = operands
    operands = x, y, x if z is None else z
    offsets = _batch_offsets(out.shape[:-2], operands)
    sorting, _buffers = _sorting(indices)
    return native.aggregate(
        _instruction_set, torch.get_num_threads(), DTYPES[x.dtype], mode, *blocks,
        min(x.shape[-1], y.shape[-1]), _VECTORS if scoring else _role(z), out.data_ptr(),
        *((each.data_ptr(), *each.stride()[-2:]) for each in operands),
        offsets.ctypes.data, *offsets.shape[:2], sorting,
    )  # fmt: skip


def stored(
    operands: Sequence[Any],
    order: Sequence[int],
    result: int,
    copies: Sequence[int],
    indices: Sequence[Tensor],
) -> bool:
    """Fills one of the operands, as `Stored` in csrc/product.h describes.

    The operands are three vectors, their tensor and the weights, and none may be empty. ``order``
    says which vectors are x, y and z. ``copies`` has an entry for each vector, and so has
    ``indices`` if there are edges. Returns False if an index is out of range.
    """
    i, j, k = order
    tensor, weights = operands[3:]
    shape, strides = map(
        operator.itemgetter(0, i + 1, j + 1, k + 1), (tensor.shape, tensor.stride())
    )
    sorting = None
    if indices:
        sorting, _buffers = _sorting([(indices[n], operands[n].shape[-2]) for n in (k, j, i)])
    return native.stored(
        _instruction_set, torch.get_num_threads(), DTYPES[tensor.dtype], result, _role(weights),
        (copies[i], copies[j], copies[k]),
        _described(operands[i]), _described(operands[j]), _described(operands[k]),
        None if weights is None else _described(weights), (tensor.data_ptr(), shape, strides),
        sorting,
    )  # fmt: skip


def of_one_dtype(operands: Sequence[Any]) -> list[Any]:
    """Promotes the floating-point operands, since the C code reads all of them as one dtype.

    They can differ in a backward pass, if a hook or ``.to()`` has converted a saved tensor.
    """
    dtypes = {x.dtype for x in operands if x is not None} - {torch.bool}
    if len(dtypes) == 1:
        return list(operands)
    dtype = functools.reduce(torch.promote_types, dtypes)
    return [x if x is None or x.dtype == torch.bool else x.to(dtype) for x in operands]


def _described(x: Tensor) -> tuple[Any, ...]:
    return x.data_ptr(), x.shape, x.stride()


def _role(weights: Tensor | None) -> int:
    return _ABSENT if weights is None else _MASK if weights.dtype == torch.bool else _WEIGHTS


def _sorting(indices: Sequence[tuple[Tensor, int]]) -> tuple[tuple[Any, ...], list[Tensor]]:
    """The C code's `Sorting` of these rows, keys and items, and the buffers that it points to."""
    rows, values = indices[0][0], 1 + max(indices[0][1], indices[1][1])
    # The counting sort needs a histogram for each partition of the edges. Limiting the partitions
    # keeps the histograms from taking more memory than the edges.
    partitions = min(torch.get_num_threads(), 1 + len(rows) // values)
    shapes = (2, len(rows), 4), (partitions, values)
    buffers = [rows.new_empty(shape, dtype=torch.int32) for shape in shapes]
    fields = ((x.data_ptr(), x.itemsize, x.stride(0), count) for x, count in indices)
    return (*fields, len(rows), partitions, *(x.data_ptr() for x in buffers)), buffers


def _batch_offsets(lead: Sequence[int], operands: Sequence[Tensor]) -> np.ndarray:
    """The offset at which each operand begins, in elements, as ``(batches, terms, 3)``.

    Each batch of the output is a sum of ``terms`` batches of the operands.
    """
    full = np.broadcast_shapes(tuple(lead), *(x.shape[:-2] for x in operands))
    offsets = np.zeros((*full, len(operands)), np.int64)
    for n, x in enumerate(operands):
        positions = np.indices(x.shape[:-2], sparse=True)
        offsets[..., n] = sum(at * step for at, step in zip(positions, x.stride(), strict=False))
    summed = [axis for axis, size in enumerate(lead, len(full) - len(lead)) if size == 1]
    summed += range(len(full) - len(lead))
    offsets = np.moveaxis(offsets, summed, range(len(full) - len(summed), len(full)))
    return np.ascontiguousarray(offsets.reshape(math.prod(lead), -1, len(operands)))


def rescale(key: Tensor, size: int, gains: list[float], inverse: bool, noise: float) -> Tensor:
    """Rescales each block of a CPU tensor of float32 or float64, as _keys.py describes."""
    key = key.contiguous()
    out, dim = torch.empty_like(key), key.shape[-1]
    if key.numel():
        native.rescale(
            _instruction_set, torch.get_num_threads(), DTYPES[key.dtype], size, gains,
            inverse, noise, out.data_ptr(), key.data_ptr(), key.numel() // dim, dim,
        )  # fmt: skip
    return out


def scan(values: Sequence[Any], gradients: Sequence[Any], blocks: Blocks) -> None:
    """Fills the states or the gradients, as `Scan` in csrc/product.h describes.

    Both lists hold h, a, b, left, gates and initial, in one dtype, and no tensor may be empty.
    """
    h = values[0]
    values, gradients = (
        [x if x is None or x.stride(-1) == 1 else x.contiguous() for x in arrays]
        for arrays in (values, gradients)
    )
    native.scan(
        _instruction_set, torch.get_num_threads(), DTYPES[h.dtype], blocks.size, blocks.scales,
        tuple(h.shape),
        *(tuple(x if x is None else _described(x) for x in each) for each in (values, gradients)),
    )  # fmt: skip


def panels(table: Tensor) -> Tensor:
    """Rearranges ``table`` into the layout that csrc/scores.h reads.

    Each panel is a transposed group of 16 rows. Zeros pad the result to an even number of panels.
    """
    (words, dim), whole = table.shape, len(table) // _PANEL
    out = table.new_empty(2 * math.ceil(words / (2 * _PANEL)), dim, _PANEL)
    out[:whole] = table[: whole * _PANEL].reshape(whole, _PANEL, dim).mT
    out[whole:] = 0
    out[whole : whole + 1, :, : words % _PANEL] = table[whole * _PANEL :].mT
    return out


def weigh(inputs: Sequence[Tensor], outputs: Sequence[Tensor], limits: Sequence[float]) -> None:
    """Fills the contiguous ``outputs`` as _posterior.py describes, in float32 or float64."""
    evidence, packed, table, energies = inputs[:4]
    dtype, (slots, dim), columns = evidence.dtype, evidence.shape, len(packed) * _PANEL
    dtypes = dtype, dtype, dtype, dtype, torch.long, dtype, dtype
    arrays = [x.to(own).contiguous() for x, own in zip(inputs, dtypes, strict=True)]
    arrays = [evidence.new_empty(slots, columns), *arrays, *outputs]
    native.weigh(
        _instruction_set, torch.get_num_threads(), DTYPES[dtype], slots, len(table) - 1,
        dim, columns, len(energies), *limits, *(x.data_ptr() for x in arrays),
    )  # fmt: skip
