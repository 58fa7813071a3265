"""Everything that `train` does for one run."""
