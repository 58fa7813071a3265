"""Approximate message passing for a sum of a few products, all with one unknown gain.

Each pair is present with the same unknown rate. A round scores all pairs against the remainder of
`c`, turns the scores into chances, and takes the expected bundle away. The Onsager term keeps a
pair's own estimate out of its next score, so that a score is the truth plus Gaussian noise (Donoho,
Maleki and Montanari, 2009). The gain and the rate are learned along the way by expectation
maximisation (Vila and Schniter, 2013).
"""

import math

import torch
from torch import Tensor

from ._products import Products, total

# Usual bundles take under 10 rounds. Those that still move after this many are past capacity.
_ROUNDS = 100
# An attempt is over once all chances together move by less than this share of one pair.
_SETTLED = 0.01
# Smaller chances lead to subnormal numbers, on which a CPU is slow.
_MAX_LOGIT = 30


def pass_messages(products: Products, c: Tensor, step: float) -> Tensor:
    """The pairs `(bundles, keys, values)` of each `c`, whose length is 1."""
    energies, numbers, tiny = products.energies, c.shape[-1], torch.finfo(c.dtype).eps
    choices, possible = energies.numel(), energies > 0
    # The first guess is a bundle of about half the capacity, whose length sets the gain.
    rate = c.new_full((len(c), 1, 1), min(0.5, numbers / math.log(2 + choices) / choices))
    gain = (rate * energies.sum()).rsqrt()
    chance = amounts = c.new_zeros(len(c), *energies.shape)
    present, rows, remainder = chance.bool(), torch.arange(len(c), device=c.device), c

    for _ in range(_ROUNDS):
        scores = products.scores(remainder).addcmul_(energies, amounts)
        noise = remainder.square().mean(-1)[:, None, None] + tiny**2
        logits = (scores - gain / 2 * energies).mul_(gain / noise).add_(rate.logit(tiny))
        before, chance = chance, logits.clamp_(-_MAX_LOGIT, _MAX_LOGIT).sigmoid_().mul_(possible)
        present[rows] = chance > 0.5

        expected = chance * energies
        onsager = (total(expected * (1 - chance)) * gain.square() / (numbers * noise))[:, 0]
        gain = (total(chance * scores) / total(expected)).clamp(min=tiny * gain)
        rate = total(chance).clamp(min=0.5) / choices
        estimate = gain * chance
        amounts = amounts.lerp(estimate, step)
        remainder = remainder.lerp(c - products.bundle(estimate) + onsager * remainder, step)

        going = total((chance - before).abs()).flatten() > _SETTLED
        if not going.any():
            break
        if not going.all():
            state = rows, c, remainder, amounts, chance, gain, rate
            rows, c, remainder, amounts, chance, gain, rate = (x[going] for x in state)
    return present
