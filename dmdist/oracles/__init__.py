"""Functions that kernels know only by their values: the user's own, and polynomials."""
