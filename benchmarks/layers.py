"""The layers' time and memory, against `torch.mul`, torchhd and `nn.Bilinear`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from harness import Bench, Work, duration, import_torchhd, on_kernel, print_table, with_backward
from matplotlib.figure import Figure
from torch import Tensor

import torch_vsa as vsa

DIM = 1024
MUL = "`torch.mul`"

Product = Callable[[Tensor, Tensor], Tensor]


class Case(NamedTuple):
    name: str
    ours: Work
    baseline_name: str
    baseline: Work


def run(bench: Bench) -> None:
    header = ["work", "our time", "baseline", "its time", "comparison", "our MiB", "its MiB"]
    for cases in (_products, _other_paths):
        print_table(header, (_row(bench, case) for case in cases(bench)))
    _plot_error_against_time(bench)


def _row(bench: Bench, case: Case) -> list[str]:
    ours, baseline = bench.race(case.ours, case.baseline, rounds=31)
    is_faster = ours < 0.8 * baseline
    result = f"{baseline / ours:.1f} x faster" if is_faster else f"{ours / baseline:.2f} x as long"
    memory = [f"{bench.peak_mebibytes(work):.0f}" for work in (case.ours, case.baseline)]
    return [case.name, duration(ours), case.baseline_name, duration(baseline), result, *memory]


def _for_torchhd(model: str, x: Tensor) -> Tensor:
    """Wraps x for torchhd. For FHRR, each pair of real numbers becomes one complex number."""
    x = torch.view_as_complex(x.unflatten(-1, (-1, 2))) if model == "FHRR" else x
    return import_torchhd().ensure_vsa_tensor(x, model)


def _torchhd_bind(model: str, a: Tensor, b: Tensor) -> Work:
    return partial(import_torchhd().bind, _for_torchhd(model, a), _for_torchhd(model, b))


def _per_sample_gradients(product: Product, a: Tensor, b: Tensor) -> Work:
    """Per-sample gradients of a key that all rows share, as in differentially private training."""

    def loss(key: Tensor, value: Tensor) -> Tensor:
        return product(value, key).square().sum()

    return partial(torch.vmap(torch.func.grad(loss), in_dims=(None, 0)), b[0], a)


def _row_counts(bench: Bench) -> tuple[int, int]:
    """Two batch sizes: one too large for the CPU's cache, and one that fits in it."""
    return (64, 4) if bench.quick else (4096, 256)


