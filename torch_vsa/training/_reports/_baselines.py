"""The baselines: the errors of fixed bindings on the same problem as the learned one."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count

import torch
from torch import Tensor

from ..._utils._linalg import composition_gram, matrix_power
from ..._utils._progress import progress_bar
from ...layers._binding import Binding
from ...layers._cayley_dickson import OctonionBind
from ...layers._hrr import HRRBind
from ...theory import expected_errors
from .._datasets._pairs import PairSource, round_trip
from .._seeding import seeded_generator

Errors = dict[str, tuple[float, float]]

LABELS = {"learned": "learned", "octonion": "octonion", "hrr": "HRR", "random": "random"}

_FIT_STEPS, _FIT_BATCH = 400, 256
_ROWS_AT_ONCE = 16_384


def baselines(
    dim: int, bound_dim: int, pairs: int, source: PairSource, verbose: bool = False
) -> Errors:
    """The errors of each fixed binding that exists in this shape, at its best scale.

    For Gaussian pairs they come from formulas. For other pairs they are measured, both for the
    binding alone and with fitted linear maps around it.
    """
    layers: dict[str, Binding] = {}
    for name, family in (("octonion", OctonionBind), ("hrr", HRRBind)):
        with suppress(ValueError):
            layers[name] = family(dim, bound_dim, scale="mmse", pairs=pairs)
    if source.is_gaussian:
        errors = {name: expected_errors(layer, pairs) for name, layer in layers.items()}
        return errors | {"random": (random_error(dim, bound_dim, pairs),) * 2}
    errors, steps = {}, count(1)
    # Each layer has two fits by gradient descent, which take nearly all the time.
    total = 2 * _FIT_STEPS * len(layers)
    with progress_bar(total, "baselines", verbose and bool(layers)) as advance:

        def after_step(name: str) -> None:
            advance(next(steps), f"fitting linear maps around {LABELS[name]}")

        for name, layer in layers.items():
            for suffix, maps in _fitted_maps(layer, pairs, source, partial(after_step, name)):
                estimator = partial(_mapped_round_trip, layer, maps)
                errors[name + suffix] = source.held_out_errors(estimator, pairs, dim)
    return errors


def random_error(dim: int, bound_dim: int, pairs: int) -> float:
    """The paper's formula for the mean error of random tensors, at their best scale."""
    unbiased = pairs * dim / bound_dim * (1 + (bound_dim + 1) / dim**2)
    unbiased += 1 / dim + 3 / bound_dim + 1 / (dim * bound_dim)
    return unbiased / (1 + unbiased)


# `maps` has shape (2, 2, dim, dim). Its first axis is [before binding, after unbinding], and its
# second is [a, b].
def _mapped_round_trip(layer: Binding, maps: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    a_hat, b_hat = round_trip(layer, a @ maps[0, 0], b @ maps[0, 1])
    return a_hat @ maps[1, 0], b_hat @ maps[1, 1]


def _fitted_maps(
    layer: Binding, pairs: int, source: PairSource, after_step: Callable[[], None]
) -> Iterator[tuple[str, Tensor]]:
    """Yields the name suffix and the maps of four baselines, all fitted on the training rows.

    They are the rescaled layer, and the layer with a linear map before binding, after unbinding,
    and in both places.
    """
    identity = torch.eye(layer.dim).expand(2, -1, -1)
    a, b = source.draw(_chunk_shape(pairs, layer.dim), seeded_generator(0, 0, 2, 0))
    truth = torch.stack([a, b]).flatten(1, 2)

    def loss(maps: Tensor) -> float:
        return float(source.errors(_mapped_round_trip(layer, maps, a, b), a, b).sum())

    estimates = torch.stack(round_trip(layer, a, b)).flatten(1, 2)
    energies = estimates.square().sum((1, 2), keepdim=True)
    gains = (estimates * truth).sum((1, 2), keepdim=True) / energies
    plain = torch.stack([identity, identity * gains])
    yield "", plain
    refined = _refine_maps(layer, plain, pairs, source, after_step, after=False)
    yield "_before", min(plain, refined, key=loss)

    # A regression on n rows per dimension has a relative excess error of about 1 / n.
    regress = partial(_regress_output_maps, layer, pairs, source)
    after = regress(identity, 500)
    yield "_after", after

    # The fit of both maps starts from the best of several partial whitenings of the inputs.
    moments = [composition_gram(side) / len(side) for side in truth]
    whitenings = [
        torch.stack([matrix_power(moment, -power, 1e-4) for moment in moments])
        for power in (0, 0.125, 0.25, 0.375, 0.5)
    ]
    start = regress(min(whitenings, key=lambda before: loss(regress(before, 30))), 100)
    refined = _refine_maps(layer, start, pairs, source, after_step, after=True)
    yield "_both", min(after, regress(refined[0], 500), key=loss)


def _chunk_shape(pairs: int, dim: int) -> tuple[int, int, int]:
    return max(1, _ROWS_AT_ONCE // pairs), pairs, dim


def _regress_output_maps(
    layer: Binding, pairs: int, source: PairSource, before: Tensor, rows_per_dim: int
) -> Tensor:
    """Keeps the maps ``before`` binding, and fits those after unbinding by least squares."""
    dim = layer.dim
    grams, products = torch.zeros(2, 2, dim, dim, dtype=torch.float64)
    for batch in range(-(-rows_per_dim * dim // _ROWS_AT_ONCE)):
        a, b = source.draw(_chunk_shape(pairs, dim), seeded_generator(0, 0, 0, batch))
        estimates = round_trip(layer, a @ before[0], b @ before[1])
        for gram, product, found, truth in zip(grams, products, estimates, (a, b), strict=True):
            rows = found.flatten(0, 1)
            gram.add_(rows.mT @ rows)
            product.add_(rows.mT @ truth.flatten(0, 1))
    inverses = torch.stack([matrix_power(gram, -1, 1e-6) for gram in grams])
    return torch.stack([before, (inverses @ products).float()])


def _refine_maps(
    layer: Binding,
    start: Tensor,
    pairs: int,
    source: PairSource,
    after_step: Callable[[], None],
    *,
    after: bool,
) -> Tensor:
    """Improves the maps before binding by gradient descent, and with ``after`` the others too.

    Without ``after``, the others must be multiples of the identity, which are cheaper to apply.
    """
    change = torch.zeros_like(start, requires_grad=True)
    scale = start.square().mean((2, 3), keepdim=True).sqrt()
    optimizer = torch.optim.Adam([change])
    for step in range(_FIT_STEPS):
        optimizer.param_groups[0]["lr"] = 0.03 * min((step + 1) / 20, 1 - step / _FIT_STEPS)
        a, b = source.draw((_FIT_BATCH, pairs, layer.dim), seeded_generator(0, 0, 1, step))
        optimizer.zero_grad()
        with torch.enable_grad():
            maps = start + scale * change
            if after:
                estimates = _mapped_round_trip(layer, maps, a, b)
            else:
                a_hat, b_hat = round_trip(layer, a @ maps[0, 0], b @ maps[0, 1])
                estimates = a_hat * start[1, 0, 0, 0], b_hat * start[1, 1, 0, 0]
            source.errors(estimates, a, b).sum().backward()
        optimizer.step()
        after_step()
    return start + scale * change.detach()
