"""Figures 4, 7 and 9: simulated errors, compared with the paper's formulas."""

from collections.abc import Sequence
from typing import Literal

from _shared import COLOURS
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torch_vsa as vsa

from .claims import Claim, Drawing, Plan, worst

_BLOCKS = {"Hadamard": 1, "complex": 2, "quaternion": 4, "octonion": 8}


def _compare(
    axes: Axes,
    plan: Plan,
    name: str,
    text: str,
    positions: Sequence[float],
    cases: Sequence[tuple[vsa.Binding, int]],
    formula: Sequence[float],
    slack: float = 0.0,
) -> Claim:
    """Plots the formula as a line, and the simulated error of each (layer, pairs) as a point.

    ``slack`` widens the tolerance by this share of the formula, for one that is approximate.
    """
    measured = [
        vsa.measure_errors(layer, pairs, (50_000 if plan.quick else 10**6) // (layer.dim * pairs))
        for layer, pairs in cases
    ]
    axes.plot(positions, formula, color=COLOURS[name], linewidth=1)
    axes.plot(positions, [m.error_a for m in measured], "o", ms=4, color=COLOURS[name], label=name)
    points = [
        (value, m.error_a, 4 * m.standard_error_a + slack * value + 1e-9)
        for value, m in zip(formula, measured, strict=True)
    ]
    return worst(text, points)


def figure_4(plan: Plan) -> Drawing:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    dims = [8, 16, 32] if plan.quick else [8, 16, 32, 64, 128, 256]
    claims = _by_dim(left, plan, dims, "mmse") + _by_dim(right, plan, dims, "unbiased")
    left.set_title("A: best scale")
    right.set_title("C: unbiased")
    figure.legend(*right.get_legend_handles_labels(), loc="outside right upper", frameon=False)

    dim = 32 if plan.quick else 128
    blocks = [2**n for n in range(dim.bit_length())]
    layers = [vsa.CayleyDicksonBind(dim, block=block, scale="mmse") for block in blocks]
    errors = [vsa.measure_errors(layer, samples=2000).error_a for layer in layers]
    middle.plot(blocks, [2 / (block + 2) for block in blocks], color="grey", label="2 / (K + 2)")
    exact = [vsa.theory.expected_errors(layer)[0] for layer in layers]
    middle.plot(blocks, exact, ":", color="black", label="exact")
    middle.plot(blocks, errors, "o", color="black", ms=4)
    middle.set(title=f"B: N={dim}", xscale="log", xlabel="K", ylabel="error_a")
    middle.set_xticks(blocks, map(str, blocks))
    middle.minorticks_off()
    middle.legend(frameon=False)
    return figure, [*claims, Claim("the best K", 8, blocks[errors.index(min(errors))], 0)]


def _by_dim(
    axes: Axes, plan: Plan, dims: list[int], scale: Literal["mmse", "unbiased"]
) -> list[Claim]:
    claims = []
    cases: list[tuple[vsa.Binding, int]]
    for name, K in _BLOCKS.items():
        cases = [(vsa.CayleyDicksonBind(N, block=K, scale=scale), 1) for N in dims]
        text, value = ("2/(K+2)", 2 / (K + 2)) if scale == "mmse" else ("2/K", 2 / K)
        claims.append(
            _compare(axes, plan, name, f"K={K}: {text}", dims, cases, [value] * len(dims))
        )
    cases = [(vsa.HRRBind(N, scale=scale), 1) for N in dims]
    text = "(N+2)/(2N+2)" if scale == "mmse" else "1 + 2/N"
    formula = [(N + 2) / (2 * N + 2) if scale == "mmse" else 1 + 2 / N for N in dims]
    claims.append(_compare(axes, plan, "HRR", f"HRR: {text}", dims, cases, formula))
    axes.set(xscale="log", xlabel="N", ylabel="error_a", ylim=0)
    axes.set_xticks(dims, map(str, dims))
    axes.minorticks_off()
    return claims


def figure_7(plan: Plan) -> Drawing:
    N, counts = (32, range(1, 5)) if plan.quick else (128, range(1, 11))
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.subplots()
    bindings: list[tuple[str, vsa.Binding, str, Sequence[float]]] = [
        ("sum", vsa.SumBind(N), "2(L-1), where the paper has 2L-1", [2 * L - 2 for L in counts]),
        ("HRR", vsa.HRRBind(N), "L + 2/N", [L + 2 / N for L in counts]),
        ("octonion", vsa.OctonionBind(N), "L - 3/4", [L - 3 / 4 for L in counts]),
    ]
    claims = [
        _compare(axes, plan, name, f"{name}: {text}", counts, [(layer, L) for L in counts], formula)
        for name, layer, text, formula in bindings
    ]
    axes.set(xlabel="L", ylabel="error_a", title=f"N={N}", xticks=counts)
    axes.legend(frameon=False)
    return figure, claims


def figure_9(plan: Plan) -> Drawing:
    N, ratios = (32, range(1, 5)) if plan.quick else (128, range(1, 11))
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    families = {"random": vsa.RandomQuadraticBind, "HRR": vsa.HRRBind, "octonion": vsa.OctonionBind}
    claims = []
    for axes, panel, L in zip(figure.subplots(1, 2), "AB", (3, 10), strict=True):
        formulas = {
            "random": [
                L / d * (1 + (d * N + 1) / N**2) + 1 / N + 3 / (d * N) + 1 / (d * N * N)
                for d in ratios
            ],
            "HRR": [L / d + 1 / N for d in ratios],
            "octonion": [(L - 3 / 4) / d for d in ratios],
        }
        # As the paper says, its formula for the random binding is a mean over random tensors, and
        # that for tensor-HRR is an approximation.
        slack = {"random": 10 / N**1.5, "HRR": 0.5 / N, "octonion": 0.0}
        for name, family in families.items():
            cases = [(family(N, d * N), L) for d in ratios]
            text = f"extended {name} at L={L}"
            claims.append(
                _compare(axes, plan, name, text, ratios, cases, formulas[name], slack[name])
            )
        axes.set(title=f"{panel}: L={L}", xlabel="N_c / N", ylabel="error_a", ylim=0, xticks=ratios)
        axes.legend(frameon=False)
    return figure, claims
