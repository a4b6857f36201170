"""Readers of configs, matrices and graphs."""
