"""The search by a linear programme at each node, which cuts the arguments of nonconvex parts."""
