"""Where to take the tangents. Any point gives a bound; the relaxation's least gives the best."""

import math
from typing import Any

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, shared
from dmdist.polytope.domain import Domain

_LEAST_STIFFNESS = 0.01
_KEPT_FROM_LO = 0.2  # A tangent at the very end may be vertical.
_MULTIPLIER_STEPS = 20


@shared
def newton_step(
    cells: Any, point: Floats, lo: Floats, hi: Floats, domain: Domain, damping: float
) -> bool:
    """Moves the point to the least of a separable quadratic model, over box and plane.

    The model has the variables' weights and stiffnesses, which this uses up. False if it fails.
    """
    n = len(point)
    cheapest, dearest, stiffest = math.inf, -math.inf, 0.0
    for i in range(n):
        cheapest, dearest = min(cheapest, cells[i].weight), max(dearest, cells[i].weight)
        stiffest = max(stiffest, cells[i].stiffness)
    spread = dearest - cheapest
    if not (0.0 < stiffest < math.inf and spread > 0.0):
        return False
    for i in range(n):
        floor = _LEAST_STIFFNESS * spread / (hi[i] - lo[i])
        cells[i].stiffness = damping * cells[i].stiffness / domain.divisor + floor
        cells[i].weight -= cheapest
        point[i] = min(max(cells[i].at * domain.divisor, lo[i]), hi[i])
    # The sum rises with the plane's multiplier, piecewise linearly: Newton's method, bracketed.
    low, multiplier, high = -spread, 0.5 * spread, 2.0 * spread
    for _ in range(_MULTIPLIER_STEPS):
        excess, give, loosest = -domain.mass, 0.0, -1
        for i in range(n):
            moved, free = _moved(cells[i], point[i], lo[i], hi[i], multiplier)
            excess += moved
            if free:
                give, loosest = give + 1.0 / cells[i].stiffness, i
        if abs(excess) < 1e-13 * domain.mass and loosest >= 0:
            for i in range(n):
                point[i] = _moved(cells[i], point[i], lo[i], hi[i], multiplier)[0]
            point[loosest] = min(max(point[loosest] - excess, lo[loosest]), hi[loosest])
            return True
        low, high = (low, multiplier) if excess > 0.0 else (multiplier, high)
        multiplier -= excess / give
        multiplier = multiplier if low < multiplier < high else 0.5 * (low + high)
    return False


@inline
def _moved(cell: Any, start: float, lo: float, hi: float, multiplier: float) -> tuple[float, bool]:
    """One variable's best place at this multiplier, and whether no bound holds it."""
    wanted = start + (multiplier - cell.weight) / cell.stiffness
    least = lo + _KEPT_FROM_LO * (start - lo)
    return min(max(wanted, least), hi), least < wanted < hi
