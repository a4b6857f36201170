"""Fitted models and their metrics, as parts of a formula. No library is imported or patched."""
