"""Two linear bounds for a quadratic on a box, where a diagonal shift alone would be weak.

Each is a cost for every variable and a constant, so a knapsack bounds the box and trims it.
"""

import math
from typing import NamedTuple

import numpy as np

from dmdist.analysis.spectrum import edge_bend
from dmdist.analysis.standard_form import StandardForm
from dmdist.arrays import Floats, Ints
from dmdist.compiler.kernels import inline, routine
from dmdist.linalg.vectors import fill, quadratic_form, sum_of
from dmdist.polytope.domain import Box, Domain, knapsack, shrink, tighten
from dmdist.polytope.dual_simplex import DualSimplex, dualise_rows
from dmdist.relaxations.qp.antisymmetric_shift import skewed
from dmdist.tree.run import Run, cutoff, discard

_DOUBT = 1e-9
_LEAST_PIVOT = 1e-5


class LinearBounds(NamedTuple):
    """The linear bounds' workspace. `plain_grid` says that the domain is a grid with no limits."""

    plain_grid: bool
    free_edges: bool
    """Whether mass may move along any edge of a face. Rows and thresholds forbid that."""
    magnitude: float
    simplex: DualSimplex
    rows: Floats
    """The form again, with its products shared out so as to suit the row-wise bound."""
    costs: Floats
    pivots: Floats
    pull: Floats
    floor: Floats
    widths: Floats
    face: Ints
    factor: Floats
    weights: Floats

    @classmethod
    def of(
        cls, matrix: Floats, form: StandardForm, simplex: DualSimplex, *, wanted: bool
    ) -> "LinearBounds":
        """Empty unless they are wanted: a nearly convex form's own relaxation is tight."""
        n, domain, magnitude = len(matrix) * wanted, form.domain, form.magnitude
        vectors = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
        tables = np.zeros(n, dtype=np.int64), np.empty((n, n)), np.empty((n, n))
        rows = skewed(matrix, domain, magnitude) if wanted and domain.capped else matrix
        free_edges = not len(simplex.multipliers) and form.cardinality.is_a_count(domain)
        plain_grid = wanted and free_edges and domain.integral and not domain.capped
        return cls(plain_grid, free_edges, magnitude, simplex, rows, *vectors, *tables)


@routine
def trim(
    scratch: LinearBounds, matrix: Floats, box: Box, domain: Domain, run: Run
) -> tuple[float, int]:
    """Returns a bound, and the side whose cut would help that bound most, or -1."""
    lo, hi = box
    best, side, has_rows = -math.inf, -1, len(scratch.simplex.multipliers) > 0
    if scratch.free_edges and not _pin_concave_partners(matrix, lo, hi, domain.hi):
        return math.inf, -1
    for by_exchange in range(1 + scratch.plain_grid):
        if not tighten(lo, hi, domain):
            return math.inf, -1
        if by_exchange:
            constant, side = _exchange_costs(scratch, matrix, lo, hi, domain.mass)
        else:
            constant, side = _row_costs(scratch, matrix, lo, hi, domain.mass)
        if has_rows:
            constant += dualise_rows(scratch.simplex, scratch.costs, lo, hi, domain.mass)
            if constant == math.inf:
                return math.inf, -1
        least, multiplier = knapsack(scratch.costs, lo, hi, domain.mass)
        bound = constant + least - _DOUBT * (scratch.magnitude + abs(constant) + abs(least))
        if bound >= cutoff(run):
            return bound, -1
        if bound > -math.inf:
            best = max(best, bound)
            if shrink(scratch.costs, multiplier, cutoff(run) - bound, lo, hi, domain):
                discard(run, cutoff(run))
    return (best if tighten(lo, hi, domain) else math.inf), side


@inline
def _pin_concave_partners(matrix: Floats, lo: Floats, hi: Floats, caps: Floats) -> bool:
    """Take an optimum with the fewest variables strictly between 0 and their caps.

    No two of those have a concave edge, or one end of it would be no worse. False if two must.
    """
    for i in range(len(lo)):
        for j in range(len(lo) if lo[i] > 0.0 and hi[i] < caps[i] else 0):
            if i != j and edge_bend(matrix, i, j) <= 0.0:
                if lo[j] > 0.0 and hi[j] < caps[j]:
                    return False
                if lo[j] > 0.0:
                    lo[j] = caps[j]
                elif hi[j] < caps[j]:
                    hi[j] = 0.0
    return True


