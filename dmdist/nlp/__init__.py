"""Newton's method: local minima of any formula, and the search of a convex one."""
