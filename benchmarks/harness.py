"""What all benchmarks share: timing, peak memory, and printing tables."""

import ctypes
import platform
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_vsa.kernels import _compiled

Work = Callable[[], object]
Result = TypeVar("Result")

_ROUNDS = 61
_SAMPLE_SECONDS = 0.015  # A fast call is repeated for about this long, to give one timing.
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # From glibc's malloc.h.


def keep_allocator_warm() -> bool:
    """Stops malloc from handing freed memory back to the system. Returns whether it could.

    Otherwise every call maps each large temporary again and pays for its page faults, which
    doubles the time of code that makes many temporaries.
    """
    if platform.libc_ver()[0] != "glibc":
        return False
    mallopt = ctypes.CDLL(None).mallopt
    return bool(mallopt(_M_MMAP_MAX, 0) and mallopt(_M_TRIM_THRESHOLD, -1))


@dataclass(frozen=True)
class Bench:
    device: torch.device
    quick: bool
    output: Path

    def randn(self, *shape: int) -> Tensor:
        return torch.randn(shape, device=self.device)

    def timed(self, work: Callable[[], Result]) -> tuple[Result, float]:
        """Calls ``work`` once, and returns its result and its time in seconds."""
        self._wait()
        start = time.perf_counter()
        result = work()
        self._wait()
        return result, time.perf_counter() - start

    def seconds(self, work: Work, repeats: int = 1) -> float:
        def repeat() -> None:
            for _ in range(repeats):
                work()

        return self.timed(repeat)[1] / repeats

    def race(self, *works: Work, rounds: int = _ROUNDS) -> list[float]:
        """The median seconds per call. Runs are interleaved, so that drift affects all equally."""
        return [median(own) for own in self._times(works, rounds)]

    def _times(self, works: Sequence[Work], rounds: int) -> list[list[float]]:
        for work in works:
            work()
        sample_seconds = 0 if self.quick else _SAMPLE_SECONDS
        repeats = [max(1, int(sample_seconds / self.seconds(work))) for work in works]
        times: list[list[float]] = [[] for _ in works]
        for _ in range(1 if self.quick else rounds):
            for work, count, own in zip(works, repeats, times, strict=True):
                work()  # Warms the caches and the allocator again after the other runs.
                own.append(self.seconds(work, count))
        return times

    def peak_mebibytes(self, work: Work) -> float:
        """The most tensor memory that one call holds at once, its result included."""
        if self.device.type != "cpu":
            torch.accelerator.reset_peak_memory_stats(self.device)
            before = torch.accelerator.memory_allocated(self.device)
            work()
            return (torch.accelerator.max_memory_allocated(self.device) - before) / 2**20
        with torch.autograd.profiler.profile(profile_memory=True) as profile:
            work()
        events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
        held = peak = 0
        for event in sorted(events, key=lambda event: event.start_ns()):
            held += event.nbytes()
            peak = max(peak, held)
        return peak / 2**20

    def ratios(self, baseline: Work, *works: Work, rounds: int = _ROUNDS) -> list[float]:
        """Each work's time over the baseline's, as the median over rounds of neighbouring runs."""
        base, *others = self._times((baseline, *works), rounds)
        return [median(x / y for x, y in zip(own, base, strict=True)) for own in others]

    def each_kernel(self) -> Iterator[str]:
        """Switches to each instruction set of this CPU in turn. Other devices have one kernel."""
        if self.device.type != "cpu" or not _compiled.enabled:
            yield self.device.type
            return
        before = _compiled.chosen
        for name in reversed(_compiled.available()[1:]):
            _compiled.select(name)
            yield name
        _compiled.select(before)

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.output / name, dpi=100)
        print(f"\nWrote {self.output / name}")

    def _wait(self) -> None:
        if self.device.type != "cpu":
            torch.accelerator.synchronize(self.device)


def with_backward(
    function: Callable[..., Tensor], *inputs: Tensor, weights: Sequence[Tensor] = ()
) -> Work:
    """A forward and backward pass, with gradients for the inputs and the weights."""
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    grad = torch.randn_like(function(*leaves))
    return lambda: torch.autograd.grad(function(*leaves), [*leaves, *weights], grad)


def on_kernel(name: str, work: Work) -> Work:
    def switched() -> None:
        before = _compiled.chosen
        _compiled.select(name)
        work()
        _compiled.select(before)

    return switched


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def duration(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{seconds * 1e6:.0f} µs"
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.1f} s"


def import_torchhd() -> Any:
    try:
        import torchhd
    except ImportError:
        sys.exit("The benchmarks need torchhd. Install it with: pip install '.[benchmarks]'")
    return torchhd
