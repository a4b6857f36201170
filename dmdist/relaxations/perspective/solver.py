"""A point and multipliers for the perspective bound. Its errors cost speed only.

It is the method of multipliers. Each round makes the hulls for its anchors, and descends along
them. A piecewise row's penalty is only as stiff as the hulls would be if they followed its
multiplier, which makes the rounds Newton's method on the dual.
"""

import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline, shared
from dmdist.relaxations.perspective.active_set import descend, sum_links, take_gradient
from dmdist.relaxations.perspective.bound import bound_of, is_infeasible
from dmdist.relaxations.perspective.hulls import find_live, link_value, locate, make_hull
from dmdist.relaxations.perspective.workspace import Perspective
from dmdist.relaxations.qp.active_set import Stop

BoxAndPoint = tuple[Floats, Floats, Floats]
"""lo, hi, and a point between them."""

_MOST_ROUNDS = 10
_WORTH_A_ROUND = 0.02  # Of what the bound lacks.
_FIRST_ANCHOR, _GROWTH, _MOST_TRIED = 1e-6, 3.0, 13  # In typical values for a row's step.
_LEAST_GIVE = 0.05  # In steps of a row, for each doubling of its multiplier.
_MISMATCH_OF_ROUNDING = 1e-14


@shared
def relax(model: Perspective, box: BoxAndPoint, stop: Stop) -> float:
    """Moves the point and the anchors, and returns a bound.

    It goes on while a round promises over `stop.gap`; or if that is 0, a fair part of the lack.
    """
    (lo, hi, u), limits, best, promised = box, model.limits, -math.inf, math.inf
    model.state.late = False
    for k in range(model.piecewise, len(limits)):
        model.anchors[k], limits[k].stiffness = 0.0, limits[k].hardest
    for i in range(len(u)):
        if not find_live(model.hulls, i, lo[i], hi[i]):
            return math.inf
        column = model.hulls.columns[i]
        u[i] = lo[i] if i == model.slack or lo[i] == hi[i] else u[i]
        if not lo[i] == hi[i] == column.pinned:  # Most columns stay fixed from node to node.
            _reshape(model, box, i)
            column.pinned = lo[i] if lo[i] == hi[i] else math.nan
    take_gradient(model, u)
    for _ in range(_MOST_ROUNDS):
        sum_links(model)
        _anchor_broken_rows(model, box)
        _set_stiffness(model, u)
        descend(model, u, stop)
        stop.tally.work += 60 * len(u)
        promise = _settle_multipliers(model)
        if promise > 0.5 * promised and is_infeasible(model, lo, hi):
            return math.inf
        best, promised = max(best, bound_of(model, lo, hi, u)), promise
        if best >= stop.bound or model.state.late:
            break
        mismatch = 0.0
        for i in range(len(u)):
            mismatch += model.hulls.columns[i].mismatch
        for k in range(len(limits)):
            model.anchors[k] = limits[k].following
        aim = stop.gap or _WORTH_A_ROUND * min(stop.bound - best, 0.1 * model.state.magnitude)
        mismatch = max(mismatch - _MISMATCH_OF_ROUNDING * (model.state.magnitude + model.unit), 0.0)
        sum_links(model)
        if promise + mismatch <= aim and not _any_is_broken(model):
            break
        for i in range(len(u)):
            column = model.hulls.columns[i]
            if column.end_live > column.first_live + 1 or (column.integer and lo[i] < hi[i]):
                _reshape(model, box, i)
    return best


@inline
def _reshape(model: Perspective, box: BoxAndPoint, i: int) -> None:
    (lo, hi, u), column = box, model.hulls.columns[i]
    make_hull(model.hulls, i, lo[i], hi[i], model.anchors)
    u[i] = min(
        max(u[i], model.hulls.arcs[column.first].start), model.hulls.arcs[column.end_hull - 1].end
    )
    column.window = np.rint(u[i])
    locate(model.hulls, i, u)


@inline
def _excess(model: Perspective, k: int) -> float:
    """How far a piecewise row is above its sides, or less how far it is below them."""
    limit = model.limits[k]
    excess = limit.at - min(max(limit.at, limit.least), limit.most)
    return float(excess if abs(excess) > min(0.1 * limit.margin, 1e-6 * limit.step) else 0.0)


