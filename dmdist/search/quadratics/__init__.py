"""Quadratics, by their supports or by convex relaxations."""
