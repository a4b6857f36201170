"""Dense polynomials, by their Bernstein coefficients."""
