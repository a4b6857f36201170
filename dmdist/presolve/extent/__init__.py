"""Finite bounds for variables that have none, from the constraints and from a cutoff."""
