"""Local improvement for a quadratic, whose best move between two variables is known exactly."""

import numpy as np

from dmdist.analysis.spectrum import edge_bend
from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine
from dmdist.linalg.vectors import dot, quadratic_form
from dmdist.polytope.cardinality import Cardinality, is_too_small, places_left
from dmdist.polytope.domain import Domain
from dmdist.polytope.dual_simplex import DualSimplex

_MOST_PAIRS_TRIED = 5_000_000
_MOST_MOVES = 200


@routine
def improve(
    matrix: Floats,
    where: tuple[Domain, DualSimplex, Cardinality],
    u: Floats,
    pull: Floats,
    least_gain: float,
) -> float:
    """Makes the best move while it gains enough, and returns the value at the end."""
    quadratic_form(matrix, u, pull)
    (domain, simplex, cardinality), tried = where, 0
    for _ in range(_MOST_MOVES):
        for k in range(len(simplex.multipliers)):
            simplex.unknowns[k].at = dot(simplex.rows.matrix[k], u)
        gain, donor, taker, amount = least_gain, -1, -1, 0.0
        left = places_left(cardinality, u, u)
        for i in range(len(u)):
            for j in range(len(u) if u[i] > 0.0 else 0):
                fall = pull[i] - pull[j]
                bend = edge_bend(matrix, i, j)
                moved = min(u[i], domain.hi[j] - u[j])
                if bend > 0.0:
                    best = max(fall, 0.0) / bend
                    moved = min(moved, np.rint(best) if domain.integral else best)
                if moved * (2.0 * fall - bend * moved) > gain:
                    moved = _allowed(simplex, i, j, moved, domain.integral)
                    if len(cardinality.zero) and not _keeps(cardinality, left, u, (i, j), moved):
                        moved = 0.0
                if moved * (2.0 * fall - bend * moved) > gain:
                    gain, donor, taker, amount = moved * (2.0 * fall - bend * moved), i, j, moved
                tried += 1
        if donor < 0 or tried > _MOST_PAIRS_TRIED:
            break
        u[donor] -= amount
        u[taker] += amount
        for j in range(len(u)):
            pull[j] += amount * (matrix[taker, j] - matrix[donor, j])
    return quadratic_form(matrix, u, pull)


@inline
def _keeps(
    cardinality: Cardinality, left: int, u: Floats, pair: tuple[int, int], moved: float
) -> bool:
    """Whether a move between a pair is allowed, when `left` more variables may be nonzero."""
    for i, after in ((pair[0], u[pair[0]] - moved), (pair[1], u[pair[1]] + moved)):
        if is_too_small(cardinality, i, after):
            return False
        left += int(after == cardinality.zero[i]) - int(u[i] == cardinality.zero[i])
    return left >= 0


@inline
def _allowed(simplex: DualSimplex, donor: int, taker: int, moved: float, integer: bool) -> float:
    """As much of a move as the rows leave room for."""
    rows = simplex.rows
    for k in range(len(rows.least)):
        rate, at = rows.matrix[k, taker] - rows.matrix[k, donor], simplex.unknowns[k].at
        room = max(rows.most[k] - at if rate > 0.0 else at - rows.least[k], 0.0)
        if room < moved * abs(rate):
            moved = np.floor(room / abs(rate)) if integer else room / abs(rate)
    return moved
