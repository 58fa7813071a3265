"""Extra steps for keys that resemble each other, such as sinusoidal position codes.

Under such keys, a word also matches the slots of similar keys, and often ends up in the wrong one.
Decorrelated keys reduce that crosstalk during message passing, and a local search afterwards moves
misplaced words.
"""

import math

import torch
from torch import Tensor

from ._bundles import Bundles, Decision, dot, key_cosines, rows_where
from ._codebook import EMPTY

# The ridge for decorrelating the keys, so that no direction is amplified by more than its inverse.
# Without decorrelation, sinusoidal keys take 1.7 times as long.
_RIDGE = 0.1
# The local search visits each slot at most this many times. Without the search, sinusoidal keys
# have an error rate of 76% instead of 5%.
_MAX_SWEEPS = 12


def ridge_inverse(cosines: Tensor, ridge: float) -> Tensor:
    """The regularised inverse of the keys' correlation matrix, given their `key_cosines`."""
    identity = torch.eye(cosines.shape[1], dtype=cosines.dtype, device=cosines.device)
    return torch.linalg.inv_ex(cosines + (1 + ridge) * identity).inverse


def decorrelated_keys(keys: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """For each key, a vector that matches it and is nearly orthogonal to the bundle's other keys.

    Bundles that are not ``chosen`` keep their keys. The second result is the factor by which
    unbinding with these vectors raises the variance of each slot's noise.
    """
    lengths = keys.norm(dim=-1, keepdim=True)
    units = (keys / lengths).nan_to_num(0)
    queries = ridge_inverse(key_cosines(keys) * chosen[:, None, None], _RIDGE) @ units
    queries = (queries / dot(queries, units).unsqueeze(-1)).nan_to_num(0, 0, 0)
    return queries * lengths, dot(queries, queries).clamp(min=1)


def local_search(bundles: Bundles, decision: Decision) -> Decision:
    """Lowers the error greedily: each slot in turn may take another word, or swap with a slot."""
    indices, gain = decision.indices, bundles.gain_from_length(torch.ones_like(decision.gain))
    gain = bundles.nominal_gain if bundles.settings.gain_is_known else gain
    for _ in range(_MAX_SWEEPS):
        before = indices.clone()
        residual = bundles.residual(indices, gain)
        for slot in range(indices.shape[1]):
            _replace_word(bundles, indices, residual, slot)
            _swap_words(bundles, indices, residual, slot)
        fitted, squared_error = bundles.fit(indices)
        gain = torch.where(fitted > 0, fitted, gain)
        if ((indices == before).all(-1) | (squared_error <= bundles.settings.tolerance)).all():
            break
    return bundles.rescored(indices, gain)


def _replace_word(bundles: Bundles, indices: Tensor, residual: Tensor, slot: int) -> None:
    """Gives the slot its likeliest word, or none, assuming that the other slots are right."""
    codebook = bundles.settings.codebook
    measurement = bundles.measurement.with_keys(bundles.measurement.keys[:, slot])
    contribution = measurement.each(codebook.centred[indices[:, slot]])
    evidence = measurement.adjoint_each(residual + contribution)
    energies = bundles.energies.table.index_select(0, bundles.slots[:, slot])
    scores = energies.addmm_(evidence, codebook.centred.mT, beta=-0.5)
    # An empty slot has the same prior probability as all the words together.
    scores[:, EMPTY] += math.log(len(codebook)) * residual.square().mean(-1)
    word = scores.argmax(1)
    residual -= measurement.each(codebook.rows[word] - codebook.rows[indices[:, slot]])
    indices[:, slot] = torch.where(word == len(codebook), EMPTY, word)


def _swap_words(bundles: Bundles, indices: Tensor, residual: Tensor, slot: int) -> None:
    """Swaps the slot's word with that of the slot that lowers the error most, if any does."""
    keys, values = bundles.measurement.keys, bundles.settings.codebook.rows[indices]
    differences = bundles.measurement.with_keys(keys[:, slot, None] - keys)
    changes = differences.each(values - values[:, slot, None])
    saving, partner = dot(changes, 2 * residual.unsqueeze(1) - changes).max(1)
    rows = rows_where(saving > 0)
    partner = partner[rows]
    residual[rows] -= changes[rows, partner]
    indices[rows, slot], indices[rows, partner] = indices[rows, partner], indices[rows, slot]
