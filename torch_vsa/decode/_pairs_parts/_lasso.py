"""The non-negative lasso, by accelerated proximal gradient steps (Beck and Teboulle, 2009).

It reads fewer pairs than message passing and takes longer, but cannot diverge where products are
correlated, as those of a tensor product or of embeddings are.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._utils._lengths import unit
from ._products import Products, total

# The penalty falls to this share of the best score over all rounds. Only codebooks with a few
# dominant directions need more than half of them.
_LAST_PENALTY, _ROUNDS = 1e-3, 200
_ROUNDS_PER_GUESS = 10
# Power iteration approaches the largest eigenvalue from below, hence the margin.
_POWER_ROUNDS, _MARGIN = 12, 1.1


def guesses(products: Products, c: Tensor) -> Iterator[Tensor]:
    """The pairs `(bundles, keys, values)` of each `c`, under an ever smaller penalty."""
    weights = products.energies.reciprocal().where(products.energies > 0, 0)
    step = weights / (_MARGIN * _largest_eigenvalue(products, weights, c))
    lengths = products.energies.sqrt()
    penalty = (products.scores(c) * weights.sqrt()).amax((1, 2), keepdim=True).clamp(min=0)
    amounts = ahead = c.new_zeros(len(c), *weights.shape)
    for n in range(_ROUNDS):
        penalty = penalty * _LAST_PENALTY ** (1 / _ROUNDS)
        slope = products.scores(c - products.bundle(ahead)).addcmul_(penalty, lengths, value=-1)
        before, amounts = amounts, ahead.addcmul(step, slope).clamp_(min=0)
        ahead = amounts.lerp(before, -n / (n + 3))
        if (n + 1) % _ROUNDS_PER_GUESS == 0:
            # Half of the typical amount, in a mean that the many small ones hardly enter.
            yield amounts > total(amounts.square()) / total(amounts) / 2


def _largest_eigenvalue(products: Products, weights: Tensor, c: Tensor) -> Tensor:
    for _ in range(_POWER_ROUNDS):
        c = products.bundle(products.scores(unit(c)) * weights)
    return torch.linalg.vector_norm(c, dim=-1).max()
