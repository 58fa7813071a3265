"""The hard bundles of a batch that `lookup` reads in chunks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from . import _tuning
from ._attempts import conclude, first_attempt, further_attempts
from ._bundles import Bundles, Decision, where

Decide = Callable[[Bundles, Tensor], Decision]  # Takes bundles and their rows in the chunk.


@dataclass
class Backlog:
    """A pass over a few bundles is nearly all overhead, so they wait for those of other chunks."""

    is_open: bool  # Waiting pays only if there are other chunks, and restarts to share.
    rows: list[Tensor] = field(default_factory=list)
    attempts: list[Decision] = field(default_factory=list)

    def decode(self, start: int, bundles: Bundles, rows: Tensor) -> Decision:
        """Of these ``rows`` of the chunk at ``start``. Those that come to wait get a draft."""
        decision = first_attempt(bundles)
        is_hard = decision.miss > bundles.search.rounding
        if not (self.is_open and 0 < is_hard.sum() <= _tuning.FEW_HARD * len(rows)):
            return further_attempts(bundles, decision)
        self.rows.append(start + rows[is_hard])
        self.attempts.append(decision[where(is_hard)])
        return conclude(bundles, decision)

    def chunks(self, size: int) -> Iterator[tuple[Tensor, Decide]]:
        """The waiting rows, and how to go on from their first attempts."""
        if self.rows:
            rows, attempts = torch.cat(self.rows), Decision.joined(self.attempts)
            for places in torch.arange(len(rows), device=rows.device).split(size):
                yield rows[places], partial(_resume, attempts[places])


def _resume(attempt: Decision, bundles: Bundles, _rows: Tensor) -> Decision:
    return further_attempts(bundles, attempt)
