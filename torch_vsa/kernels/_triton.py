"""The block product and its scan in Triton. Only _gpu.py imports this file, if Triton is usable.

Each thread computes one lane, which is WIDTH consecutive numbers of the result and consists of one
or more whole blocks. Every component has its own register, so the product is plain multiply-adds.
"""

# Triton has no lists, so this file appends to tuples, which mypy reports as a change of type.
# mypy: disable-error-code="assignment"

import triton
import triton.language as tl

from . import _tables

BIND, UNBIND_A = tl.constexpr(_tables.BIND), tl.constexpr(_tables.UNBIND_A)


@triton.jit
def _load(
    at: tl.tensor, step: tl.tensor, mask: tl.tensor, WIDTH: tl.constexpr, REAL: tl.constexpr
) -> tl.tuple:
    """Loads the lanes that begin at the addresses ``at``, as one tensor for each component."""
    # A thread loads at most 128 bits at once. Triton would spread a wider load over threads.
    PIECE: tl.constexpr = min(WIDTH, 128 // at.dtype.element_ty.primitive_bitwidth)
    components = ()
    for start in tl.static_range(0, WIDTH, PIECE):
        places = (start + tl.arange(0, PIECE)).to(tl.int64) * step
        components += _split(tl.load(at[:, None] + places[None, :], mask[:, None]).to(REAL))
    return components


@triton.jit
def _split(tile: tl.tensor) -> tl.tuple:
    """The columns of a tile."""
    LANES: tl.constexpr = tile.shape[0]
    if tile.shape[1] == 1:
        columns = (tl.reshape(tile, (LANES,)),)
    else:
        halves = tl.permute(tl.reshape(tile, (LANES, 2, tile.shape[1] // 2)), (0, 2, 1))
        low, high = tl.split(halves)
        columns = _split(low) + _split(high)
    return columns


@triton.jit
def _join(columns: tl.tuple, START: tl.constexpr, COUNT: tl.constexpr) -> tl.tensor:
    """A tile of COUNT columns from START on."""
    if COUNT == 1:
        tile = columns[START][:, None]
    else:
        HALF: tl.constexpr = COUNT // 2
        halves = tl.join(_join(columns, START, HALF), _join(columns, START + HALF, HALF))
        tile = tl.reshape(tl.permute(halves, (0, 2, 1)), (halves.shape[0], COUNT))
    return tile


@triton.jit
def _store(at: tl.tensor, components: tl.tuple, scale: tl.tensor, mask: tl.tensor) -> None:
    PIECE: tl.constexpr = min(len(components), 128 // at.dtype.element_ty.primitive_bitwidth)
    for start in tl.static_range(0, len(components), PIECE):
        places = start + tl.arange(0, PIECE)
        tile = _join(components, start, PIECE) * scale
        tl.store(at[:, None] + places[None, :], tile, mask[:, None])


@triton.jit
def _decoded(number: tl.tensor) -> tl.tensor:
    """Undoes ``_launches._encoded``."""
    return (number - 3) >> 1


@triton.jit
def _locate(index: tl.tensor, axes: tl.tuple) -> tl.tuple:
    """The offsets into x and y for a flat index.

    Each axis is an encoded (size, x stride, y stride), and the innermost comes first.
    """
    x_offset = tl.cast(index, tl.int64) * 0
    y_offset = x_offset
    for n in tl.static_range(len(axes)):
        position = index
        if n + 1 < len(axes):
            size = _decoded(axes[n][0])
            position = index % size
            index = index // size
        x_offset += tl.cast(position, tl.int64) * _decoded(axes[n][1])
        y_offset += tl.cast(position, tl.int64) * _decoded(axes[n][2])
    return x_offset, y_offset


@triton.jit
def _multiply_add(
    sums: tl.tuple, left: tl.tuple, right: tl.tuple, SIZE: tl.constexpr, NEGATIVE: tl.constexpr
) -> tl.tuple:
    """Adds the product of each block to ``sums``. ``_launches._NEGATIVE`` defines the signs."""
    results = ()
    for k in tl.static_range(len(sums)):
        total = sums[k]
        for j in tl.static_range(SIZE):
            term = left[k ^ j] * right[k - k % SIZE + j]
            if (NEGATIVE >> (8 * ((k ^ j) % SIZE) + j)) & 1:
                total -= term
            else:
                total += term
        results += (total,)
    return results


# Do not specialise on the batch's sizes, because each new kernel takes seconds to compile.
@triton.jit(
    do_not_specialize=["lanes", "lanes_per_row", "terms", "out_stride", "split_stride"],
    do_not_specialize_on_alignment=["x_step", "y_step"],
)
def kernel(
    out: tl.tensor,
    x: tl.tensor,
    y: tl.tensor,
    scale: tl.float64,
    start: tl.tensor,
    lanes: tl.tensor,
    lanes_per_row: tl.tensor,
    terms: tl.tensor,
    copies: tl.tensor,
    kept: tl.tuple,
    summed: tl.tuple,
    x_step: tl.tensor,
    y_step: tl.tensor,
    out_stride: tl.tensor,
    split_stride: tl.tensor,
    MODE: tl.constexpr,
    NEGATIVE: tl.constexpr,
    SIZE: tl.constexpr,
    WIDTH: tl.constexpr,
    UNIT: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """Multiplies one run of equal blocks. ``_launches.plan`` computes the arguments."""
    REAL: tl.constexpr = tl.float64 if x.dtype.element_ty == tl.float64 else tl.float32
    index = tl.program_id(0).to(lanes.dtype) * LANES + tl.arange(0, LANES)
    mask = index < lanes
    row, lane = index // lanes_per_row, index % lanes_per_row
    x_row, y_row = _locate(row, kept)

    sums = ()
    for _ in tl.static_range(WIDTH):
        sums += (tl.full((LANES,), 0, REAL),)
    split_index = tl.program_id(1)
    for term in range(split_index, terms, tl.num_programs(1)):
        x_term, y_term = _locate(term, summed)
        # Copy m pairs block r of b and c with block r - m of a.
        copy = row % copies if MODE == BIND else term % copies
        if MODE == UNBIND_A:
            x_lane = tl.where(lane + copy < lanes_per_row, lane + copy, lane + copy - lanes_per_row)
            y_lane = x_lane
        else:
            x_lane = tl.where(lane < copy, lane - copy + lanes_per_row, lane - copy)
            y_lane = lane
        x_at = x + (x_row + x_term) * UNIT + (start + x_lane.to(tl.int64) * WIDTH) * x_step
        y_at = y + (y_row + y_term) * UNIT + (start + y_lane.to(tl.int64) * WIDTH) * y_step
        left, right = _load(x_at, x_step, mask, WIDTH, REAL), _load(y_at, y_step, mask, WIDTH, REAL)
        sums = _multiply_add(sums, left, right, SIZE, NEGATIVE)

    out_row = split_index.to(tl.int64) * split_stride + row.to(tl.int64) * out_stride
    places, factor = out_row * UNIT + start + lane.to(tl.int64) * WIDTH, tl.full((), scale, REAL)
    if out.dtype.element_ty != REAL and tl.num_programs(1) > 1:
        # Partial sums stay in float32, and are rounded to 16 bits only after they are added up.
        _store(out.to(tl.pointer_type(REAL)) + places, sums, factor, mask)
    else:
        _store(out + places, sums, factor, mask)


@triton.jit
def _product(
    x: tl.tuple, y: tl.tuple, scale: tl.tensor, SIZE: tl.constexpr, NEGATIVE: tl.constexpr
) -> tl.tuple:
    zeros, scaled = (), ()
    for k in tl.static_range(len(x)):
        zeros += (tl.full(x[k].shape, 0, x[k].dtype),)
    sums = _multiply_add(zeros, x, y, SIZE, NEGATIVE)
    for k in tl.static_range(len(x)):
        scaled += (sums[k] * scale,)
    return scaled


@triton.jit(do_not_specialize=["lanes", "lanes_per_row", "steps"])
def scan_kernel(
    out: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    left: tl.tensor | None,
    gates: tl.tensor | None,
    initial: tl.tensor,
    scale: tl.float64,
    lanes: tl.tensor,
    lanes_per_row: tl.tensor,
    steps: tl.tensor,
    DIM: tl.constexpr,
    START: tl.constexpr,
    BIND_NEGATIVE: tl.constexpr,
    UNBIND_NEGATIVE: tl.constexpr,
    SIZE: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """The recurrence of one run of equal blocks, in contiguous operands of at least 32 bits.

    A lane is one block. Its thread keeps the state in registers, and walks through the steps.
    """
    REAL: tl.constexpr = out.dtype.element_ty
    index = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    mask, factor = index < lanes, tl.full((), scale, REAL)
    row, column = index // lanes_per_row, START + index % lanes_per_row * SIZE
    h = _load(initial + row * DIM + column, 1, mask, SIZE, REAL)
    for step in range(steps):
        at = (row * steps + step) * DIM + column
        turned = _product(h, _load(b + at, 1, mask, SIZE, REAL), factor, SIZE, BIND_NEGATIVE)
        if left is not None:
            key = _load(left + at, 1, mask, SIZE, REAL)
            turned = _product(key, turned, factor, SIZE, UNBIND_NEGATIVE)
        values, following = _load(a + at, 1, mask, SIZE, REAL), ()
        if gates is not None:
            gate = _load(gates + at, 1, mask, SIZE, REAL)
        for k in tl.static_range(SIZE):
            following += (values[k] + (turned[k] if gates is None else gate[k] * turned[k]),)
        h = following
        _store(out + at, h, 1, mask)
