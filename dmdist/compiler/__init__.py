"""Kernels: how they are compiled, cached, and run before they are compiled."""
