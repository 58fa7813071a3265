"""The vectors that a run trains on."""
