"""Local improvement for a quadratic, whose best move between two variables is known exactly."""

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import routine
from dmdist.search.domain import Domain
from dmdist.search.quadratics.active_set import multiply

_MOST_PAIRS_TRIED = 5_000_000
_MOST_MOVES = 200


@routine
def improve(matrix: Floats, domain: Domain, u: Floats, pull: Floats, least_gain: float) -> float:
    """Makes the best move while it gains enough, and returns the value at the end."""
    multiply(matrix, u, pull)
    tried = 0
    for _ in range(_MOST_MOVES):
        gain, donor, taker, amount = least_gain, -1, -1, 0.0
        for i in range(len(u)):
            for j in range(len(u) if u[i] > 0.0 else 0):
                fall = pull[i] - pull[j]
                bend = matrix[i, i] + matrix[j, j] - 2.0 * matrix[i, j]
                moved = min(u[i], domain.hi[j] - u[j])
                if bend > 0.0:
                    best = max(fall, 0.0) / bend
                    moved = min(moved, np.rint(best) if domain.integral else best)
                if moved * (2.0 * fall - bend * moved) > gain:
                    gain, donor, taker, amount = moved * (2.0 * fall - bend * moved), i, j, moved
                tried += 1
        if donor < 0 or tried > _MOST_PAIRS_TRIED:
            break
        u[donor] -= amount
        u[taker] += amount
        for j in range(len(u)):
            pull[j] += amount * (matrix[taker, j] - matrix[donor, j])
    return multiply(matrix, u, pull)
