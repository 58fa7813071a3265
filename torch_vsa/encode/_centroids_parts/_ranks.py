"""Adds up what the ranks of a process group have learned."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, distributed

from ._labels import Label

# For each class: the weighted sum of its examples, their total weight, and their number.
Totals = tuple[Tensor, Tensor, Tensor]
# Totals with the labels of their rows. There may be more labels than rows.
Share = tuple[Sequence[Label], Totals]


def summed(
    labels: Sequence[Label], shares: list[Share], dim: int, classes: Hashable, group: Any
) -> tuple[list[Label], list[Tensor]]:
    """The labels and the totals of all ranks, on the CPU. All must agree on `dim` and `classes`."""
    own = [(rows, [x.cpu() for x in totals]) for rows, totals in shares]
    ranks: list[Any] = [None] * distributed.get_world_size(group)
    distributed.all_gather_object(ranks, ((dim, classes), labels, own), group)
    if len(kinds := dict.fromkeys(rank[0] for rank in ranks)) > 1:
        found = " against ".join(f"dim={dim}, classes={classes!r:.80}" for dim, classes in kinds)
        raise ValueError(
            f"The ranks' models differ: {found}. Make them alike. For a CentroidClassifier, give "
            "partial_fit the same classes= on every rank."
        )
    shares = [share for rank in ranks for share in rank[2]]
    lists = *(rank[1] for rank in ranks), *(rows for rows, _ in shares)
    labels = list(dict.fromkeys(label for each in lists for label in each))
    places, shapes = {label: row for row, label in enumerate(labels)}, ((dim,), (), ())
    totals = [torch.zeros(len(labels), *x, dtype=torch.float64, device="cpu") for x in shapes]
    for rows, parts in shares:
        for total, part in zip(totals, parts, strict=True):
            total[[places[label] for label in rows[: len(part)]]] += part
    return labels, totals
