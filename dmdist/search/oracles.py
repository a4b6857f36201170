"""Functions that a kernel can evaluate in batches.

An oracle has buffers `points` and `values`, and `call(count, run)` fills one from the other.
"""

import math
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.search.contract import Run
from dmdist.search.jit import compiled_methods
from dmdist.search.native import call_address


@compiled_methods
class Callback(NamedTuple):
    """`sign` times a user's function, behind a C address. Address 0 is the zero function."""

    address: int
    sign: float
    points: Floats
    values: Floats

    def call(self, count: int, run: Run) -> None:
        if self.address == 0 or count == 0 or run.tally.fault:
            return
        call_address(self.address, self.points.ctypes.data, self.values.ctypes.data, count)
        run.tally.evaluations += count
        for p in range(count):
            self.values[p] *= self.sign
            if math.isnan(self.values[p]):
                run.tally.fault = 1


class Terms(NamedTuple):
    """A polynomial: term t is coefficients[t] times the variables factors[t], -1 being none."""

    coefficients: Floats
    factors: Ints

    def at(self, x: Floats) -> Floats:
        """The values at one point or many."""
        padded = np.concatenate([x, np.ones((*x.shape[:-1], 1))], axis=-1)
        return padded[..., self.factors].prod(axis=-1) @ self.coefficients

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
    """A polynomial. `padded` holds a point and then a 1, which short terms multiply by."""

    coefficients: Floats
    factors: np.ndarray
    points: Floats
    values: Floats
    padded: Floats

    def call(self, count: int, run: Run) -> None:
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
