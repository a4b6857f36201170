"""A node's bound: solve the LP, cut off its vertex, and solve again while that pays."""

import math

from dmdist.arrays import Floats
from dmdist.atoms.cells import weigh
from dmdist.compiler.kernels import inline, routine
from dmdist.polytope.domain import Domain, shrink
from dmdist.relaxations.lp.certificate import certify, clear_weights
from dmdist.relaxations.lp.separation import separate
from dmdist.relaxations.lp.tableau import (
    CUT_OFF,
    INFEASIBLE,
    UNFINISHED,
    NodeLP,
    optimise,
    start_afresh,
)
from dmdist.relaxations.lp.workspace import LPWorkspace
from dmdist.tape.entries import evaluate_at
from dmdist.tape.limits import excess
from dmdist.tree.nodes import Tree, box_of
from dmdist.tree.run import BOUND, Run, cutoff, discard

_WORK_A_VISIT = 30_000_000
_MOST_ROUNDS = 25
# Shares of the lack: what a round must promise, and what is too little to cut for.
_WORTH_A_ROUND, _NEGLIGIBLE = 0.3, 0.02


@routine
def bound_by_cuts(
    model: LPWorkspace, lp: NodeLP, warm: bool, node: Floats, tree: Tree, run: Run
) -> tuple[int, float]:
    """Raises the node's bound by rounds of cuts. Returns how they ended, and the score left."""
    (lo, hi), domain, cells = box_of(node, tree), tree.domain, model.cells
    box, tableau, n = (lo, hi, model.costs), lp.tableau, len(lo)
    last, costs = tableau.shape[1] - 1, tableau[len(tableau) - 1]
    model.effort.limit = model.effort.work + _WORK_A_VISIT
    if not warm:
        multiplier = _least_of_objective(lp, costs[:0], box, domain)[1]
        basic = 0
        for i in range(n):
            basic = i if box[2][i] == multiplier else basic
        start_afresh(lp, n, basic, domain.mass / domain.divisor)
    enough = cutoff(run) + 0.25 * max(run.tally.slack, run.tally.noise)
    for rounds_left in range(_MOST_ROUNDS - 1, -1, -1):
        outcome = optimise(lp, enough)
        if outcome == INFEASIBLE:
            for j in range(last + 1):
                model.multipliers[j] = -lp.rates[j] if j < last else 1.0
            clear_weights(lp)
            if certify(lp, model.multipliers, box, domain)[0] > 0.0:
                node[BOUND] = math.inf
        bound, multiplier = _least_of_objective(lp, costs[:last], box, domain)
        node[BOUND] = max(node[BOUND], bound)
        if node[BOUND] >= cutoff(run):
            return outcome, 0.0
        lack = min(cutoff(run) - bound, model.notes[len(cells) - 1].unit)
        if len(model.tape.limits):
            lack = _score_violations(model, lp, bound, run)
        promise, score = separate(lp, _NEGLIGIBLE * lack / last, domain)
        # If the errors do not account for the lack, their weights are too low, so go by them alone.
        if 1e-9 * lack < promise + score < _NEGLIGIBLE * lack and not domain.integral:
            lack = promise + score
            promise, score = separate(lp, _NEGLIGIBLE * lack / last, domain)
        worthwhile = promise > min(_WORTH_A_ROUND * lack, max(score, _NEGLIGIBLE * lack))
        if (
            outcome == CUT_OFF
            or outcome == INFEASIBLE
            or outcome == UNFINISHED
            or not (worthwhile and rounds_left)
        ):
            break
    if bound > -math.inf and cutoff(run) < math.inf:
        shrink(box[2], multiplier, cutoff(run) - bound, box[0], box[1], domain)
        discard(run, cutoff(run))
    return UNFINISHED if worthwhile and not rounds_left else outcome, score


@routine
def _score_violations(model: LPWorkspace, lp: NodeLP, bound: float, run: Run) -> float:
    """Gives each violated constraint a multiplier, from the gap that the vertex's value leaves.

    Returns the lack, or a stand-in while no point is feasible.
    """
    exact, notes, limits = model.exact, model.notes, model.tape.limits
    for i in range(len(exact.point)):
        at = lp.tableau[i, lp.tableau.shape[1] - 1]
        exact.point[i] = min(max(at, model.cells[i].lo), model.cells[i].hi)
    value, unit = evaluate_at(exact.tape, exact.cells, exact.point, 1.0), notes[len(notes) - 1].unit
    lack = cutoff(run) - bound if cutoff(run) < math.inf else max(unit, 1e-30)
    left = lack - max(value - bound, 0.0) if cutoff(run) < math.inf else lack
    model.effort.work += exact.tape.forms.size + 12 * len(exact.cells)
    for c in range(len(limits)):
        notes[limits[c].entry].multiplier = 0.0
    implied = len(limits) - len(exact.tape.limits)  # Those come first.
    worst = 0.0  # The constraint that is broken by most, for its size, accounts for all the gap.
    for limit in exact.tape.limits:
        worst = max(worst, abs(excess(limit, exact.cells)) / limit.spread)
    for c in range(len(exact.tape.limits) if left > 0.0 else 0):
        limit = exact.tape.limits[c]
        beyond = excess(limit, exact.cells)
        if beyond != 0.0:
            multiplier = math.copysign(left / (worst * limit.spread), beyond)
            notes[limits[implied + c].entry].multiplier += multiplier
    return float(lack)


@inline
def _least_of_objective(
    lp: NodeLP, multipliers: Floats, box: tuple[Floats, Floats, Floats], domain: Domain
) -> tuple[float, float]:
    clear_weights(lp)
    weigh(lp.cells[len(lp.cells) - 1], 1.0)
    return certify(lp, multipliers, box, domain)
