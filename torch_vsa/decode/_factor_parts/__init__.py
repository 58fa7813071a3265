"""The solver behind `factor`. Its method is described in `_search.py`."""
