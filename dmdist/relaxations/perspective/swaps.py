"""Improving an incumbent by swaps: one variable goes back to rest, and another takes its move."""

import math

from dmdist.analysis.spectrum import edge_bend
from dmdist.compiler.intrinsics import clock
from dmdist.compiler.kernels import inline, shared
from dmdist.linalg.vectors import copy
from dmdist.relaxations.perspective.points import POINT, try_rounding
from dmdist.relaxations.perspective.workspace import Perspective
from dmdist.tree.run import Run

_CHANGES, _PARTNERS, _SLOPES, _FULL = 3, 4, 5, 6  # Rows of the trial.
_MOST_SWAPS_TRIED, _MOST_WORK = 16, 400_000_000


@shared
def swap(model: Perspective, run: Run) -> None:
    """Goes on while it gains. The workspace has to be as the incumbent's rounding left it."""
    enough = run.tally.work + _MOST_WORK
    while run.tally.work < enough and clock() < run.tally.deadline and _swap_once(model, run):
        pass


@inline
def _swap_once(model: Perspective, run: Run) -> bool:
    """Tries the likeliest swaps until one gains; False if none does."""
    u, columns, trial = run.point, model.hulls.columns, model.trial[POINT]
    changes, partners = model.trial[_CHANGES], model.trial[_PARTNERS]
    _rate_swaps(model, run)
    for _ in range(_MOST_SWAPS_TRIED):
        j = 0
        for other in range(len(u)):
            j = other if changes[other] < changes[j] else j
        if changes[j] == math.inf:
            break
        i, changes[j] = int(partners[j]), math.inf
        copy(u, trial)
        trial[i], trial[j] = columns[i].centre, columns[j].centre + u[i] - columns[i].centre
        if try_rounding(model, model.box[0], model.box[1], run):
            return True
    return False


@inline
def _rate_swaps(model: Perspective, run: Run) -> None:
    """Notes about what the best swap of each resting variable changes, and its partner in that."""
    u, columns, limits = run.point, model.hulls.columns, model.limits
    changes, partners = model.trial[_CHANGES], model.trial[_PARTNERS]
    slopes, full = model.trial[_SLOPES], model.trial[_FULL]
    for i in range(len(u)):
        slopes[i] = model.costs[i] + 2.0 * columns[i].d * (u[i] - columns[i].centre)
        changes[i], full[i] = math.inf, 0.0
        for j in range(columns[i].first_link, columns[i].end_link):
            k = model.hulls.links[j].row
            if k < model.piecewise and limits[k].at > limits[k].most - 0.5 * limits[k].step:
                full[i] += math.sqrt(k + 2.0)  # A sum that tells one set of rows from another.
    for i in range(len(u)):
        move = u[i] - columns[i].centre
        for j in range(len(u) if move != 0.0 and columns[i].end > columns[i].first + 1 else 0):
            if u[j] != columns[j].centre or (full[j] != 0.0 and full[j] != full[i]):
                continue
            bend = edge_bend(model.convex, i, j) + columns[i].d + columns[j].d
            # The others make up for about half of what a bare swap costs.
            change = move * (slopes[j] - slopes[i] + 0.5 * move * bend)
            if change < changes[j] and model.box[0, j] <= u[j] + 0.5 * move <= model.box[1, j]:
                changes[j], partners[j] = change, i
