"""The baselines: the errors of fixed bindings on the same problem as the learned one."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils._linalg import composition_gram, matrix_power
from ..._utils._progress import progress_bar
from ...layers._binding import Binding
from ...layers._cayley_dickson import OctonionBind
from ...layers._hrr import HRRBind
from ...theory import expected_errors
from .._config._settings import Settings, sizes_of, trained_errors
from .._datasets._pairs import Estimator, Pair, PairSource, repeatable_round_trip
from .._seeding import seeded_generator

Errors = dict[str, tuple[float, float]]

LABELS = {"learned": "learned", "octonion": "octonion", "hrr": "HRR", "random": "random"}
LABELS["best"] = "best formula"

_FIT_STEPS, _FIT_BATCH = 400, 256
_ROWS_AT_ONCE = 16_384


class _Channel(NamedTuple):
    """A fixed layer in the run's problem, around which linear maps are fitted."""

    layer: Binding
    settings: Settings
    source: PairSource
    round_trip: Estimator

    def draw(self, bundles: int | None, *seeds: int) -> Pair:
        """With None, it draws as many bundles as are handled at once."""
        pairs = self.settings["L"]
        shape = bundles or max(1, _ROWS_AT_ONCE // pairs), pairs, self.layer.dim
        return self.source.draw(shape, seeded_generator(0, 0, *seeds))

    def loss(self, estimates: Pair, a: Tensor, b: Tensor) -> Tensor:
        errors = self.source.errors(estimates, a, b)
        return torch.stack(trained_errors(self.settings, errors.unbind())).sum()


def baselines(settings: Settings, source: PairSource, verbose: bool = False) -> Errors:
    """The errors of each fixed binding that exists in the run's shape, at its best scale.

    For Gaussian pairs they come from formulas. For other pairs they are measured, both for the
    binding alone and with fitted linear maps around it.
    """
    (dim, key_dim, bound_dim), pairs, noise = sizes_of(settings), settings["L"], settings["noise"]
    layers: dict[str, Binding] = {}
    for name, family in (("octonion", OctonionBind), ("hrr", HRRBind)) if key_dim == dim else ():
        with suppress(ValueError):
            layers[name] = family(dim, bound_dim, scale="mmse", pairs=pairs)
    if source.is_gaussian:
        errors = {name: _rescaled_errors(layer, pairs, noise) for name, layer in layers.items()}
        error_a = random_error(dim, bound_dim, pairs, key_dim, noise)
        return errors | {"random": (error_a, random_error(key_dim, bound_dim, pairs, dim, noise))}
    errors, steps = {}, count(1)
    # Each layer has two fits by gradient descent, which take nearly all the time.
    total = 2 * _FIT_STEPS * len(layers)
    with progress_bar(total, "baselines", verbose and bool(layers)) as advance:

        def after_step(name: str) -> None:
            advance(next(steps), f"fitting linear maps around {LABELS[name]}")

        for name, layer in layers.items():
            channel = _Channel(layer, settings, source, repeatable_round_trip(layer, noise))
            for suffix, maps in _fitted_maps(channel, partial(after_step, name)):
                estimator = partial(_mapped_round_trip, repeatable_round_trip(layer, noise), maps)
                errors[name + suffix] = source.held_out_errors(estimator, pairs, layer)
    return errors


def _rescaled_errors(layer: Binding, pairs: int, noise: float) -> tuple[float, float]:
    """The errors of a layer with `scale="mmse"`, with its estimates shrunk for the noise too."""
    errors = expected_errors(layer, pairs, noise=noise)
    if not noise:
        return errors
    signals = (side.signal for side in layer._moments())
    a, b = (1 - s**2 / (error - 1 + 2 * s) for error, s in zip(errors, signals, strict=True))
    return a, b


def random_error(
    dim: int, bound_dim: int, pairs: int, key_dim: int | None = None, noise: float = 0.0
) -> float:
    """The paper's formula for random tensors at their best scale, extended to these sizes."""
    key_dim = key_dim or dim
    crosstalk = pairs * (dim * key_dim + bound_dim + 1 + noise * (dim * key_dim + 2 / bound_dim))
    unbiased = (crosstalk + 2 * dim + key_dim + bound_dim + 1) / (key_dim * bound_dim)
    return unbiased / (1 + unbiased)


# `maps` has shape (2, 2, dim, dim). Its first axis is [before binding, after unbinding], and its
# second is [a, b].
def _mapped_round_trip(round_trip: Estimator, maps: Tensor, a: Tensor, b: Tensor) -> Pair:
    a_hat, b_hat = round_trip(a @ maps[0, 0], b @ maps[0, 1])
    return a_hat @ maps[1, 0], b_hat @ maps[1, 1]


def _fitted_maps(channel: _Channel, after_step: Callable[[], None]) -> Iterator[tuple[str, Tensor]]:
    """Yields the name suffix and the maps of four baselines, all fitted on the training rows.

    They are the rescaled layer, and the layer with a linear map before binding, after unbinding,
    and in both places.
    """
    identity = torch.eye(channel.layer.dim).expand(2, -1, -1)
    a, b = channel.draw(None, 2, 0)
    truth = torch.stack([a, b]).flatten(1, 2)

    def loss(maps: Tensor) -> float:
        return float(channel.loss(_mapped_round_trip(channel.round_trip, maps, a, b), a, b))

    estimates = torch.stack(channel.round_trip(a, b)).flatten(1, 2)
    energies = estimates.square().sum((1, 2), keepdim=True)
    gains = (estimates * truth).sum((1, 2), keepdim=True) / energies
    plain = torch.stack([identity, identity * gains])
    yield "", plain
    refined = _refine_maps(channel, plain, after_step, after=False)
    yield "_before", min(plain, refined, key=loss)

    # A regression on n rows per dimension has a relative excess error of about 1 / n.
    regress = partial(_regress_output_maps, channel)
    after = regress(identity, 500)
    yield "_after", after

    # The fit of both maps starts from the best of several partial whitenings of the inputs.
    moments = [composition_gram(side) / len(side) for side in truth]
    whitenings = [
        torch.stack([matrix_power(moment, -power, 1e-4) for moment in moments])
        for power in (0, 0.125, 0.25, 0.375, 0.5)
    ]
    start = regress(min(whitenings, key=lambda before: loss(regress(before, 30))), 100)
    refined = _refine_maps(channel, start, after_step, after=True)
    yield "_both", min(after, regress(refined[0], 500), key=loss)


def _regress_output_maps(channel: _Channel, before: Tensor, rows_per_dim: int) -> Tensor:
    """Keeps the maps ``before`` binding, and fits those after unbinding by least squares."""
    dim = channel.layer.dim
    grams, products = torch.zeros(2, 2, dim, dim, dtype=torch.float64)
    for batch in range(-(-rows_per_dim * dim // _ROWS_AT_ONCE)):
        a, b = channel.draw(None, 0, batch)
        estimates = channel.round_trip(a @ before[0], b @ before[1])
        for gram, product, found, truth in zip(grams, products, estimates, (a, b), strict=True):
            rows = found.flatten(0, 1)
            gram.add_(rows.mT @ rows)
            product.add_(rows.mT @ truth.flatten(0, 1))
    inverses = torch.stack([matrix_power(gram, -1, 1e-6) for gram in grams])
    return torch.stack([before, (inverses @ products).float()])


def _refine_maps(
    channel: _Channel, start: Tensor, after_step: Callable[[], None], *, after: bool
) -> Tensor:
    """Improves the maps before binding by gradient descent, and with ``after`` the others too.

    Without ``after``, the others must be multiples of the identity, which are cheaper to apply.
    """
    change = torch.zeros_like(start, requires_grad=True)
    scale = start.square().mean((2, 3), keepdim=True).sqrt()
    optimizer = torch.optim.Adam([change])
    for step in range(_FIT_STEPS):
        optimizer.param_groups[0]["lr"] = 0.03 * min((step + 1) / 20, 1 - step / _FIT_STEPS)
        a, b = channel.draw(_FIT_BATCH, 1, step)
        optimizer.zero_grad()
        with torch.enable_grad():
            maps = start + scale * change
            if after:
                estimates = _mapped_round_trip(channel.round_trip, maps, a, b)
            else:
                a_hat, b_hat = channel.round_trip(a @ maps[0, 0], b @ maps[0, 1])
                estimates = a_hat * start[1, 0, 0, 0], b_hat * start[1, 1, 0, 0]
            channel.loss(estimates, a, b).backward()
        optimizer.step()
        after_step()
    return start + scale * change.detach()
