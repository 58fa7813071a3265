"""Times `scan` against a Python loop and `torch.addcmul`, and `BindingRNN` against `nn.LSTM`."""

from collections.abc import Callable

import torch
from harness import Bench, Work, duration, on_kernel, print_table, with_backward
from torch import Tensor, nn

import torch_vsa as vsa

DIM, ROUNDS = 256, 9


def run(bench: Bench) -> None:
    batch, steps = (2, 4) if bench.quick else (16, 512)
    print(f"\n{batch} x {steps} x {DIM}, forward and backward.")
    layers = vsa.OctonionBind, vsa.QuaternionBind, vsa.ComplexBind, vsa.HadamardBind
    cases = [(layers[0], 2), (layers[0], 3), *((family, 4) for family in layers)]
    header = ["layer", "operands", "time", "loop / scan", "scan / `addcmul`", "portable / scan"]
    print_table(header, (_scan_row(bench, family(DIM), n, batch, steps) for family, n in cases))

    header = ["steps in one sequence", "time a step", "memory a step", "portable: time a step"]
    lengths = [4] if bench.quick else [1000, 10_000, 100_000]
    print_table(header, (_length_row(bench, length) for length in lengths))

    print(f"\nWith {DIM} features and a state of {DIM}.")
    shapes = [(batch, steps)] if bench.quick else [(batch, steps), (64, 40), (1, 2048), (64, 1)]
    header = ["batch x steps", "`nn.LSTM`", "one turn", "two turns"]
    print_table(header, (_rnn_row(bench, *shape) for shape in shapes))


def _operands(bench: Bench, layer: vsa.Binding, batch: int, steps: int) -> list[Tensor]:
    a, b, gates, left = bench.randn(4, batch, steps, DIM)
    return [a, layer.unitary(b), gates.sigmoid(), layer.unitary(left)]


def _scan(layer: vsa.Binding) -> Callable[..., Tensor]:
    return lambda a, b, gates=None, left=None: layer.scan(a, b, gates=gates, left=left)


def _loop(layer: vsa.Binding) -> Callable[..., Tensor]:
    def loop(*operands: Tensor) -> Tensor:
        h, states = torch.zeros_like(operands[0][:, 0]), []
        for a, b, *more in zip(*(x.unbind(1) for x in operands), strict=True):
            h = layer.bind(h, b)
            if len(more) > 1:
                h = layer.unbind_b(h, more[1])
            states.append(h := torch.addcmul(a, more[0], h) if more else a + h)
        return torch.stack(states, 1)

    return loop


def _scan_row(bench: Bench, layer: vsa.Binding, count: int, batch: int, steps: int) -> list[str]:
    operands = _operands(bench, layer, batch, steps)
    ours, loop = (with_backward(each(layer), *operands[:count]) for each in (_scan, _loop))
    works = ours, loop, with_backward(torch.addcmul, *operands[:3]), on_kernel("portable", ours)
    scan, looped, addcmul, portable = bench.race(*works, rounds=ROUNDS)
    names = ", ".join(["a", "b", "gates", "left"][:count])
    ratios = f"{looped / scan:.0f}", f"{scan / addcmul:.1f}", f"{portable / scan:.0f}"
    return [f"`{type(layer).__name__}`", names, duration(scan), *ratios]


def _length_row(bench: Bench, steps: int) -> list[str]:
    layer = vsa.OctonionBind(DIM)
    work = with_backward(_scan(layer), *_operands(bench, layer, 1, steps))
    times = [
        f"{x / steps * 1e6:.1f} µs"
        for x in bench.race(work, on_kernel("portable", work), rounds=1 + (steps < 10**5) * 2)
    ]
    return [
        f"{steps:,}",
        times[0],
        f"{bench.peak_mebibytes(work) * 1024 / steps:.1f} KiB",
        times[1],
    ]


def _rnn_row(bench: Bench, batch: int, steps: int) -> list[str]:
    def training(rnn: nn.Module) -> Work:
        weights = list(rnn.to(bench.device).parameters())
        return with_backward(lambda x: rnn(x)[0], bench.randn(batch, steps, DIM), weights=weights)

    rnns = [vsa.BindingRNN(DIM, vsa.OctonionBind(DIM), turns=turns) for turns in (1, 2)]
    lstm, *ours = bench.race(
        *map(training, [nn.LSTM(DIM, DIM, batch_first=True), *rnns]), rounds=ROUNDS
    )
    return [f"{batch} x {steps:,}", duration(lstm), *(f"{lstm / x:.2f}x" for x in ours)]
