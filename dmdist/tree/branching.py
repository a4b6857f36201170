"""Branching on a variable being in or out, for any search whose rows hold a box."""

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, routine
from dmdist.polytope.cardinality import (
    NARROWED,
    SAME,
    Selection,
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
def branched(row: Floats, columns: tuple[int, int], u: Floats, domain: Domain, run: Run) -> bool:
    """If the selection refuses a point of a row's box, pushes the parts that leave it out.

    lo and hi start at those columns. The row may be the one just above the stack.
    """
    if allows(run.selection, u):
        return False
    lo, hi = row[columns[0] : columns[0] + len(u)], row[columns[1] : columns[1] + len(u)]
    side = _offender(run.selection, lo, hi, u)
    if side >= 0:
        split(row, columns, side, u[side], run)
        return True
    outcome = narrow(run.selection, lo, hi, domain)
    if outcome == NARROWED:
        push(run, row)
    return outcome != SAME


@inline
def _offender(selection: Selection, lo: Floats, hi: Floats, u: Floats) -> int:
    """The largest undecided variable that has a part in the refusal; -1 if none has."""
    crowded, side, largest = places_left(selection, u, u) < 0, -1, 0.0
    for i in range(len(selection.zero)):
        size = abs(u[i] - selection.zero[i])
        at_fault = crowded or is_too_small(selection, i, u[i])
        if at_fault and size > largest and is_undecided(selection, i, lo, hi):
            side, largest = i, size
    return side


@routine
def split(row: Floats, columns: tuple[int, int], side: int, at: float, run: Run) -> None:
    """Parts an undecided side into where it is in, with the sign of `at`, and the rest."""
    selection, lo, hi = run.selection, columns[0] + side, columns[1] + side
    zero = selection.zero[side]
    rising = row[lo] == zero or (at > zero and row[hi] > zero)
    row[SHARE] *= 0.5
    rest = run.stack[push(run, row)]
    inside = run.stack[push(run, rest)]  # It goes first, as such a dive soon ends at a point.
    if rising:
        rest[hi], inside[lo] = zero, selection.above[side]
    else:
        rest[lo], inside[hi] = zero, selection.below[side]
    run.tally.height -= inside[lo] > inside[hi]


@routine
def conform(u: Floats, box: tuple[Floats, Floats], domain: Domain, whole: bool, run: Run) -> bool:
    """Moves a point of a box to one that the selection allows; False if it found none."""
    lo, hi = run.scratch[: len(u)], run.scratch[len(u) :]
    copy(box[0], lo)
    copy(box[1], hi)
    if not fix_support(run.selection, u, lo, hi, domain):
        return False
    make_feasible(u, lo, hi, domain.mass)
    if whole:
        round_to_grid(u, hi, domain.mass)
    return True
