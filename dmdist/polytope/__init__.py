"""The feasible set as kernels see it: a box, a sum row, and indicator constraints."""
