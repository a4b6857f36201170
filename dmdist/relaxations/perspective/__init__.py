"""The perspective relaxation of a convex quadratic with `max_nonzero` or `threshold`."""
