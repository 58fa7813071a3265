"""Text, as the sum of its runs of n symbols."""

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

# Each Gaussian factor shrinks a typical entry, to 0.94 with octonions and to 0.53 with Hadamard's
# product, which leaves the range of float32 after 140.
_LONGEST_PLAIN_RUN = 100


class NGram(Encoder):
    """Binds every run of ``n`` neighbours into one vector, and sums those.

    A trigram is `bind(bind(S1 x1, S2 x2), x3)`, where S1 and S2 are fixed signed permutations. So
    order matters with every layer, and repeated symbols do not cancel.

    Args:
        layer: A bilinear binding with `bound_dim == dim`.
        n: The length of a run. Above 100, each factor after the first is made unitary, since the
            product would vanish otherwise. That needs a layer with `unitary`.
        seed: Fixes the permutations.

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
        if self.n > _LONGEST_PLAIN_RUN:
            try:
                layer.unitary(torch.ones(layer.dim, device=layer._placement()[0]))
            except NotImplementedError:
                raise ValueError(
                    f"A product of n={n} vectors vanishes unless they are unitary, and {layer} has "
                    f"no such keys. Use n <= {_LONGEST_PLAIN_RUN}, or a layer such as OctonionBind."
                ) from None
        self._hold(*layer._placement())

    def _draw(self) -> dict[str, Tensor]:
        return {"_signs": draw_signs((self.n - 1, self.layer.dim), self.seed, "NGram", self.n)}

    def forward(self, symbols: Tensor, mask: Tensor | None = None) -> Tensor:
        """Encodes texts.

        Args:
            symbols: `(..., length, dim)`.
            mask: `(..., length)`, true where there is a symbol. The other places may hold anything,
                even NaN, and the n-grams that touch them are left out.
        """
        symbols = checked_rows("symbols", symbols, "length", self.layer.dim, self._signs)
        factors = shifted(symbols, self.n, -2)
        if mask is None:
            return sum_in_pieces(self._sum, *factors)
        mask = checked_mask(mask, "symbols", symbols.shape[:-1], self._signs)
        whole = torch.stack(shifted(mask, self.n, -1)).all(0)
        return sum_in_pieces(self._sum, *factors, whole.unsqueeze(-1))

    @_tracing.uncompiled
    def from_indices(
        self,
        indices: Tensor,
        words: Vocabulary | Tensor,
        mask: Tensor | None = None,
        *,
        power: float = 1.0,
    ) -> Tensor:
        """The same for rows of a vocabulary, in far less memory. Each n-gram is bound once.

        Args:
            indices: Integers, `(..., length)`. -1 counts as masked.
            words: A vocabulary, or a `(words, dim)` codebook.
            mask: `(..., length)`, true where there is a symbol.
            power: An n-gram weighs its count in the text to this power: 0.5 tames the frequent
                ones, and 0 only asks which occur.

        Returns:
            `(..., dim)`.
        """
        codebook = codebook_of(words, self.layer.dim, self._signs)
        power = _checks.non_negative("power", power)
        indices = checked_indices(indices, len(codebook), mask, self._signs)
        bind = partial(self._bind, codebook)
        return sum_runs(indices, self.n, len(codebook), bind, self.layer.dim, codebook, power)

    def _sum(self, *operands: Tensor) -> Tensor:
        """The sum of the n-grams of n factors, which a mask may follow."""
        factors = [x.to(_dtypes.common_dtype(x)) for x in operands[: self.n]]
        if len(operands) > self.n:
            mask = operands[-1].squeeze(-1)
            if self.n > 1 and self.layer._streams(factors[0], factors[-1], mask):
                return self.layer.bundle(*self._sides(factors), mask)
            factors = [zero_outside(operands[-1], x) for x in factors]
        if self.n == 1:
            return factors[0].sum(-2)
        return self.layer.bundle(*self._sides(factors))

    def _bind(self, codebook: Tensor, runs: Tensor, dtype: torch.dtype) -> Tensor:
        factors = [nn.functional.embedding(rows, codebook).to(dtype) for rows in runs.unbind(-1)]
        return self._product(factors).to(dtype)

    def _product(self, factors: list[Tensor]) -> Tensor:
        return factors[0] if self.n == 1 else self.layer.bind(*self._sides(factors))

    def _sides(self, factors: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The product of all factors but the last, and the last."""
        product = scramble(factors[0], self._signs[0])
        for k in range(1, self.n - 1):
            key = self._key(scramble(factors[k], self._signs[k], k + 1))
            product = self.layer.bind(product, key)
        return product, self._key(factors[-1])

    def _key(self, x: Tensor) -> Tensor:
        if self.n <= _LONGEST_PLAIN_RUN:
            return x
        return self.layer.unitary(x) * x.ne(0).any(-1, keepdim=True)
