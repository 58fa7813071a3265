"""The sparse solvers behind `pairs`."""
