"""The training recipe: initial scale, steps, batch size, optimiser and learning rate schedule.

From a random start, the error stays on a plateau until the tensors separate into blocks of 8. That
takes the right amount of gradient noise, which grows with the learning rate and shrinks with the
batch size. With too much noise no block forms, and with too little the plateau lasts a long time.
So the learning rate starts near the highest value at which blocks form, decays slowly, and anneals
to zero at the end.

The formulas for the defaults are empirical fits. ``benchmarks/training.py`` checks them. A tied
parameter gets several gradients, and so a lower rate. The rates for ``tied=True`` also suit "QR".
"""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._best_known import radon_number
from .._utils import _checks
from ..kernels._tables import OCTONION
from ..layers._quadratic import StoredBind

_WARM_UP_STEPS = 50
_DECAYED_TO = 0.6  # The fraction of the peak learning rate at which annealing begins.

# In larger layers, blocks only form in a narrow range of learning rates, just below the one that
# breaks them up. So their learning rate stays constant until annealing begins.
_LARGE_DIM = 64

# Adam needs little averaging on a grid, whose gradients have little noise. Low betas also let it
# forget the large gradients of the first steps quickly.
_ADAM_BETAS = {"grid": (0.55, 0.96), "bundles": (0.9, 0.99)}

# Where the shorter of a and b suits a product of Hurwitz and Radon, its error holds octonion blocks
# apart that would otherwise merge into that product. So on a grid its gradient has this weight for
# this share of the steps. Adam still trains its unbinding at the full rate. At N=32 and N_b=10, 19
# of 20 runs then find the product, where about half do without it. Other shapes gain nothing.
_LAG_WEIGHT, _LAG_SHARE = 0.01, 0.4

# The learning rate on a grid for one side alone, relative to the size of a typical weight. At N=32,
# the rate for both sides ends most runs above 0.18, and this one near 0.167.
_ONE_SIDED_RATE = 0.095

Defaults = tuple[float, int, float]  # Steps, batch size and learning rate.


@dataclass(frozen=True)
class Recipe:
    """The hyperparameters of one run, with all defaults filled in."""

    loss: str
    optimizer: str
    steps: int
    batch_size: int
    lr: float
    batches: str = "bundles"  # The defaults are for older pickles, which lack these fields.
    pairs: int = 1
    block: int = 1  # The larger of a block's sizes in a and in b.
    lagging: int | None = None  # Which of the two errors starts with a low weight, if either.

    def loss_of(self, errors: Tensor, step: int) -> Tensor:
        """The sum of the errors. Only its gradient is weighted, so the logged loss has no jump."""
        if self.lagging is None or step >= _LAG_SHARE * self.steps:
            return errors.sum()
        lagging = errors[self.lagging]
        return errors.sum() - (1 - _LAG_WEIGHT) * (lagging - lagging.detach())

    def rate(self, step: int) -> float:
        """The learning rate: a linear warm-up, a linear decay, then quadratic annealing to zero."""
        # On a grid with few pairs, annealing begins sooner, because blocks form early and the noise
        # takes long to average out.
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
    """Sets the learning rate of the first parameter group. Other groups keep their own.

    An inactive schedule changes no learning rate until `follow` is called.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, recipe: Recipe, is_active: bool) -> None:
        self.recipe, self.is_active = recipe, is_active
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        first, *others = (group["lr"] for group in self.optimizer.param_groups)
        return [self.recipe.rate(self.last_epoch) if self.is_active else first, *others]

    def follow(self, recipe: Recipe, step: int) -> None:
        """Activates the schedule at ``step`` of ``recipe``.

        This also overwrites what a checkpoint restored, which may be the learning rate of another
        recipe, or no schedule at all.
        """
        group = self.optimizer.param_groups[0]
        if recipe.batches != self.recipe.batches and "betas" in group:
            group["betas"] = _ADAM_BETAS[recipe.batches]
        self.recipe, self.last_epoch, self.is_active = recipe, step, True
        group["lr"] = recipe.rate(step)

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}


def scale_initial_weights(layer: StoredBind, pairs: int, noise: float = 0.0) -> None:
    """Gives random weights the best scale for this problem, so the errors start below 1."""
    size = max(layer._abc_dims[:2])
    for parameter in layer.parameters():
        parameter.detach().mul_((2 + pairs * (1 + noise) * size / layer.bound_dim) ** -0.5)


def default_batches(loss: str, batch_size: int | None, lr: float | None, is_gaussian: bool) -> str:
    """The grid, if the pairs are Gaussian and the user chose no batch size or learning rate.

    A batch size or learning rate that was chosen for bundles does not suit a grid. On pairs that
    are not Gaussian, bundles reach a lower error.
    """
    suits_grid = is_gaussian and (loss, batch_size, lr) == ("sampled", None, None)
    return "grid" if suits_grid else "bundles"


def make_recipe(
    layer: StoredBind,
    pairs: int,
    loss: str,
    optimizer: str,
    batches: str,
    steps: int | None = None,
    batch_size: int | None = None,
    lr: float | None = None,
    sides: str = "both",
) -> Recipe:
    """Checks the arguments, and replaces each None with its default.

    The blocks of a block-diagonal layer train independently, so the defaults follow the shape of
    one block.
    """
    loss = _checks.choice("loss", loss, ("sampled", "exact"))
    optimizer = _checks.choice("optimizer", optimizer, ("adam", "sgd"))
    batches = _checks.choice("batches", batches, ("grid", "bundles"))
    if (loss, batches) == ("exact", "grid"):
        raise ValueError(
            "loss=exact samples nothing, so batches=grid has no meaning. Leave out batches."
        )
    if batch_size is not None:
        batch_size = _checks.count("batch_size", batch_size)
    problem = layer, pairs, optimizer, batch_size
    if batches == "grid":
        default_steps, batch_size, default_lr = _grid_defaults(*problem, sides)
    else:
        default_steps, batch_size, default_lr = _bundle_defaults(*problem, loss == "exact")
    steps = _checks.count("steps", int(default_steps) if steps is None else steps)
    lr = _checks.non_negative("optimizer.lr", default_lr if lr is None else lr)
    if lr == 0:
        raise ValueError("optimizer.lr must be above 0.")
    a, b = layer._block_of("a"), layer._block_of("b")
    lags = OCTONION < min(a, b) <= radon_number(max(a, b))
    lags &= (batches, optimizer, sides) == ("grid", "adam", "both")
    lagging = int(b < a) if lags else None
    return Recipe(loss, optimizer, steps, batch_size, lr, batches, pairs, max(a, b), lagging)


def _block_shape(layer: StoredBind) -> tuple[int, int, float]:
    """The larger of a block's sizes in a and in b, its size in c, and the number of blocks."""
    a, b, c = map(layer._block_of, "abc")
    return max(a, b), c, layer.dim / a


