"""The choice of search: which relaxation runs, for how many nodes, and why."""
