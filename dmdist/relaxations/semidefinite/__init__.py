"""The doubly nonnegative relaxation of an indefinite quadratic on a polytope."""
