"""The storage of a `Vocabulary`."""
