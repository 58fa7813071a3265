"""Finds the cells that a vector is the sum of, with a codebook for each column.

The method is coordinate ascent on the cosine: each column in turn takes the entry, or none, that
fits best with the others as they stand. That needs no scale. It suits levels, too, although
neighbours are nearly alike: a wrong level is a near one, so it adds little noise to the rest.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._utils import _chunks
from ..._utils._lengths import residual_of, unit
from ..._utils._progress import delayed_progress

# Rows that can be read settle within 10 sweeps or so. Rounding could keep others swapping for ever.
_MAX_SWEEPS = 40


def best_cells(c: Tensor, books: Sequence[Tensor], progress: bool) -> tuple[Tensor, Tensor]:
    """`(rows, dim)` to indices, `(rows, columns)` with -1 for none, and residuals.

    The first row of each book is zeros, and stands for no cell.
    """
    energies = [torch.linalg.vector_norm(book, dim=-1).square() for book in books]
    step = min(
        _chunks.rows_per_chunk(c.shape[-1], _chunks.piece_elements(c.device)),
        _chunks.rows_per_chunk(sum(map(len, books)), _chunks.LARGE),
    )
    parts = []
    with delayed_progress(len(c), "Reading", progress) as advance:
        for n, part in enumerate(c.split(step)):
            parts.append(_ascend(unit(part.to(books[0].dtype)), books, energies))
            advance(n * step + len(part), "")
    return torch.cat([part[0] for part in parts]) - 1, torch.cat([part[1] for part in parts])


def _ascend(c: Tensor, books: Sequence[Tensor], energies: list[Tensor]) -> tuple[Tensor, Tensor]:
    matches = [c @ book.mT for book in books]
    chosen = c.new_zeros(len(c), len(books), dtype=torch.long)
    active = c.isfinite().all(-1).nonzero()[:, 0]
    totals = torch.zeros_like(c)
    for _ in range(_MAX_SWEEPS):
        if not len(active):
            break
        target, total, own = c[active], totals[active], chosen[active]
        for column, book in enumerate(books):
            total -= book[own[:, column]]
            along = matches[column][active] + torch.linalg.vecdot(target, total)[:, None]
            energy = torch.addmm(energies[column], total, book.mT, alpha=2)
            energy += torch.linalg.vecdot(total, total)[:, None]
            # A cell has an energy of about dim, so less than 1 is what rounding left of none.
            own[:, column] = (along * energy.clamp_(min=1).rsqrt_()).argmax(-1)
            total += book[own[:, column]]
        changed = (own != chosen[active]).any(-1)
        totals[active], chosen[active] = total, own
        active = active[changed]
    return chosen, residual_of(c, totals * chosen.any(-1, keepdim=True))
