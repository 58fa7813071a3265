"""Figures 2, 3, 5 and 6: the fixed-point algorithm, and the blocks that it finds."""

from functools import cache
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import torch_vsa as vsa
from torch_vsa.analysis import BlockStructure
from torch_vsa.solver import Solution

from .claims import Claim, Drawing, Plan, worst


def _dim(plan: Plan) -> int:
    return 24 if plan.quick else 48


@cache
def _run(plan: Plan, pairs: int, seed: int) -> tuple[Solution, Tensor]:
    """A solution, and the three distances of figure 2C after each iteration."""
    distances = []

    def measure(solution: Solution) -> None:
        P, Q, R = solution.layer.tensors()
        differences = Q - Q.max() / P.max() * P, Q - R, P @ Q.mT - Q @ P.mT
        distances.append([float(difference.square().sum()) for difference in differences])

    solution = vsa.solver.fixed_point(
        _dim(plan),
        pairs=pairs,
        method=plan.method,
        generator=torch.Generator().manual_seed(seed),
        callback=measure,
    )
    return solution, torch.tensor(distances)


def _runs(plan: Plan, pairs: int) -> list[tuple[Solution, Tensor]]:
    return [_run(plan, pairs, seed) for seed in range(2 if plan.quick else 10)]


def _learning_curves(axes: Axes, plan: Plan, pairs: int, side: int, panel: str) -> Claim:
    solutions = [solution for solution, _ in _runs(plan, pairs)]
    for solution in solutions:
        axes.plot(range(1, len(solution.errors) + 1), solution.errors[:, side], linewidth=1)
    octonion = {1: 1 / 5, 3: 9 / 13}[pairs]
    axes.axhline(octonion, color="black", linestyle="--", label="octonion")
    axes.axhline(pairs / (pairs + 1), color="grey", linestyle="--", label="HRR")
    name = f"error_{'ab'[side]}"
    axes.set(title=panel, xlabel="iteration", ylabel=name)
    axes.legend(frameon=False, loc="center right")
    ends = [(octonion, float(solution.errors[-1, side]), 1e-3) for solution in solutions]
    return worst(f"final {name} at L={pairs}, worst start", ends)


def figure_2(plan: Plan) -> Drawing:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    *sides, right = figure.subplots(1, 3)
    claims = [_learning_curves(axes, plan, 1, n, "AB"[n]) for n, axes in enumerate(sides)]
    labels = [r"$\|Q-\gamma P\|^2$", r"$\|Q-R\|^2$", r"$\sum_i\|P_iQ_i^T-Q_iP_i^T\|^2$"]
    runs = _runs(plan, 1)
    for _, distances in runs:
        right.set_prop_cycle(None)
        lines = right.semilogy(range(1, len(distances) + 1), distances.numpy(), linewidth=1)
    right.legend(lines, labels, frameon=False)
    right.set(title="C", xlabel="iteration", ylabel="distance")
    final = torch.stack([distances[-1] for _, distances in runs])
    claims += [
        Claim(
            "share of runs where P and Q differ", 1, float((final[:, 0] > 0.1).float().mean()), 0
        ),
        Claim("|Q - R|^2, worst start", 0, float(final[:, 1].max()), 1e-3),
        Claim("asymmetry of P_i Q_i^T, worst start", 0, float(final[:, 2].max()), 1e-3),
    ]
    if not plan.quick:
        errors = runs[0][0].errors[:, 0]
        early = errors[errors > 0.25]
        claims.append(
            Claim("error on the plateau", 0.35, float(early[early.diff().argmax()]), 0.03)
        )
    return figure, claims


def _show_slices(row: Any, tensor: Tensor, panel: str, symbol: str) -> None:
    limit = float(tensor[:5].abs().max()) * 0.7
    for n, axes in enumerate(row):
        axes.imshow(tensor[n], cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.set(title=f"${symbol}_{n + 1}$", xticks=[], yticks=[])
    row[0].set_ylabel(panel, rotation=0, labelpad=14, fontsize=13)


def _block_claims(structure: BlockStructure) -> list[Claim]:
    difference = (structure.P - structure.Q).norm() / structure.P.norm()
    return [
        worst("block size, furthest from 8", [(8, size, 0.5) for size in structure.sizes]),
        Claim("share of energy outside the blocks", 0, structure.off_block, 1e-4),
        Claim("relative distance of P and Q in the block basis", 0, float(difference), 0.01),
    ]


def figure_3(plan: Plan) -> Drawing:
    layer = _run(plan, 1, 0)[0].layer
    structure = vsa.analysis.block_structure(layer)
    figure = Figure(figsize=(9, 7.8), layout="constrained")
    tensors = [layer.P, layer.Q, structure.P, structure.Q]
    symbols = ["P", "Q", r"\bar P", r"\bar Q"]
    for shown in zip(figure.subplots(4, 5), tensors, "ABCD", symbols, strict=True):
        _show_slices(*shown)
    return figure, _block_claims(structure)


def figure_5(plan: Plan) -> Drawing:
    dim = _dim(plan)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    final = {}
    for axes, block in zip(figure.subplots(1, 2, sharey=True), (4, 8), strict=True):
        tensors = vsa.CayleyDicksonBind(dim, block=block, scale="mmse").tensors()
        for sigma in (0.3, 0.5, 1, 2, 3):
            start = vsa.QuadraticBind(*(t + sigma / dim * torch.randn_like(t) for t in tensors))
            # No early stopping, so that a slow escape from the quaternion binding would show.
            errors = vsa.solver.fixed_point(
                dim, init=start, method=plan.method, iterations=60, tolerance=0
            ).errors[:, 0]
            axes.plot(range(1, len(errors) + 1), errors, label=rf"$\sigma={sigma}$")
            final[block, sigma] = float(errors[-1])
        title = {4: "A: from the quaternion binding", 8: "B: from the octonion binding"}[block]
        axes.set(title=title, xlabel="iteration", ylabel="error_a")
    axes.legend(frameon=False)
    octonion = [(1 / 5, error, 1e-3) for (block, _), error in final.items() if block == 8]
    return figure, [
        Claim("the quaternion returns from sigma=0.3", 1 / 3, final[4, 0.3], 1e-3),
        Claim("the quaternion leaves from sigma=3", 1 / 5, final[4, 3], 1e-3),
        worst("the octonion returns, worst sigma", octonion),
    ]


def figure_6(plan: Plan) -> Drawing:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=[1, 2])
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    claim = _learning_curves(left.subplots(), plan, 3, 0, "A")
    structure = vsa.analysis.block_structure(_run(plan, 3, 0)[0].layer)
    rows = right.subplots(2, 5)
    _show_slices(rows[0], structure.P, "B", r"\bar P")
    _show_slices(rows[1], structure.Q, "C", r"\bar Q")
    return figure, [claim, *_block_claims(structure)]