def _grid_defaults(
    layer: StoredBind, pairs: int, optimizer: str, size: int | None, sides: str
) -> Defaults:
    dim, bound_dim, groups = _block_shape(layer)
    # A grid smaller than 32 would save no time. With one pair, a tiny layer needs 64 to reach the
    # same error as on bundles.
    min_size = 64 if pairs == 1 and max(layer._abc_dims[:2]) <= 8 else 32
    # A multiple of dim, so that each orthogonal set is complete.
    size = size or dim * -(-min_size // dim)
    # A wider bundle needs more steps and more gradient noise.
    width_factor = min(max(bound_dim / dim, 1), 2) ** 0.9
    size_factor = max(dim / _LARGE_DIM, 1)
    pairs_factor = min(max(pairs / 3, 1), 6) ** 0.3
    plateau_steps = (450 + 8 * dim) * pairs_factor * width_factor * size_factor**0.5
    # SGD runs near its highest stable learning rate. With many pairs that gives too little noise,
    # so it needs more steps.
    if optimizer == "sgd":
        plateau_steps *= min(pairs, 8) ** 0.8
        shortest = min(map(layer._block_of, "abc"))
        lr = shortest / (4.5 + 4 / pairs) * groups / (3 if layer.tied else 1)
    else:
        rate, fan_in = (0.23, dim) if sides == "both" else (_ONE_SIDED_RATE, layer._block_of("b"))
        lr = rate * (width_factor / (fan_in * bound_dim)) ** 0.5 / (1.5 if layer.tied else 1)
        lr /= size_factor**0.8
    steps = round(plateau_steps + 1400 / pairs**2, -2)
    # These shapes need more steps to come within 0.001 of the octonion's error.
    if dim >= 48 and bound_dim >= 2 * dim:
        steps = max(steps, 2400)
    return steps, size, lr


def _bundle_defaults(
    layer: StoredBind, pairs: int, optimizer: str, size: int | None, exact: bool
) -> Defaults:
    dim, bound_dim, groups = _block_shape(layer)
    # With more than 8 pairs, longer training would be slow and gain little.
    capped_pairs = min(pairs, 8)
    samples = 25 * dim**2 * min(bound_dim, dim**2) * capped_pairs**1.25
    wanted = 256 if samples < 3e5 else 512 if samples < 2e6 else 1024
    size = size or max(16, min(wanted, 2**22 // (pairs * layer.dim)))
    steps = 600 * capped_pairs if exact else max(3000, round(samples / size, -2))
    noise = (0.24 / capped_pairs**0.7) / (1.5 if layer.tied else 1)
    relative_lr = 0.15 if exact else min(0.15, noise * (size / (dim * bound_dim)) ** 0.5)
    lr = relative_lr / (dim * bound_dim) ** 0.5  # Relative to the size of a typical weight.
    if optimizer == "sgd":
        # The error of the shorter side is a mean over fewer entries, so it curves more sharply.
        shorter = min(map(layer._block_of, "ab"))
        stability_limit = bound_dim / (6 * (pairs + 2)) * (shorter / dim)
        noise_limit = stability_limit if exact else 0.7 * lr * dim * size**0.5
        lr = min(stability_limit, noise_limit) * groups / (2 if layer.tied else 1)
    return steps, size, lr


def check_memory(layer: StoredBind, recipe: Recipe) -> None:
    pairs, block = recipe.pairs, recipe.block
    # Each weight also has a gradient, Adam's two moments and float64 copies. The activations of one
    # batch are added below.
    numbers = 7 * sum(parameter.numel() for parameter in layer.parameters())
    if recipe.loss == "exact":
        numbers += 6 * layer.P.numel() * min(2 * block, layer.P.shape[-1])
    elif recipe.batches == "grid":
        numbers += 8 * recipe.batch_size * max(recipe.batch_size, block) * layer.bound_dim
    else:
        numbers += recipe.batch_size * (
            6 * layer._scratch_size() + 6 * pairs * sum(layer._abc_dims[:2])
        )
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if os.name == "posix" else 0
    if memory and 4 * numbers > memory:
        vectors = recipe.batch_size * (1 if recipe.batches == "grid" else pairs)
        blocks_help = layer.block is None and vectors * layer.dim * 48 < memory
        or_blocks = ", or pass block=8 for a block-diagonal layer" if blocks_help else ""
        raise ValueError(
            f"N={layer.dim}, N_c={layer.bound_dim}, L={pairs}, batch_size={recipe.batch_size} "
            f"needs about {numbers / 2**28:,.0f} GiB, and this machine has {memory / 2**30:.0f} "
            f"GiB. Lower one of them{or_blocks}."
        )
