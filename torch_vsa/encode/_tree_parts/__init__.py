"""The parts of `Tree`: flattening a JSON value, encoding it, and the search that reads it back."""
