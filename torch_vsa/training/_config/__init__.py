"""The settings of a run: composing them with Hydra, and checking them."""

from ._compose import config

__all__ = ["config"]  # Pickled jobs of earlier releases look for it here.
