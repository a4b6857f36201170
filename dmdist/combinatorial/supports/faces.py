"""Faces of the simplex along one path of the support search, and their stationary points.

Level k has the first k chosen variables as its face S. For each candidate j it keeps the pivot
that j would add to the Cholesky factor of the face's Hessian, and the slope (M x_S)_j - f_S.
"""

import math
from typing import NamedTuple

import numpy as np

from dmdist.analysis.standard_form import StandardForm
from dmdist.arrays import Floats, Ints
from dmdist.compiler.kernels import inline
from dmdist.linalg.vectors import fill

_FLATNESS = 2e-14


class Faces(NamedTuple):
    """The matrix, and a path through its faces. Two-dimensional arrays go by level first."""

    matrix: Floats
    diagonal: Floats
    flat: Floats
    """A pivot no greater than this counts as 0."""
    chosen: Ints
    values: Floats
    counts: Ints
    candidates: Ints
    pivots: Floats
    slopes: Floats
    factor: Floats
    """Each variable's row of the Cholesky factor."""
    steps: Floats

    @classmethod
    def of(cls, form: StandardForm) -> "Faces":
        """An empty path. Pages of the big arrays cost nothing until the path reaches them."""
        n, diagonal = len(form.matrix), form.matrix.diagonal().copy()
        return cls(
            form.matrix,
            diagonal,
            _FLATNESS * (np.abs(diagonal) + form.magnitude),
            np.zeros(n + 1, dtype=np.int64),
            np.zeros(n + 1),
            np.zeros(n + 1, dtype=np.int64),
            np.empty((n + 1, n), dtype=np.int64),
            np.empty((n + 1, n)),
            np.empty((n + 1, n)),
            np.empty((n, n | 1)),
            np.zeros(n + 1),
        )


@inline
def extend(faces: Faces, level: int, place: int) -> None:
    """Moves a candidate into the face, which makes the next level. This level forgets it."""
    last = faces.counts[level] - 1
    p = faces.candidates[level, place]
    pivot, slope = faces.pivots[level, place], faces.slopes[level, place]
    faces.candidates[level, place] = faces.candidates[level, last]
    faces.pivots[level, place] = faces.pivots[level, last]
    faces.slopes[level, place] = faces.slopes[level, last]
    faces.counts[level], faces.chosen[level] = last, p
    if level == 0:
        _start_at_vertex(faces, p)
    else:
        _eliminate(faces, level, p, pivot, slope)


@inline
def _start_at_vertex(faces: Faces, p: int) -> None:
    kept, own = 0, faces.diagonal[p]
    for c in range(faces.counts[0]):
        j = faces.candidates[0, c]
        slope = faces.matrix[p, j] - own
        pivot = faces.diagonal[j] - faces.matrix[p, j] - slope
        faces.candidates[1, kept], faces.pivots[1, kept], faces.slopes[1, kept] = j, pivot, slope
        kept += pivot > faces.flat[j]
    faces.values[1], faces.counts[1] = own, kept


@inline
def _eliminate(faces: Faces, level: int, p: int, pivot: float, slope: float) -> None:
    matrix, factor, base = faces.matrix, faces.factor, faces.chosen[0]
    root = math.sqrt(pivot)
    step, offset, inverse = slope / root, matrix[base, p] - faces.diagonal[base], 1.0 / root
    factor[p, level - 1], faces.steps[level] = root, step
    # First drop those not even convex along their edge to p, without a branch to mispredict.
    convex = 0
    for c in range(faces.counts[level]):
        j = np.uint64(faces.candidates[level, c])
        faces.candidates[level + 1, convex] = c
        convex += faces.diagonal[j] + faces.diagonal[p] > 2.0 * matrix[p, j]
    kept = 0
    for k in range(convex):
        was = np.uint64(faces.candidates[level + 1, k])
        j = np.uint64(faces.candidates[level, was])
        entry = matrix[p, j] - matrix[base, j] - offset
        for earlier in range(level - 1):
            entry -= factor[j, earlier] * factor[p, earlier]
        entry *= inverse
        factor[j, level - 1] = entry
        remaining = faces.pivots[level, was] - entry * entry
        faces.candidates[level + 1, kept] = j
        faces.pivots[level + 1, kept] = remaining
        faces.slopes[level + 1, kept] = faces.slopes[level, was] - entry * step
        kept += remaining > faces.flat[j]
    faces.values[level + 1], faces.counts[level + 1] = faces.values[level] - step * step, kept


@inline
def stationary_point(faces: Faces, level: int, weights: Floats) -> float:
    """Writes x_S by place in the face, with negative parts cut off; returns the least part."""
    fill(weights[:level], 0.0)
    weights[0] = 1.0
    for k in range(level - 1, 0, -1):
        rest = -faces.steps[k]
        for later in range(k + 1, level):
            rest -= faces.factor[faces.chosen[later], k - 1] * weights[later]
        weights[k] = rest / faces.factor[faces.chosen[k], k - 1]
        weights[0] -= weights[k]
    least, total = 1.0, 0.0
    for k in range(level):
        least, total = min(least, weights[k]), total + max(weights[k], 0.0)
    for k in range(level):
        weights[k] = max(weights[k], 0.0) / total
    return least


@inline
def pull_on(faces: Faces, level: int, weights: Floats, j: int) -> float:
    """(M x)_j, for x on the face."""
    total = 0.0
    for k in range(level):
        total += faces.matrix[faces.chosen[k], j] * weights[k]
    return total
