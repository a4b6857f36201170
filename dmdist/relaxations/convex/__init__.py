"""The tangent plane of a convex formula, at the point that an interior-point method finds."""
