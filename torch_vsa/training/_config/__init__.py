"""The settings of a run: composing them with Hydra, and checking them."""
