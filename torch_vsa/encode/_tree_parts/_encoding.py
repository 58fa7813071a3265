"""The marks and roles of a tree, and the linear map from its nodes to its vector.

A mark is a fixed vector for a symbol that is not a word. A role is the vector that a child is bound
to, and stands for its key or list position. Any change here invalidates users' stored vectors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from ..._utils import _tracing
from ..._utils._lengths import unit
from ...layers._binding import Binding
from .._shared import _drawing
from ._nodes import Mark, Step


@dataclass(frozen=True)
class EdgesAtDepth:
    """How the paths of one depth attach to their parents."""

    parents: Tensor  # (paths,): each parent's row among the paths of the depth above
    roles: Tensor  # (paths, dim)


@dataclass(frozen=True)
class TreeEncoding:
    """A child adds `bind(signs * child[order], role)` to its parent's vector."""

    layer: Binding
    seed: int
    order: Tensor
    inverse_order: Tensor
    signs: Tensor  # Its device and dtype are those of the whole computation.

    def roles(self, steps: Sequence[Step]) -> Tensor:
        """`(steps, dim)`. A role depends on its key or list position, and not on the vocabulary."""
        roles, gains = self._roles_and_gains(steps)
        return roles / gains

    def unbinding_roles(self, steps: Sequence[Step]) -> Tensor:
        """The vectors to unbind with. They undo the scaling that `roles` applies."""
        roles, gains = self._roles_and_gains(steps)
        return roles * gains

    def probe(self) -> Tensor:
        """`(dim,)`: a typical symbol, used to measure how binding to a role changes variance."""
        return self.marks([("probe",)])[0]

    def marks(self, marks: Sequence[Mark]) -> Tensor:
        """`(marks, dim)` of random signs. They are cheap to draw, as `read` needs one per word."""
        return _draw_bits(self.layer.dim, self.seed, tuple(marks)).to(self.signs)

    def shuffle(self, x: Tensor) -> Tensor:
        return x.gather(-1, self.order.expand_as(x)) * self.signs

    def unshuffle(self, x: Tensor) -> Tensor:
        return (x * self.signs.to(x)).gather(-1, self.inverse_order.expand_as(x))

    def assemble(self, symbols: Tensor, depths: Sequence[EdgesAtDepth]) -> Tensor:
        """Binds and sums from the leaves up, and returns the vectors of the roots.

        `symbols` is the sum of the nodes at each path, `(paths, dim)`, in order of depth.
        """
        sizes = [len(edges.parents) for edges in depths]
        *above, total = symbols.split([len(symbols) - sum(sizes), *sizes])
        for edges, own in zip(reversed(depths), reversed(above), strict=True):
            total = own.index_add(0, edges.parents, self.layer(self.shuffle(total), edges.roles))
        return total

    def adjoint(self, roots: Tensor, depths: Sequence[EdgesAtDepth]) -> Tensor:
        """The transpose of `assemble`, `(paths, dim)`. With unitary roles, it unbinds each path."""
        by_depth = [roots]
        for edges in depths:
            binding = self.layer._measurement(edges.roles, "a")
            by_depth.append(self.unshuffle(binding.adjoint_each(by_depth[-1][edges.parents])))
        return torch.cat(by_depth)

    def _roles_and_gains(self, steps: Sequence[Step]) -> tuple[Tensor, Tensor]:
        """The roles as drawn, and the factor by which binding to each one scales a vector.

        That gain is 1 for unitary roles. Any other gain must be divided out, or it would compound
        along a path, until the deep nodes drown out the shallow ones or the other way round.
        """
        roles = _draw_roles(self.layer, self.seed, tuple(steps), self.signs.device).to(self.signs)
        return roles, self.layer(self.probe(), roles).square().mean(-1, keepdim=True).sqrt()


@_tracing.constant_when_compiled
def _draw_roles(layer: Binding, seed: int, steps: tuple[Step, ...], device: torch.device) -> Tensor:
    drawn = [_drawing.normal((layer.dim,), seed, "Tree", "role", step) for step in steps]
    with device:  # A layer that has no tensors of its own makes its keys on the default device.
        return _drawing.as_keys(layer, torch.stack(drawn)).to(*layer._placement())


@lru_cache(4096)  # Every call of `read` needs the same marks.
def _mark_bytes(size: int, seed: int, mark: Mark) -> bytes:
    return _drawing.random_bytes(size, seed, "Tree", *mark)


@_tracing.constant_when_compiled
def _draw_bits(dim: int, seed: int, marks: tuple[Mark, ...]) -> Tensor:
    size = -(-dim // 8)
    data = b"".join(_mark_bytes(size, seed, mark) for mark in marks)
    return _drawing.signs_from_bytes(data, dim)


def unit_variance(x: Tensor) -> Tensor:
    """Scales each vector to a mean square of 1, so that words weigh the same. Zeros stay zero."""
    return unit(x) * x.shape[-1] ** 0.5
