"""`OctonionBind` on short vectors, and on strided and broadcast inputs, as attention holds them.

In the sweeps, every time is divided by that of one wide, contiguous `bind` of as many numbers.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from harness import Bench, Work, print_table
from matplotlib.figure import Figure
from torch import Tensor

import torch_vsa as vsa

HEADS, WIDE = 16, 1024
HEAD_SIZES = 16, 32, 48, 64, 96, 128
SWEPT_SIZES = 8, 12, 16, 20, 24, 32, 40, 48, 64, 72, 100, 128, 136, 200, 256, 300, 504, 520, 1024
SWEPT_NUMBERS = 2**21


class Call(NamedTuple):
    method: Callable[[Tensor, Tensor], Tensor]
    x: Tensor
    y: Tensor

    def fused(self) -> Tensor:
        return self.method(self.x, self.y)

    def after_copying(self) -> Tensor:
        x, y = torch.broadcast_tensors(self.x, self.y)
        return self.method(x.contiguous(), y.contiguous())

    def has_copies(self) -> bool:
        return not all(x.is_contiguous() for x in torch.broadcast_tensors(self.x, self.y))


def run(bench: Bench) -> None:
    header = ["kernel", "call", *(f"size {size}" for size in HEAD_SIZES)]
    print_table(header, (row for name in bench.each_kernel() for row in _head_rows(bench, name)))
    header = ["time over `torch.mul`'s", "`bind`", "`vmap` of the layer", "`vmap` of `torch.mul`"]
    print_table(header, ([name, *_vmap_row(bench)] for name in bench.each_kernel()))
    for name in bench.each_kernel():
        _sweep(bench, name)


def _wide_bind(bench: Bench, numbers: int) -> Work:
    a, b = (bench.randn(max(1, numbers // WIDE), WIDE) for _ in "ab")
    return partial(vsa.OctonionBind(WIDE), a, b)


def _attention(bench: Bench, steps: int, size: int) -> dict[str, Call]:
    layer = vsa.OctonionBind(size)
    a, b = (bench.randn(1, steps, HEADS, size).transpose(1, 2) for _ in "ab")
    c, values, keys = bench.randn(1, HEADS, 1, size), a.contiguous(), b.contiguous()
    return {
        "`bind`, transposed heads": Call(layer, a, b),
        "`bundle`, transposed heads": Call(layer.bundle, a, b),
        "`bundle`, contiguous heads": Call(layer.bundle, values, keys),
        "one `c`, transposed keys": Call(layer.unbind_a, c, b),
        "one `c`, contiguous keys": Call(layer.unbind_a, c, keys),
    }


def _head_rows(bench: Bench, kernel: str) -> Iterator[list[str]]:
    steps, columns = 2 if bench.quick else 4096, []
    for size in HEAD_SIZES:
        calls = _attention(bench, steps, size)
        wide = _wide_bind(bench, steps * HEADS * size)
        columns.append(bench.ratios(wide, *(call.fused for call in calls.values()), rounds=9))
    for name, *ratios in zip(calls, *columns, strict=True):
        yield [kernel, name, *(f"{ratio:.2f}" for ratio in ratios)]


def _vmap_row(bench: Bench) -> list[str]:
    layer, (a, b) = vsa.OctonionBind(WIDE), bench.randn(2, 4 if bench.quick else 4096, WIDE)
    functions: list[Callable[..., Tensor]] = [
        torch.mul,
        layer,
        torch.vmap(layer),
        torch.vmap(torch.mul),
    ]
    return [f"{ratio:.2f}" for ratio in bench.ratios(*(partial(f, a, b) for f in functions))]


def _layouts(bench: Bench, steps: int, size: int) -> dict[str, Call]:
    layer, rows = vsa.OctonionBind(size), steps * HEADS
    a, b = bench.randn(rows, size), bench.randn(rows, size)
    _, keys, values = bench.randn(1, steps, 3, HEADS, size).permute(2, 0, 3, 1, 4)
    two_heads = (x.view(-1, 2, size).transpose(0, 1) for x in (a, b))
    by_head, one_for_each = a.view(steps, HEADS, size), b[:steps, None]
    mask = torch.rand(rows // 4, 4, device=bench.device) < 0.75
    return {
        "`bind`, contiguous": Call(layer, a, b),
        **_attention(bench, steps, size),
        "`bind`, two transposed heads": Call(layer, *two_heads),
        "`bind`, slices of one projection": Call(layer, values, keys),
        "`bind`, one operand transposed": Call(layer, values, b.view(HEADS, steps, size)),
        "`bind`, one key for all": Call(layer, a, b[0]),
        "`bind`, one key for each step": Call(layer, by_head, one_for_each),
        "`bind`, one key for each head": Call(layer, by_head, b[:HEADS]),
        "`bind`, every value with every key": Call(layer, one_for_each, b[:HEADS]),
        "`bind`, every second number": Call(layer, bench.randn(rows, 2 * size)[:, ::2], b),
        "`bind`, channels first": Call(layer, a.view(size, rows).T, b.view(size, rows).T),
        "`bundle`, 4 pairs": Call(layer.bundle, a.view(-1, 4, size), b.view(-1, 4, size)),
        "`bundle`, 4 masked pairs": Call(
            partial(layer.bundle, weights=mask), a.view(-1, 4, size), b.view(-1, 4, size)
        ),
        "`bundle`, all rows": Call(layer.bundle, a, b),
    }


def _sweep(bench: Bench, kernel: str) -> None:
    sizes = SWEPT_SIZES[:2] if bench.quick else SWEPT_SIZES
    over_wide: dict[str, list[float]] = {}
    over_copying: dict[str, dict[int, float]] = {}
    for size in sizes:
        steps = 2 if bench.quick else SWEPT_NUMBERS // (HEADS * size)
        wide = _wide_bind(bench, steps * HEADS * size)
        for name, call in _layouts(bench, steps, size).items():
            copying = [call.after_copying] if call.has_copies() else []
            ratio, *others = bench.ratios(wide, call.fused, *copying, rounds=5)
            over_wide.setdefault(name, []).append(ratio)
            own = over_copying.setdefault(name, {})
            if copying:
                own[size] = ratio / others[0]

    def worst(ratios: dict[int, float]) -> str:
        size = max(ratios, key=ratios.__getitem__, default=None)
        return "nothing to copy" if size is None else f"{ratios[size]:.2f} at size {size}"

    header = [f"{kernel}: call", "worst time over a wide `bind`", "over copying first"]
    rows = (
        [name, worst(dict(zip(sizes, ratios, strict=True))), worst(over_copying[name])]
        for name, ratios in over_wide.items()
    )
    print_table(header, rows)
    bench.save(_plot(over_wide, sizes, kernel), f"layouts_{kernel}.png")


def _plot(ratios: dict[str, list[float]], sizes: tuple[int, ...], kernel: str) -> Figure:
    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots()
    axes.imshow(list(ratios.values()), cmap="Oranges", vmin=0.5, vmax=8, aspect="auto")
    for row, own in enumerate(ratios.values()):
        for column, ratio in enumerate(own):
            colour = "white" if ratio > 5 else "black"
            axes.text(column, row, f"{ratio:.1f}", ha="center", va="center", color=colour)
    axes.set_xticks(range(len(sizes)), map(str, sizes))
    axes.set_yticks(range(len(ratios)), [name.replace("`", "") for name in ratios])
    axes.set(xlabel="size of a vector", title=f"Time over one wide, contiguous bind ({kernel})")
    return figure
