"""The accuracy and time of `factor` as the search space grows, against torchhd's resonator."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import torch
from harness import Bench, duration, import_torchhd, print_table
from matplotlib.figure import Figure
from torch import Tensor

import torch_vsa as vsa

_RESONATOR_STEPS = 200


@dataclass(frozen=True)
class Problem:
    layer: vsa.Binding
    words: int
    factors: int = 3
    bipolar: bool = False
    noise: float = 0.0
    count: int = 1

    def draw(self, bench: Bench, trials: int) -> tuple[Tensor, Tensor, Tensor]:
        """Draws the vectors to factor, the codebooks and the answers, from a fixed seed."""
        torch.manual_seed(self.words)
        codebooks = bench.randn(self.factors, self.words, self.layer.dim)
        codebooks = codebooks.sign() if self.bipolar else codebooks
        truth = torch.randint(self.words, (self.factors, trials, self.count), device=bench.device)
        parts = [codebook[rows] for codebook, rows in zip(codebooks, truth, strict=True)]
        c = reduce(self.layer, parts).sum(1)
        c += self.noise * c.std(-1, keepdim=True) * torch.randn_like(c)
        return c, codebooks, truth.permute(1, 2, 0)

    def __str__(self) -> str:
        notes = [f"{type(self.layer).__name__}({self.layer.dim})"]
        notes += ["bipolar"] * self.bipolar + [f"{self.noise:.0%} noise"] * (self.noise > 0)
        return ", ".join(notes + [f"{self.count} objects"] * (self.count > 1))


Solver = Callable[[Problem, Tensor, Tensor], Tensor]  # Returns indices, (vectors, count, factors).


def _factor(problem: Problem, c: Tensor, codebooks: Tensor) -> Tensor:
    layer, count = problem.layer, problem.count
    return vsa.decode.factor(layer, c, codebooks, count=count, progress=False).indices


def _resonator(problem: Problem, c: Tensor, codebooks: Tensor) -> Tensor:
    """Starts from the sum of each codebook, and stops once the best words multiply to ``c``."""
    torchhd, answers = import_torchhd(), []
    for target in c:
        estimates = codebooks.sum(1)
        for _ in range(_RESONATOR_STEPS):
            estimates = torchhd.resonator(target, estimates, codebooks).as_subclass(Tensor)
            best = (codebooks @ estimates.unsqueeze(-1)).abs().argmax(1)
            if torch.equal(codebooks.take_along_dim(best.unsqueeze(-1), 1).prod(0)[0], target):
                break
        answers.append(best.mT)
    return torch.stack(answers)


def _trial(
    bench: Bench, solver: Solver, problem: Problem, trials: int, timed: int = 5
) -> tuple[float, float]:
    """The accuracy, and the mean seconds for the first ``timed`` vectors, solved one at a time."""
    c, codebooks, truth = problem.draw(bench, 2 if bench.quick else trials)
    alone = c[:timed].split(1)
    solver(problem, c[:1], codebooks)  # The first call pays for imports and fresh memory.
    found, seconds = bench.timed(lambda: [solver(problem, row, codebooks) for row in alone])
    if len(c) > timed:
        found.append(solver(problem, c[timed:], codebooks))
    pairs = zip(torch.cat(found).tolist(), truth.tolist(), strict=True)
    return sum(sorted(x) == sorted(y) for x, y in pairs) / len(c), seconds / len(alone)


def run(bench: Bench) -> None:
    _large_searches(bench)
    _compare_with_resonator(bench)
    _plot(bench)


def _large_searches(bench: Bench) -> None:
    octonion, hadamard = vsa.OctonionBind(256), vsa.HadamardBind(256)
    cases = [
        (Problem(octonion, 30, 6), 20),
        (Problem(octonion, 1000), 20),
        (Problem(octonion, 316, 4), 20),
        (Problem(octonion, 1000, 4), 20),
        (Problem(octonion, 316, 4, noise=0.1), 20),
        (Problem(octonion, 256, noise=1), 20),
        (Problem(vsa.OctonionBind(512), 100, count=5), 20),
        (Problem(hadamard, 1000, bipolar=True), 20),
        (Problem(hadamard, 1000, 4, bipolar=True), 20),
        (Problem(hadamard, 256, bipolar=True, noise=1), 20),
    ]
    rows = []
    for problem, trials in [(cases[0][0], 2)] if bench.quick else cases:
        accuracy, seconds = _trial(bench, _factor, problem, trials)
        size = f"{problem.words:,}^{problem.factors}"
        rows.append([problem, size, f"{accuracy:.0%} of {trials}", duration(seconds)])
    print_table(["problem", "candidates", "solved", "time per vector"], rows)
    problem = cases[0 if bench.quick else 3][0]
    memory = bench.peak_mebibytes(partial(_factor, problem, *problem.draw(bench, 1)[:2]))
    print(f"\n{problem.words:,}^{problem.factors} candidates peak at {memory:.0f} MiB of tensors.")
    noise, codebooks = bench.randn(problem.layer.dim), problem.draw(bench, 1)[1]
    budget = 0.1 if bench.quick else 2
    seconds = bench.seconds(
        lambda: vsa.decode.factor(octonion, noise, codebooks, max_seconds=budget)
    )
    print(f"With max_seconds={budget}, a search on pure noise stops after {duration(seconds)}.")


def _compare_with_resonator(bench: Bench) -> None:
    rows = []
    for dim, words in [(256, 8)] if bench.quick else [(256, 8), (256, 16), (1024, 32), (4096, 64)]:
        problem = Problem(vsa.HadamardBind(dim), words, bipolar=True)
        (their_accuracy, theirs), (our_accuracy, ours) = (
            _trial(bench, solver, problem, 30, timed=30) for solver in (_resonator, _factor)
        )
        accuracies = f"{their_accuracy:.0%}", f"{our_accuracy:.0%}"
        rows.append([dim, f"{words}^3", *accuracies, f"{ours / theirs:.2f}"])
    header = [
        "dim",
        "candidates",
        "solved by the resonator",
        "solved by `factor`",
        "time, `factor` / resonator",
    ]
    print_table(header, rows)


def _plot(bench: Bench) -> None:
    sizes = [4, 8] if bench.quick else [4, 8, 16, 32, 64, 128, 256, 1000]
    lines: list[tuple[str, Solver, Callable[[int], Problem], float]] = [
        ("resonator", _resonator, partial(Problem, vsa.HadamardBind(256), bipolar=True), 128),
        ("resonator", _resonator, partial(Problem, vsa.HadamardBind(1024), bipolar=True), 128),
        ("factor", _factor, partial(Problem, vsa.HadamardBind(256), bipolar=True), math.inf),
        ("factor", _factor, partial(Problem, vsa.OctonionBind(256)), math.inf),
        ("factor", _factor, partial(Problem, vsa.OctonionBind(256), noise=3), 128),
    ]
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for (name, solver, problem, most), marker in zip(lines, "ssox^", strict=True):
        used = [words for words in sizes if words <= most]
        points = [_trial(bench, solver, problem(words), 20) for words in used]
        candidates, label = [words**3 for words in used], f"{name}: {problem(1)}"
        left.semilogx(
            candidates, [100 * accuracy for accuracy, _ in points], marker=marker, label=label
        )
        right.loglog(candidates, [1000 * seconds for _, seconds in points], marker=marker)
    left.set(xlabel="candidates, in three factors", ylabel="right, %")
    right.set(xlabel="candidates, in three factors", ylabel="milliseconds for one vector")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    bench.save(figure, "factoring.png")
