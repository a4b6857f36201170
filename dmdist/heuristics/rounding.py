"""Rounding a relaxation's point to one that the decisions allow."""

from dmdist.arrays import Floats
from dmdist.compiler.kernels import shared
from dmdist.linalg.vectors import copy
from dmdist.polytope.decisions import decide
from dmdist.polytope.domain import Box, Domain, make_feasible, round_to_grid
from dmdist.tree.run import Run


@shared
def conform(u: Floats, box: Box, domain: Domain, integer: bool, run: Run) -> bool:
    """Rounds a point of a box to one that the decisions allow, or returns False."""
    lo, hi = run.scratch[: len(u)], run.scratch[len(u) :]
    copy(box[0], lo)
    copy(box[1], hi)
    if not decide(run.decisions, u, lo, hi, domain):
        return False
    make_feasible(u, lo, hi, domain.mass)
    if integer:
        round_to_grid(u, hi, domain.mass)
    return True