@routine
def _row_costs(
    scratch: LinearBounds, matrix: Floats, lo: Floats, hi: Floats, mass: float
) -> tuple[float, int]:
    """Sets linear costs below w'Aw, for u = lo + w, from each (Aw)_i's least value on the box."""
    constant, spare = quadratic_form(matrix, lo, scratch.pull), max(mass - sum_of(lo), 0.0)
    for i in range(len(lo)):
        scratch.widths[i] = hi[i] - lo[i]
    side, best = -1, math.inf
    for i in range(len(lo)):
        scratch.costs[i] = 2.0 * scratch.pull[i]
        if hi[i] > lo[i]:
            scratch.costs[i] += knapsack(scratch.rows[i], scratch.floor, scratch.widths, spare)[0]
        constant -= scratch.costs[i] * lo[i]
    multiplier = knapsack(scratch.costs, lo, hi, mass)[1]
    for i in range(len(lo)):
        stake = (scratch.costs[i] - multiplier) * scratch.widths[i]
        if hi[i] > lo[i] and stake < best:
            side, best = i, stake
    return constant, side


@routine
def _exchange_costs(
    scratch: LinearBounds, matrix: Floats, lo: Floats, hi: Floats, mass: float
) -> tuple[float, int]:
    """At a grid optimum u, (Au)_i and (Au)_j differ by at most c_ij / 2 within the support.

    Take a convex face B of variables known to be positive, with stationary value f_B and slopes
    r_j. Let w_j be j's projection on B in A's own metric. Then f(u) >= f_B + the sum of
    u_j (r_j - s_j), where s_j is the sum over B of |w_ji| c_ij / 2.
    """
    slopes, pivots, size, value = scratch.costs, scratch.pivots, 0, -math.inf
    for p in range(len(lo)):
        if lo[p] > 0.0 and size == 0:
            value, size = _start_face(scratch, matrix, p, mass), 1
        elif lo[p] > 0.0 and pivots[p] > _LEAST_PIVOT * edge_bend(matrix, scratch.face[0], p):
            value -= _grow_face(scratch, matrix, p, size, hi)
            size += 1
    side = -1
    for j in range(len(lo)):
        for k in range(size if hi[j] > 0.0 else 0):
            slopes[j] -= 0.5 * abs(scratch.weights[j, k] * edge_bend(matrix, scratch.face[k], j))
        if lo[j] == 0.0 < hi[j] and (side < 0 or slopes[j] < slopes[side]):
            side = j
    for k in range(size):
        slopes[scratch.face[k]] = 0.0
    return value, side


@inline
def _start_face(scratch: LinearBounds, matrix: Floats, base: int, mass: float) -> float:
    scratch.face[0] = base
    for j in range(len(matrix)):
        scratch.costs[j] = mass * (matrix[base, j] - matrix[base, base])
        scratch.pivots[j], scratch.weights[j, 0] = edge_bend(matrix, base, j), 1.0
    return float(mass * mass * matrix[base, base])


@inline
def _grow_face(scratch: LinearBounds, matrix: Floats, p: int, size: int, hi: Floats) -> float:
    """One step of Cholesky's elimination. Returns by how much the stationary value falls."""
    base, root = scratch.face[0], math.sqrt(scratch.pivots[p])
    step = scratch.costs[p] / root
    scratch.face[size] = p
    for j in range(len(hi)):
        if hi[j] > 0.0 and j != p:
            entry = matrix[p, j] - matrix[base, j] - matrix[base, p] + matrix[base, base]
            for k in range(1, size):
                entry -= scratch.factor[j, k] * scratch.factor[p, k]
            entry /= root
            scratch.factor[j, size], scratch.weights[j, size] = entry, entry / root
            for k in range(size):
                scratch.weights[j, k] -= entry / root * scratch.weights[p, k]
            scratch.pivots[j] -= entry * entry
            scratch.costs[j] -= entry * step
    scratch.factor[p, size] = root
    fill(scratch.weights[p, : size + 1], 0.0)
    scratch.weights[p, size], scratch.costs[p] = 1.0, 0.0
    return float(step * step)
