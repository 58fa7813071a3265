"""The searches behind `factor`."""
