# @package _global_
N: null # Follows the file.

data:
  kind: vectors
  path: null # A matrix with one value per row.
  name: null # Picks the matrix, if the file holds several.
  keys: null # A matrix of keys. Without one they are Gaussian.
  keys_name: null # Picks the keys in data.keys, or else in data.path.
  holdout: 0.2 # The share of rows that errors are measured on.
  keys_holdout: null # The same for keys. null is 0 for up to 2N keys, and holdout for more.
  _N: null # No setting: the presets take this for N.
