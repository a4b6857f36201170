"""Primal heuristics: they propose feasible points, and prove nothing."""
