"""Reduced-cost bound tightening: cutting off values at which the LP's bound passes the cutoff."""

import math

from dmdist.arrays import Floats
from dmdist.atoms.cells import ALLOWANCE, weigh
from dmdist.compiler.kernels import inline, routine
from dmdist.polytope.domain import Domain
from dmdist.relaxations.lp.certificate import certify, clear_weights
from dmdist.relaxations.lp.tableau import NodeLP
from dmdist.tape.propagation import narrow_variable

_WORTH_A_PROOF = 0.1  # Of an interval.
_MOST_FILLED = 6


@routine
def tighten_arguments(
    lp: NodeLP, cutoff: float, box: tuple[Floats, Floats, Floats, Floats], domain: Domain
) -> float:
    """Narrows the entries with a branching score, and returns the share of the scores removed.

    `box` is the row's lo and hi, and room for the costs of x and for multipliers.
    """
    (lo, hi, costs, multipliers), cells, tableau = box, lp.cells, lp.tableau
    n, last, objective = len(costs), tableau.shape[1] - 1, len(cells) - 1
    lack, undone, total = cutoff - tableau[objective, last], 0.0, 1e-300
    _find_reaches(lp)
    for k in range(objective):
        cell = cells[k]
        least, most, total = cell.lo, cell.hi, total + cell.score
        for sign in (1.0, -1.0):
            end = cell.lo if sign > 0.0 else -cell.hi
            room = sign * tableau[k, last] - end - _WORTH_A_PROOF * (cell.hi - cell.lo)
            multiplier = (
                _rate_of_fall(lp, k, sign, lack, room) if cell.score > 0.0 and room > 0.0 else -1.0
            )
            if multiplier >= 0.0:
                for j in range(last):
                    multipliers[j] = sign * tableau[k, j] + multiplier * tableau[objective, j]
                clear_weights(lp)
                weigh(cell, sign)
                weigh(cells[objective], multiplier)
                proven = certify(lp, multipliers[:last], (lo[:n], hi[:n], costs), domain)[0]
                proven -= multiplier * cutoff + ALLOWANCE * (abs(proven) + abs(multiplier * cutoff))
                least, most = (
                    (max(least, proven), most) if sign > 0.0 else (least, min(most, -proven))
                )
        if k < n:
            narrow_variable(k, least, most, lo, hi, domain)
        else:
            lo[k], hi[k] = max(lo[k], least), min(hi[k], most)
        if cell.score > 0.0 and cell.hi > cell.lo:
            undone += cell.score * (1.0 - (most - least) / (cell.hi - cell.lo))
    return undone / total


@inline
def _find_reaches(lp: NodeLP) -> None:
    """Puts in `rates` how far each active cut's slack can change over the node."""
    cells = lp.cells
    for j in range(len(lp.rates) - 1):
        cut = lp.active[j]
        own, a, b = cells[cut.entry], cells[cut.a], cells[cut.b]
        reach = abs(cut.in_a) * (a.hi - a.lo) + abs(cut.in_b) * (b.hi - b.lo)
        lp.rates[j] = reach + abs(cut.own) * (own.hi - own.lo)


@inline
def _rate_of_fall(lp: NodeLP, k: int, sign: float, lack: float, room: float) -> float:
    """How fast sign times an entry falls as the objective spends the last of its lack.

    It is a knapsack, filled with the slacks that lower the entry most cheaply. Returns -1 if the
    entry can fall by all of `room`.
    """
    row = lp.tableau[k]
    costs = lp.tableau[len(lp.cells) - 1]
    reaches = lp.rates
    multiplier = math.inf
    for _ in range(_MOST_FILLED):
        best, spent, fall = 0.0, 0.0, 0.0
        for j in range(len(row) - 1):
            if sign * row[j] < 0.0 and reaches[j] > 0.0:
                ratio = -sign * row[j] / max(costs[j], 1e-200)
                if best < ratio < multiplier:
                    best, spent, fall = ratio, costs[j] * reaches[j], -sign * row[j] * reaches[j]
        lp.effort.work += 2 * len(row)
        if best * lack < room:
            if spent >= lack or best == 0.0:
                return best
        elif spent >= lack or fall >= room:
            return -1.0
        multiplier, lack, room = best, lack - spent, room - fall
    return multiplier if multiplier * lack < room else -1.0
