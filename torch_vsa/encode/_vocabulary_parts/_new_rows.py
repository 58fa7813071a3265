"""Draws the values of a `Vocabulary`'s new rows, and allocates room for them."""

import torch
from torch import Tensor

from ..._utils import _chunks
from ..._utils._lengths import unit
from .._shared import _drawing

# Vectors count as having unit variance if their median norm is within this factor of sqrt(dim).
_UNIT_VARIANCE_TOLERANCE = 1.4
# That median is taken over at most this many words, from the start of the vocabulary.
_SAMPLED_WORDS = 255


def draw_into(rows: Tensor, names: list[str], seed: int, norm: float | None = None) -> Tensor:
    """Fills `rows` with the seeded vectors of `names`, rescaled to `norm` if that is given."""
    dim = rows.shape[1]
    step = _chunks.rows_per_chunk(dim, _chunks.CACHED)
    for start in range(0, 0 if rows.is_meta else len(names), step):
        drawn = _draw_words(names[start : start + step], dim, seed)
        drawn = drawn if norm is None else unit(drawn) * norm
        rows[start : start + step] = drawn.to(rows.dtype)
    return rows


def _draw_words(names: list[str], dim: int, seed: int) -> Tensor:
    """`_drawing.normal((dim,), seed, "Vocabulary", name)` for each name, computed in one batch."""
    data = [_drawing.random_bytes(4 * dim, seed, "Vocabulary", name) for name in names]
    return torch.special.ndtri(_drawing.uniform_from_bytes(b"".join(data))).view(-1, dim)


def norm_to_match(vectors: Tensor, first_name: str, seed: int) -> float | None:
    """The median norm of vectors that the user supplied, which new words should get too.

    Returns None if new words need no rescaling, because the existing ones have about unit variance
    or were drawn from the seed themselves.
    """
    if vectors.is_meta:
        return None
    rows, dim = vectors.detach()[:_SAMPLED_WORDS].cpu().float(), vectors.shape[1]
    norms = torch.linalg.vector_norm(rows, dim=1)
    norm = float(norms[norms > 0].median())  # NaN if all rows are zero, which gives None below.
    tolerance = _UNIT_VARIANCE_TOLERANCE
    if not (norm > tolerance * dim**0.5 or norm < dim**0.5 / tolerance):
        return None
    # At a small dim, a few drawn vectors may be far from unit variance by chance.
    first_drawn = _draw_words([first_name], dim, seed)[0]
    return None if torch.allclose(rows[0].double(), first_drawn, rtol=0.01, atol=1e-3) else norm


def with_capacity(total: int, held: Tensor, storage: Tensor | None) -> Tensor:
    """A tensor of at least `total` rows that starts with the rows of `held`.

    `storage` is the result of the previous call. It is reused if `held` is still a view of it, it
    is large enough, and no other process shares it. Otherwise the capacity grows by half at least,
    so that adding words one at a time takes linear time overall.
    """
    held = held.detach()
    if (
        storage is None
        or storage.data_ptr() != held.data_ptr()
        or len(storage) < total
        or (storage.is_cpu and storage.is_shared())
    ):
        storage = held.new_zeros(max(total, len(held) * 3 // 2), *held.shape[1:])
        storage[: len(held)] = held
    return storage
