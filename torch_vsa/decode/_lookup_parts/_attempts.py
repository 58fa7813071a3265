"""Which passes `lookup` makes, and which answer it keeps.

Every bundle gets one fast pass. A bundle that this pass does not fit exactly goes on to:

1. a local search, if its keys are correlated;
2. a pass from another estimate of the gain, if the first estimate looks wrong;
3. up to `restarts` further passes, with damping and then with random perturbations.

The answer of such a step replaces the current one only if its description length is shorter.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ._bundles import Bundles, Decision, dot, rows_where
from ._codebook import EMPTY
from ._confidence import calibrate_confidence
from ._correlated_keys import decorrelated_keys, local_search
from ._message_passing import PassSetup, run_pass

# ---- The initial gain ----

# Two initial gains whose logarithms differ by more than this lead to different answers. Without
# this test, full, normalised bundles have an error rate of 6.9% instead of 5.6%.
_FAR_LOG_GAIN = 0.7
# One more pass starts from the gain of the best-matching word, if that is far from the current gain
# or if more than this fraction of the slots seem empty. Without that pass, the error rate under
# strong noise is 33.5% instead of 31%.
_EMPTY_FRACTION_TO_RETRY = 0.05
# Empty slots trigger that pass only if the logarithm of the new gain exceeds that of the current
# one by less than this. The allowance covers a chance match in a bundle with too many pairs.
_MAX_LOG_GAIN_RISE = 0.25

# ---- Restarts ----

# Restarts apply only this fraction of each update, which damps oscillation. Without damping,
# bundles with empty slots have an error rate of 2.8% instead of 1.2%.
_RESTART_STEP = 0.7
# From the second restart on, the noise estimate is multiplied by this. The sharper posterior keeps
# moving where the true one is stuck. Without it, full bundles have an error rate of 8.4% instead of
# 5.3%.
_RESTART_TEMPERATURE = 0.7
# The standard deviation of the random log-prior that makes each of those restarts take another
# path. Without it, full bundles have an error rate of 6.9% instead of 5.3%.
_PERTURBATION_STD = 0.3
# Restarts end once one of them repeats the current answer with a mean confidence above this.
# Without this rule, bundles reduced to their signs take 1.6 times as long.
_CONFIDENCE_TO_CONFIRM = 0.9
# With `absent=True`, successive passes expect these fractions of the slots to hold a word. Without
# this variety, noisy bundles with a tenth of their slots filled have an error rate of 3.7% instead
# of 0%.
_FILLED_FRACTIONS = (0.8, 1.0, 0.5, 1.0)
# A round with fewer scores than this is mostly overhead, so several restarts run as one batch.
# Without that, a single full bundle takes 1.3 times as long.
_MIN_SCORES_PER_ROUND = 2**20

# ---- Codebooks whose words are multiples of each other ----

# A gain within this relative distance of the nominal gain counts as equal to it.
_SAME_GAIN = 1e-3
# The answer at the nominal gain is preferred unless its log-likelihood is lower by this many nats.
_NOMINAL_GAIN_BONUS = 2


def first_attempt(bundles: Bundles) -> Decision:
    """One fast pass, which is enough for most bundles."""
    decision = run_pass(bundles, _setup(bundles, torch.zeros_like(bundles.slots[:, 0])))
    _for_inexact_fits(_try_local_search, decision, bundles, among=bundles.correlated)
    return decision


def further_attempts(bundles: Bundles, decision: Decision) -> Decision:
    """The final answer, after more passes for the bundles that `decision` does not fit exactly."""
    if bundles.settings.restarts > 0:
        gain_is_unknown = not bundles.settings.gain_is_known
        _for_inexact_fits(_try_gain_of_best_word, decision, bundles, among=gain_is_unknown)
        _for_inexact_fits(_restart, decision, bundles)
    return finalise(bundles, decision)


def finalise(bundles: Bundles, decision: Decision) -> Decision:
    """Corrects the decision and its confidence for other answers that would fit equally well."""
    if not bundles.settings.gain_is_known:
        _prefer_nominal_gain(decision, bundles)
    calibrate_confidence(bundles, decision)
    return decision


def _for_inexact_fits(
    attempt: Callable[[Decision, Bundles], None],
    decision: Decision,
    bundles: Bundles,
    among: Tensor | bool = True,
) -> None:
    """Lets `attempt` improve the decision for the bundles that it does not fit exactly."""
    if len(rows := rows_where((decision.squared_error > bundles.settings.tolerance) & among)):
        part = decision[rows]
        attempt(part, bundles[rows])
        decision.update(rows, part, torch.ones_like(rows, dtype=torch.bool))


def _setup(bundles: Bundles, number: Tensor) -> PassSetup:
    """The setup of each bundle's pass, given its `number`: 0 for the first, and n for restart n."""
    settings, keys = bundles.settings, bundles.measurement.keys
    filled = keys.new_tensor(_FILLED_FRACTIONS if settings.absent else [1.0] * 4)[number % 4]
    gain, nominal = bundles.gain_from_length(filled), bundles.nominal_gain
    # Most callers do not rescale c. If its length agrees with that, three passes in four start from
    # the nominal gain.
    uses_nominal = ((nominal / gain).log().abs() < _FAR_LOG_GAIN) & (number % 4 != 1)
    gain = torch.where(uses_nominal | settings.gain_is_known, nominal, gain)
    step = torch.ones_like(gain).masked_fill(number > 0, _RESTART_STEP)
    temperature = torch.ones_like(gain).masked_fill(number > 1, _RESTART_TEMPERATURE)
    setup = PassSetup(gain, (filled == 1) | uses_nominal, filled, step, temperature)
    # Decorrelation helps with position codes, but can hurt with keys that only share a mean, so
    # only every second pass uses it.
    if (chosen := bundles.correlated & (number % 2 == 0)).any():
        setup.queries, setup.noise_factor = decorrelated_keys(keys, chosen)
    if (first := int(number.min())) > 1:
        generators = [torch.Generator().manual_seed(n) for n in range(first, int(number.max()) + 1)]
        shape = keys.shape[1], bundles.measurement.size
        draws = [torch.randn(shape, generator=own, device="cpu") for own in generators]
        scale = _PERTURBATION_STD / settings.codebook.centred_length
        perturbations = (torch.stack(draws).to(keys) * scale).nan_to_num(0, 0, 0)
        setup.perturbation = perturbations[number - first]
    return setup


