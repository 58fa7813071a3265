"""The message passing behind `lookup`."""
