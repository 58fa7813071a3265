"""A recurrent layer whose state is turned by binding."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.nn.utils.rnn import PackedSequence

from ._utils import _checks, _dtypes
from ._utils._interop import FillsPlaceholders
from .kernels._keys import unit_length
from .kernels._stored_portable import join, split
from .layers._binding import Binding, Device, require_binding, require_rebinding
from .layers._guards import is_symbolic, record, with_open_axes

# A sigmoid never reaches 1, so the state would always fade. This multiple of it does, at 2.3.
_GATE_GAIN = 1.1

# A block has one gate, since scaling its coordinates unequally would spoil its rotation. Longer
# blocks, such as the single one of HRR, get a gate for each run of this many coordinates.
_WIDEST_GATE = 8


class BindingRNN(FillsPlaceholders):
    """A linear recurrent layer that can follow moves whose order matters, such as permutations.

    A linear map of each input gives keys, gates and a value. Each pair of keys turns the state by
    `h = unbind_b(bind(h, key), left)`, and then `h = gate * h + (1 - gate) * value`. Half of the
    blocks have a left key of their own, and the others use `key` on both sides.

    It is called like a batch-first `nn.GRU`, but its state has no axis for layers. The state is
    linear in the previous one, so put a nonlinear layer after it.

    Args:
        features: The size of the inputs.
        layer: A binding with equal sizes, whose `dim` is the size of the state. Keys are made
            `unitary`. If the layer has no such keys, they get unit variance in each block,
            and the state can grow exponentially unless `gate_biases` are low.
        turns: The number of pairs of keys for each input. General permutations need two.
        gate_biases: The gates' biases start evenly spread over this range. A gate is exactly 1
            above 2.3, so the default suits long memory. For text, `(-2, 3)` forgets more usefully.
        device: Where the parameters are held.
        dtype: Their floating-point type.

    Shape:
        - Input: x is `(..., steps, features)`, state `(..., dim)`, and mask `(..., steps)`.
        - Output: the states, `(..., steps, dim)`, and the last one, `(..., dim)`.

    Examples:
        >>> from torch_vsa import OctonionBind
        >>> rnn, x = BindingRNN(10, OctonionBind(64)), torch.randn(3, 20, 10)
        >>> output, state = rnn(x)
        >>> output.shape, state.shape
        (torch.Size([3, 20, 64]), torch.Size([3, 64]))
        >>> _, halfway = rnn(x[:, :10])
        >>> torch.allclose(rnn(x[:, 10:], halfway)[1], state, atol=1e-4)
        True
    """

    def __init__(
        self,
        features: int,
        layer: Binding,
        *,
        turns: int = 2,
        gate_biases: tuple[float, float] = (0.0, 12.0),
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.features = _checks.count("features", features)
        require_binding(layer)
        require_rebinding(layer, "BindingRNN")
        _checks.float_dtype(dtype)
        self.layer, self.dim, self.turns = layer, layer.dim, _checks.count("turns", turns)
        self.gate_biases = _checked_range(gate_biases)
        self._has_unitary_keys = _has_unitary_keys(layer)
        self._block = layer._in_training_mode()._mixing_width()
        self._own_left = min(self.dim, math.ceil(self.dim / self._block / 2) * self._block)
        self._gate_width = min(self._block, _WIDEST_GATE)
        gates = math.ceil(self.dim / self._gate_width)
        self._widths = [self.turns * self.dim, self.turns * self._own_left, gates, self.dim]

        placement: Any = {"device": device, "dtype": dtype}
        self.projection = nn.Linear(self.features, sum(self._widths), **placement)
        # Many models zero the bias of every nn.Linear, so the gates have a parameter of their own.
        self.gate_bias = nn.Parameter(torch.empty(gates, **placement))
        self.initial = nn.Parameter(torch.empty(self.dim, **placement))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Starts the projection, the gates' biases and the initial state afresh."""
        self.projection.reset_parameters()
        for name in ("gate_bias", "initial"):
            getattr(self, name).copy_(self._first_value(name, getattr(self, name)))

    def _first_value(self, name: str, like: Tensor) -> Tensor:
        if name != "gate_bias":
            return torch.randn_like(like) if name == "initial" else super()._first_value(name, like)
        spread = torch.linspace(*self.gate_biases, len(like), device=like.device, dtype=like.dtype)
        spread[-1] = self.gate_biases[1]  # A lone gate remembers.
        return torch.cat([spread[::2], spread[1::2]])  # Both kinds of block get the whole range.

    def forward(
        self, x: Tensor, state: Tensor | None = None, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Returns the state after each step, and the last state in at least float32.

        Args:
            x: The inputs, `(..., steps, features)`.
            state: The last state of an earlier call, `(..., dim)`. By default it is the parameter
                `initial`.
            mask: `(..., steps)`, true at the steps that count. The others leave the state as it
                is and have an output of zero, wherever they are, and even if they hold NaN.
        """
        if is_symbolic(x, state, mask):
            return record(self, BindingRNN.forward, x, state, mask)
        self._check(x, state, mask)
        x = _checks.plain(x)
        state = self.initial if state is None else _checks.plain(state)
        if mask is not None:
            output, last = self._masked_states(x, state, _checks.plain(mask).bool())
            return output.contiguous().to(x.dtype), last
        output, state = self._states(x, state, None)
        last = output[..., -1, :] if x.shape[-2] else state
        # The scan saves its states for the backward pass, and the caller may change ours in place.
        output, last = (y.clone(memory_format=torch.contiguous_format) for y in (output, last))
        return output.to(x.dtype), last

    def _masked_states(self, x: Tensor, state: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Moves the steps that count to the front, since not every layer has an identity key."""
        mask = mask.expand(x.shape[:-1]).unsqueeze(-1)
        seen, total = mask.long().cumsum(-2), mask.long().sum(-2, keepdim=True)
        steps = torch.arange(x.shape[-2], device=x.device).unsqueeze(-1)
        places = torch.where(mask, seen - 1, total + steps - seen)
        x = torch.zeros_like(x).scatter(-2, places.expand_as(x), torch.where(mask, x, 0))
        h, state = self._states(x, state, steps < total)
        h = torch.cat([state.unsqueeze(-2), h], -2)
        output, last = (h.gather(-2, at.expand(*at.shape[:-1], self.dim)) for at in (seen, total))
        return torch.where(mask, output, 0), last.squeeze(-2)

    def _states(self, x: Tensor, state: Tensor, counts: Tensor | None) -> tuple[Tensor, Tensor]:
        """The state after each step and before the first, in at least float32."""
        projected = self.projection(x)
        dtype = _dtypes.at_least_single(_dtypes.common_dtype(projected, state))
        keys, left, gates, values = projected.to(dtype).split(self._widths, -1)
        keys = _cut(keys, self.turns, self.dim)
        shared = keys.narrow(-1, self._own_left, self.dim - self._own_left)
        left = torch.cat([_cut(left, self.turns, self._own_left), shared], -1)
        keys, left = (self._normalised(each.flatten(-3, -2)) for each in (keys, left))

        gates = (_GATE_GAIN * (gates + self.gate_bias).sigmoid()).clamp(max=1)
        if counts is not None:  # Keys that are not unitary could make the padding overflow.
            gates = gates * counts
        gates = gates.unsqueeze(-1).expand(*gates.shape, self._gate_width).flatten(-2)
        gates = gates.narrow(-1, 0, self.dim)
        values = torch.addcmul(values, gates, values, value=-1)
        gates, values = self._at_last_turn(gates, 1.0), self._at_last_turn(values, 0.0)

        state = state.to(dtype).expand(*x.shape[:-2], self.dim)
        h = self.layer.scan(values, keys, left=left, gates=gates, initial=state)
        return (h if self.turns == 1 else h[..., self.turns - 1 :: self.turns, :]), state

    def _at_last_turn(self, x: Tensor, filler: float) -> Tensor:
        """Each turn is one step of the scan. This puts ``x`` at the last turn of each input."""
        if self.turns == 1:
            return x
        return pad(x.unsqueeze(-2), (0, 0, self.turns - 1, 0), value=filler).flatten(-3, -2)

    def _normalised(self, keys: Tensor) -> Tensor:
        if self._has_unitary_keys:
            return self.layer.unitary(keys)
        blocks = unit_length(split(keys, self._block)) * self._block**0.5
        return with_open_axes(join(blocks, self.dim), keys)

    def _check(self, x: Any, state: Any, mask: Any) -> None:
        if isinstance(x, PackedSequence):
            raise TypeError(
                "x must be a padded tensor, but is a PackedSequence. Pad it with "
                "pad_packed_sequence(x, batch_first=True), and pass a mask."
            )
        _checks.vectors("x", x, "features", self.features)
        _checks.has_rows("x", x, "steps")
        _checks.same_device("x", x, "the BindingRNN", self.initial)
        if not x.dtype.is_floating_point:
            raise TypeError(f"x must be floating-point, but is {x.dtype}. Embed tokens first.")
        if isinstance(state, tuple):
            raise TypeError("state must be the one tensor that an earlier call gave, not a tuple.")
        if state is not None:
            _checks.vectors("state", state, "dim", self.dim)
            _checks.same_device("state", state, "x", x)
            fix = "Unlike that of nn.GRU, it has no axis for layers."
            _require_shape("state", state, (*x.shape[:-2], self.dim), fix)
        if mask is not None:
            _checks.real_tensor("mask", mask)
            _checks.same_device("mask", mask, "x", x)
            if mask.dtype.is_floating_point:
                raise TypeError(
                    f"mask must be boolean or integer, true where a step counts, but is "
                    f"{mask.dtype}. For ones and zeros, pass mask.bool()."
                )
            fix = "From lengths, make it with torch.arange(steps) < lengths.unsqueeze(-1)."
            _require_shape("mask", mask, x.shape[:-1], fix)

    def extra_repr(self) -> str:
        return f"features={self.features}, turns={self.turns}"


def _cut(x: Tensor, parts: int, size: int) -> Tensor:
    """Like ``unflatten``, after which the older ONNX exporter would fix the batch size."""
    return x.reshape(*x.shape[:-1], parts, size)


def _require_shape(name: str, x: Tensor, shape: tuple[int, ...], fix: str) -> None:
    """Requires the last axis of ``shape``, and leading axes that broadcast to the others."""
    pairs = zip(reversed(x.shape), reversed(shape), strict=False)
    fits = 0 < x.ndim <= len(shape) and x.shape[-1] == shape[-1]
    if not fits or any(size != wanted and size != 1 for size, wanted in pairs):
        raise ValueError(
            f"{name} must have shape {tuple(shape)} for this x, but has {tuple(x.shape)}. {fix}"
        )


def _checked_range(biases: Any) -> tuple[float, float]:
    is_pair = isinstance(biases, Sequence) and len(biases) == 2
    if not is_pair or not all(isinstance(x, numbers.Real) and math.isfinite(x) for x in biases):
        raise ValueError(
            f"gate_biases must be two finite numbers, such as (0, 12), not {biases!r}."
        )
    return float(biases[0]), float(biases[1])


def _has_unitary_keys(layer: Binding) -> bool:
    try:
        layer._in_training_mode().unitary(torch.ones(layer.dim, device=layer._placement("cpu")[0]))
    except NotImplementedError:
        return False
    return True
