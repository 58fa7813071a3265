"""The recurrence in plain PyTorch: step by step for any layer, and in chunks for block products.

All of these compute ``h[t] = gates[t] * turn(h[t - 1], b[t], left[t]) + a[t]``.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from . import _portable
from ._tables import BIND, UNBIND_B, Blocks

# Binds a state to a key, and then unbinds a left key from it, if there is one.
Turn = Callable[[Tensor, Tensor, Tensor | None], Tensor]

# Chunks save calls, but need several times the arithmetic of a plain loop. So only as many run side
# by side as have this many numbers in a step. On a CPU, more gained at most a few percent.
_ELEMENTS_AT_ONCE = 2**20
_FEWEST_CHUNKS = 4  # Chunks are run twice, so fewer than this save nothing.


def step_by_step(
    turn: Turn, a: Tensor, b: Tensor, left: Tensor | None, gates: Tensor | None, initial: Tensor
) -> Tensor:
    """The definition. The operands are ``(..., steps, dim)``, and ``initial`` is ``(..., dim)``."""
    # Indexing would give each step a gradient as large as the whole sequence. Unbinding does not.
    steps = int(a.shape[-2])
    columns = ([None] * steps if x is None else x.unbind(-2) for x in (left, gates))
    h, states = initial, []
    for value, key, left_key, gate in zip(a.unbind(-2), b.unbind(-2), *columns, strict=True):
        turned = turn(h, key, left_key)
        h = value + (turned if gate is None else gate * turned)
        states.append(h)
    return torch.stack(states, -2)


def in_chunks(
    a: Tensor, b: Tensor, left: Tensor | None, gates: Tensor | None, initial: Tensor, blocks: Blocks
) -> Tensor:
    """The recurrence of ``(rows, steps, dim)`` operands, in about ``3 sqrt(steps)`` rounds.

    A chunk maps its first state to its last by a small matrix for each block, plus an offset. We
    find those for all chunks at once, pass the state from chunk to chunk, and then run all chunks
    at once from their true first states.
    """
    (rows, steps, dim), turn = a.shape, functools.partial(_turn, blocks)
    chunks = min(math.isqrt(steps), _ELEMENTS_AT_ONCE // (rows * dim * (blocks.size + 1)))
    if chunks < _FEWEST_CHUNKS:
        return step_by_step(turn, a, b, left, gates, initial)
    length = -(-steps // chunks)

    def cut(x: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(x, (0, 0, 0, chunks * length - steps))
        return padded.unflatten(1, (chunks, length))

    a, b = cut(a), cut(b)
    left, gates = (None if x is None else cut(x) for x in (left, gates))

    # Probe n is 1 at component n of every block. The last probe is zero, and takes the inputs.
    places, components = torch.arange(dim, device=a.device), blocks.size
    numbers = torch.arange(components + 1, device=a.device)[:, None]
    probes = (places % components == numbers).to(a.dtype)[:, None, None]
    for t in range(length):
        probes = turn(probes, b[:, :, t], None if left is None else left[:, :, t])
        if gates is not None:
            probes *= gates[:, :, t]
        probes[-1] += a[:, :, t]

    # The smaller blocks at the end of a row count as one, whose missing components are zero.
    sources = places - places % components + numbers[:-1]
    starts = [initial]
    for probe in probes.unbind(2)[:-1]:
        weights = torch.nn.functional.pad(starts[-1], (0, components))[:, sources].transpose(0, 1)
        # A zero state stays zero, even if growing keys have made the chunk's matrix overflow.
        starts.append(torch.where(weights == 0, 0, weights * probe[:-1]).sum(0) + probe[-1])
    h = step_by_step(turn, a, b, left, gates, torch.stack(starts, 1))
    return h.flatten(1, 2)[:, :steps].contiguous()


def _turn(blocks: Blocks, h: Tensor, key: Tensor, left: Tensor | None) -> Tensor:
    lead = torch.broadcast_shapes(h.shape, key.shape)[:-1]
    h = _portable.product(h, key, BIND, blocks, lead)
    return h if left is None else _portable.product(left, h, UNBIND_B, blocks, lead)
