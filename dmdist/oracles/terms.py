"""A polynomial as a list of terms, in NumPy and as an oracle for kernels."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.compiler.kernels import compiled_methods


class Terms(NamedTuple):
    """A polynomial: term t is coefficients[t] times the variables factors[t], -1 being none."""

    coefficients: Floats
    factors: Ints

    def at(self, x: Floats) -> Floats:
        """The values at one point or many."""
        padded = np.concatenate([x, np.ones((*x.shape[:-1], 1))], axis=-1)
        return padded[..., self.factors].prod(axis=-1) @ self.coefficients

    def sizes(self, total: float) -> Floats:
        """How large each term can be where x sums to `total`."""
        with np.errstate(over="ignore"):
            return np.abs(self.coefficients) * np.float64(total) ** (self.factors >= 0).sum(axis=1)

    def rounding(self, total: float) -> float:
        """A bound on a value's rounding. Monomials of one degree sum to at most total^degree."""
        largest = np.zeros(self.factors.shape[1] + 1)
        np.maximum.at(largest, (self.factors >= 0).sum(axis=1), self.sizes(total))
        growth = len(largest) + math.sqrt(len(self.coefficients))
        return float(growth * EPSILON * largest.sum())

    def times(self, factor: float) -> "Terms":
        """A multiple of the polynomial."""
        return Terms(factor * self.coefficients, self.factors)

    def positive_part(self) -> "Terms":
        """The terms with positive coefficients, whose sum rises on the orthant."""
        keep = self.coefficients > 0
        return Terms(self.coefficients[keep], self.factors[keep])

    def oracle(self, capacity: int, n: int) -> "Monomials":
        """The polynomial as an oracle."""
        factors = np.where(self.factors < 0, n, self.factors).astype(np.uint32, order="C")
        buffers = np.zeros((capacity, n)), np.zeros(capacity), np.ones(n + 1)
        return Monomials(self.coefficients, factors, *buffers)


@compiled_methods
class Monomials(NamedTuple):
    """A polynomial for kernels. `padded` holds a point and then a 1, which short terms use."""

    coefficients: Floats
    factors: np.ndarray
    points: Floats
    values: Floats
    padded: Floats

    def call(self, count: int, run: Any) -> None:
        run.tally.evaluations += count
        for p in range(count):
            for i in range(self.points.shape[1]):
                self.padded[i] = self.points[p, i]
            total = 0.0
            for t in range(len(self.coefficients)):
                term = self.coefficients[t]
                for k in range(self.factors.shape[1]):
                    term *= self.padded[self.factors[t, k]]
                total += term
            self.values[p] = total