def _keep_better(
    decision: Decision, rows: Tensor, bundles: Bundles, other: Decision, valid: Tensor | bool = True
) -> None:
    """Takes the `valid` answers of `other` that have a shorter description length.

    ``bundles`` and ``other`` hold only these ``rows`` of ``decision``.
    """
    is_better = bundles.description_length(other) < bundles.description_length(decision[rows])
    decision.update(rows, other, is_better & valid)


def _try_local_search(decision: Decision, bundles: Bundles) -> None:
    _keep_better(decision, bundles.rows, bundles, local_search(bundles, decision))


def _try_gain_of_best_word(decision: Decision, bundles: Bundles) -> None:
    """Runs a pass from the gain that the best-matching word implies.

    The first pass takes its gain from the length of c. That is too high if c is mostly noise, or
    mostly pairs whose keys were not given.
    """
    gain = _gain_of_best_word(bundles)
    seems_sparse = decision.p_empty.sum(-1) > _EMPTY_FRACTION_TO_RETRY * bundles.has_key.sum(-1)
    change = (gain / decision.gain).log()
    is_worth_trying = seems_sparse & (change < _MAX_LOG_GAIN_RISE) | (change.abs() > _FAR_LOG_GAIN)
    if len(rows := rows_where(is_worth_trying)):
        bundles = bundles[rows]
        setup = _setup(bundles, torch.zeros_like(rows))
        setup.gain, setup.gain_is_reliable = gain[rows], torch.zeros_like(rows, dtype=torch.bool)
        _keep_better(decision, rows, bundles, run_pass(bundles, setup))


