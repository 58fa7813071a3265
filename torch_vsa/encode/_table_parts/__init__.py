"""How `Table` turns its input into the index of a level or category for each cell."""
