"""Independent streams of random numbers, derived from a run's seed."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def seeded_generator(*numbers: int, device: torch.device | str = "cpu") -> torch.Generator:
    """An independent stream for each tuple, such as (seed, rank, step)."""
    entropy = np.random.SeedSequence([len(numbers), *numbers]).generate_state(1, np.uint64)
    return torch.Generator(device).manual_seed(int(entropy[0]))


def seed_globally(*numbers: int) -> None:
    """Puts torch's global generator for the CPU at the start of that stream."""
    torch.default_generator.set_state(seeded_generator(*numbers).get_state())


@contextmanager
def seeded_globally(seed: int, enabled: bool = True) -> Iterator[None]:
    """For a run of a user's subclass, which may draw from torch's global generator."""
    with torch.random.fork_rng([], enabled=enabled):
        if enabled:
            seed_globally(seed)
        yield
