"""The labels and the running means of `Centroids`."""
