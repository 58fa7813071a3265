"""Every tuned number of `Tree.read`, with what happens without it near the capacity of dim 512."""

# The prior: the chance of each kind at a place, and that a list or number goes on.
WORD, NUMBER, CONSTANT, DICT_OR_LIST = 0.5, 0.02, 0.01, 0.22
GO_ON, KEYS_PER_DICT = 0.7, 1.5

# The chance at which a place is opened, and that after a round without progress. The first alone
# reads a tenth fewer trees, and the second alone takes 20% longer.
OPEN, OPEN_WHEN_STUCK = 0.03, 0.003

# A list opens this many items, and then doubles. One at a time reads 5 of 8 long lists, not 8.
FIRST_ITEMS = 3

# Characters to look for until a number reaches that far. With all, words take 6% longer.
FIRST_CHARACTERS = 4

# Chances below this count as 0, which saves 10% of the time.
NEGLIGIBLE = 0.003

# The search ends once PATIENCE rounds together have not explained PROGRESS nats more. A third of
# the patience reads a tenth fewer trees.
PATIENCE, PROGRESS = 12, 5.0

# With less doubt than this, in nodes, and nothing to open, two rounds do. It halves a noisy read.
NO_DOUBT = 0.1

# In standard deviations: the margin on the gain, and the weakest terms to look for. Without the
# first, a tenth fewer trees are read, and without the second, a quarter fewer.
CAUTION, LEAST_SCORE = 1.5, 3.0

# A residual below this share of one node's variance is none.
EXACT = 1e-5

# Noise passes for a tree with a chance below exp(-CERTAINTY).
CERTAINTY = 12.0
