"""How a `Vocabulary` parses the names that it is given, and how it gains rows."""
