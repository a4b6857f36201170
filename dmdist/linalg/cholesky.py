"""A Cholesky factor U'U that gains and loses a variable at a time."""

import math

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine
from dmdist.linalg.dual_simplex import dot

_LEAST_PIVOT = 1e-13


@inline
def add_multiple(factor: float, source: Floats, target: Floats) -> None:
    """target += factor * source"""
    for i in range(len(source)):
        target[i] += factor * source[i]


@routine
def _forward(upper: Floats, vector: Floats) -> None:
    size = len(vector)
    for a in range(size):
        vector[a] /= upper[a, a]
        add_multiple(-vector[a], upper[a, a + 1 : size], vector[a + 1 :])


@inline
def solve(upper: Floats, vector: Floats) -> None:
    """In place, for as many variables as the vector has."""
    size = len(vector)
    _forward(upper, vector)
    for a in range(size - 1, -1, -1):
        vector[a] = (vector[a] - dot(upper[a, a + 1 : size], vector[a + 1 :])) / upper[a, a]


@inline
def append(upper: Floats, column: Floats) -> None:
    """Adds a last variable. A flat direction gets a tiny pivot, so a step runs to its end."""
    last = len(column) - 1
    _forward(upper, column[:last])
    for a in range(last):
        upper[a, last] = column[a]
    rest = column[last] - dot(column[:last], column[:last])
    upper[last, last] = math.sqrt(max(rest, _LEAST_PIVOT * column[last]))


@inline
def remove(upper: Floats, place: int, size: int) -> None:
    """Takes a variable out, by Givens rotations."""
    for a in range(size):
        row = upper[a, max(place, a - 1) : size]
        for b in range(len(row) - 1):
            row[b] = row[b + 1]
    for a in range(place, size - 1):
        top, bottom = upper[a, a : size - 1], upper[a + 1, a : size - 1]
        length = math.sqrt(top[0] * top[0] + bottom[0] * bottom[0])
        cosine, sine = top[0] / length, bottom[0] / length
        for b in range(len(top)):
            top[b], bottom[b] = (
                cosine * top[b] + sine * bottom[b],
                cosine * bottom[b] - sine * top[b],
            )
