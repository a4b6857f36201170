"""Multipliers and reduced costs, from the gradients at the best point."""
