"""The error, time and memory of `CompactBilinear` and `PolynomialSketch`, against Tensor Sketch.

Unless --quick is given, it downloads microsoft/resnet-50 from Hugging Face.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from harness import Bench, duration, print_table
from torch import Tensor
from torch.nn.functional import interpolate

import torch_vsa as vsa

CHANNELS, DIM, SEEDS = 512, 8192, 20


class TensorSketch:
    """The circular convolution of two count sketches (Pham and Pagh)."""

    def __init__(self, dim: int, seed: int, device: torch.device) -> None:
        generator = torch.Generator().manual_seed(seed)
        self.dim = dim
        self.bins = torch.randint(dim, (2, CHANNELS), generator=generator).to(device)
        self.signs = torch.randint(2, (2, CHANNELS), generator=generator).to(device) * 2.0 - 1
        self.pair_bins = (self.bins[0, :, None] + self.bins[1]).flatten() % dim
        self.pair_signs = torch.outer(*self.signs).flatten()

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.fft.irfft(self._spectrum(a, b), self.dim)

    def pool(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.fft.irfft(self._spectrum(a, b).sum(-2), self.dim)

    def pool_exactly(self, a: Tensor, b: Tensor) -> Tensor:
        """The same result with no FFT: a count sketch of the whole pooled outer product."""
        return self._count((a.mT @ b).flatten(-2), self.pair_bins, self.pair_signs)

    def _spectrum(self, a: Tensor, b: Tensor) -> Tensor:
        left, right = map(self._count, (a, b), self.bins, self.signs)
        return torch.fft.rfft(left) * torch.fft.rfft(right)

    def _count(self, x: Tensor, bins: Tensor, signs: Tensor) -> Tensor:
        return x.new_zeros(*x.shape[:-1], self.dim).scatter_add_(-1, bins.expand_as(x), x * signs)


def run(bench: Bench) -> None:
    maps = bench.randn(2, CHANNELS, 2, 2).relu() if bench.quick else _resnet_maps()
    x = maps.to(bench.device).flatten(2).mT
    _bilinear_errors(x, 1 if bench.quick else SEEDS)
    _bilinear_times(bench, x[:4])
    _polynomial_errors(1 if bench.quick else SEEDS)
    _polynomial_times(bench)


@torch.no_grad()
def _resnet_maps() -> Tensor:
    """Feature maps, `(12, 512, 28, 28)`, from ResNet-50's second stage for crops of two photos."""
    from sklearn.datasets import load_sample_images
    from transformers import ResNetForImageClassification

    photos = torch.tensor(np.stack(load_sample_images().images)).permute(0, 3, 1, 2) / 255
    crops = interpolate(photos, (448, 672), mode="bilinear").unfold(2, 224, 224).unfold(3, 224, 224)
    crops = crops.permute(0, 2, 3, 1, 4, 5).flatten(0, 2)
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    net = ResNetForImageClassification.from_pretrained("microsoft/resnet-50").eval()
    return net((crops - mean) / deviation, output_hidden_states=True).hidden_states[2]


def _error(features: Any, kernel: Any, scale: float = 1) -> float:
    """The Frobenius norm of the kernel matrix's error, relative to that of the matrix."""
    return float(((features @ features.T / scale - kernel) ** 2).sum() / (kernel**2).sum()) ** 0.5


