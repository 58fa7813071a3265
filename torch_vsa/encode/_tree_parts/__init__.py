"""The nodes of `Tree`, and the search that reads one."""
