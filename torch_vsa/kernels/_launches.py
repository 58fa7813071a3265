"""Turns shapes and strides into launches of the Triton kernel. Needs neither Triton nor a GPU."""

import functools
import math
from itertools import zip_longest
from typing import Any, NamedTuple

from ._tables import BIND, OCTONION, SIGNS, UNBIND_A, UNBIND_B, Blocks, runs

# The number of lanes in a Triton program; _triton.py defines a lane. A program has four warps,
# which are 256 threads on AMD GPUs, and each thread needs a whole lane.
LANES = 256

# A long sum into few rows, such as the gradient of one key, would leave most of a GPU idle. Such a
# sum is split into partial sums of at least MIN_TERMS terms, as in a split-K matrix product, until
# about BUSY_LANES threads have work.
BUSY_LANES, MIN_TERMS = 2**17, 16

# Triton recompiles the kernel for each length of a tuple argument, and the number of axes changes
# with the batch's shape. So axes are padded to this many: one each for the copies, pairs and batch.
AXES = 3

# For each mode, bit 8 i + j is set where the product ``e_i e_j`` has a negative sign.
_NEGATIVE = [
    sum(1 << (8 * i + j) for i, row in enumerate(signs) for j, sign in enumerate(row) if sign < 0)
    for signs in SIGNS
]

Shape = tuple[int, ...]
Axis = tuple[int, int, int]  # Its size, and its stride in each operand.


class Launch(NamedTuple):
    """The kernel launch for one run of equal blocks."""

    grid: tuple[int, int]
    arguments: dict[str, Any]


class LaunchPlan(NamedTuple):
    """The launches of one product.

    They fill a contiguous ``(splits, *shape)`` tensor of partial sums, which add up to the product.
    """

    shape: Shape
    splits: int
    launches: list[Launch]


