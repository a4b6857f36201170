"""The bound on formulas that hold fitted models: ensembles of trees, and kernel models."""
