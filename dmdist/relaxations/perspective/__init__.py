"""Convex quadratics with max_nonzero or threshold."""
