"""The recipe: where a run starts, its length, batch size and optimiser, and its rate at each step.

From a random start the error rests on a plateau until the blocks crystallise. Gradient noise acts
as a temperature, which rises with the rate and falls with the batch. Too hot, and no block forms;
too cold, and the plateau lasts. So a run starts near the melting point, cools slowly, and anneals
to zero at the end. The formulas are fitted to runs, which ``benchmarks/training.py`` repeats.
"""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from .._utils import _checks
from ..layers._quadratic import StoredBind

_WARM_UP_STEPS, _DECAYED_TO = 50, 0.6

# Past this size, blocks melt at a lower rate and form only just below it. The rate therefore stays
# level until it anneals.
_LARGE_DIM = 64

# A grid has little noise, and a start's large gradients must be forgotten, so its memory is short.
_ADAM_BETAS = {"grid": (0.55, 0.96), "bundles": (0.9, 0.99)}

Defaults = tuple[float, int, float]  # Steps, batch size and rate.


@dataclass(frozen=True)
class Recipe:
    loss: str
    optimizer: str
    steps: int
    batch_size: int
    lr: float
    batches: str = "bundles"  # The defaults serve pickles that lack these fields.
    pairs: int = 1
    block: int = 1

    def rate(self, step: int) -> float:
        # With few pairs, blocks form early on the grid, and the noise takes long to average out.
        anneal_from, decayed_to = 0.7 - 0.4 / self.pairs * (self.batches == "grid"), _DECAYED_TO
        if self.batches == "grid" and self.block > _LARGE_DIM:
            anneal_from, decayed_to = min(anneal_from + 0.25, 0.82), 1
        done = min(step / self.steps, 1)
        if done < anneal_from:
            share = 1 - (1 - decayed_to) * done / anneal_from
        else:
            share = decayed_to * ((1 - done) / (1 - anneal_from)) ** 2
        return self.lr * share * min(1, (step + 1) / _WARM_UP_STEPS)

    def make_optimizer(self, weights: Iterable[nn.Parameter], fused: bool) -> torch.optim.Optimizer:
        if self.optimizer == "sgd":
            return torch.optim.SGD(weights, self.lr)
        return torch.optim.Adam(weights, self.lr, _ADAM_BETAS[self.batches], fused=fused)


class Schedule(torch.optim.lr_scheduler.LRScheduler):
    """Gives the first group of parameters the recipe's rate. Further groups keep their own.

    One that is not active leaves all rates alone, until it is told to `follow`.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, recipe: Recipe, is_active: bool) -> None:
        self.recipe, self.is_active = recipe, is_active
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        first, *others = (group["lr"] for group in self.optimizer.param_groups)
        return [self.recipe.rate(self.last_epoch) if self.is_active else first, *others]

    def follow(self, recipe: Recipe, step: int) -> None:
        """Continues from ``step``. A checkpoint may hold another recipe's rate, or no schedule."""
        group = self.optimizer.param_groups[0]
        if recipe.batches != self.recipe.batches and "betas" in group:
            group["betas"] = _ADAM_BETAS[recipe.batches]
        self.recipe, self.last_epoch, self.is_active = recipe, step, True
        group["lr"] = recipe.rate(step)

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}


def scale_initial_weights(layer: StoredBind, pairs: int) -> None:
    """At its best scale for this many pairs, a random start already has an error below 1."""
    for parameter in layer.parameters():
        parameter.detach().mul_((2 + pairs * layer.dim / layer.bound_dim) ** -0.5)


def default_batches(loss: str, batch_size: int | None, lr: float | None, is_gaussian: bool) -> str:
    """A size or rate that suits bundles suits no grid. On other pairs, bundles end lower."""
    return (
        "grid" if is_gaussian and (loss, batch_size, lr) == ("sampled", None, None) else "bundles"
    )


def make_recipe(
    layer: StoredBind,
    pairs: int,
    loss: str,
    optimizer: str,
    batches: str,
    steps: int | None = None,
    batch_size: int | None = None,
    lr: float | None = None,
) -> Recipe:
    """Fills in whatever is None. Each block of a block-diagonal layer is a problem of its own."""
    loss = _checks.choice("loss", loss, ("sampled", "exact"))
    optimizer = _checks.choice("optimizer", optimizer, ("adam", "sgd"))
    batches = _checks.choice("batches", batches, ("grid", "bundles"))
    if (loss, batches) == ("exact", "grid"):
        raise ValueError("loss=exact samples nothing, so it has no grid. Leave out batches.")
    if batch_size is not None:
        batch_size = _checks.count("batch_size", batch_size)
    problem = layer, pairs, optimizer, batch_size
    defaults = (
        _grid_defaults(*problem)
        if batches == "grid"
        else _bundle_defaults(*problem, loss == "exact")
    )
    steps = _checks.count("steps", int(defaults[0]) if steps is None else steps)
    lr = _checks.non_negative("optimizer.lr", defaults[2] if lr is None else lr)
    if lr == 0:
        raise ValueError("optimizer.lr must be above 0.")
    return Recipe(loss, optimizer, steps, defaults[1], lr, batches, pairs, layer.block or layer.dim)


