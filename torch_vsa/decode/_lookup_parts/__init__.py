"""The solver behind `lookup`.

- `_message_passing.py` has the model and the algorithm. Read it first.
- `_attempts.py` restarts it for the bundles that the first pass leaves unexplained.
- `_correlated_keys.py` has extra steps for keys that resemble each other.
- `_confidence.py` corrects the posterior where the model does not hold.
- `_chunked.py` is the entry point. It rescales a batch and decodes it in chunks.
- `_bundles.py` and `_codebook.py` hold the data that all of these work on.

A *slot* is one key of one bundle, with its unknown word. A *round* updates every slot once, and a
*pass* is a series of rounds from one starting point. A word's *energy* under a key is the squared
length of their bound product. The *gain* is the factor by which the bundle was scaled to give `c`,
and the *nominal gain* is the caller's `gain` argument, or 1 without it.

The comment on each tuned constant says what happens on the benchmarks when that heuristic alone is
switched off. An *error rate* there is the fraction of wrong words, and a *full bundle* has 12 or 13
pairs at dim 64 with 128 words.
"""
