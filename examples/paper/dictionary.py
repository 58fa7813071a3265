"""Figure 8: the error rate of picking the dictionary's word with the largest dot product."""

from collections.abc import Sequence
from statistics import NormalDist

import torch
from _shared import COLOURS
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torch_vsa as vsa

from .claims import Claim, Drawing, Plan, worst

# In the paper, a word's score has the variance (L + constant) / N. These are its constants for the
# target, for the other words in the bundle, and for the rest of the dictionary.
_VARIANCES = {"octonion": (3 / 2, 1 / 2, 1 / 4), "HRR": (3, 2, 1)}

Curves = dict[str, list[float]]


def _papers_estimate(name: str, N: int, L: int, D: int) -> float:
    """The paper's integral for the error rate, evaluated by the midpoint rule."""
    target, bound, unbound = (((L + extra) / N) ** 0.5 for extra in _VARIANCES[name])
    normal = NormalDist()
    scores = [1 + target * normal.inv_cdf((n + 0.5) / 4000) for n in range(4000)]
    wins = [normal.cdf(z / bound) ** (L - 1) * normal.cdf(z / unbound) ** (D - L) for z in scores]
    return 1 - sum(wins) / len(wins)


def _simulate(layer: vsa.Binding, pairs: int, words: int, trials: int) -> float:
    wrong = []
    for _ in range(5):  # Each round draws a new dictionary.
        codebook = torch.randn(words, layer.dim)
        chosen = torch.rand(-(-trials // (5 * pairs)), words).topk(pairs).indices
        keys = torch.randn(*chosen.shape, layer.dim)
        c = layer.bundle(codebook[chosen], keys)
        wrong.append(vsa.Cleanup(codebook)(layer.unbind_a(c.unsqueeze(-2), keys)) != chosen)
    return float(torch.stack(wrong).float().mean())


def _panel(
    axes: Axes, N: int, positions: Sequence[int], cases: list[tuple[int, int]], trials: int
) -> tuple[Curves, Curves]:
    """Simulated and estimated error rates for each (pairs, words)."""
    layers = {
        "HRR": vsa.HRRBind(N),
        "random": vsa.RandomQuadraticBind(N),
        "octonion": vsa.OctonionBind(N),
    }
    simulated, estimated = {}, {}
    for name, layer in layers.items():
        simulated[name] = [_simulate(layer, *case, trials) for case in cases]
        axes.plot(positions, simulated[name], "o", ms=4, color=COLOURS[name], label=name)
        if name in _VARIANCES:
            estimated[name] = [vsa.theory.cleanup_error(layer, *case) for case in cases]
            axes.plot(positions, estimated[name], color=COLOURS[name], linewidth=1)
    return simulated, estimated


def figure_8(plan: Plan) -> Drawing:
    figure = Figure(figsize=(13, 3.6), layout="constrained")
    first, *others = figure.subplots(1, 4, sharey=False)
    trials, counts = (4000, [3, 5, 10]) if plan.quick else (20_000, list(range(1, 16)))
    simulated, estimated = _panel(first, 96, counts, [(L, 5000) for L in counts], trials)
    first.set(title="A: N=96, D=5000", xlabel="L", ylabel="wrong words")
    first.legend(frameon=False)
    five = counts.index(5)
    claims = []
    for name in _VARIANCES:
        predicted = [_papers_estimate(name, 96, L, 5000) for L in counts]
        claims.append(
            Claim(f"{name}: estimate at L=5", predicted[five], estimated[name][five], 1e-3)
        )
        # The tolerance is wide since, as the paper notes, the scores are not Gaussian at few pairs.
        points = [(*pair, 0.09) for pair in zip(predicted, simulated[name], strict=True)]
        claims.append(worst(f"{name}: simulation, worst L", points))
    lead = _papers_estimate("HRR", 96, 5, 5000) - _papers_estimate("octonion", 96, 5, 5000)
    for baseline in ("HRR", "random"):
        ours = simulated[baseline][five] - simulated["octonion"][five]
        claims.append(Claim(f"the octonion's lead over {baseline} at L=5", lead, ours, 0.05))

    shapes = [(24, 2), (48, 3), (96, 5)] if plan.quick else [(96, 5), (192, 10), (384, 20)]
    sizes = [30, 300] if plan.quick else [30, 100, 300, 1000, 3000, 10_000, 30_000]
    for axes, (N, L) in zip(others, shapes, strict=True):
        simulated, _ = _panel(axes, N, sizes, [(L, D) for D in sizes], trials)
        axes.set(title=f"B: N={N}, L={L}", xlabel="D", xscale="log", ylim=(0, 0.6))
    if not plan.quick:
        for name, rates in simulated.items():
            predicted = [
                _papers_estimate(name if name == "octonion" else "HRR", N, L, D) for D in sizes
            ]
            points = [(*pair, 0.03) for pair in zip(predicted, rates, strict=True)]
            claims.append(worst(f"{name}: simulation at L=20, worst D", points))
    return figure, claims