def _grid_defaults(layer: StoredBind, pairs: int, optimizer: str, size: int | None) -> Defaults:
    dim, bound_dim = layer.P.shape[-2:]
    # Fewer than 32 rows would save no time. One pair in a tiny layer needs 64 to match bundles.
    min_size = 64 if pairs == 1 and layer.dim <= 8 else 32
    size = size or dim * -(-min_size // dim)  # Whole frames.
    width_factor = (
        min(max(bound_dim / dim, 1), 2) ** 0.9
    )  # A wider c needs more time and more heat.
    size_factor = max(dim / _LARGE_DIM, 1)
    plateau_steps = (
        (450 + 8 * dim) * min(max(pairs / 3, 1), 6) ** 0.3 * width_factor * size_factor**0.5
    )
    if optimizer == "sgd":  # Near the highest stable rate, which is too cold for many pairs.
        plateau_steps *= min(pairs, 8) ** 0.8
        lr = min(dim, bound_dim) / (4.5 + 4 / pairs) * layer.dim / dim / (3 if layer.tied else 1)
    else:
        lr = 0.23 * (width_factor / (dim * bound_dim)) ** 0.5 / (1.5 if layer.tied else 1)
        lr /= size_factor**0.8
    steps = round(plateau_steps + 1400 / pairs**2, -2)
    if dim >= 48 and bound_dim >= 2 * dim:  # These need longer to come within 0.001.
        steps = max(steps, 2400)
    return steps, size, lr


def _bundle_defaults(
    layer: StoredBind, pairs: int, optimizer: str, size: int | None, exact: bool
) -> Defaults:
    dim, bound_dim = layer.P.shape[-2:]
    capped_pairs = min(pairs, 8)  # Past 8, training on would take long and change little.
    samples = 25 * dim**2 * min(bound_dim, dim**2) * capped_pairs**1.25
    wanted = 256 if samples < 3e5 else 512 if samples < 2e6 else 1024
    size = size or max(16, min(wanted, 2**22 // (pairs * layer.dim)))
    steps = 600 * capped_pairs if exact else max(3000, round(samples / size, -2))
    temperature = (0.24 / capped_pairs**0.7) / (1.5 if layer.tied else 1)
    share = 0.15 if exact else min(0.15, temperature * (size / (dim * bound_dim)) ** 0.5)
    lr = share / (dim * bound_dim) ** 0.5  # As a share of a typical weight.
    if optimizer == "sgd":
        stability_limit = bound_dim / (6 * (pairs + 2))
        noise_limit = stability_limit if exact else 0.7 * lr * dim * size**0.5
        lr = min(stability_limit, noise_limit) * layer.dim / dim / (2 if layer.tied else 1)
    return steps, size, lr


def check_memory(layer: StoredBind, recipe: Recipe) -> None:
    pairs, block = recipe.pairs, recipe.block
    # Weights, gradients, Adam's two moments and float64 copies; then one batch's activations.
    numbers = 7 * sum(parameter.numel() for parameter in layer.parameters())
    if recipe.loss == "exact":
        numbers += 6 * layer.P.numel() * min(2 * block, layer.P.shape[-1])
    elif recipe.batches == "grid":
        numbers += 8 * recipe.batch_size * max(recipe.batch_size, block) * layer.bound_dim
    else:
        numbers += recipe.batch_size * (6 * layer.dim * block + 12 * pairs * layer.dim)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if os.name == "posix" else 0
    if memory and 4 * numbers > memory:
        vectors = recipe.batch_size * (1 if recipe.batches == "grid" else pairs)
        blocks_help = layer.block is None and vectors * layer.dim * 48 < memory
        raise ValueError(
            f"N={layer.dim}, N_c={layer.bound_dim}, L={pairs}, batch_size={recipe.batch_size} "
            f"needs about {numbers / 2**28:,.0f} GiB, and this machine has {memory / 2**30:.0f}. "
            f"Lower one of them{', or pass block=8 for a block-diagonal layer' * blocks_help}."
        )
