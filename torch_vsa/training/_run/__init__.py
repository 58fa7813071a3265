"""One run, from a config to a directory of results."""
