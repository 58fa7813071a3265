"""`Record`: encodes values in named fields."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Size, Tensor

from .._utils import _arrays, _checks, _dtypes, _tracing
from ..layers._binding import Binding
from ._shared import _names
from ._shared._arguments import checked_mask, checked_rows, checked_vectors
from ._shared._drawing import scramble
from ._shared._encoder import brief
from ._shared._text_in_buffers import Texts
from ._slots import Slots

Field = str | int


class Record(Slots):
    """Binds each value to the key of its field, and sums them.

    A value may itself be a record or a sequence.

    Args:
        layer: A bilinear binding.
        fields: Names, or a count of fields that are then called 0, 1, and so on.
        seed: Determines the keys, together with the set of fields, whose order does not matter.

    Shape:
        - Input: `(..., fields, dim)` or a dict of `(..., dim)`, and a mask `(..., fields)`.
        - Output: `(..., bound_dim)`.

    Examples:
        >>> import torch_vsa as vsa
        >>> words = vsa.Vocabulary(512, ["red", "cube", "oslo"])
        >>> thing = vsa.encode.Record(vsa.OctonionBind(512), ["colour", "shape", "city"])
        >>> c = thing({"colour": words["red"], "shape": words["cube"]})
        >>> words.nearest(thing.get(c, "colour"))
        'red'
        >>> thing.read(c, words).value
        {'colour': 'red', 'shape': 'cube'}
    """

    _settings = ("fields", "seed")

    fields: tuple[Field, ...]

    def __init__(self, layer: Binding, fields: Iterable[str] | int, *, seed: int = 0) -> None:
        super().__init__(layer, seed)
        if isinstance(fields, Iterable):
            self.fields = tuple(_names.checked("fields", fields))
            if not self.fields:
                raise ValueError("fields is empty. A record needs at least one.")
            name, times = Counter(self.fields).most_common(1)[0]
            if times > 1:
                raise ValueError(f"fields holds {name!r} more than once. Give each its own name.")
        else:
            count = _checks.count("fields", fields)
            _checks.size_limit("This Record", count * layer._b_dim, "Use fewer fields")
            self.fields = tuple(range(count))
        self._hold(*layer._placement())

    def forward(self, values: Tensor | Mapping[Any, Tensor], mask: Tensor | None = None) -> Tensor:
        """Encodes records.

        Args:
            values: `(..., fields, dim)` in the order of `fields`, or a dict of some fields' values.
            mask: `(..., fields)`, true where a field is filled. Masked fields may hold anything,
                even NaN.
        """
        self._check_order(values=values, mask=mask)
        if isinstance(values, Mapping):
            if not _tracing.is_compiling():
                _arrays.require_one_index(values)
            return self._encode_dict(values, mask)
        values = checked_rows("values", values, "fields", self.layer.dim, self._keys)
        self._check_slots("values", values.shape, -2)
        return self._encode(values, self._keys, mask)

    def get(self, c: Tensor, field: Field) -> Tensor:
        """Unbinds one field, `(..., dim)`. It is differentiable, and the other fields add noise.

        Args:
            c: `(..., bound_dim)`.
            field: One of `fields`.
        """
        return self._get(c, self._slots_of([field])[0])

    def _draw(self) -> dict[str, Tensor]:
        count, ordered = len(self.fields), sorted(self.fields)
        if isinstance(self.fields[0], int):
            return self._draw_slots(count, "Record", count)
        drawn = self._draw_slots(count, "Record", *ordered)
        return drawn | {"_keys": drawn["_keys"][_positions_among(self.fields, ordered)]}

    def _adopt(self, texts: Texts) -> None:
        own = self.fields
        super()._adopt(texts)
        if own != self.fields and set(own) == set(self.fields):
            # The checkpoint has the same fields in another order. Keep this module's order, since
            # its callers stack their values that way, and reorder the loaded keys.
            self._keys, self.fields = self._keys[self._slots_of(own)], own

    def _check_slots(self, name: str, shape: Size, axis: int) -> None:
        if shape[axis] != len(self.fields):
            axes, way = ("fields, dim", "a dict") if axis == -2 else ("fields", "-1 for the rest")
            raise ValueError(
                f"{name} must have shape (..., {axes}) with fields={len(self.fields)}, but has "
                f"shape {tuple(shape)}. To fill some fields, pass {way} or a mask."
            )

    def _check_order(self, **given: Any) -> None:
        for name, value in given.items():
            if isinstance(value, Tensor) or not _arrays.is_array(value):
                continue
            labels = tuple(
                value.index if _arrays.has_index(value) else getattr(value, "columns", ())
            )
            are_names = all(isinstance(label, str) for label in labels)
            if are_names and labels != self.fields and set(labels) == set(self.fields):
                raise ValueError(
                    f"{name} lists the fields in another order than the record: {brief(labels)}. "
                    "Select frame[list(record.fields)] first, for both the values and the mask."
                )

    def _value_from_words(self, words: list[Any]) -> dict[Field, Any]:
        fields = zip(self.fields, words, strict=True)
        return {field: word for field, word in fields if word is not None}

    def _encode_dict(self, values: Mapping[Field, Tensor], mask: Tensor | None) -> Tensor:
        batch_shape: tuple[int, ...] = ()
        if mask is not None:
            mask = checked_mask(mask, "the record", (len(self.fields),), self._keys)
            batch_shape = tuple(mask.shape[:-1])
        checked = []
        for field, value in values.items():
            name = f"values[{field!r}]"
            if isinstance(value, Mapping):
                raise TypeError(
                    f"{name} is a dict. Encode it with a Record of its own first, and pass that "
                    "vector. Or use encode.Tree, which takes nested dicts."
                )
            value = checked_vectors(name, value, self.layer.dim, self._keys)
            _checks.broadcastable(name, value.shape, "the rest", (*batch_shape, self.layer.dim))
            checked.append(value)
            batch_shape = _checks.leading_axes(value.shape, (*batch_shape, 1))
        dtype = _dtypes.common_dtype(*checked or [self._keys])
        # Add one field at a time, since stacking the values would double the memory.
        total = self._keys.new_zeros(
            *batch_shape, self.layer.bound_dim, dtype=_dtypes.at_least_single(dtype)
        )
        for slot, value in zip(self._slots_of(list(values)), checked, strict=True):
            operands = [value.unsqueeze(-2), self._keys[slot, None].to(dtype)]
            if mask is not None:
                operands.append(mask[..., slot, None, None])
            total = total + self._bundle(*operands)
        return scramble(total.to(dtype), self._signs)

    def _slots_of(self, fields: Sequence[Field]) -> list[int]:
        try:
            return _positions_among(fields, self.fields)
        except KeyError as error:
            field = error.args[0]
        names = tuple(name for name in self.fields if isinstance(name, str))
        known = brief(names)[1:-1].rstrip(",") or f"0 to {len(self.fields) - 1}"
        hint = _names.suggestion(str(field), names) or f" Its fields are {known}."
        raise KeyError(f"The record has no field {field!r}.{hint}")


def _positions_among(wanted: Sequence[Field], among: Sequence[Field]) -> list[int]:
    positions = {field: n for n, field in enumerate(among)}
    return [positions[field] for field in wanted]
