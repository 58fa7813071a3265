"""Message passing first. What it does not explain is whitened, for another try and the lasso."""

from collections.abc import Iterator

from torch import Tensor

from ..._utils._lengths import unit
from . import _lasso
from ._message_passing import pass_messages
from ._products import Products

# The share of each update that is taken. Whole steps failed on 7 of 50 small bundles (9 pairs in 32
# numbers), and these on 2. What is left for the whitened attempt is harder, so it steps less.
_STEP, _WHITENED_STEP = 0.8, 0.5


def search(products: Products, c: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """The pairs `(bundles, keys, values)` and the residual of each `c`, whose length is 1."""
    present = pass_messages(products, c, _STEP)
    residual = products.residual(c, present)
    if not len(rows := (residual > rounding).nonzero()[:, 0]):
        return present, residual
    first, done, numbers = present[rows], present.new_zeros(len(rows)), c.shape[-1]
    for found in _further_guesses(products.whitened, c[rows]):
        left = products.residual(c[rows], found)
        cost = _cost(present[rows], residual[rows], numbers)
        better = (_cost(found, left, numbers) < cost) & ~done
        present[rows[better]], residual[rows[better]] = found[better], left[better]
        # Where two attempts find the same pairs, what they leave is noise.
        done |= (left <= rounding) | ((found == first).all((1, 2)) & found.any((1, 2)))
        if done.all():
            break
    return present, residual


def _further_guesses(whitened: Products, c: Tensor) -> Iterator[Tensor]:
    c = unit(whitened.seen(c))
    yield pass_messages(whitened, c, _WHITENED_STEP)
    yield from _lasso.guesses(whitened, c)


def _cost(present: Tensor, residual: Tensor, numbers: int) -> Tensor:
    """The nats that name the pairs and the rest of `c`. The residual alone favours more pairs."""
    count, choices = present.sum((1, 2)).to(residual.dtype), present.shape[1:].numel()
    return count * (1 + (choices / count.clamp(min=1)).log()) + numbers * residual.log()
