"""Keys that resemble each other, as position codes do, so that their words can change places."""

import math

import torch
from torch import Tensor

from . import _tuning
from ._bundles import Bundles, Decision, dot, key_cosines, where
from ._dictionary import EMPTY


def ridge_inverse(cosines: Tensor, ridge: float) -> Tensor:
    identity = torch.eye(cosines.shape[1], dtype=cosines.dtype, device=cosines.device)
    return torch.linalg.inv_ex(cosines + (1 + ridge) * identity).inverse


def whitened_queries(keys: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """For the ``chosen`` bundles, keys that answer to their own pair and hardly to the others.

    The second result is the factor by which that raises each pair's noise.
    """
    lengths = keys.norm(dim=-1, keepdim=True)
    units = (keys / lengths).nan_to_num(0)
    queries = ridge_inverse(key_cosines(keys) * chosen[:, None, None], _tuning.RIDGE) @ units
    queries = (queries / dot(queries, units).unsqueeze(-1)).nan_to_num(0, 0, 0)
    return queries * lengths, dot(queries, queries).clamp(min=1)


def rearranged(bundles: Bundles, decision: Decision) -> Decision:
    """Lowers the miss slot by slot, with another word or by trading places with another slot."""
    indices, gain = decision.indices, bundles.gain_by_energy(torch.ones_like(decision.gain))
    gain = bundles.nominal_gain if bundles.search.gain_is_known else gain
    for _ in range(_tuning.SWEEPS):
        before = indices.clone()
        residual = bundles.residual(indices, gain)
        for slot in range(indices.shape[1]):
            _replace_word(bundles, indices, residual, slot)
            _trade_places(bundles, indices, residual, slot)
        fitted, miss = bundles.fit(indices)
        gain = torch.where(fitted > 0, fitted, gain)
        if ((indices == before).all(-1) | (miss <= bundles.search.rounding)).all():
            break
    return bundles.judged(indices, gain)


def _replace_word(bundles: Bundles, indices: Tensor, residual: Tensor, slot: int) -> None:
    """Takes the likeliest word, or none, if the other slots are right."""
    dictionary = bundles.search.dictionary
    own = bundles.measurement.with_keys(bundles.measurement.keys[:, slot])
    evidence = own.adjoint_each(residual + own.each(dictionary.centred[indices[:, slot]]))
    energies = bundles.energies.table.index_select(0, bundles.slots[:, slot])
    scores = energies.addmm_(evidence, dictionary.centred.mT, beta=-0.5)
    scores[:, EMPTY] += math.log(len(dictionary)) * residual.square().mean(-1)
    word = scores.argmax(1)
    residual -= own.each(dictionary.rows[word] - dictionary.rows[indices[:, slot]])
    indices[:, slot] = torch.where(word == len(dictionary), EMPTY, word)


def _trade_places(bundles: Bundles, indices: Tensor, residual: Tensor, slot: int) -> None:
    keys, values = bundles.measurement.keys, bundles.search.dictionary.rows[indices]
    differences = bundles.measurement.with_keys(keys[:, slot, None] - keys)
    changes = differences.each(values - values[:, slot, None])
    saving, partner = dot(changes, 2 * residual.unsqueeze(1) - changes).max(1)
    rows = where(saving > 0)
    partner = partner[rows]
    residual[rows] -= changes[rows, partner]
    indices[rows, slot], indices[rows, partner] = indices[rows, partner], indices[rows, slot]
