"""Keeps rounding errors small in sums of very many terms.

`Tensor.sum` adds pairwise, which is accurate. `index_add` and small matrix products add one term at
a time, and in float32 a sum of a million similar terms is then off by 1%.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from . import _dtypes, _tracing

# A float32 sum of this many terms, added one at a time, has a relative error below 1e-4. The C
# kernel uses the same number.
LONGEST_RUN = 4096


def dtype_for(terms: int, like: Tensor) -> torch.dtype:
    """The dtype in which to add ``terms`` tensors like this one, one at a time."""
    dtype = _dtypes.at_least_single(like.dtype)
    return _dtypes.most_precise(like.device) if terms > LONGEST_RUN else dtype


def most_repeats(index: Tensor) -> int:
    """How often the most frequent index other than -1 occurs, or 0 if it cannot be read."""
    if not _tracing.can_read(index):
        return 0
    if len(index) <= LONGEST_RUN:
        return len(index)  # This upper bound is enough for `dtype_for`.
    return int(torch.bincount(index + 1, minlength=2)[1:].max())


def bundle_in_runs(bundle: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor) -> Tensor:
    """``bundle(a, b)`` in runs of pairs, for a function that sums them in a matrix product."""
    if _tracing.is_recorded() or (pairs := max(a.shape[-2], b.shape[-2])) <= LONGEST_RUN:
        return bundle(a, b)
    runs = (x.expand(*x.shape[:-2], pairs, -1).split(LONGEST_RUN, -2) for x in (a, b))
    parts = torch.stack([bundle(x, y) for x, y in zip(*runs, strict=True)])
    return parts.sum(0, dtype=parts.dtype)
