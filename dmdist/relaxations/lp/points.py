"""Feasible points from an LP's vertex."""

from dmdist.compiler.kernels import inline, routine
from dmdist.heuristics.rounding import conform
from dmdist.linalg.vectors import sum_of
from dmdist.polytope.decisions import allows
from dmdist.polytope.domain import Box, Domain, is_on_the_plane, make_feasible, round_to_grid
from dmdist.relaxations.evaluator import Evaluator, noise_at, value_at, value_on_jumps
from dmdist.relaxations.lp.tableau import NodeLP
from dmdist.relaxations.lp.workspace import LPWorkspace
from dmdist.tree.nodes import Tree
from dmdist.tree.run import Run, offer

_NUDGE = 1e-10


@routine
def try_vertex(model: LPWorkspace, lp: NodeLP, box: Box, tree: Tree, run: Run) -> None:
    """Offers the feasible point next to it. A jump's better side may begin just inside its cuts."""
    domain, point, tableau = tree.domain, model.exact.point, lp.tableau
    for nudge in range(1 + (model.exact.jumps and not tree.integer)):
        for i in range(len(point)):
            inwards = _NUDGE * sum_of(tableau[i, : tableau.shape[1] - 1]) if nudge else 0.0
            point[i] = (model.cells[i].at + inwards) * domain.divisor
        make_feasible(point, domain.lo, domain.hi, domain.mass)
        if tree.integer:
            round_to_grid(point, domain.hi, domain.mass)
        # A vertex is on an indicator's level only to within its rounding.
        allowed = allows(run.decisions, point) and (nudge > 0 or not len(run.decisions.indicators))
        allowed = allowed or conform(point, box, domain, tree.integer, run)
        if allowed and is_on_the_plane(point, domain):
            try_point(model.exact, domain, run)
    try_jumps(model.exact, box, tree, run)


@routine
def try_point(exact: Evaluator, domain: Domain, run: Run) -> float:
    """Offers the evaluator's point, and returns its value."""
    value = value_at(exact, exact.point, domain, run)
    if not run.tally.fault and offer(run, value, exact.point):
        run.tally.noise = noise_at(exact, run.point, domain)
    return value


@inline
def try_jumps(exact: Evaluator, box: Box, tree: Tree, run: Run) -> None:
    """Offers the point that was last tried, once it is on the jumps in the box."""
    if len(exact.jump_points) and not tree.integer and not run.tally.fault:
        offer(run, value_on_jumps(exact, box, tree.domain, run), exact.point)
