"""A bundle with one key for each slot: all that records and sequences have in common."""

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
    """``c = scramble(sum(bind(value, key)))``. Scrambling lets such vectors hold each other."""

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
        """The same as calling it on rows of a vocabulary, whose vectors are never formed.

        Each distinct pair of a slot and a word is bound once. So it is fastest on many records of
        few words.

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

        pairs = (slots * count + indices).masked_fill_(indices < 0, -1)
        return sum_runs(pairs, 1, len(slots) * count, bind, self.layer.bound_dim, codebook)

    @_tracing.uncompiled
    @torch.no_grad()
    def read(self, c: Tensor, words: Vocabulary | Tensor, *, progress: bool = True) -> Reading:
        """Finds which slots of `c` are filled and with which words, whatever its scale.

        Args:
            c: `(..., bound_dim)`.
            words: A vocabulary, to get names, or a `(words, dim)` codebook, to get rows.
            progress: Whether a long call shows a progress bar.

        Returns:
            A `Reading`. If its `residual` is well above the noise on `c`, then `c` was too full or
            holds something other than these words, and its `value` is only a guess.
        """
        codebook = codebook_of(words, self.layer.dim, self._keys)
        c = self._unscrambled(c)
        found = lookup(self.layer, c, self._keys, codebook, absent=True, progress=progress)
        names = words.names if isinstance(words, Vocabulary) else range(len(codebook))
        values = [
            self._arranged([None if row < 0 else names[row] for row in rows])
            for rows in found.indices.reshape(-1, len(self._keys)).tolist()
        ]
        return Reading(nested(values, c.shape[:-1]), found.residual)

    def _check_order(self, **given: Any) -> None:
        """If slots have names, requires that frames and series list them in their order."""

    @abstractmethod
    def _check_slots(self, name: str, shape: torch.Size, axis: int) -> None:
        """Requires that this axis has a number of slots that can be encoded."""

    @abstractmethod
    def _arranged(self, words: list[Any]) -> Any:
        """The value that `read` gives for these words, one or None for each slot."""

    def _encode(self, values: Tensor, keys: Tensor, mask: Tensor | None) -> Tensor:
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