def _gain_of_best_word(bundles: Bundles) -> Tensor:
    """The least-squares gain of the one word, in any slot, that has the largest cosine with c."""
    codebook, c, mean = bundles.settings.codebook, bundles.c, bundles.mean_bundle
    c = c - mean * (dot(c, mean) / dot(mean, mean)).nan_to_num(0).unsqueeze(-1)
    evidence, slots = bundles.measurement.adjoint(c).flatten(0, 1), bundles.slots.flatten()
    cosines, lengths = [], []
    at_once = codebook.slots_at_once
    for part, rows in zip(evidence.split(at_once), slots.split(at_once), strict=True):
        length = bundles.energies.table[rows, :EMPTY].sqrt_()
        scores = part @ codebook.centred[:EMPTY].mT
        best, word = scores.div_(length).nan_to_num_(0, 0, 0).max(1, keepdim=True)
        cosines.append(best)
        lengths.append(length.gather(1, word))
    cosine, slot = torch.cat(cosines).view_as(bundles.slots).max(1, keepdim=True)
    gain = (cosine / torch.cat(lengths).view_as(bundles.slots).gather(1, slot))[:, 0]
    return torch.where(gain > 0, gain, bundles.gain_from_length(torch.ones_like(gain)))


def _restart(decision: Decision, bundles: Bundles) -> None:
    """Runs further passes until each bundle is explained, or two passes agree on it.

    They run on whitened bundles, which helps where the keys measure some directions much more than
    others. The answer of the first restart is taken whenever it is better. That of a later one must
    also explain the bundle, because in an overfull bundle the best of many answers fits by chance.
    """
    whitened, rows, first = _whitened(bundles), bundles.rows, 1
    restarts = bundles.settings.restarts
    scores_per_bundle = bundles.slots.shape[1] * len(bundles.settings.codebook)
    while len(rows) and first <= restarts:
        at_once = max(1, _MIN_SCORES_PER_ROUND // (scores_per_bundle * len(rows)))
        end = min(first + (1 if first == 1 else at_once), restarts + 1)
        numbers = torch.arange(first, end, device=rows.device)
        copies = whitened[rows.repeat(len(numbers))]
        retries = run_pass(copies, _setup(copies, numbers.repeat_interleave(len(rows))))
        originals, unsolved = bundles[rows], torch.ones_like(rows, dtype=torch.bool)
        for one_restart in copies.rows.split(len(rows)):
            retry = retries[one_restart]
            retry.gain, retry.squared_error = originals.fit(retry.indices)  # Without whitening.
            confidence = originals.confidence(retry.p_word, retry.p_empty).mean(-1)
            agrees = (retry.indices == decision.indices[rows]).all(-1)
            confirmed = agrees & (confidence > _CONFIDENCE_TO_CONFIRM)
            valid = unsolved & (retry.explained | (first == 1))
            _keep_better(decision, rows, originals, retry, valid)
            unsolved &= ~(decision.explained[rows] | confirmed)
        rows, first = rows[unsolved], end


def _whitened(bundles: Bundles) -> Bundles:
    measurement, c = bundles.measurement.whitened(bundles.c)
    if measurement is bundles.measurement:
        return bundles
    return Bundles.of(bundles.settings, measurement, c, bundles.nominal_gain)


def _prefer_nominal_gain(decision: Decision, bundles: Bundles) -> None:
    """Resolves the ambiguity that arises if every decoded word has a multiple in the codebook.

    Those multiples might fit equally well at another gain. So the confidence is halved, and the
    bundle is decoded again at the nominal gain. That answer wins if it fits about as well.
    """
    settings, indices = bundles.settings, torch.where(bundles.has_key, decision.indices, EMPTY)
    is_scaled = (decision.gain / bundles.nominal_gain - 1).abs() > _SAME_GAIN
    rows = rows_where(is_scaled & (indices != EMPTY).any(-1))
    for slot in range(indices.shape[1]):
        if len(rows) == 0:
            return
        words = indices[rows, slot]
        rows = rows[(words == EMPTY) | settings.codebook.have_multiples(words)]
    if len(rows):
        decision.scale_confidence(rows, 0.5)
        bundles = replace(bundles[rows], settings=replace(settings, gain_is_known=True))
        retry = run_pass(bundles, _setup(bundles, torch.zeros_like(rows)))
        error_ratio = retry.squared_error / decision.squared_error[rows].clamp(settings.tolerance)
        nats_lost = bundles.c.shape[-1] / 2 * error_ratio.log()
        decision.update(rows, retry, nats_lost < _NOMINAL_GAIN_BONUS)
