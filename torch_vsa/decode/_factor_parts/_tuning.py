"""Every tuned number of `factor`, with what happens without it."""

MAX_WORK = 2**44  # Multiply-adds of a scan: minutes on a CPU.
MAX_HALF = 2**24  # Candidates in a half: about 1 GiB.

# Rounds that find nothing add an eighth to the scan that follows. With no scan, 16 or more run.
SCAN_SHARE, LEAST_ROUNDS = 8, 16

# Planes beyond what the smaller half needs. With none, strangers make a search 4 times as slow.
SPARE_PLANES = 6

# Where a key is nearly singular, its exact dual blows up even the rounding on c. The noise is
# unknown, so later rounds take these ridges in turn: one for the first key to come off, and one
# for the rest. VTB under 3% noise: 21 of 30 right, 17 with one ridge for all keys, 12 with none.
RIDGES = ((1e-5, 0.01), (1e-3, 0.01), (1e-4, 0.03), (0.03, 0.03))

# An answer counts as more than chance where its odds are below exp(-CERTAINTY).
CERTAINTY = 5.0

# An answer ends the rounds if it leaves half as much as chance would, judged by a few unrelated
# products. HRR on words with a mean: 30 of 30 right, 1 without the half or without those products.
CLEAR_SHARE, UNRELATED = 0.5, 15

# Runners-up that a scan keeps. Without them, a sum of 5 products takes 5 times as long.
SHORTLIST = 256

# A bind takes about this many times as long as one score of a matrix product.
BINDING_COST = 64

# Of two answers that differ only in sign, the one with a positive gain wins.
NEGATIVE_GAIN_PENALTY = 1e-5
