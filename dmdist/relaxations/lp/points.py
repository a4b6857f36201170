"""Feasible points from an LP's vertex."""

from dmdist.compiler.kernels import routine
from dmdist.polytope.cardinality import allows
from dmdist.polytope.domain import resolution, round_to_grid, sum_of
from dmdist.relaxations.lp.tableau import (
    NodeLP,
)
from dmdist.relaxations.lp.workspace import LinearRelaxation, intervals_of
from dmdist.relaxations.mccormick.search import (
    value_at,
)
from dmdist.tree.branching import conform
from dmdist.tree.loop import Tree
from dmdist.tree.search import (
    Run,
    offer,
)

_NUDGE = 1e-10


@routine
def try_vertex(model: LinearRelaxation, lp: NodeLP, tree: Tree, run: Run) -> None:
    """Offers the feasible point next to it. A jump's better side may begin just inside its cuts."""
    domain, point, tableau = tree.domain, model.exact.point, lp.tableau
    for nudge in range(1 + (model.exact.jumps and not tree.integer)):
        for i in range(len(point)):
            x = model.cells[i].at + (
                _NUDGE * sum_of(tableau[i, : tableau.shape[1] - 1]) if nudge else 0.0
            )
            point[i] = min(max(x * domain.divisor, domain.lo[i]), domain.hi[i])
        for loose in (True, False):
            missing = domain.mass - sum_of(point)
            for i in range(len(point)):
                if point[i] > domain.lo[i] or (
                    not loose and abs(missing) > resolution(domain) / 8.0
                ):
                    moved = min(max(point[i] + missing, domain.lo[i]), domain.hi[i])
                    missing, point[i] = missing - (moved - point[i]), moved
        if tree.integer:
            round_to_grid(point, domain.hi, domain.mass)
        lo, hi = intervals_of(model)
        box = lo[: len(point)], hi[: len(point)]
        allowed = allows(run.cardinality, point) or conform(point, box, domain, tree.integer, run)
        if allowed and abs(sum_of(point) - domain.mass) <= 4e-16 * len(point) * domain.mass:
            try_point(model, tree, run)


@routine
def try_point(model: LinearRelaxation, tree: Tree, run: Run) -> float:
    value = value_at(model.exact, model.exact.point, tree.domain, run)
    if not run.tally.fault and offer(run, value, model.exact.point):
        run.tally.noise = model.exact.noise(run.point, tree.domain)
    return value