@functools.lru_cache(maxsize=1024)
def plan(
    x_shape: Shape,
    x_strides: Shape,
    y_shape: Shape,
    y_strides: Shape,
    mode: int,
    blocks: Blocks,
    lead: Shape,
) -> LaunchPlan:
    """Plans the launches. It refuses mismatched sizes, which would cause out-of-bounds reads."""
    dim = _checked_dim(x_shape[-1], y_shape[-1], mode, blocks)
    kept, summed = _leading_axes(x_shape, x_strides, y_shape, y_strides, lead)
    x_step, y_step = x_strides[-1], y_strides[-1]
    # The copies are the innermost axis. Binding keeps that axis, and unbinding sums over it.
    copy_axis = (
        blocks.copies,
        dim * x_step * (mode == UNBIND_A),
        dim * y_step * (mode == UNBIND_B),
    )
    (kept if mode == BIND else summed).insert(0, copy_axis)
    rows, terms = (math.prod(size for size, _, _ in axes) for axes in (kept, summed))
    kept, summed = _merged(kept), _merged(summed)
    splits = max(1, min(BUSY_LANES * OCTONION // (rows * dim), terms // MIN_TERMS, 2**16 - 1))
    # Strides are passed as multiples of `unit`, so that the compiler knows the rows' alignment.
    unit = math.gcd(OCTONION, dim, *(stride for axis in kept + summed for stride in axis[1:]))

    launches = []
    for start, stop, size in runs(dim, blocks.size):
        width = size if blocks.copies > 1 else math.gcd(OCTONION, stop - start)
        lanes = rows * (stop - start) // width
        arguments = {
            "scale": blocks.scale(size),
            "start": start,
            "lanes": lanes,
            "lanes_per_row": (stop - start) // width,
            "terms": terms,
            "copies": blocks.copies,
            "kept": _encoded(kept, unit),
            "summed": _encoded(summed, unit),
            "x_step": x_step,
            "y_step": y_step,
            "out_stride": dim // unit,
            "split_stride": rows * dim // unit,
            "MODE": mode,
            "NEGATIVE": _NEGATIVE[mode],
            "SIZE": size,
            "WIDTH": width,
            "UNIT": unit,
            "LANES": LANES,
            "enable_fp_fusion": True,
        }
        launches.append(Launch((-(-lanes // LANES), splits), arguments))
    return LaunchPlan((*lead, blocks.width(mode, x_shape[-1], y_shape[-1])), splits, launches)


def _checked_dim(x_width: int, y_width: int, mode: int, blocks: Blocks) -> int:
    dim, (size, copies, scales) = min(x_width, y_width), blocks
    widths = {BIND: (dim, dim), UNBIND_A: (copies * dim, dim), UNBIND_B: (dim, copies * dim)}
    if size not in (1, 2, 4, OCTONION) or len(scales) < size.bit_length() or mode not in widths:
        raise ValueError("block product: unsupported mode or block size, or too few scales")
    if widths[mode] != (x_width, y_width):
        raise ValueError("block product: the lengths of the last axes do not match")
    if copies != 1 and (dim % size or not 1 < copies <= dim // size):
        raise ValueError("block product: copies need whole blocks, and at least one block each")
    return dim


def _leading_axes(
    x_shape: Shape, x_strides: Shape, y_shape: Shape, y_strides: Shape, lead: Shape
) -> tuple[list[Axis], list[Axis]]:
    """The axes that the result keeps, and those that it sums over, each from the innermost out."""
    kept: list[Axis] = []
    summed: list[Axis] = []
    leading = x_shape[:-1], x_strides[:-1], y_shape[:-1], y_strides[:-1], lead
    inner_first = zip_longest(*map(reversed, leading), fillvalue=1)
    for x_size, x_stride, y_size, y_stride, out_size in inner_first:
        size = max(x_size, y_size, out_size)
        if not {x_size, y_size, out_size} <= {1, size}:
            raise ValueError("block product: the leading axes do not broadcast")
        axis = size, x_stride * (x_size > 1), y_stride * (y_size > 1)
        (kept if out_size > 1 else summed).append(axis)
    return kept, summed


def _merged(axes: list[Axis]) -> list[Axis]:
    """Merges axes that are contiguous in both operands, since each costs the kernel a division."""
    merged: list[Axis] = []
    for size, x_stride, y_stride in axes:
        if size == 1:
            continue
        if merged:
            inner, x_inner, y_inner = merged[-1]
            if (x_stride, y_stride) == (inner * x_inner, inner * y_inner):
                merged[-1] = size * inner, x_inner, y_inner
                continue
        merged.append((size, x_stride, y_stride))
    return merged + [(1, 0, 0)] * (AXES - len(merged))


def _encoded(axes: list[Axis], unit: int) -> tuple[Shape, ...]:
    """Encodes each number n as 2 n + 3, which is never 1 or a multiple of 16.

    Triton compiles a specialised kernel for those values, and it ignores ``do_not_specialize``
    inside tuples. The encoding keeps a new batch size from triggering a new compilation.
    """
    return tuple(tuple(2 * n + 3 for n in (size, x // unit, y // unit)) for size, x, y in axes)


def plan_scan(shape: Shape, blocks: Blocks) -> list[Launch]:
    """The launches of a scan of ``(rows, steps, dim)``, one for each run of equal blocks."""
    (rows, steps, dim), launches = shape, []
    for start, stop, size in runs(dim, blocks.size):
        lanes_per_row = (stop - start) // size
        arguments = {
            "scale": blocks.scale(size),
            "lanes": rows * lanes_per_row,
            "lanes_per_row": lanes_per_row,
            "steps": steps,
            "DIM": dim,
            "START": start,
            "BIND_NEGATIVE": _NEGATIVE[BIND],
            "UNBIND_NEGATIVE": _NEGATIVE[UNBIND_B],
            "SIZE": size,
            "LANES": LANES,
        }
        launches.append(Launch((-(-rows * lanes_per_row // LANES), 1), arguments))
    return launches
