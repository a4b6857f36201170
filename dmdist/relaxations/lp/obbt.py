"""Optimisation-based bound tightening: the least and greatest of each argument over a node's LP.

The primal simplex method goes from one such optimum to the next, on a copy of the tableau. As for
any bound, it only proposes the multipliers, and `certify` proves what follows from them.
"""

import math
from typing import Any

from dmdist.arrays import Floats
from dmdist.atoms.cells import weigh
from dmdist.atoms.table import COMPOSITE, FIRST_BIVARIATE
from dmdist.compiler.kernels import inline, routine
from dmdist.linalg.vectors import copy
from dmdist.polytope.domain import Box, Domain
from dmdist.relaxations.lp.certificate import certify, clear_weights
from dmdist.relaxations.lp.separation import add_envelopes
from dmdist.relaxations.lp.tableau import (
    OPTIMAL,
    NodeLP,
    bound_of,
    exchange,
    optimise,
    slack_of,
    store,
)
from dmdist.relaxations.lp.workspace import LPWorkspace
from dmdist.tape.propagation import narrow_variable

_WORTH_A_PROOF = 0.02  # Of an interval.
_LEAST_RATE, _FEASIBLE = 1e-8, 1e-9  # As shares of an entry's unit.
_SHARE_OF_THE_WORK = 0.05  # What it may take while it gains nothing.
_PAYS_ITS_WAY = 0.3  # A run that removes this share of the intervals is not charged for.
_MOST_SAVED, _WORK_A_RUN = 10.0, 30_000_000
_NEAR_THE_ROOT = 0.4  # A node's share of the tree.


@inline
def is_due(model: LPWorkspace, share: float) -> bool:
    """Whether to tighten: under constraints, near the root or as far as the credit goes."""
    return bool(len(model.tape.limits) and (model.effort.credit >= 0.0 or share > _NEAR_THE_ROOT))


@inline
def earn_credit(effort: Any) -> None:
    """Books a share of a node's work."""
    effort.credit += _SHARE_OF_THE_WORK * effort.work


@routine
def tighten_by_optimising(model: LPWorkspace, lp: NodeLP, box: Box, domain: Domain) -> float:
    """Narrows a node's arguments, and returns the mean share of their intervals that is gone."""
    tableau, active, pool = model.spare_tableau, model.spare_active, model.spare_pool
    for k in range(len(tableau)):
        copy(lp.tableau[k], tableau[k])
    for j in range(len(active)):
        store(active[j], lp.active[j], 1.0)
    for p in range(len(lp.pool)):
        store(pool[p], lp.pool[p], 1.0)
    tape, composites, cells, notes = lp.tape, lp.composites, lp.cells, lp.notes
    spare = NodeLP(
        tape, composites, cells, notes, tableau, active, pool, lp.rates, lp.nonzeros, lp.effort
    )
    effort, started, removed = lp.effort, lp.effort.work, 0.0
    effort.limit = started + _WORK_A_RUN
    add_envelopes(spare, len(lp.pool), domain)
    if optimise(spare, math.inf) == OPTIMAL:
        removed = _tighten(spare, (box[0], box[1], model.costs, model.multipliers), domain)
    cost, unpaid = effort.work - started, max(1.0 - removed / _PAYS_ITS_WAY, 0.0)
    effort.credit = min(effort.credit, _MOST_SAVED * cost) - unpaid * cost
    return removed


@inline
def _tighten(lp: NodeLP, box: tuple[Floats, Floats, Floats, Floats], domain: Domain) -> float:
    """`box` is the node's lo and hi, and room for the costs of x and for multipliers."""
    (lo, hi, costs, multipliers), cells, tableau = box, lp.cells, lp.tableau
    n, last, removed = len(costs), tableau.shape[1] - 1, 0.0
    count = _mark_arguments(lp)
    for sign in (1.0, -1.0):
        for k in range(len(cells)):
            if not _is_wanted(lp, k, sign):
                continue
            _minimise(lp, k, sign)
            _unmark_reached(lp)
            if not _is_wanted(lp, k, sign):
                continue
            for j in range(last):
                multipliers[j] = sign * tableau[k, j]
            clear_weights(lp)
            weigh(cells[k], sign)
            proven = certify(lp, multipliers[:last], (lo[:n], hi[:n], costs), domain)[0]
            gain = proven - (cells[k].lo if sign > 0.0 else -cells[k].hi)
            if gain > 0.0:
                removed += min(gain / (cells[k].hi - cells[k].lo), 1.0)
                least, most = (proven, math.inf) if sign > 0.0 else (-math.inf, -proven)
                if k < n:
                    narrow_variable(k, least, most, lo, hi, domain)
                else:
                    lo[k], hi[k] = max(lo[k], least), min(hi[k], most)
    return removed / max(count, 1)


