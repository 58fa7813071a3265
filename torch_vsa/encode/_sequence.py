"""`Sequence`: encodes values in order."""

from typing import Any

from torch import Size, Tensor

from .._utils import _checks, _indices
from ..layers._binding import Binding
from ._shared._arguments import checked_rows
from ._slots import Slots


class Sequence(Slots):
    """Binds each value to the key of its position, and sums them.

    A value may itself be a sequence or a record.

    Args:
        layer: A bilinear binding.
        max_length: The number of positions.
        seed: Determines the keys, together with `max_length`.

    Shape:
        - Input: `(..., length, dim)`, and a mask `(..., length)`.
        - Output: `(..., bound_dim)`.

    Examples:
        >>> import torch_vsa as vsa
        >>> words = vsa.Vocabulary(512, ["red", "cube", "oslo"])
        >>> line = vsa.encode.Sequence(vsa.OctonionBind(512), 32)
        >>> c = line(words[["red", "red", "cube"]])
        >>> words.nearest(line.get(c, 2))
        'cube'
        >>> line.read(c, words).value
        ['red', 'red', 'cube']
    """

    _settings = ("max_length", "seed")

    def __init__(self, layer: Binding, max_length: int, *, seed: int = 0) -> None:
        super().__init__(layer, seed)
        self.max_length = _checks.count("max_length", max_length)
        self._hold(*layer._placement())

    def _draw(self) -> dict[str, Tensor]:
        return self._draw_slots(self.max_length, "Sequence", self.max_length)

    def forward(self, values: Tensor, mask: Tensor | None = None) -> Tensor:
        """Encodes sequences.

        Args:
            values: `(..., length, dim)`.
            mask: `(..., length)`, true where a position is filled. Masked positions may hold
                anything, even NaN. They stay empty: later values keep their positions, and `read`
                gives None for each gap.
        """
        values = checked_rows("values", values, "length", self.layer.dim, self._keys)
        self._check_slots("values", values.shape, -2)
        return self._encode(values, self._keys[: values.shape[-2]], mask)

    def get(self, c: Tensor, position: int) -> Tensor:
        """Unbinds one value, `(..., dim)`. It is differentiable, and the other values add noise.

        Args:
            c: `(..., bound_dim)`.
            position: Counted from 0. It cannot be negative, because the length of the encoded
                sequence is not known without `read`.
        """
        position = _indices.position(
            "position", position, self.max_length, "positions (max_length)"
        )
        return self._get(c, position)

    def _check_slots(self, name: str, shape: Size, axis: int) -> None:
        if shape[axis] > self.max_length:
            cut = f":{self.max_length}" + ", :" * (axis == -2)
            raise ValueError(
                f"{name} has shape {tuple(shape)}, so its length is {shape[axis]}, over "
                f"max_length={self.max_length}. Pass {name}[..., {cut}], or make a "
                f"Sequence(layer, {shape[axis]})."
            )

    def _value_from_words(self, words: list[Any]) -> list[Any]:
        length = max((n + 1 for n, word in enumerate(words) if word is not None), default=0)
        return words[:length]
