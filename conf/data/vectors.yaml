# @package _global_
N: null # null takes the size of the vectors in the file.

data:
  kind: vectors
  path: null # A file with a matrix. Each row is one value vector.
  name: null # Picks the matrix, if the file holds several.
  keys: null # A file with a matrix of keys. Without one, the keys are Gaussian.
  keys_name: null # Picks the matrix of keys in data.keys, or in data.path if that is null.
  holdout: 0.2 # The fraction of rows that is held out for measuring the errors.
  keys_holdout: null # The same for keys. null means 0 for up to 2 N_b keys, and else holdout.
  _N: null # Not a setting. The presets in experiment/ read it to leave N to the file.
