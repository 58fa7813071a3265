"""Finds the few products that `c` is a sum of, all with the same unknown gain.

The main method is approximate message passing, with the prior that every pair is present with the
same unknown probability. A round scores all pairs against the residual, turns the scores into
posterior probabilities, and subtracts the expected bundle from `c`. The Onsager term keeps a pair's
own estimate out of its next score, so that each score is the true value plus Gaussian noise
(Donoho, Maleki and Montanari, 2009). The gain and the prior are learned along the way by
expectation maximisation (Vila and Schniter, 2013).

Message passing can diverge if the products are correlated, as those of a tensor product or of
embeddings are. A bundle that it does not explain is therefore whitened and tried again. The last
resort is the non-negative lasso, solved by FISTA (Beck and Teboulle, 2009), which recovers fewer
pairs and takes longer, but cannot diverge. The answer with the shortest description length wins.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._utils._lengths import unit
from ._pair_products import PairProducts

# ---- Message passing ----

# The fraction of each update that is applied. Without this damping, 7 of 50 small bundles (9 pairs
# at dim 32) are decoded wrongly, instead of 2.
_STEP = 0.8
# The bundles that reach the whitened attempt are harder, so it is damped more.
_WHITENED_STEP = 0.5
# A typical bundle takes under 10 rounds. One that has not converged after this many is too full.
_MAX_ROUNDS = 100
# A bundle has converged once the absolute changes of all its probabilities sum to less than this.
_CONVERGED_CHANGE = 0.01
# Logits are clamped, because smaller probabilities lead to subnormal numbers, which slow a CPU.
_MAX_LOGIT = 30

# ---- The lasso ----

# The L1 penalty starts at the best score, and decays to this fraction of it.
_FINAL_PENALTY = 1e-3
# Only codebooks with a few dominant directions need more than half of these rounds.
_LASSO_ROUNDS = 200
# Once in this many rounds, the coefficients are thresholded and tested as an answer.
_ROUNDS_PER_ANSWER = 10
# The step size comes from the largest eigenvalue. Power iteration approaches that from below, so
# its result is multiplied by a margin.
_POWER_ITERATIONS, _EIGENVALUE_MARGIN = 12, 1.1


def recover_pairs(products: PairProducts, c: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Which pairs are present, `(bundles, keys, values)`, and the residual of each unit-length `c`.

    A residual up to `tolerance` counts as an exact fit.
    """
    present = _message_passing(products, c, _STEP)
    residual = products.residual(c, present)
    if not len(rows := (residual > tolerance).nonzero()[:, 0]):
        return present, residual
    first, done, bound_dim = present[rows], present.new_zeros(len(rows)), c.shape[-1]
    for found in _further_answers(products.whitened, c[rows]):
        new_residual = products.residual(c[rows], found)
        best_length = _description_length(present[rows], residual[rows], bound_dim)
        better = (_description_length(found, new_residual, bound_dim) < best_length) & ~done
        present[rows[better]], residual[rows[better]] = found[better], new_residual[better]
        # If a second attempt finds the same pairs as the first, the residual is taken to be noise.
        done |= (new_residual <= tolerance) | ((found == first).all((1, 2)) & found.any((1, 2)))
        if done.all():
            break
    return present, residual


def _further_answers(whitened: PairProducts, c: Tensor) -> Iterator[Tensor]:
    c = unit(whitened.precondition(c))
    yield _message_passing(whitened, c, _WHITENED_STEP)
    yield from _lasso_path(whitened, c)


def _description_length(present: Tensor, residual: Tensor, bound_dim: int) -> Tensor:
    """The nats that encode the pairs and the residual. The residual alone favours more pairs."""
    count, candidates = present.sum((1, 2)).to(residual.dtype), present.shape[1:].numel()
    return count * (1 + (candidates / count.clamp(min=1)).log()) + bound_dim * residual.log()


def _message_passing(products: PairProducts, c: Tensor, step: float) -> Tensor:
    """Which pairs are present in each unit-length `c`, `(bundles, keys, values)`."""
    energies, bound_dim, eps = products.energies, c.shape[-1], torch.finfo(c.dtype).eps
    candidates, is_possible = energies.numel(), energies > 0
    # We start by assuming about half as many pairs as a bundle can hold, and take the gain at which
    # their sum has length 1.
    prior = c.new_full((len(c), 1, 1), min(0.5, bound_dim / math.log(2 + candidates) / candidates))
    gain = (prior * energies.sum()).rsqrt()
    p = coefficients = c.new_zeros(len(c), *energies.shape)  # p is each pair's posterior.
    present, rows, residual = p.bool(), torch.arange(len(c), device=c.device), c

    for _ in range(_MAX_ROUNDS):
        scores = products.scores(residual).addcmul_(energies, coefficients)
        noise = residual.square().mean(-1)[:, None, None] + eps**2
        logits = (scores - gain / 2 * energies).mul_(gain / noise).add_(prior.logit(eps))
        previous_p, p = p, logits.clamp_(-_MAX_LOGIT, _MAX_LOGIT).sigmoid_().mul_(is_possible)
        present[rows] = p > 0.5

        expected_energy = p * energies
        onsager = (_total(expected_energy * (1 - p)) * gain.square() / (bound_dim * noise))[:, 0]
        gain = (_total(p * scores) / _total(expected_energy)).clamp(min=eps * gain)
        prior = _total(p).clamp(min=0.5) / candidates
        estimate = gain * p
        coefficients = coefficients.lerp(estimate, step)
        residual = residual.lerp(c - products.bundle(estimate) + onsager * residual, step)

        active = _total((p - previous_p).abs()).flatten() > _CONVERGED_CHANGE
        if not active.any():
            break
        if not active.all():
            state = rows, c, residual, coefficients, p, gain, prior
            rows, c, residual, coefficients, p, gain, prior = (x[active] for x in state)
    return present


def _lasso_path(products: PairProducts, c: Tensor) -> Iterator[Tensor]:
    """Which pairs are present in each `c`, `(bundles, keys, values)`, as the penalty decays."""
    weights = products.energies.reciprocal().where(products.energies > 0, 0)
    step = weights / (_EIGENVALUE_MARGIN * _largest_eigenvalue(products, weights, c))
    lengths = products.energies.sqrt()
    penalty = (products.scores(c) * weights.sqrt()).amax((1, 2), keepdim=True).clamp(min=0)
    coefficients = lookahead = c.new_zeros(len(c), *weights.shape)
    for n in range(_LASSO_ROUNDS):
        penalty = penalty * _FINAL_PENALTY ** (1 / _LASSO_ROUNDS)
        slope = products.scores(c - products.bundle(lookahead)).addcmul_(penalty, lengths, value=-1)
        previous, coefficients = coefficients, lookahead.addcmul(step, slope).clamp_(min=0)
        lookahead = coefficients.lerp(previous, -n / (n + 3))
        if (n + 1) % _ROUNDS_PER_ANSWER == 0:
            # In this mean each coefficient is its own weight, so the many small ones hardly count.
            typical = _total(coefficients.square()) / _total(coefficients)
            yield coefficients > typical / 2


def _largest_eigenvalue(products: PairProducts, weights: Tensor, c: Tensor) -> Tensor:
    for _ in range(_POWER_ITERATIONS):
        c = products.bundle(products.scores(unit(c)) * weights)
    return torch.linalg.vector_norm(c, dim=-1).max()


def _total(x: Tensor) -> Tensor:
    """The sum over each bundle's pairs, `(bundles, 1, 1)`."""
    return x.sum((1, 2), keepdim=True)
