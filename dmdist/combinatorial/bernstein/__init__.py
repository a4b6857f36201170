"""The searches whose nodes are simplices, on which a polynomial has Bernstein's coefficients."""
