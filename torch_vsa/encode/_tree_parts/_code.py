"""The vectors that a tree is made of. Stored vectors depend on every detail here."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from ..._utils._lengths import unit
from ...layers._binding import Binding
from .._shared import _drawing
from .._shared._drawing import as_keys
from ._nodes import Mark, Step


@dataclass(frozen=True)
class Level:
    """The places at one depth."""

    parents: Tensor  # (places,): rows of the level above
    roles: Tensor  # (places, dim)


@dataclass(frozen=True)
class TreeCode:
    """A child adds ``bind(signs * child[order], role)`` to its parent."""

    layer: Binding
    seed: int
    order: Tensor
    inverse_order: Tensor
    signs: Tensor  # On the device and in the dtype of the work.

    def roles(self, steps: Sequence[Step]) -> Tensor:
        """``(steps, dim)``. Each depends on its key's name or its position alone."""
        roles, gains = self._roles_and_gains(steps)
        return roles / gains

    def unbinding_roles(self, steps: Sequence[Step]) -> Tensor:
        roles, gains = self._roles_and_gains(steps)
        return roles * gains

    def probe(self) -> Tensor:
        """``(dim,)``: a stand-in for any symbol, to measure what roles do to its variance."""
        return self.marks([("probe",)])[0]

    def marks(self, marks: Sequence[Mark]) -> Tensor:
        """``(marks, dim)``, of ones and minus ones. Reading needs one for each word, cheaply."""
        return _draw_bits(self.layer.dim, self.seed, tuple(marks)).to(self.signs)

    def shuffle(self, x: Tensor) -> Tensor:
        return x.gather(-1, self.order.expand_as(x)) * self.signs

    def unshuffle(self, x: Tensor) -> Tensor:
        return (x * self.signs.to(x)).gather(-1, self.inverse_order.expand_as(x))

    def assemble(self, symbols: Tensor, levels: Sequence[Level]) -> Tensor:
        """From what each place holds, the roots first and then level by level, to the roots."""
        sizes = [len(level.parents) for level in levels]
        *above, total = symbols.split([len(symbols) - sum(sizes), *sizes])
        for level, own in zip(reversed(levels), reversed(above), strict=True):
            total = own.index_add(0, level.parents, self.layer(self.shuffle(total), level.roles))
        return total

    def views(self, roots: Tensor, levels: Sequence[Level]) -> Tensor:
        """The transpose of `assemble`: how the roots look from each place."""
        views = [roots]
        for level in levels:
            turned = self.layer._measurement(level.roles, "a").adjoint_each(
                views[-1][level.parents]
            )
            views.append(self.unshuffle(turned))
        return torch.cat(views)

    def _roles_and_gains(self, steps: Sequence[Step]) -> tuple[Tensor, Tensor]:
        """Unitary roles have gain 1. Any other would compound, and hide the deep or the shallow."""
        roles = _draw_roles(self.layer, self.seed, tuple(steps), self.signs.device).to(self.signs)
        return roles, self.layer(self.probe(), roles).square().mean(-1, keepdim=True).sqrt()


def _draw_roles(layer: Binding, seed: int, steps: tuple[Step, ...], device: torch.device) -> Tensor:
    drawn = [_drawing.normal((layer.dim,), seed, "Tree", "role", step) for step in steps]
    with device:  # Where a layer without tensors of its own puts its keys.
        return as_keys(layer, torch.stack(drawn))


@lru_cache(4096)  # Each reading needs the same ones again.
def _mark_bytes(size: int, seed: int, mark: Mark) -> bytes:
    return _drawing.random_bytes(size, seed, "Tree", *mark)


def _draw_bits(dim: int, seed: int, marks: tuple[Mark, ...]) -> Tensor:
    size = -(-dim // 8)
    data = b"".join(_mark_bytes(size, seed, mark) for mark in marks)
    return _drawing.signs_from_bytes(data, dim)


# What torch.compiler.assume_constant_result does, without its import of the whole compiler.
_draw_roles._dynamo_marked_constant = True  # type: ignore[attr-defined]
_draw_bits._dynamo_marked_constant = True  # type: ignore[attr-defined]


def unit_variance(x: Tensor) -> Tensor:
    """Gives every word the same weight. Zero stays zero."""
    return unit(x) * x.shape[-1] ** 0.5
