"""Long sums that do not drift.

`Tensor.sum` adds in a tree. `index_add` and small matrix products add one term at a time, and in
float32 a million alike terms then come out 1% off.
"""

import torch
from torch import Tensor

from . import _dtypes, _tracing

# So many terms, added one at a time in float32, are off by less than 1e-4. The C kernel has it too.
LONGEST_RUN = 4096


def dtype_for(terms: int, like: Tensor) -> torch.dtype:
    """The dtype in which to add so many tensors like this one, one at a time."""
    dtype = _dtypes.at_least_single(like.dtype)
    return _dtypes.most_precise(like.device) if terms > LONGEST_RUN else dtype


def most_repeats(index: Tensor) -> int:
    """The terms of the longest sum that `index_add` makes with this index, leaving out -1."""
    if not _tracing.can_read(index):
        return 0
    if len(index) <= LONGEST_RUN:
        return len(index)  # This upper bound is enough for `dtype_for`.
    return int(torch.bincount(index + 1, minlength=2)[1:].max())
