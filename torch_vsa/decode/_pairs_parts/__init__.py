"""The solver behind `pairs`. Its method is described in `_sparse_recovery.py`."""
