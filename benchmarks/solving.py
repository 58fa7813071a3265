"""The time that each method of the fixed-point solver takes to reach the octonion's error."""

from contextlib import suppress
from functools import partial
from typing import Literal

import torch
from harness import Bench, duration, print_table
from torch import Tensor

import torch_vsa as vsa


class _Reached(Exception):
    pass


def _time_to_octonion(
    bench: Bench, dim: int, method: Literal["fast", "exact", "joint"], seed: int
) -> tuple[float, int]:
    """Seconds and iterations until both errors are within 0.001 of 0.2."""
    iterations = 0

    def watch(solution: vsa.solver.Solution) -> None:
        nonlocal iterations
        if (solution.errors[-1] - 0.2).abs().max() < 1e-3:
            iterations = len(solution.errors)
            raise _Reached

    def solve() -> None:
        generator = torch.Generator().manual_seed(seed)
        with suppress(_Reached):
            vsa.solver.fixed_point(
                dim, method=method, generator=generator, callback=watch, device=bench.device
            )

    seconds = bench.seconds(solve)
    return seconds if iterations else float("inf"), iterations


def _iteration_by_rows(P: Tensor) -> None:
    """One iteration of the paper's Algorithm 1: four updates, each with a dense solve per row."""
    dim = len(P)
    for _ in range(4):
        products = torch.einsum("ijk,imn->jkmn", P, P)
        gamma = (products + products.transpose(1, 3)).reshape(dim**2, dim**2)
        gamma += torch.block_diag(*[torch.einsum("ijk,ijn->kn", P, P)] * dim)
        P = torch.stack([torch.linalg.solve(gamma, row) for row in P.flatten(1)]).view_as(P)


def run(bench: Bench) -> None:
    dim = 8 if bench.quick else 48
    runs = [
        [_time_to_octonion(bench, dim, method, seed) for method in ("fast", "exact")]
        for seed in range(3)
    ]
    fast, exact = (sorted(times)[1] for times in zip(*runs, strict=True))
    one = bench.seconds(partial(_iteration_by_rows, bench.randn(dim, dim, dim).double() / dim))
    methods = {
        "fast": fast,
        "exact": exact,
        "joint": _time_to_octonion(bench, dim, "joint", 0),
        "one solve per row, extrapolated": (one * exact[1], exact[1]),
    }
    rows = [
        [name, iterations, duration(seconds), f"{seconds / fast[0]:.1f}"]
        for name, (seconds, iterations) in methods.items()
    ]
    print_table([f"N={dim}", "iterations", "time to error 0.2", "time / `fast`'s"], rows)

    solve = partial(vsa.solver.fixed_point, 2 * dim, device=bench.device)
    solution, seconds = bench.timed(partial(solve, generator=torch.Generator().manual_seed(0)))
    memory = bench.peak_mebibytes(partial(solve, iterations=2))
    row = [
        len(solution.errors),
        f"{solution.errors[-1].max():.5f}",
        duration(seconds),
        f"{memory:.0f}",
    ]
    print_table([f"iterations at N={2 * dim}", "error", "time", "peak MiB"], [row])
