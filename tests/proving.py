"""What the tests of proofs share."""

import gzip
import itertools
import math
from fractions import Fraction

import families
import numpy as np

import dmdist

HORN = np.array([np.roll([1, -1, 1, 1, -1], k) for k in range(5)]).astype(object)
TINY = Fraction(1, 10**30)
fractions = np.vectorize(Fraction, "O")


def rational_matrix(random, n):
    """Symmetric, with ties that doubles cannot see to be broken, and with mixed scales."""
    Q = fractions(families.matrix(random, n))
    nudges = random.integers(-1, 2, (n, n)).astype(object) * TINY * int(random.integers(2))
    scales = np.array([Fraction(10) ** int(k) for k in random.integers(-9, 10, n)])
    Q = Q + nudges + nudges.T
    return Q * scales * scales[:, None] if random.random() < 0.2 else Q


def polynomial(random, n, degree):
    """Terms of every degree, by their exponents."""
    powers = [p for p in itertools.product(range(degree + 1), repeat=n) if sum(p) <= degree]
    scale = Fraction(10) ** int(random.integers(-6, 7))
    terms = {p: scale * Fraction(int(random.integers(-4, 5)), 3) for p in powers}
    return terms | {(degree,) + (0,) * (n - 1): scale}


def value_of(terms, x):
    """For terms by their factors, as the checker has them."""
    return sum(c * math.prod(x[j] for j in factors) for factors, c in terms.items())


def rational_grid(n, m):
    counts = (c for c in itertools.product(range(m + 1), repeat=n) if sum(c) == m)
    return [[Fraction(k, m) for k in c] for c in counts]


def matrix_of(n, terms):
    """The symmetric one whose form equals these terms, of degree 2 at most, on the simplex."""
    Q = fractions(np.zeros((n, n)))
    for factors, c in terms.items():
        Q[(*factors, slice(None), slice(None))[:2]] += c
    return (Q + Q.T) / 2


def lines_in(path):
    return gzip.decompress(path.read_bytes()).decode().splitlines()


def write_lines(path, lines):
    path.write_bytes(gzip.compress("".join(line + "\n" for line in lines).encode()))
    return path


def proven(problem, path, sense="minimize", **options):
    """The result, and what the checker makes of its proof."""
    result = getattr(dmdist, sense)(problem, proof=path, backend="serial", **options)
    return result, dmdist.verify(path, problem, quiet=True)
