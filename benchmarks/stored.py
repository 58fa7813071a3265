"""Layers with stored blocks, against `OctonionBind` and against the same product in plain torch."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from harness import Bench, Work, on_kernel, print_table, with_backward
from torch import Tensor
from torch.nn.functional import mse_loss

import torch_vsa as vsa

DIM, EDGE_TYPES = 1024, 32
LAYOUTS = [(1024, 1024, block) for block in (2, 4, 8, 16)] + [(1020, 1020, 8), (256, 1024, 8)]
DTYPES = torch.float32, torch.float64, torch.bfloat16, torch.float16
BUNDLES = (1, 1), (1, 16), (1, 16_384), (16, 16), (16, 512), (512, 3)


def run(bench: Bench) -> None:
    rows = 8 if bench.quick else 4096
    columns = {name: _over_octonion(bench, rows) for name in bench.each_kernel()}
    names = next(iter(columns.values()))
    table = ([name, *(f"{own[name]:.1f}" for own in columns.values())] for name in names)
    print_table([f"time over `OctonionBind`'s, {rows} x {DIM}", *columns], table)
    _print_portable(bench, rows)
    header = ["`bind` over the octonion's: dim, bound_dim, block", *map(str, DTYPES)]
    print_table(header, ([layout, *_by_dtype(bench, rows, *layout)] for layout in LAYOUTS))
    shapes = BUNDLES[:2] if bench.quick else BUNDLES
    header = ["kernel over portable path: bundles x pairs", *(f"{n} x {p}" for n, p in shapes)]
    print_table(header, _bundle_rows(bench, shapes))
    _print_training_step(bench, rows // 8)


def _print_training_step(bench: Bench, bundles: int) -> None:
    """The layer's part of one step of `train.py data=vectors block=16 L=3` on 384 numbers."""
    layer = vsa.LearnableQuadraticBind(384, block=16, device=bench.device)
    a, b = bench.randn(2, bundles, 3, 384)

    def step() -> object:
        c = layer.bundle(a, b).unsqueeze(-2)
        loss = mse_loss(layer.unbind_a(c, b), a) + mse_loss(layer.unbind_b(c, a), b)
        return torch.autograd.grad(loss, [*layer.parameters()])

    rows = (
        [name, f"{bench.ratios(on_kernel('portable', step), step, rounds=9)[0]:.2f}"]
        for name in bench.each_kernel()
    )
    print_table(["kernel", "a training step, over the portable path's time"], rows)


def _learnable(bench: Bench, dim: int, bound_dim: int, block: int) -> vsa.LearnableQuadraticBind:
    return vsa.LearnableQuadraticBind(dim, bound_dim, block=block, tied=True, device=bench.device)


def _over_octonion(bench: Bench, rows: int) -> dict[str, float]:
    a, b = bench.randn(rows, DIM), bench.randn(rows, DIM)

    def aggregate(layer: vsa.Binding, degree: int) -> Callable[[Tensor, Tensor], Tensor]:
        draw = partial(torch.randint, generator=torch.Generator().manual_seed(0))
        edges, kinds = draw(rows, (2, degree * rows)), draw(EDGE_TYPES, (degree * rows,))
        return lambda x, y: layer.aggregate(x, y, edges.to(x.device), kinds.to(x.device))

    def works(layer: vsa.Binding) -> Iterator[tuple[str, Work]]:
        for name in ("bind", "unbind_a", "unbind_b"):
            yield f"`{name}`", partial(torch.no_grad()(getattr(layer, name)), a, b)
        both_ways = partial(with_backward, weights=[*layer.parameters()])
        yield "`bind`, forward and backward", both_ways(layer, a, b)
        yield "`unbind_a`, forward and backward", both_ways(layer.unbind_a, a, b)
        for degree in (1, 4, 32):
            name = f"`aggregate`, forward and backward, edges per node: {degree}"
            yield name, both_ways(aggregate(layer, degree), a, bench.randn(EDGE_TYPES, DIM))

    pairs = zip(works(vsa.OctonionBind(DIM)), works(_learnable(bench, DIM, DIM, 8)), strict=True)
    return {name: bench.ratios(fixed, ours, rounds=15)[0] for (name, fixed), (_, ours) in pairs}


def _print_portable(bench: Bench, rows: int) -> None:
    layer = _learnable(bench, DIM, DIM, 8)
    a, b = bench.randn(rows, DIM), bench.randn(rows, DIM)

    def einsum() -> Tensor:
        outer = a.view(rows, -1, 8, 1) * b.view(rows, -1, 1, 8)
        return torch.einsum("rgij,gijk->rgk", outer, layer.P).flatten(1)

    bind = partial(layer, a, b)
    works: dict[str, Work] = {"`einsum`": einsum, "portable path": on_kernel("portable", bind)}
    works["kernel"] = bind
    columns = []
    for learns in False, True:
        layer.requires_grad_(learns)
        ratios = [1.0, *bench.ratios(*works.values(), rounds=15)]
        columns.append([f"{ratio:.2f}" for ratio in ratios])
        columns.append([f"{bench.peak_mebibytes(work):.0f}" for work in works.values()])
    header = ["`bind`", "time over one `einsum`", "MiB", "recording gradients: time", "MiB"]
    print_table(header, zip(works, *columns, strict=True))


def _by_dtype(bench: Bench, rows: int, dim: int, bound_dim: int, block: int) -> Iterator[str]:
    for dtype in DTYPES:
        layer = _learnable(bench, dim, bound_dim, block).to(dtype).requires_grad_(False)
        a, b = (bench.randn(rows, dim).to(dtype) for _ in "ab")
        fixed = partial(vsa.OctonionBind(dim, bound_dim), a, b)
        yield f"{bench.ratios(fixed, partial(layer, a, b), rounds=5)[0]:.1f}"


def _bundle_rows(bench: Bench, shapes: tuple[tuple[int, int], ...]) -> Iterator[list[str]]:
    for dim, block in (16, 8), (64, 4), (384, 16), (1024, 8):
        layer = _learnable(bench, dim, dim, block).requires_grad_(False)
        bundling, unbinding = [], []
        for bundles, pairs in shapes:
            a, b = bench.randn(bundles, pairs, dim), bench.randn(bundles, pairs, dim)
            bundling.append(partial(layer.bundle, a, b))
            unbinding.append(partial(layer.unbind_a, bench.randn(bundles, 1, dim), b))
        for name, works in ("`bundle`", bundling), ("one `c`, many keys", unbinding):
            ratios = (bench.ratios(on_kernel("portable", x), x, rounds=5)[0] for x in works)
            yield [f"{name}, dim {dim}, block {block}", *(f"{ratio:.2f}" for ratio in ratios)]
