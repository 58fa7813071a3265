"""The settings that each figure takes, and the claims of the paper that it checks."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from matplotlib.figure import Figure


class Plan(NamedTuple):
    quick: bool
    method: Literal["fast", "exact"]


class Claim(NamedTuple):
    text: str
    paper: float
    ours: float
    tolerance: float

    @property
    def holds(self) -> bool:
        return abs(self.ours - self.paper) <= self.tolerance


Drawing = tuple[Figure, list[Claim]]


def worst(text: str, points: Iterable[tuple[float, float, float]]) -> Claim:
    """The claim for whichever point (paper, ours, tolerance) comes closest to failing."""
    claims = [Claim(text, *point) for point in points]
    return max(claims, key=lambda c: (not c.holds, abs(c.ours - c.paper) / c.tolerance))