@inline
def _mark_arguments(lp: NodeLP) -> int:
    """Marks both ends of each function's arguments, in the notes' `rise` and `fall`."""
    notes, count = lp.notes, 0
    for k in range(len(notes)):
        entry, notes[k].rise = lp.tape.entries[k], 0.0
        if entry.kind >= FIRST_BIVARIATE or entry.kind == COMPOSITE:
            notes[entry.a].rise = notes[entry.a if entry.kind == COMPOSITE else entry.b].rise = 1.0
    for k in range(len(notes)):
        notes[k].fall = notes[k].rise
        count += notes[k].rise > 0.0
    return count


@inline
def _is_wanted(lp: NodeLP, k: int, sign: float) -> bool:
    return bool((lp.notes[k].fall if sign > 0.0 else lp.notes[k].rise) > 0.0)


@inline
def _unmark_reached(lp: NodeLP) -> None:
    """No end that the vertex is near can move far."""
    for k in range(len(lp.cells)):
        cell, at = lp.cells[k], lp.tableau[k, lp.tableau.shape[1] - 1]
        near = _WORTH_A_PROOF * (cell.hi - cell.lo) + _FEASIBLE * lp.notes[k].unit
        lp.notes[k].fall *= at - cell.lo > near
        lp.notes[k].rise *= cell.hi - at > near


@inline
def _minimise(lp: NodeLP, k: int, sign: float) -> None:
    """Pivots, from a feasible vertex, until sign times an entry can fall no further."""
    row = lp.tableau[k]
    for _ in range(len(row)):
        leaving, steepest = -1, -_LEAST_RATE * lp.notes[k].unit
        for j in range(len(row) - 1):
            if sign * row[j] < steepest:
                leaving, steepest = j, sign * row[j]
        if leaving < 0 or lp.effort.work > lp.effort.limit or not _find_blocking(lp, leaving):
            return
        exchange(lp, leaving)


@inline
def _find_blocking(lp: NodeLP, leaving: int) -> bool:
    """Stores the first cut or bound that is met as an active cut's slack grows; False if none is.

    Each may be passed by a hair, so that of several ties the one with the largest pivot wins.
    """
    tableau, pool, shortest = lp.tableau, lp.pool, math.inf
    last = tableau.shape[1] - 1
    for k in range(len(lp.cells)):
        cell, rate, unit = lp.cells[k], tableau[k, leaving], lp.notes[k].unit
        room = tableau[k, last] - cell.lo if rate < 0.0 else cell.hi - tableau[k, last]
        room = max(room, 0.0) + _FEASIBLE * unit
        if abs(rate) > _LEAST_RATE * unit and room < shortest * abs(rate):
            shortest = room / abs(rate)
            store(lp.active[last], bound_of(k, cell, 1.0 if rate < 0.0 else -1.0), 1.0 / unit)
    for p in range(len(pool)):
        cut = pool[p]
        if cut.own != 0.0:
            fall = cut.in_a * tableau[cut.a, leaving] + cut.in_b * tableau[cut.b, leaving]
            fall, unit = fall - cut.own * tableau[cut.entry, leaving], lp.notes[cut.entry].unit
            if fall > _LEAST_RATE * unit:
                length = (max(slack_of(cut, tableau), 0.0) + _FEASIBLE * unit) / fall
                if length < shortest:
                    shortest = length
                    store(lp.active[last], cut, 1.0 / unit)
    lp.effort.work += 4 * len(lp.cells) + 4 * len(pool)
    return shortest < math.inf
