"""Whether a user's `bind` gives the same messages when the backward pass calls it again."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._utils._isolation import drawing_from, scratch_copy


class Sample(NamedTuple):
    """How to bind a few edges with a layer, and what that gave in the forward pass."""

    bind: Callable[[Any], Tensor]
    messages: Tensor

    @torch.no_grad()
    def is_repeated_by(self, layer: nn.Module) -> bool:
        found, expected = (x.float().nan_to_num(0, 0, 0) for x in (self.bind(layer), self.messages))
        tolerance = max(torch.finfo(self.messages.dtype).eps, 1e-6) ** 0.5
        return bool((found - expected).norm() <= tolerance * expected.norm())

    def require_of(self, layer: nn.Module) -> None:
        if not self.is_repeated_by(layer):
            raise RuntimeError(
                f"{type(layer).__name__}.bind gives other values than in the forward pass, so "
                "aggregate cannot find its gradients. Make bind read its tensors from self, not "
                "from closures or compiled submodules, or do not change those tensors until after "
                "the backward pass."
            )


def global_draws(device: torch.device) -> list[bytes]:
    """The state of the global generators, which any thread may change."""
    states = [torch.get_rng_state()]
    if device.type != "cpu":
        states.append(torch.get_device_module(device).get_rng_state(device))
    return [state.numpy().tobytes() for state in states]


def repeatable(layer: nn.Module, bind: Callable[[Any], Tensor], may_draw: bool) -> Sample | None:
    """A sample, or None if the layer draws random numbers, updates a buffer or does not repeat."""
    # Such tensors come from functional_call, which puts the old ones back before the backward pass.
    # Closures and compiled submodules would then bind with the old ones.
    if any(type(x) is Tensor and not x.requires_grad for x in layer.parameters()):
        return None
    before = _state_of(layer := scratch_copy(layer))
    try:
        with drawing_from(None) if may_draw else nullcontext():
            sample = Sample(bind, bind(layer))
    except RuntimeError:  # It drew random numbers, or failed. Storing messages is safe for both.
        return None
    if sample.messages.requires_grad:  # It trains a tensor that the copy did not replace.
        return None
    return sample if _state_of(layer) == before and sample.is_repeated_by(layer) else None


def _state_of(layer: nn.Module) -> list[Any]:
    members = (x for module in layer.modules() for x in vars(module).values())
    draws = [x.get_state().numpy().tobytes() for x in members if type(x) is torch.Generator]
    return draws + [(id(x), x._version) for x in layer.buffers()]