@inline
def _any_is_broken(model: Perspective) -> bool:
    for k in range(model.piecewise):
        if model.anchors[k] == 0.0 and _excess(model, k) != 0.0:
            return True
    return False


@inline
def _anchor_broken_rows(model: Perspective, box: BoxAndPoint) -> None:
    """Gives each broken row without an anchor one whose hulls about mend it at this very point."""
    if not _any_is_broken(model):
        return
    limits, anchors, u = model.limits, model.anchors, box[2]
    for k in range(model.piecewise):
        limit, excess = limits[k], _excess(model, k)
        limit.rising, limit.best = anchors[k] == 0.0 and excess != 0.0, math.inf
        if limit.rising:
            anchors[k] = math.copysign(_FIRST_ANCHOR * model.unit / limit.step, excess)
    for tried in range(_MOST_TRIED):
        for i in range(len(u)):
            if model.hulls.columns[i].undecided and u[i] != model.hulls.columns[i].centre:
                make_hull(model.hulls, i, box[0][i], box[1][i], model.anchors)
                locate(model.hulls, i, u)
        sum_links(model)
        rising = False
        for k in range(model.piecewise):
            limit, excess = limits[k], _excess(model, k) * math.copysign(1.0, anchors[k])
            if limit.rising and excess < limit.best - 1e-9 * limit.step:
                limit.best, limit.following = excess, 0.5 * anchors[k]
            if limit.rising:
                limit.rising = excess > 0.0 and tried < _MOST_TRIED - 1
                anchors[k] = _GROWTH * anchors[k] if limit.rising else limit.following
            rising |= limit.rising != 0
        if not rising:
            break
    for i in range(len(u)):
        if model.hulls.columns[i].end_live > model.hulls.columns[i].first_live + 1:
            _reshape(model, box, i)
    take_gradient(model, u)
    sum_links(model)


@inline
def _set_stiffness(model: Perspective, u: Floats) -> None:
    """Sums how far each piecewise row gives way to its multiplier, as the chords' ends move."""
    limits, anchors, links = model.limits, model.anchors, model.hulls.links
    for k in range(model.piecewise):
        limits[k].stiffness, limits[k].soft = 1.0 / limits[k].hardest, False
    for i in range(len(u)):
        column, held = model.hulls.columns[i], 0
        for j in range(column.first_link, column.end_link if column.undecided else 0):
            k = links[j].row
            if k < model.piecewise and anchors[k] != 0.0:
                held += 1
                if not limits[k].soft:
                    limits[k].stiffness += _LEAST_GIVE * limits[k].step / abs(anchors[k])
                    limits[k].soft = True
        if column.chord < 0 or column.d == 0.0 or held == 0:
            continue
        old, new = model.hulls.arcs[column.chord - 1], model.hulls.arcs[column.chord]
        rising, width = new.a < new.start < new.b, new.start - old.end
        fixed = old.end if rising else new.start
        give = held * abs(u[i] - fixed) / (2.0 * column.d * width**3)
        for j in range(column.first_link, column.end_link):
            if links[j].row < model.piecewise and (rising or old.a < old.end < old.b):
                jump = link_value(model.hulls, i, j, new.piece, fixed)
                jump -= link_value(model.hulls, i, j, old.piece, fixed)
                limits[links[j].row].stiffness += give * jump * jump
    for k in range(model.piecewise):
        limits[k].stiffness = 1.0 / limits[k].stiffness


@inline
def _settle_multipliers(model: Perspective) -> float:
    """Drops those of the wrong sign, and finds the next anchors. Returns about what those gain."""
    promise = 0.0
    for k in range(len(model.limits)):
        limit, multiplier, anchor = model.limits[k], model.multipliers[k], model.anchors[k]
        side = limit.most if multiplier > 0.0 else limit.least
        # A count falls as a root of its multiplier, so that Newton's step down overshoots.
        overshoots = limit.soft and -2.0 < multiplier / anchor < 1.0 / _GROWTH
        if not math.isfinite(side) or (k < model.piecewise and multiplier * anchor < 0.0):
            model.multipliers[k] = multiplier = 0.0
        limit.following = anchor / _GROWTH if overshoots else multiplier
        promise += (multiplier - anchor) ** 2 / limit.stiffness
    return promise
