"""Searches that see only values: the paper's bounds, and the gate to users' functions."""
