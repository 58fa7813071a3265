"""Sketches the polynomial kernel of scikit-learn's digits, by Tensor Sketch and by block products.

Plots the kernel's error and the time against the size, and classifies the digits from the features.
"""

import time
from collections.abc import Callable
from functools import partial

import _shared
import numpy as np
import torch
from matplotlib.figure import Figure
from rich.progress import track

import torch_vsa as vsa

try:
    from sklearn.datasets import load_digits
    from sklearn.kernel_approximation import PolynomialCountSketch
    from sklearn.linear_model import RidgeClassifier
    from sklearn.preprocessing import normalize
except ImportError:
    raise SystemExit("This example needs its extra: pip install '.[tables]'") from None

Sketch = Callable[[np.ndarray], np.ndarray]

BLOCKS = {"Hadamard": 1, "complex": 2, "quaternion": 4, "octonion": 8}
COLOURS = {"Tensor Sketch": _shared.COLOURS["HRR"], **_shared.COLOURS}
DEGREES = 2, 4, 8
TABLE_DIM, KERNEL_ROWS, ROWS_AT_ONCE = 1024, 300, 100


def tensor_sketch(x: np.ndarray, dim: int, degree: int, seed: int) -> Sketch:
    sketch = PolynomialCountSketch(degree=degree, n_components=dim, random_state=seed)
    return sketch.fit(x).transform


def block_sketch(block: int, x: np.ndarray, dim: int, degree: int, seed: int) -> Sketch:
    encoder = vsa.encode.Polynomial(x.shape[1], dim, degree, block=block, seed=seed)
    return lambda rows: encoder(torch.from_numpy(rows)).numpy() / dim**0.5


def error_and_time(sketch: Sketch, x: np.ndarray, degree: int) -> tuple[float, float]:
    """The relative error of the kernel matrix, and the microseconds for a row."""
    start = time.process_time()
    parts = [sketch(x[n : n + ROWS_AT_ONCE]) for n in range(0, len(x), ROWS_AT_ONCE)]
    seconds = time.process_time() - start
    features, kernel = np.concatenate(parts), (x @ x.T) ** degree
    error = np.linalg.norm(features @ features.T - kernel) / np.linalg.norm(kernel)
    return float(error), seconds / len(x) * 1e6


def accuracy(sketch: Sketch, x: np.ndarray, labels: np.ndarray) -> float:
    """Fits a ridge classifier on the first third of the rows, and scores it on the rest."""
    features, known = sketch(x), len(x) // 3
    model = RidgeClassifier(alpha=0.1).fit(features[:known], labels[:known])
    return model.score(features[known:], labels[known:])


def main() -> None:
    args = _shared.parser(__doc__).parse_args()
    torch.set_num_threads(
        1
    )  # scikit-learn's sketch uses one thread, so this keeps times comparable.
    dims, seeds = ([128, TABLE_DIM], 1) if args.quick else ([64, 256, TABLE_DIM, 4096], 10)
    x, labels = load_digits(return_X_y=True)
    order = np.random.RandomState(0).permutation(len(x))[: KERNEL_ROWS if args.quick else None]
    x, labels = normalize(x[order]), labels[order]
    methods: dict[str, Callable[..., Sketch]] = {"Tensor Sketch": tensor_sketch}
    methods |= {name: partial(block_sketch, block) for name, block in BLOCKS.items()}

    figure = Figure(figsize=(10, 5.5), layout="constrained")
    grid = figure.subplots(2, len(DEGREES), sharex=True, sharey="row")
    rows = []
    for degree, column in zip(track(DEGREES, "Sketching"), grid.T, strict=True):
        for name, make in methods.items():
            sketches = [[make(x, dim, degree, seed) for seed in range(seeds)] for dim in dims]
            found = np.array(
                [[error_and_time(one, x[:KERNEL_ROWS], degree) for one in own] for own in sketches]
            )
            errors, times = found[..., 0].mean(1), np.median(found[..., 1], 1)
            for axes, values in zip(column, (errors, times), strict=True):
                axes.loglog(dims, values, "o-", color=COLOURS[name], label=name, markersize=4)
            at = dims.index(TABLE_DIM)
            scores = [accuracy(sketch, x, labels) for sketch in sketches[at]]
            score = f"{np.mean(scores):.1%} ± {np.std(scores):.1%}"
            rows.append([degree, name, errors[at], f"{times[at]:.0f}", score])
        column[0].set_title(f"degree {degree}")
        column[1].set_xlabel("dim")
        column[1].set_xticks(dims, map(str, dims))
        column[1].set_xticks([], minor=True)
    _shared.print_table(["degree", f"dim {TABLE_DIM}", "error", "µs a row", "accuracy"], rows)
    grid[0, 0].set_ylabel("relative error of the kernel")
    grid[1, 0].set_ylabel("µs a row")
    grid[0, 0].legend(frameon=False)
    _shared.save(figure, args.output / "polynomial_features.png")


if __name__ == "__main__":
    main()
