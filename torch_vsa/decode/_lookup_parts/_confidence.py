"""Doubts that message passing cannot see, since it takes all else that is in c for white noise."""

import torch
from torch import Tensor

from . import _tuning
from ._bundles import Bundles, Decision, dot, key_cosines, where
from ._correlated import ridge_inverse
from ._dictionary import EMPTY


def add_doubts(bundles: Bundles, decision: Decision) -> None:
    if len(rows := where((decision.miss > bundles.search.rounding) & (decision.gain > 0))):
        _doubt_uneven_noise(bundles[rows], decision, rows)
    if len(rows := where(bundles.correlated)):
        decision.doubt(rows, _trust_in_order(bundles[rows], decision[rows]))


def _doubt_uneven_noise(bundles: Bundles, decision: Decision, rows: Tensor) -> None:
    """Weighs the words again where the noise falls on the few directions that tell them apart.

    The residual shows part of that. More may be hidden by wrong words in the other slots, the more
    so the more their shares overlap.
    """
    own = decision[rows]
    shares = bundles.measurement.each(bundles.search.dictionary.centred[own.words])
    residual = bundles.residual(own.indices, own.gain).unsqueeze(1)
    overlap = _mean_over_slots(bundles, _excess(bundles, shares.sum(1, keepdim=True) - shares))
    inflation = _excess(bundles, residual).clamp(min=1) * overlap.clamp(min=1).unsqueeze(-1)
    if len(uneven := where(_mean_over_slots(bundles, inflation) > _tuning.UNEVEN)):
        own = own[uneven]
        judged = bundles[uneven].judged(own.indices, own.gain, _tuning.MARGIN * inflation[uneven])
        trust = torch.where(
            own.indices == EMPTY, judged.emptiness / own.emptiness, judged.chance / own.chance
        )
        decision.doubt(rows[uneven], trust.nan_to_num(1).clamp(1e-6, 1))


def _excess(bundles: Bundles, noise: Tensor) -> Tensor:
    """The variance that `noise` gives each slot's scores, over that of white noise as strong."""
    dictionary = bundles.search.dictionary
    sample = slice(0, EMPTY, max(1, len(dictionary) // _tuning.SAMPLE_WORDS))
    scores = bundles.measurement.adjoint_each(noise) @ dictionary.centred[sample].mT
    white = bundles.energies.table[:, sample][bundles.slots] * noise.square().mean(-1, keepdim=True)
    return (scores.square() / white).nan_to_num(0, 0).mean(-1)


def _mean_over_slots(bundles: Bundles, x: Tensor) -> Tensor:
    return dot(x, bundles.used) / bundles.used.sum(-1)


def _trust_in_order(bundles: Bundles, decision: Decision) -> Tensor:
    """The probability that no other arrangement of the words under similar keys fits as well."""
    keys, dictionary = bundles.measurement.keys, bundles.search.dictionary
    cosines = key_cosines(keys)

    # What is left of c may be misplaced words, not noise. The more of a key the others can stand
    # in for, the less a misplaced word shows, and the fewer directions it shows in.
    unique = 1 / ridge_inverse(cosines, 1e-4).diagonal(dim1=1, dim2=2)
    signal = bundles.spread * (decision.gain.square() / decision.miss).unsqueeze(-1)
    nats = bundles.c.shape[-1] * signal * unique.square()
    rivals = cosines.square().sum(-1) * (-nats).exp().nan_to_num(1)

    # After an exact fit, only equal keys can trade words, and opposite ones hide a word.
    distances = torch.cdist(
        keys, torch.cat([keys, -keys], 1), compute_mode="donot_use_mm_for_euclid_dist"
    )
    size = bundles.search.rounding * keys.square().sum((1, 2), keepdim=True)
    equal, opposite = (distances.square() <= size).chunk(2, -1)
    indices = decision.indices
    same = indices.unsqueeze(1) == indices.unsqueeze(2)
    twins = (equal & ~same).sum(-1) + (opposite & same).any(-1) * len(dictionary)
    exact = (decision.miss <= bundles.search.rounding).unsqueeze(-1)
    return 1 / (1 + torch.where(exact, twins, rivals))
