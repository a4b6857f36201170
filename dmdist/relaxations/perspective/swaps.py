"""Good points: the best one on a support, and swaps of one variable for another."""

import math

from dmdist.analysis.spectrum import edge_bend
from dmdist.arrays import Floats
from dmdist.compiler.intrinsics import clock
from dmdist.compiler.kernels import inline, routine
from dmdist.linalg.vectors import copy, quadratic_form
from dmdist.polytope.cardinality import fix_support
from dmdist.polytope.domain import make_feasible, round_to_grid
from dmdist.polytope.rows import admits
from dmdist.relaxations.perspective.solver import relax
from dmdist.relaxations.perspective.workspace import PerspectiveWorkspace
from dmdist.relaxations.qp.active_set import Stop, next_pause
from dmdist.tree.run import Run, cutoff, offer

_MOST_SWAPS_TRIED, _MOST_WORK = 16, 400_000_000
_EXACT = 1e-23  # What a round may still promise at a trial point, as a share of a typical value.


@routine
def try_support(model: PerspectiveWorkspace, lo: Floats, hi: Floats, run: Run) -> bool:
    """Offers the best point in the trial's largest variables; True if that is a clear gain."""
    u, domain, tally = model.trial, model.domain, run.tally
    least, most, before = run.scratch[: len(u)], run.scratch[len(u) :], cutoff(run)
    copy(lo, least)
    copy(hi, most)
    if not fix_support(run.cardinality, u, least, most, domain):
        return False
    aim = _EXACT * model.perspective.unit * domain.mass
    stop = Stop(aim, min(tally.value, model.highest), next_pause(run), run.tally)
    tally.evaluations += 1
    if relax(model.perspective, run.cardinality, (least, most, u), stop) >= stop.bound:
        return False
    make_feasible(u, least, most, domain.mass)
    if domain.integral:
        round_to_grid(u, most, domain.mass)
    taken = admits(model.rows, u) and offer(run, quadratic_form(model.objective, u, model.pull), u)
    return taken and tally.value < before


@inline
def swap(model: PerspectiveWorkspace, run: Run) -> None:
    """Improves a new incumbent by swaps, while they gain."""
    enough = run.tally.work + _MOST_WORK
    while run.tally.work < enough and clock() < run.tally.deadline and _swap_once(model, run):
        pass


@inline
def _swap_once(model: PerspectiveWorkspace, run: Run) -> bool:
    """Tries the incumbent's likeliest swaps until one gains; False if none does."""
    u, zero, perspective = run.point, run.cardinality.zero, model.perspective
    changes, partners, slopes = model.swaps[0], model.swaps[1], model.pull
    for i in range(len(u)):
        slopes[i] = perspective.gradient[i] + 2.0 * perspective.diagonal[i] * (
            u[i] - perspective.centre[i]
        )
        changes[i] = math.inf
    for i in range(len(u)):
        weight = u[i] - zero[i]
        for j in range(len(u) if weight != 0.0 and zero[i] >= 0.0 else 0):
            bend = edge_bend(model.objective, i, j)
            # The others make up for about half of what a bare swap costs.
            change = weight * (slopes[j] - slopes[i] + 0.5 * weight * bend)
            if u[j] == zero[j] and change < changes[j]:
                changes[j], partners[j] = change, i
    for _ in range(_MOST_SWAPS_TRIED):
        j = 0
        for other in range(len(u)):
            j = other if changes[other] < changes[j] else j
        if changes[j] == math.inf:
            break
        i, changes[j] = int(partners[j]), math.inf
        copy(u, model.trial)
        model.trial[i], model.trial[j] = zero[i], zero[j] + u[i] - zero[i]
        if try_support(model, model.domain.lo, model.domain.hi, run):
            return True
    return False
