"""The Cholesky factorisation U'U for kernels, which gains and loses one variable at a time."""

import math

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine
from dmdist.linalg.vectors import add_multiple, dot


@routine
def solve_lower(upper: Floats, vector: Floats) -> None:
    """Solves U'y = vector in place, for as many variables as the vector has."""
    size = len(vector)
    for a in range(size):
        vector[a] /= upper[a, a]
        add_multiple(-vector[a], upper[a, a + 1 : size], vector[a + 1 :])


@inline
def solve_upper(upper: Floats, vector: Floats) -> None:
    """Solves Ux = vector in place, for as many variables as the vector has."""
    size = len(vector)
    for a in range(size - 1, -1, -1):
        vector[a] = (vector[a] - dot(upper[a, a + 1 : size], vector[a + 1 :])) / upper[a, a]


@inline
def solve(upper: Floats, vector: Floats) -> None:
    """Solves U'Ux = vector in place."""
    solve_lower(upper, vector)
    solve_upper(upper, vector)


@inline
def append(upper: Floats, column: Floats, least: float) -> float:
    """Adds a last variable, given its column down to the diagonal, and returns its pivot.

    A pivot below `least` is raised to that, so a Newton step runs far along a flat direction.
    """
    last = len(column) - 1
    solve_lower(upper, column[:last])
    for a in range(last):
        upper[a, last] = column[a]
    pivot = column[last] - dot(column[:last], column[:last])
    upper[last, last] = math.sqrt(max(pivot, least))
    return float(pivot)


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