def _products(bench: Bench) -> Iterator[Case]:
    large, small = _row_counts(bench)
    layer = vsa.OctonionBind(DIM)
    methods: dict[str, Product]
    methods = {"bind": layer, "unbind_a": layer.unbind_a, "unbind_b": layer.unbind_b}
    for rows in (large, small, 1):
        a, b = bench.randn(rows, DIM).squeeze(0), bench.randn(rows, DIM).squeeze(0)
        size = f"{rows} x {DIM}"
        for name in methods if rows == large else ["bind"]:
            work = partial(methods[name], a, b)
            yield Case(f"`{name}`, {size}", work, MUL, partial(torch.mul, a, b))
        for model in ("MAP", "FHRR", "HRR") if rows != small else ():
            baseline = f"torchhd {model}", _torchhd_bind(model, a, b)
            yield Case(f"`bind`, {size}", partial(layer, a, b), *baseline)

    a, b = bench.randn(large, DIM), bench.randn(large, DIM)
    yield Case(
        "forward and backward", with_backward(layer, a, b), MUL, with_backward(torch.mul, a, b)
    )
    values, keys = a.view(-1, 16, DIM), b.view(-1, 16, DIM)
    unfused = "`(a * b).sum(-2)`", lambda: (values * keys).sum(-2)
    yield Case(f"`bundle`, {small} x 16 x {DIM}", partial(layer.bundle, values, keys), *unfused)
    key, c = b[0], a[:small, None]
    yield Case("one key against a batch", partial(layer, a, key), MUL, partial(torch.mul, a, key))
    many_keys = partial(layer.unbind_a, c, keys)
    yield Case("one `c` against 16 keys", many_keys, MUL, partial(torch.mul, c, keys))
    quarter = a[: large // 4], b[: large // 4]
    extended = partial(vsa.OctonionBind(DIM, 4 * DIM), *quarter)
    as_wide = partial(torch.mul, *(x[:, None].expand(-1, 4, -1) for x in quarter))
    yield Case("`bound_dim = 4 * dim`", extended, MUL, as_wide)


def _other_paths(bench: Bench) -> Iterator[Case]:
    large, small = _row_counts(bench)
    layer, a, b = vsa.OctonionBind(DIM), bench.randn(large, DIM), bench.randn(large, DIM)
    mul, hrr = (MUL, partial(torch.mul, a, b)), ("torchhd HRR", _torchhd_bind("HRR", a, b))
    yield Case("`torch.vmap(layer)`", partial(torch.vmap(layer), a, b), *mul)
    ours, baseline = (_per_sample_gradients(product, a, b) for product in (layer, torch.mul))
    yield Case("`vmap(grad(...))`", ours, "the same with `mul`", baseline)
    yield Case("`unitary`", partial(layer.unitary, b), *mul)
    yield Case("`dual`", partial(layer.dual, b), *mul)
    one_pair = partial(vsa.decode.least_squares, layer, a, b[:, None])
    yield Case("`least_squares`, one pair", one_pair, *mul)

    yield Case("portable, eager", on_kernel("portable", partial(layer, a, b)), *hrr)
    if not bench.quick:
        fused = on_kernel("portable", partial(torch.compile(layer, fullgraph=True), a, b))
        yield Case("portable, `torch.compile`", fused, *mul)
    yield Case("`HRRBind`", partial(vsa.HRRBind(DIM), a, b), *hrr)

    a, b = bench.randn(small, 48), bench.randn(small, 48)
    dense = vsa.LearnableQuadraticBind(48, tied=True, device=bench.device)
    bilinear = torch.nn.Bilinear(48, 48, 48, bias=False, device=bench.device)
    ours, theirs = (with_backward(x, a, b, weights=[*x.parameters()]) for x in (dense, bilinear))
    yield Case(f"dense, {small} x 48, forward and backward", ours, "`nn.Bilinear`", theirs)


def _torchhd_round_trip(model: str, a: Tensor, b: Tensor) -> Tensor:
    torchhd = import_torchhd()
    a, b = _for_torchhd(model, a), _for_torchhd(model, b)
    estimate = torchhd.bind(torchhd.bind(a, b), torchhd.inverse(b)).as_subclass(Tensor)
    return torch.view_as_real(estimate.resolve_conj()).flatten(-2) if model == "FHRR" else estimate


def _error(estimate: Tensor, a: Tensor) -> float:
    """The relative squared error after optimal rescaling, so that scale conventions cancel out."""
    return max(0.0, 1 - float(torch.cosine_similarity(estimate.flatten(), a.flatten(), 0)) ** 2)


def _plot_error_against_time(bench: Bench) -> None:
    rows = _row_counts(bench)[0]
    a, b = bench.randn(rows, DIM), bench.randn(rows, DIM)
    ours = [vsa.OctonionBind(DIM), vsa.QuaternionBind(DIM), vsa.HRRBind(DIM), vsa.VTBBind(DIM)]
    # Each of torchhd's models computes the same product as one of our layers, so that layer can
    # make its unitary keys.
    equivalents = {
        "MAP": vsa.HadamardBind(DIM),
        "FHRR": vsa.ComplexBind(DIM),
        "HRR": vsa.HRRBind(DIM),
        "VTB": vsa.VTBBind(DIM),
    }
    works: dict[str, Work] = {}
    errors: dict[str, list[float]] = {}
    value, key = a[:256], b[:256]
    for layer in ours:
        name = type(layer).__name__
        works[name] = partial(layer, a, b)
        estimates = (layer.unbind_a(layer(value, k), k) for k in (key, layer.unitary(key)))
        errors[name] = [_error(estimate, value) for estimate in estimates]
    works["OctonionBind, portable"] = on_kernel("portable", works["OctonionBind"])
    errors["OctonionBind, portable"] = errors["OctonionBind"]
    for model, equivalent in equivalents.items():
        works[f"torchhd {model}"] = _torchhd_bind(model, a, b)
        estimates = (_torchhd_round_trip(model, value, k) for k in (key, equivalent.unitary(key)))
        errors[f"torchhd {model}"] = [_error(estimate, value) for estimate in estimates]

    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    table = []
    for name, seconds in zip(works, bench.race(*works.values(), rounds=15), strict=True):
        microseconds, is_baseline = seconds / rows * 1e6, name.startswith("torchhd")
        point = microseconds, errors[name][0]
        axes.plot(*point, "o", color="grey" if is_baseline else "tab:orange")
        lift = 7 if is_baseline else -14
        axes.annotate(name, point, (0, lift), textcoords="offset points", ha="center")
        table.append([name, *(f"{error:.2f}" for error in errors[name]), f"{microseconds:.2f}"])
    axes.set(xscale="log", ylim=(0.1, 0.75), ylabel="error of unbinding one Gaussian pair")
    axes.set(xlabel=f"microseconds per bind ({DIM} numbers, batch {rows}, {bench.device.type})")
    axes.set_title("With unitary keys (MAP's ±1, FHRR's phasors), all are exact.", size="medium")
    axes.margins(x=0.12)
    axes.xaxis.set_major_formatter("{x:g}")
    print_table(["binding", "error, Gaussian key", "error, unitary key", "µs per bind"], table)
    bench.save(figure, "error_against_time.png")


def run_scaling(bench: Bench) -> None:
    """Time and peak memory per number, as the batch or the dimension grows tenfold."""
    shrink = 100 if bench.quick else 1
    shapes = [(4000, 1000), (12_000, 1000), (40_000, 1000), (4000, 3000), (4000, 10_000)]
    rows = []
    for batch, dim in shapes:
        a, b = bench.randn(batch // shrink, dim), bench.randn(batch // shrink, dim)
        works = [
            partial(each, a, b) for each in (torch.mul, vsa.OctonionBind(dim), vsa.HRRBind(dim))
        ]
        times = [f"{seconds / a.numel() * 1e9:.2f}" for seconds in bench.race(*works, rounds=9)]
        memory = [f"{bench.peak_mebibytes(work) * 2**20 / a.numel():.1f}" for work in works[1:]]
        rows.append([f"{len(a):,} x {dim:,}", *times, *memory])
    header = ["batch x dim", "ns per number: `torch.mul`", "octonion", "HRR"]
    header += ["bytes per number: octonion", "HRR"]
    print_table(header, rows)
