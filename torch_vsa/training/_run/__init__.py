"""Everything that `train` does for one run."""

from ._train import train

__all__ = ["train"]  # Pickled jobs of earlier releases look for it here.
