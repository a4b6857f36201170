"""The monomials of one degree in n variables, as sorted rows of variable numbers."""

import functools
import itertools
import math

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.oracles.terms import Terms


def count(n: int, degree: int) -> int:
    """How many there are."""
    return math.comb(n + degree - 1, degree)


def rank(factors: Ints, n: int) -> Ints:
    """The places of monomials, by the combinatorial number system."""
    degree = factors.shape[-1]
    return _binomials(n, degree)[np.sort(factors, axis=-1), np.arange(degree)].sum(axis=-1)


@functools.lru_cache(maxsize=64)
def _binomials(n: int, degree: int) -> Ints:
    rows = [[math.comb(f + k, k + 1) for k in range(degree)] for f in range(n)]
    return np.array(rows, dtype=np.int64).reshape(n, degree)


@functools.lru_cache(maxsize=64)
def listed(n: int, degree: int) -> Ints:
    """All the monomials of a degree, each at its place."""
    rows = list(itertools.combinations_with_replacement(range(n), degree))
    factors = np.array(rows, dtype=np.int64).reshape(len(rows), degree)
    return factors[np.argsort(rank(factors, n))]


@functools.lru_cache(maxsize=64)
def products(n: int, first: int, second: int) -> Ints:
    """The place of each monomial of the first degree times each of the second."""
    a, b = listed(n, first), listed(n, second)
    pairs = np.hstack([np.repeat(a, len(b), axis=0), np.tile(b, (len(a), 1))])
    return rank(pairs, n).reshape(len(a), len(b))


@functools.lru_cache(maxsize=64)
def orderings(n: int, degree: int) -> Floats:
    """The multinomial coefficient of each."""
    ways = np.ones(1)
    for lower in range(degree):
        ways = multiply(ways, lower, np.ones(n), 1, n)
    return ways


def multiply(a: Floats, a_degree: int, b: Floats, b_degree: int, n: int) -> Floats:
    """The coefficients of the product of two homogeneous polynomials."""
    places = products(n, a_degree, b_degree).ravel()
    return _gather(places, (a[:, None] * b).ravel(), count(n, a_degree + b_degree))


def add(parts: dict[int, Floats], degree: int, n: int, total: float) -> Floats:
    """The sum of homogeneous polynomials by degree, each raised by the factor sum(x) / total."""
    result = parts[min(parts)]
    for lower in range(min(parts), degree):
        result = multiply(result, lower, np.full(n, 1.0 / total), 1, n) + parts.get(lower + 1, 0.0)
    return result


def homogenise(terms: Terms, n: int, total: float) -> Floats:
    """A polynomial's coefficients as a form of its degree, equal to it where x sums to total."""
    degree = terms.factors.shape[1]
    factors = np.sort(terms.factors, axis=1)
    degrees = (factors >= 0).sum(axis=1)
    parts = {}
    for d in set(degrees.tolist()):
        places = rank(factors[degrees == d, degree - d :], n)
        parts[d] = _gather(places, terms.coefficients[degrees == d], count(n, d))
    return add(parts, degree, n, total)


def _gather(places: Ints, coefficients: Floats, size: int) -> Floats:
    """Sums the coefficients that share a place."""
    return np.asarray(np.bincount(places, coefficients, size), dtype=np.float64)
