"""Lowers the confidence where the posterior of message passing is too high.

Message passing assumes that everything in c apart from the words is white noise, and that the slots
are independent. The first fails for ill-conditioned layers, and the second for correlated keys.
"""

import torch
from torch import Tensor

from ._bundles import Bundles, Decision, dot, key_cosines, rows_where
from ._codebook import EMPTY
from ._correlated_keys import ridge_inverse

# Noise counts as coloured if it adds this many times as much variance to the scores as white noise
# of the same power would. Without a correction for it, up to 44% of the high-confidence words of
# ill-conditioned layers are wrong.
_COLOURED_RATIO = 1.25
# The residual understates coloured noise, because the words were chosen to fit it. The estimate is
# therefore multiplied by this.
_NOISE_MARGIN = 1.5
# The variance of a slot's scores is estimated from about this many words, to within about 20%.
_SAMPLE_WORDS = 64
# Keeps the keys' correlation matrix invertible when some keys are equal.
_RIDGE = 1e-4


def calibrate_confidence(bundles: Bundles, decision: Decision) -> None:
    is_noisy = (decision.squared_error > bundles.settings.tolerance) & (decision.gain > 0)
    if len(rows := rows_where(is_noisy)):
        _allow_for_coloured_noise(bundles[rows], decision, rows)
    if len(rows := rows_where(bundles.correlated)):
        decision.scale_confidence(rows, _p_right_slot(bundles[rows], decision[rows]))


def _allow_for_coloured_noise(bundles: Bundles, decision: Decision, rows: Tensor) -> None:
    """Scores the words again where the noise lies in the few directions that tell them apart.

    The residual shows only part of that noise. Wrong words in the other slots may have absorbed
    more, and they can absorb most where the slots' contributions overlap most. ``bundles`` holds
    these ``rows`` of ``decision``.
    """
    found = decision[rows]
    contributions = bundles.measurement.each(bundles.settings.codebook.centred[found.words])
    residual = bundles.residual(found.indices, found.gain).unsqueeze(1)
    of_other_slots = contributions.sum(1, keepdim=True) - contributions
    overlap = _mean_over_slots(bundles, _variance_ratio(bundles, of_other_slots))
    ratio = _variance_ratio(bundles, residual).clamp(min=1) * overlap.clamp(min=1).unsqueeze(-1)
    if len(coloured := rows_where(_mean_over_slots(bundles, ratio) > _COLOURED_RATIO)):
        found, noise_factor = found[coloured], _NOISE_MARGIN * ratio[coloured]
        rescored = bundles[coloured].rescored(found.indices, found.gain, noise_factor)
        factor = torch.where(
            found.indices == EMPTY, rescored.p_empty / found.p_empty, rescored.p_word / found.p_word
        )
        decision.scale_confidence(rows[coloured], factor.nan_to_num(1).clamp(1e-6, 1))


def _variance_ratio(bundles: Bundles, noise: Tensor) -> Tensor:
    """The variance that `noise` adds to each slot's scores, relative to white noise as strong."""
    codebook = bundles.settings.codebook
    sample = slice(0, EMPTY, max(1, len(codebook) // _SAMPLE_WORDS))
    scores = bundles.measurement.adjoint_each(noise) @ codebook.centred[sample].mT
    white = bundles.energies.table[:, sample][bundles.slots] * noise.square().mean(-1, keepdim=True)
    return (scores.square() / white).nan_to_num(0, 0).mean(-1)


def _mean_over_slots(bundles: Bundles, x: Tensor) -> Tensor:
    return dot(x, bundles.has_key) / bundles.has_key.sum(-1)


def _p_right_slot(bundles: Bundles, decision: Decision) -> Tensor:
    """The probability that each word belongs in its slot, and not in one with a similar key.

    It is 1 / (1 + the estimated number of other placements that fit as well).
    """
    keys, settings = bundles.measurement.keys, bundles.settings
    cosines = key_cosines(keys)

    # After an inexact fit, the residual may come from misplaced words and not from noise. `unique`
    # is the fraction of a key's energy that no combination of the other keys reproduces. It enters
    # twice: the smaller it is, the less error a misplaced word causes, and in the fewer directions.
    unique = 1 / ridge_inverse(cosines, _RIDGE).diagonal(dim1=1, dim2=2)
    snr = bundles.average_energy * (decision.gain.square() / decision.squared_error).unsqueeze(-1)
    nats = bundles.c.shape[-1] * snr * unique.square()
    inexact_alternatives = cosines.square().sum(-1) * (-nats).exp().nan_to_num(1)

    # After an exact fit, two cases remain. Different words under equal keys can be swapped. Equal
    # words under opposite keys cancel, so any word of the codebook would fit there.
    distances = torch.cdist(
        keys, torch.cat([keys, -keys], 1), compute_mode="donot_use_mm_for_euclid_dist"
    )
    tolerance = settings.tolerance * keys.square().sum((1, 2), keepdim=True)
    equal_keys, opposite_keys = (distances.square() <= tolerance).chunk(2, -1)
    indices = decision.indices
    same_word = indices.unsqueeze(1) == indices.unsqueeze(2)
    swaps, cancels = (equal_keys & ~same_word).sum(-1), (opposite_keys & same_word).any(-1)
    exact_alternatives = swaps + cancels * len(settings.codebook)

    is_exact = (decision.squared_error <= settings.tolerance).unsqueeze(-1)
    return 1 / (1 + torch.where(is_exact, exact_alternatives, inexact_alternatives))
