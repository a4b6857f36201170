"""Convex QP relaxations of a quadratic."""
