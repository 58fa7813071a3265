"""How much exact unbinding with `dual` amplifies noise on the bound vector, for Gaussian keys.

The gain is the noise's power after unbinding, divided by its power before. Lower is better.
"""

import torch
from harness import Bench, print_table
from torch import Tensor

import torch_vsa as vsa

DIM, NOISE = 1024, 0.01
FAMILIES = [
    vsa.OctonionBind,
    vsa.QuaternionBind,
    vsa.ComplexBind,
    vsa.HRRBind,
    vsa.VTBBind,
    vsa.HadamardBind,
]


def run(bench: Bench) -> None:
    # Use float64, so that no key is treated as zero because of rounding.
    shape = 3, 20 if bench.quick else 4000, DIM
    values, keys, noise = torch.randn(shape, dtype=torch.float64, device="cpu")
    print(f"\n{len(keys):,} keys of dim {DIM}. The errors are at a noise variance of {NOISE}.")
    header = [
        "layer",
        "median gain",
        "99th percentile",
        "mean gain",
        "error, unbinding with the key",
        "with `dual(key, noise)`",
    ]
    print_table(header, (_row(family(DIM), values, keys, noise) for family in FAMILIES))


def _row(layer: vsa.Binding, values: Tensor, keys: Tensor, noise: Tensor) -> list[str]:
    gains = layer.unbind_a(noise, layer.dual(keys)).square().mean(-1) / noise.square().mean(-1)
    c = layer(values, keys) + NOISE**0.5 * noise
    errors = [
        (layer.unbind_a(c, key) - values).square().mean() for key in (keys, layer.dual(keys, NOISE))
    ]
    figures = gains.median(), gains.quantile(0.99), gains.mean(), *errors
    return [f"`{type(layer).__name__}`", *(f"{float(f'{x:.3g}'):,.10g}" for x in figures)]
