"""Monte Carlo estimates of a layer's unbinding errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ._utils import _checks, _dtypes
from ._utils._chunks import rows_per_chunk
from .layers._binding import Binding, require_binding


@dataclass(frozen=True)
class MeasuredErrors:
    """The result of `measure_errors`.

    Attributes:
        error_a: The mean squared error of `unbind_a`.
        error_b: The mean squared error of `unbind_b`.
        standard_error_a: The standard error of the estimate `error_a`.
        standard_error_b: The standard error of the estimate `error_b`.
    """

    error_a: float
    error_b: float
    standard_error_a: float
    standard_error_b: float


@torch.no_grad()
def measure_errors(
    layer: Binding,
    pairs: int = 1,
    samples: int = 10_000,
    generator: torch.Generator | None = None,
    *,
    noise: float = 0.0,
) -> MeasuredErrors:
    """Estimates both unbinding errors by unbinding every pair of random Gaussian bundles.

    Args:
        layer: Any binding.
        pairs: The number of pairs in each bundle.
        samples: The number of bundles.
        generator: Draws the pairs. By default torch's global generator does.
        noise: The variance of Gaussian noise that is added to the bundles, as a share of their
            mean power. That power is measured first, on as many other bundles.

    Returns:
        `.error_a` and `.error_b`, the mean squared errors, with their `.standard_error_a` and
        `.standard_error_b`.

    Examples:
        >>> from torch_vsa import OctonionBind
        >>> measured = measure_errors(OctonionBind(64), generator=torch.Generator().manual_seed(0))
        >>> round(measured.error_a, 2)
        0.25
    """
    require_binding(layer)
    pairs, samples = _checks.count("pairs", pairs), _checks.count("samples", samples, minimum=2)
    _checks.generator(generator)
    noise = _checks.non_negative("noise", noise)
    device, dtype = layer._placement()
    if device.type == "meta":  # A layer without tensors can still be measured on the CPU.
        device, dtype = layer._placement("cpu")
    _checks.size_limit("One bundle", pairs * layer.bound_dim, "Use fewer pairs", dtype)
    chunk = rows_per_chunk(pairs * layer.bound_dim + layer._scratch_size())
    source = device if generator is None else generator.device

    def gaussian(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, device=source, dtype=dtype).to(device)

    def bundles() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for start in range(0, samples, chunk):
            a, b = gaussian(2, min(chunk, samples - start), pairs, max(layer.dim, layer._b_dim))
            a, b = a[..., : layer.dim], b[..., : layer._b_dim]
            yield a, b, layer.bundle(a, b).unsqueeze(-2)

    def mean_square(x: Tensor) -> Tensor:
        return x.to(_dtypes.at_least_single(dtype)).square().mean((1, 2)).cpu()

    power = float(torch.cat([mean_square(c) for _, _, c in bundles()]).mean()) if noise else 0
    per_bundle = []
    for a, b, c in bundles():
        if noise:
            c = c + gaussian(*c.shape) * (noise * power) ** 0.5
        residuals = layer.unbind_a(c, b) - a, layer.unbind_b(c, a) - b
        per_bundle.append(torch.stack([mean_square(x) for x in residuals]))
    # The pairs of one bundle are correlated, so bundles are the independent samples.
    spread, mean = torch.std_mean(torch.cat(per_bundle, 1).double(), dim=1)
    return MeasuredErrors(*mean.tolist(), *(spread / samples**0.5).tolist())
