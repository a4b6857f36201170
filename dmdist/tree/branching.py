"""Branching on an indicator, for any search whose nodes hold a box."""

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine
from dmdist.polytope.cardinality import (
    NARROWED,
    SAME,
    Cardinality,
    allows,
    fix_support,
    is_too_small,
    is_undecided,
    narrow,
    places_left,
)
from dmdist.polytope.domain import Domain, make_feasible, round_to_grid
from dmdist.tree.search import SHARE, Run, copy, push


@routine
def branched(node: Floats, columns: tuple[int, int], u: Floats, domain: Domain, run: Run) -> bool:
    """If a point of a node violates the cardinality constraint, pushes children without it.

    lo and hi start at those columns. The node may be the one just above the stack.
    """
    if allows(run.cardinality, u):
        return False
    lo, hi = node[columns[0] : columns[0] + len(u)], node[columns[1] : columns[1] + len(u)]
    side = _offender(run.cardinality, lo, hi, u)
    if side >= 0:
        split(node, columns, side, u[side], run)
        return True
    outcome = narrow(run.cardinality, lo, hi, domain)
    if outcome == NARROWED:
        push(run, node)
    return outcome != SAME


@inline
def _offender(cardinality: Cardinality, lo: Floats, hi: Floats, u: Floats) -> int:
    """The largest undecided variable that has a part in the refusal; -1 if none has."""
    crowded, side, largest = places_left(cardinality, u, u) < 0, -1, 0.0
    for i in range(len(cardinality.zero)):
        size = abs(u[i] - cardinality.zero[i])
        at_fault = crowded or is_too_small(cardinality, i, u[i])
        if at_fault and size > largest and is_undecided(cardinality, i, lo, hi):
            side, largest = i, size
    return side


@routine
def split(node: Floats, columns: tuple[int, int], side: int, at: float, run: Run) -> None:
    """Parts an undecided side into where it is in, with the sign of `at`, and the rest."""
    cardinality, lo, hi = run.cardinality, columns[0] + side, columns[1] + side
    zero = cardinality.zero[side]
    rising = node[lo] == zero or (at > zero and node[hi] > zero)
    node[SHARE] *= 0.5
    rest = run.stack[push(run, node)]
    inside = run.stack[push(run, rest)]  # It goes first, as such a dive soon ends at a point.
    if rising:
        rest[hi], inside[lo] = zero, cardinality.above[side]
    else:
        rest[lo], inside[hi] = zero, cardinality.below[side]
    run.tally.height -= inside[lo] > inside[hi]


@routine
def conform(u: Floats, box: tuple[Floats, Floats], domain: Domain, integer: bool, run: Run) -> bool:
    """Rounds a point of a box to one that keeps the cardinality constraint, or returns False."""
    lo, hi = run.scratch[: len(u)], run.scratch[len(u) :]
    copy(box[0], lo)
    copy(box[1], hi)
    if not fix_support(run.cardinality, u, lo, hi, domain):
        return False
    make_feasible(u, lo, hi, domain.mass)
    if integer:
        round_to_grid(u, hi, domain.mass)
    return True
