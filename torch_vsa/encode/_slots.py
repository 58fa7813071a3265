"""The base class of `Record` and `Sequence`. A slot is a field or a position, with its own key."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from .._utils import _checks, _dtypes, _tracing
from ..decode._lookup import lookup
from ..layers._binding import Binding, require_bilinear
from ._reading import Reading, nested
from ._shared import _drawing
from ._shared._arguments import checked_indices, checked_mask, checked_vectors
from ._shared._counting import sum_runs
from ._shared._drawing import draw_keys, draw_signs, scramble, unscramble
from ._shared._encoder import Encoder
from ._shared._summing import sum_in_pieces, zero_outside
from ._vocabulary import Vocabulary, codebook_of


class Slots(Encoder, ABC):
    """Encodes the values of all slots as `c = scramble(sum(bind(value, key)))`.

    `scramble` is a fixed signed permutation. It makes nesting safe: without it, a commutative layer
    would give slot 0 inside slot 1 the same key as slot 1 inside slot 0.
    """

    _keys: Tensor
    _signs: Tensor

    def __init__(self, layer: Binding, seed: int) -> None:
        super().__init__()
        require_bilinear(layer, f"cannot keep the parts of a {type(self).__name__} apart")
        self.layer, self.seed = layer, _checks.count("seed", seed, minimum=0)

    def _draw_slots(self, count: int, *labels: _drawing.Label) -> dict[str, Tensor]:
        keys = draw_keys(self.layer, count, self.seed, *labels)
        return {"_keys": keys, "_signs": draw_signs((self.layer.bound_dim,), self.seed, *labels)}

    @_tracing.uncompiled
    def from_indices(
        self, indices: Tensor, words: Vocabulary | Tensor, mask: Tensor | None = None
    ) -> Tensor:
        """Gives the same result as `self(words(indices))`, without gathering all those vectors.

        Each distinct pair of a slot and a word is bound only once. So it is fastest for a large
        batch over a small vocabulary.

        Args:
            indices: Integers, `(..., slots)`. -1 leaves a slot empty.
            words: A vocabulary, or a `(words, dim)` codebook.
            mask: `(..., slots)`, true where a slot is filled.

        Returns:
            `(..., bound_dim)`.
        """
        codebook = codebook_of(words, self.layer.dim, self._keys)
        self._check_order(indices=indices, mask=mask)
        indices = checked_indices(indices, len(codebook), mask, self._keys)
        self._check_slots("indices", indices.shape, -1)
        count, slots = len(codebook), torch.arange(indices.shape[-1], device=indices.device)

        def bind(pairs: Tensor, dtype: torch.dtype) -> Tensor:
            values = nn.functional.embedding(pairs[:, 0] % count, codebook).to(dtype)
            keys = nn.functional.embedding(pairs[:, 0] // count, self._keys).to(dtype)
            return scramble(self.layer.bind(values, keys).to(dtype), self._signs)

        # Number each pair of a slot and a word, and sum the pairs as n-grams of length 1.
        pairs = (slots * count + indices).masked_fill_(indices < 0, -1)
        return sum_runs(pairs, 1, len(slots) * count, bind, self.layer.bound_dim, codebook)

    @_tracing.uncompiled
    @torch.no_grad()
    def read(self, c: Tensor, words: Vocabulary | Tensor, *, progress: bool = True) -> Reading:
        """Finds which slots of `c` are filled and with which words.

        Args:
            c: `(..., bound_dim)`, at any scale.
            words: A vocabulary, to get names, or a `(words, dim)` codebook, to get rows.
            progress: Whether a long call shows a progress bar.

        Returns:
            A `Reading`. If its `residual` is well above the noise on `c`, then its `value` is only
            a guess: `c` holds too many words, or something other than these words.
        """
        codebook = codebook_of(words, self.layer.dim, self._keys)
        c = self._unscrambled(c)
        found = lookup(self.layer, c, self._keys, codebook, absent=True, progress=progress)
        names = words.names if isinstance(words, Vocabulary) else range(len(codebook))
        values = [
            self._value_from_words([None if row < 0 else names[row] for row in rows])
            for rows in found.indices.reshape(-1, len(self._keys)).tolist()
        ]
        return Reading(nested(values, c.shape[:-1]), found.residual)

    def _check_order(self, **given: Any) -> None:
        """If slots have names, requires that a DataFrame or Series lists them in that order."""

    @abstractmethod
    def _check_slots(self, name: str, shape: torch.Size, axis: int) -> None:
        """Raises a `ValueError` unless `shape[axis]` is a number of slots that can be encoded."""

    @abstractmethod
    def _value_from_words(self, words: list[Any]) -> Any:
        """The value that `read` returns, given the word in each slot, or None for an empty slot."""

    def _encode(self, values: Tensor, keys: Tensor, mask: Tensor | None) -> Tensor:
        # A layer that streams binds and sums without a large temporary, so it needs no chunks.
        operands = [values, keys.to(_dtypes.common_dtype(values))]
        if mask is not None:
            mask = checked_mask(mask, "values", values.shape[:-1], keys)
            if self.layer._streams(values, operands[1], mask):
                return scramble(self.layer.bundle(values, operands[1], mask), self._signs)
            operands.append(mask.unsqueeze(-1))
        elif self.layer._streams(*operands):
            return scramble(self._bundle(*operands), self._signs)
        return scramble(sum_in_pieces(self._bundle, *operands), self._signs)

    def _bundle(self, values: Tensor, keys: Tensor, mask: Tensor | None = None) -> Tensor:
        values = values.to(keys.dtype)
        if mask is None:
            return self.layer.bundle(values, keys)
        return self.layer.bundle(zero_outside(mask, values), keys)

    def _get(self, c: Tensor, slot: int) -> Tensor:
        c = self._unscrambled(c)
        return self.layer.unbind_a(c, self._keys[slot].to(c.dtype))

    def _unscrambled(self, c: Tensor) -> Tensor:
        c = checked_vectors("c", c, self.layer.bound_dim, self._keys, "bound_dim")
        return unscramble(c.to(_dtypes.common_dtype(c)), self._signs)
