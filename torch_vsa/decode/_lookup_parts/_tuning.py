"""The tuned constants of `lookup`.

"Without" is what happened on benchmark rows when that heuristic alone was switched off. A full
bundle has 12 or 13 pairs at dim 64 with 128 words. Shares are of wrong words.
"""

# A round.
# Multiply-adds from which it pays for slots to take turns in two groups, and in four.
WORK_FOR_GROUPS = (2**27, 2**29)  # Without: up to 1.4 times the time.
SOFTMAX_WORK = 100  # What the rest of a score costs, in multiply-adds.
# Slots that all move at once overshoot, so they take only this part of a step.
JOINT_STEP = 0.85  # Without: 1.4 times the time for Hadamard.
# Any slot may be empty, whatever the caller believes.
LEAST_VACANCY = 0.01  # Without: 7% of the sure words are wrong under loud noise.
# Two words differ by at most this many times their energy.
MOST_VARIANCE = 4  # Without: 12% for 0% with 260 weighted pairs.
# The pull of the first gain, per unit of noise. Until words are found, the gain would drift.
GAIN_HOLD = 2  # Without: 8.9% for 7.1% after one pass over full, normalised bundles.

# A pass.
# The mean confidence from which it pays to test for an exact fit.
PROMISING = 0.8  # Without: 1.1 times the time.
# Words that all stay this sure end a pass that noise keeps from fitting exactly.
CERTAIN = 0.999  # Without: twice the time under layer norm.
# A slot this sure is scored only every so many rounds.
SETTLED = 0.9999  # Without: 1.4 times the time with 96 weighted pairs.
REVIEW = 6  # Without: three times the time with 200.
# The relative change of the residual below which nothing more will come.
STALLED = 3e-3  # Without: twice the time under noise.

# The gain to start from.
# Log gains further apart than this do not lead to the same answer.
FAR_GAIN = 0.7  # Without: 6.9% for 5.6% in full, normalised bundles.
# If this share of the slots seems empty, a pass tries the gain of the clearest word, unless that
# is higher by more than luck in an overfull bundle would make it.
SPARSE, LUCK = 0.05, 0.25  # Without: 33.5% for 31% under loud noise.

# Restarts.
# Shorter steps calm a pass that swings.
RESTART_STEP = 0.7  # Without: 2.8% for 1.2% with empty slots.
# A pass that understates the noise keeps moving where an honest one is stuck.
COLD = 0.7  # Without: 8.4% for 5.3% in full bundles.
# The spread of the random log-prior that sends a restart down another path.
NUDGE = 0.3  # Without: 6.9% for 5.3%.
# Two passes that agree with this mean confidence end the search.
CONFIRMED = 0.9  # Without: 1.6 times the time on signs.
# With `absent`, the share of full slots that each pass expects.
FILLED = (0.8, 1.0, 0.5, 1.0)  # Without: 3.7% for 0% in noisy bundles that are a tenth full.
# A round with fewer scores is mostly overhead, so restarts run side by side.
CHEAP_SCORES = 2**20  # Without: 1.3 times the time for single full bundles.
# Up to this share of a chunk's bundles wait for the hard ones of other chunks.
FEW_HARD = 0.25  # Without: 1.1 times the time.

# Keys that resemble each other.
PARALLEL = 0.95  # A cosine that counts as resemblance even in few dimensions.
# Whitened queries raise no mixture of the keys by more than the inverse of this.
RIDGE = 0.1  # Without: 1.7 times the time for sinusoidal keys.
# The most times that each slot tries another word or place.
SWEEPS = 12  # Without: 76% for 5% with sinusoidal keys.

# Confidence.
# Noise that disturbs the scores this much more than white noise would is not white.
UNEVEN = 1.25  # Without: up to 44% of the sure words of ill-conditioned layers are wrong.
# The words were chosen to fit that noise, so the residual shows too little of it.
MARGIN = 1.5
SAMPLE_WORDS = 64  # Enough to measure each slot's noise to a fifth.

# The codebook.
# A word this many times the usual size is left out of the mean.
OUTLIER = 10  # Without: 15% for 0% beside three very long words.
# With fewer slots at once, too much time goes into reading a large codebook.
TILE_ROWS = 256  # Without: 1.1 times the time with 50,000 words.
