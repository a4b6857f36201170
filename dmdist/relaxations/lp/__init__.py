"""The search by a LP at each node, which cuts the arguments of nonconvex parts."""
