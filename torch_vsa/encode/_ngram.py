"""`NGram`: encodes a text as the sum of its bound n-grams."""

from functools import partial

import torch
from torch import Tensor, nn

from .._utils import _checks, _dtypes, _tracing
from ..layers._binding import Binding, require_bilinear, require_rebinding
from ._shared._arguments import checked_indices, checked_mask, checked_rows
from ._shared._counting import shifted, sum_runs
from ._shared._drawing import draw_signs, scramble
from ._shared._encoder import Encoder
from ._shared._summing import sum_in_pieces, zero_outside
from ._vocabulary import Vocabulary, codebook_of

# Above this n, the factors are made unitary. Each Gaussian factor multiplies the size of a typical
# entry of the product by 0.94 with octonions, and by 0.53 with the Hadamard product, which
# underflows float32 after 140 factors.
_MAX_GAUSSIAN_FACTORS = 100


class NGram(Encoder):
    """Binds every `n` consecutive symbols into one vector, and sums these n-grams.

    A trigram is `bind(bind(S1 x1, S2 x2), x3)`, where S1 and S2 are fixed signed permutations. So
    order matters with every layer, and repeated symbols do not cancel.

    Args:
        layer: A bilinear binding with `bound_dim == dim`.
        n: The length of an n-gram. Above 100, each factor after the first is made unitary, since
            the product would underflow otherwise. That needs a layer that implements `unitary`.
        seed: Determines the permutations.

    Shape:
        - Input: `(..., length, dim)`, and a mask `(..., length)`.
        - Output: `(..., dim)`. A text shorter than `n` gives zeros.

    Examples:
        >>> import torch_vsa as vsa
        >>> letters = vsa.Vocabulary(4096, list("abc"))
        >>> grams = vsa.encode.NGram(vsa.OctonionBind(4096), 3)
        >>> abc, cba, abca = (grams(letters[list(text)]) for text in ("abc", "cba", "abca"))
        >>> [round(float(x @ abc) / 4096) for x in (cba, abca)]
        [0, 1]
    """

    _settings = ("n", "seed")

    _signs: Tensor

    def __init__(self, layer: Binding, n: int, *, seed: int = 0) -> None:
        super().__init__()
        require_bilinear(layer, "cannot keep the parts of an NGram apart")
        require_rebinding(layer, "NGram")
        self.layer, self.n = layer, _checks.count("n", n)
        self.seed = _checks.count("seed", seed, minimum=0)
        _checks.size_limit("NGram", self.n * layer.dim, "Use a smaller n")
        if self.n > _MAX_GAUSSIAN_FACTORS:
            try:
                layer.unitary(torch.ones(layer.dim, device=layer._placement()[0]))
            except NotImplementedError:
                raise ValueError(
                    f"A product of n={n} vectors vanishes unless they are unitary, and {layer} has "
                    f"no unitary keys. Use n <= {_MAX_GAUSSIAN_FACTORS}, or a layer such as "
                    "OctonionBind."
                ) from None
        self._hold(*layer._placement())

    def _draw(self) -> dict[str, Tensor]:
        return {"_signs": draw_signs((self.n - 1, self.layer.dim), self.seed, "NGram", self.n)}

    def forward(self, symbols: Tensor, mask: Tensor | None = None) -> Tensor:
        """Encodes texts.

        Args:
            symbols: `(..., length, dim)`.
            mask: `(..., length)`, true where there is a symbol. Masked positions may hold
                anything, even NaN, and the n-grams that include them are left out.
        """
        symbols = checked_rows("symbols", symbols, "length", self.layer.dim, self._signs)
        factors = shifted(symbols, self.n, -2)
        if mask is None:
            return sum_in_pieces(self._sum_ngrams, *factors)
        mask = checked_mask(mask, "symbols", symbols.shape[:-1], self._signs)
        is_complete = torch.stack(shifted(mask, self.n, -1)).all(0)
        return sum_in_pieces(self._sum_ngrams, *factors, is_complete.unsqueeze(-1))

    @_tracing.uncompiled
    def from_indices(
        self,
        indices: Tensor,
        words: Vocabulary | Tensor,
        mask: Tensor | None = None,
        *,
        power: float = 1.0,
    ) -> Tensor:
        """Encodes texts from the indices of their symbols, in far less memory than `forward`.

        Each distinct n-gram is bound only once.

        Args:
            indices: Integers, `(..., length)`. -1 counts as masked.
            words: A vocabulary, or a `(words, dim)` codebook.
            mask: `(..., length)`, true where there is a symbol.
            power: Each n-gram is weighted by its count in the text, raised to this power. 0.5
                reduces the influence of frequent n-grams, and 0 records only which ones occur.

        Returns:
            `(..., dim)`.
        """
        codebook = codebook_of(words, self.layer.dim, self._signs)
        power = _checks.non_negative("power", power)
        indices = checked_indices(indices, len(codebook), mask, self._signs)
        bind = partial(self._bind_indices, codebook)
        return sum_runs(indices, self.n, len(codebook), bind, self.layer.dim, codebook, power)

    def _sum_ngrams(self, *operands: Tensor) -> Tensor:
        """Sums the n-grams. `operands` are the n shifted views of the text and an optional mask."""
        factors = [x.to(_dtypes.common_dtype(x)) for x in operands[: self.n]]
        if len(operands) > self.n:
            mask = operands[-1].squeeze(-1)
            if self.n > 1 and self.layer._streams(factors[0], factors[-1], mask):
                return self.layer.bundle(*self._last_operands(factors), mask)
            factors = [zero_outside(operands[-1], x) for x in factors]
        if self.n == 1:
            return factors[0].sum(-2)
        return self.layer.bundle(*self._last_operands(factors))

    def _bind_indices(self, codebook: Tensor, runs: Tensor, dtype: torch.dtype) -> Tensor:
        """One vector for each row of `runs`, which holds the n indices of an n-gram."""
        factors = [nn.functional.embedding(rows, codebook).to(dtype) for rows in runs.unbind(-1)]
        if self.n == 1:
            return factors[0]
        return self.layer.bind(*self._last_operands(factors)).to(dtype)

    def _last_operands(self, factors: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The operands of the last binding: the product of the other factors, and the last one."""
        product = scramble(factors[0], self._signs[0])
        for k in range(1, self.n - 1):
            key = self._key(scramble(factors[k], self._signs[k], k + 1))
            product = self.layer.bind(product, key)
        return product, self._key(factors[-1])

    def _key(self, x: Tensor) -> Tensor:
        """`x`, made unitary if n is large. A zero vector, which is padding, stays zero."""
        if self.n <= _MAX_GAUSSIAN_FACTORS:
            return x
        return self.layer.unitary(x) * x.ne(0).any(-1, keepdim=True)