def _bilinear_errors(x: Tensor, seeds: int) -> None:
    places = x.flatten(0, 1)[:: max(1, x.shape[1] // 20)]
    outer = (x.mT @ x).flatten(1).double()
    kernels = (places @ places.T) ** 2, outer @ outer.T
    errors = torch.zeros(seeds, 3, 2)
    for seed in range(seeds):
        baseline = TensorSketch(DIM, seed, x.device)
        sketches = [(baseline(places, places), baseline.pool_exactly(x, x), 1)]
        for dim in (DIM, DIM // 2):
            ours = vsa.CompactBilinear(CHANNELS, CHANNELS, dim, seed=seed).to(x.device)
            sketches.append((ours(places, places), ours.pool(x, x), dim))
        errors[seed] = torch.tensor(
            [
                [_error(single, kernels[0], scale), _error(pooled.double(), kernels[1], scale)]
                for single, pooled, scale in sketches
            ]
        )
    means, ratio = errors.mean(0), "relative to Tensor Sketch"
    names = f"Tensor Sketch, {DIM}", f"ours, {DIM}", f"ours, {DIM // 2}"
    print_table(
        [f"kernel error, mean of {seeds} seeds", "single places", ratio, "pooled", ratio],
        (
            [name, *(f"{n:.3g}" for pair in zip(own, own / means[0], strict=True) for n in pair)]
            for name, own in zip(names, means, strict=True)
        ),
    )


def _bilinear_times(bench: Bench, x: Tensor) -> None:
    ours = vsa.CompactBilinear(CHANNELS, CHANNELS, DIM).to(x.device)
    baseline = TensorSketch(DIM, 0, x.device)

    def step(sketch: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> object:
        c = sketch(x, x)
        return torch.autograd.grad(c, x, c.detach())

    rows = []
    cases: list[tuple[str, Tensor, list[Any]]] = [
        ("256 pairs", x.flatten(0, 1)[:256], [ours, baseline]),
        ("pool 4 x 49 places", x[:, :49], [ours.pool, baseline.pool, baseline.pool_exactly]),
        (f"pool 4 x {x.shape[1]} places", x, [ours.pool, baseline.pool, baseline.pool_exactly]),
    ]
    for name, inputs, sketches in cases:
        works = [partial(step, each, inputs.clone().requires_grad_()) for each in sketches]
        times = bench.race(*works, rounds=5)
        cells = [
            f"{duration(time)} ({time / times[0]:.1f}x), {bench.peak_mebibytes(work):.0f} MiB"
            for time, work in zip(times, works, strict=True)
        ]
        rows.append([name, *cells, ""][:4])
    print_table(["forward and backward", "ours", "Tensor Sketch", "sketch of `a.mT @ b`"], rows)


def _estimators() -> list[Any]:
    from sklearn.kernel_approximation import PolynomialCountSketch

    from torch_vsa.sklearn import PolynomialSketch

    return [PolynomialSketch, PolynomialCountSketch]


def _polynomial_errors(seeds: int) -> None:
    from sklearn.datasets import load_digits
    from sklearn.preprocessing import normalize

    x, rows = normalize(load_digits().data[::6]), []
    for degree in (2, 4, 8):
        kernel, errors = (x @ x.T) ** degree, []
        for kind in _estimators():
            each = (kind(degree=degree, n_components=1024, random_state=n) for n in range(seeds))
            errors.append(np.mean([_error(sketch.fit_transform(x), kernel) for sketch in each]))
        rows.append([degree, *(f"{n:.3f}" for n in (*errors, errors[0] / errors[1]))])
    print("\nKernel error on the digits data set, with 1,024 components:")
    print_table(["degree", "ours", "scikit-learn", "ours / scikit-learn"], rows)


def _polynomial_times(bench: Bench) -> None:
    from scipy.sparse import random_array

    count, generator, rows = 4 if bench.quick else 500, np.random.default_rng(0), []
    tables = {f"{n} features": generator.random((count, n)) for n in (64, 4096)}
    if not bench.quick:
        tables["4096 features, 1% filled"] = random_array((count, 4096), rng=generator).tocsr()
    for name, x in tables.items():
        for degree in (2, 4) if isinstance(x, np.ndarray) else (2,):
            fitted = [kind(degree=degree, n_components=1024).fit(x) for kind in _estimators()]
            ours, baseline = bench.race(*(partial(each.transform, x) for each in fitted), rounds=3)
            speedup = f"{baseline / ours:.1f}x"
            rows.append([name, degree, duration(ours), duration(baseline), speedup])
    print(f"\nTime to transform {count} rows into 1,024 components:")
    print_table(["input", "degree", "ours", "scikit-learn", "speed-up"], rows)
