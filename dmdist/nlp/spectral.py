"""The derivatives of a largest eigenvalue that is smoothed by the barrier of its matrix inequality.

In the eigenvectors' basis, with shares p and a barrier mu, the second derivative is a sum of
squares: p_i p_j / mu times that of each element, less a common shift of the diagonal. Each element
of the lower triangle has a slot after the entry's own.
"""

import math
from typing import Any

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine
from dmdist.linalg.vectors import add_multiple, fill
from dmdist.tape.eigenvalues import along_eigenvectors, share, spread_shares


@inline
def slots_of(entry: Any) -> int:
    """How many slots its second derivative takes."""
    order = int(math.sqrt(entry.b - entry.a) + 0.5)
    return order * (order + 1) // 2


@routine
def smoothed_excess(elements: Any, order: int, width: float, smoothing: float) -> float:
    """How far the smoothed function is above the largest eigenvalue, once that is found."""
    barrier = smoothing * width / order
    return spread_shares(elements, order, barrier)[0] - order * barrier * math.log(
        smoothing / order
    )


@routine
def add_element(rows: Floats, elements: Any, order: int, place: int, gradient: Floats) -> None:
    """Adds the gradient of the element at a place to those in the eigenvectors' basis."""
    for i in range(order):
        for j in range(i + 1):
            rate = along_eigenvectors(elements, order, i, j, place // order, place % order)
            add_multiple(rate, gradient, rows[i * (i + 1) // 2 + j])


@routine
def finish_elements(
    rows: Floats, bends: Floats, elements: Any, order: int, stiffness: float
) -> None:
    """Makes the first row the entry's gradient, and gives the elements after it their bends."""
    squares = 0.0
    fill(rows[0], 0.0)
    for i in range(order):
        squares += share(elements, order, i) ** 2
    for i in range(order):
        add_multiple(share(elements, order, i) ** 2 / squares, rows[_diagonal(i)], rows[0])
    for i in range(order):
        add_multiple(-1.0, rows[0], rows[_diagonal(i)])
        for j in range(i + 1):
            pair = share(elements, order, i) * share(elements, order, j) * (1.0 if i == j else 2.0)
            bends[_diagonal(i) - i + j] = stiffness * pair
    for i in range(order):  # The shares sum to 1, so the shift that is there completes the mean.
        add_multiple(share(elements, order, i), rows[_diagonal(i)], rows[0])


@inline
def _diagonal(i: int) -> int:
    return 1 + i * (i + 3) // 2
