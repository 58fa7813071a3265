"""The cells, columns and rows of `Table`."""
