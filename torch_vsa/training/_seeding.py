"""Independent streams of random numbers, derived from a run's seed."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def seeded_generator(*numbers: int, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator with an independent stream for each tuple, such as (seed, rank, step)."""
    entropy = np.random.SeedSequence([len(numbers), *numbers]).generate_state(1, np.uint64)
    return torch.Generator(device).manual_seed(int(entropy[0]))


def seed_globally(*numbers: int) -> None:
    """Sets torch's global CPU generator to the start of `seeded_generator(*numbers)`."""
    torch.default_generator.set_state(seeded_generator(*numbers).get_state())


@contextmanager
def seeded_globally(seed: int, enabled: bool = True) -> Iterator[None]:
    """Seeds torch's global CPU generator, and restores its state afterwards.

    This makes a user's subclass reproducible even if it draws from the global generator.
    """
    with torch.random.fork_rng([], enabled=enabled):
        if enabled:
            seed_globally(seed)
        yield
