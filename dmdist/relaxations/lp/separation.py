"""Separation: the cuts that a vertex violates, and each entry's branching score beyond them."""

import math
from typing import Any

import numpy as np

from dmdist.atoms.cells import ALLOWANCE, size_of
from dmdist.atoms.table import (
    COMPOSITE,
    FIRST_BIVARIATE,
    FIRST_CURVE,
    LINEAR,
    POWER,
    PRODUCT,
    QUANTILE,
    SLACK,
    SUM,
    bivariate_plane,
    bivariate_slopes,
    curve_slope_terms,
    curve_value,
)
from dmdist.compiler.kernels import inline, routine, shared
from dmdist.polytope.domain import Domain
from dmdist.relaxations.lp.tableau import Cut, NodeLP, is_linear, slack_of, store
from dmdist.tape.composites import branch_of, envelope, jet
from dmdist.tape.entries import arc_of, value_of
from dmdist.tape.envelopes import line_below, slopes
from dmdist.tape.order_statistics import HI, LO, of_rank
from dmdist.tape.propagation import is_step

CUTS_AN_ENTRY = 4
_INFLUENCE_SHARE = 0.01  # A multiplier of 0 does not make an entry harmless.
_LEAST_INFLUENCE = 1e-9  # Of a constraint that holds at the vertex.
_STEEPEST = 1e3  # Times the mean slope. A steeper cut would spoil the tableau.
_NEAR_AN_END = 0.15
_WORK_AN_ENTRY, _WORK_A_CUT, _WORK_AN_ENVELOPE = 20, 40, 2000


@shared
def separate(lp: NodeLP, negligible: float, domain: Domain) -> tuple[float, float]:
    """Adds cuts to the pool, given the objective's weights.

    Returns about how much they may raise the bound, and how much only branching can.
    """
    tape, cells, notes, n = lp.tape, lp.cells, lp.notes, len(domain.lo)
    for k in range(len(cells)):
        cell, at = cells[k], lp.tableau[k, lp.tableau.shape[1] - 1]
        cell.at, cell.score = min(max(at, cell.lo), cell.hi) if at == at else cell.lo, 0.0
        notes[k].rise, notes[k].fall = 1.0 * (k == len(cells) - 1), 0.0
    for c in range(len(tape.limits)):
        limit, note = tape.limits[c], notes[tape.limits[c].entry]
        least = _LEAST_INFLUENCE * notes[len(cells) - 1].unit / limit.spread
        note.rise += (max(note.multiplier, 0.0) / _INFLUENCE_SHARE + least) * (
            limit.most < math.inf
        )
        note.fall += (max(-note.multiplier, 0.0) / _INFLUENCE_SHARE + least) * (
            limit.least > -math.inf
        )
    place, promise, score = 0, 0.0, 0.0
    for k in range(len(cells) - 1, n - 1, -1):
        entry, cell, note = tape.entries[k], cells[k], notes[k]
        _pass_influence(lp, k)
        if entry.kind == LINEAR or entry.kind == SUM:
            continue
        place, arriving = place + CUTS_AN_ENTRY, cell.weight + note.carried
        weight = max(abs(arriving), abs(note.carried)) + _INFLUENCE_SHARE * max(
            note.rise, note.fall
        )
        miss, violation = _miss(lp, k, n), 0.0
        # On a lattice the envelope may be above the function itself.
        on_lattice = entry.kind == COMPOSITE and domain.integral and entry.a < n and arriving != 0
        sign = math.copysign(1.0, arriving if on_lattice else miss)
        if weight * abs(miss) > negligible or on_lattice:
            ranked = entry.kind == QUANTILE
            cut = _rank_cut(lp, k, sign) if ranked else _cut_at(lp, k, sign, domain)
            violation = -slack_of(cut, lp.tableau)
            violation = violation if 0.0 < violation < math.inf else 0.0
            if weight * violation > negligible:
                _keep(lp, place - CUTS_AN_ENTRY, cut)
                promise += weight * min(violation, cell.hi - cell.lo)
        # An error that can only raise the objective is harmless, as at any convex part.
        harmful = (note.rise if miss > 0.0 else note.fall) > 0.0
        cell.score = weight * max(sign * miss - violation, 0.0) if harmful else 0.0
        for side in range(2 * (entry.kind == PRODUCT)):
            cut = _quotient_cut(lp, k, 1.0 - 2.0 * side)
            violation = -slack_of(cut, lp.tableau)
            if negligible < weight * violation < math.inf:
                _keep(lp, place - CUTS_AN_ENTRY, cut)
                promise += weight * min(violation, cell.hi - cell.lo)
        score += cell.score
    lp.effort.work += _WORK_AN_ENTRY * len(cells)
    return promise, score


@shared
def add_envelopes(lp: NodeLP, place: int, domain: Domain) -> None:
    """Fills the pool from a place on, with two cuts below each function and two above it."""
    cells = lp.cells
    for k in range(len(domain.lo), len(cells)):
        entry = lp.tape.entries[k]
        for side in range(0 if is_linear(entry) else CUTS_AN_ENTRY):
            cut = Cut(k, k, k, 0.0, 0.0, 0.0, 0.0)
            if entry.kind >= FIRST_BIVARIATE or entry.kind == COMPOSITE:
                a, b = cells[entry.a], cells[entry.a if entry.kind == COMPOSITE else entry.b]
                b.at = 0.5 * (b.lo + b.hi)
                a.at = a.lo + (_NEAR_AN_END if side < 2 else 1.0 - _NEAR_AN_END) * (a.hi - a.lo)
                cut = _cut_at(lp, k, 1.0 - 2.0 * (side % 2), domain)
            store(lp.pool[place], cut, 1.0)
            if not math.isfinite(cut.in_a + cut.in_b + cut.constant):
                lp.pool[place].own = 0.0
            place += 1


@inline
def _pass_influence(lp: NodeLP, k: int) -> None:
    tape, cells, notes = lp.tape, lp.cells, lp.notes
    entry = tape.entries[k]
    if entry.kind >= FIRST_BIVARIATE or entry.kind == COMPOSITE:
        ends = _slopes_of(entry, cells[k], cells)
        for side in range(2):
            a = entry.b if side and entry.kind != COMPOSITE else entry.a
            if cells[a].hi > cells[a].lo:
                slope = 0.5 * (cells[k].hi - cells[k].lo) / (cells[a].hi - cells[a].lo)
                overall = 0.5 * notes[k].first_width / notes[a].first_width
                if len(tape.limits) and slope < overall < math.inf:  # A limit may pin its value.
                    slope = overall
                _sway(notes[k], notes[a], 0.0 if ends[2 * side] >= 0.0 else -slope)
                _sway(notes[k], notes[a], 0.0 if ends[2 * side + 1] <= 0.0 else slope)
    elif entry.kind != LINEAR and entry.kind != SLACK:
        for s in range(entry.a, entry.b):
            _sway(notes[k], notes[tape.addends[s].entry], tape.addends[s].factor)


@routine
def _slopes_of(entry: Any, cell: Any, cells: Any) -> tuple[float, float, float, float]:
    if entry.kind == COMPOSITE:
        return -1.0, 1.0, -1.0, 1.0
    if entry.kind < FIRST_CURVE:
        return bivariate_slopes(entry.kind, cells[entry.a], cells[entry.b])  # type: ignore[no-any-return]
    least, most = slopes(entry.kind, arc_of(entry, cell, cells[entry.a]))
    return least, most, least, most


@inline
def _sway(note: Any, operand: Any, slope: float) -> None:
    operand.rise += abs(slope) * (note.rise if slope > 0.0 else note.fall)
    operand.fall += abs(slope) * (note.fall if slope > 0.0 else note.rise)


@inline
def _miss(lp: NodeLP, k: int, n: int) -> float:
    """By how much an entry's function of its operands is above its own value at the vertex."""
    entry, cells, cell = lp.tape.entries[k], lp.cells, lp.cells[k]
    if entry.kind == SLACK or (is_step(entry) and cell.hi - cell.lo < 0.5):
        return 0.0
    if entry.kind == COMPOSITE:
        true = jet(lp.composites, entry.b, cells[entry.a].at).at
    elif entry.kind >= FIRST_CURVE:
        arc = arc_of(entry, cell, cells[entry.a])
        true = curve_value(entry.kind, max(cells[entry.a].at, arc.lo), arc.p)
    else:
        true = value_of(lp.tape, cells, n, entry)
    miss = true - cell.at
    return float(miss if math.isfinite(miss) else math.copysign(cell.hi - cell.lo, miss))


@routine
def _cut_at(lp: NodeLP, k: int, sign: float, domain: Domain) -> Cut:
    """A line or a plane below sign times the entry, all over the node, and high at the vertex."""
    entry, cells = lp.tape.entries[k], lp.cells
    cell, a = cells[k], cells[entry.a]
    lp.effort.work += _WORK_AN_ENVELOPE if entry.kind == COMPOSITE else _WORK_A_CUT
    if FIRST_BIVARIATE <= entry.kind < FIRST_CURVE:
        b = cells[entry.b]
        in_a, in_b, constant = bivariate_plane(entry.kind, sign, a, b)
        size = abs(in_a) * size_of(a) + abs(in_b) * size_of(b) + abs(constant)
        return Cut(k, entry.a, entry.b, sign, in_a, in_b, constant - ALLOWANCE * size)
    margin, width = 0.0, a.hi - a.lo
    while True:
        t = min(max(a.at, a.lo + margin * width), a.hi - margin * width)
        if entry.kind == COMPOSITE:
            branch = branch_of(entry, cells, sign, len(domain.lo), domain)
            rise, constant = envelope(lp.composites, branch, t)
        else:
            rise, constant = _line(entry, cell, a, sign, t)
        if abs(rise) * width <= _STEEPEST * (cell.hi - cell.lo) or margin > 0.005:
            return Cut(k, entry.a, entry.a, sign, rise, 0.0, constant)
        margin = max(100.0 * margin, 1e-8)


@routine
def _rank_cut(lp: NodeLP, k: int, sign: float) -> Cut:
    """The k-th largest is at least the lesser of any addend and the others' (k - 1)-th largest.

    The chord of that over the addend's interval, for the best addend; and the same from above.
    """
    tape, cells, entry = lp.tape, lp.cells, lp.tape.entries[k]
    others = sign * of_rank(entry.number - sign, tape.addends, entry, cells, LO if sign > 0 else HI)
    best, highest = Cut(k, k, k, 0.0, 0.0, 0.0, 0.0), -math.inf
    for s in range(entry.a, entry.b):
        a = tape.addends[s].entry
        least, most = (cells[a].lo, cells[a].hi) if sign > 0.0 else (-cells[a].hi, -cells[a].lo)
        if least < min(others, most):
            rise = (min(others, most) - least) / (most - least)
            if least + rise * (sign * cells[a].at - least) > highest:
                highest = least + rise * (sign * cells[a].at - least)
                constant = (1.0 - rise) * least - ALLOWANCE * size_of(cells[a])
                best = Cut(k, a, a, sign, sign * rise, 0.0, constant)
    lp.effort.work += _WORK_AN_ENTRY * (entry.b - entry.a)
    return best


@routine
def _quotient_cut(lp: NodeLP, k: int, sign: float) -> Cut:
    """McCormick's cut on a = r d, for r = a / d. It becomes exact as r's interval closes."""
    entries, cells, entry = lp.tape.entries, lp.cells, lp.tape.entries[k]
    for top, other in ((entry.a, entry.b), (entry.b, entry.a)):
        inverse = entries[other]
        if inverse.kind == POWER and inverse.number == -1.0 and cells[inverse.a].lo > 0.0:
            r, a, d = cells[k], cells[top], cells[inverse.a]
            in_r, in_d, constant = bivariate_plane(PRODUCT, -sign, r, d)
            size = size_of(a) + 4.0 * size_of(r) * size_of(d)
            unit = 2.0 ** -np.rint(math.log2(abs(in_r)))
            constant = (constant - ALLOWANCE * size) * unit
            return Cut(k, top, inverse.a, -in_r * unit, sign * unit, in_d * unit, constant)
    return Cut(k, k, k, 0.0, 0.0, 0.0, 0.0)


@inline
def _line(entry: Any, cell: Any, argument: Any, sign: float, t: float) -> tuple[float, float]:
    arc = arc_of(entry, cell, argument)
    if is_step(entry):
        foot = arc.p if sign > 0.0 else arc.lo
        rise = sign / (arc.hi - arc.p if sign > 0.0 else arc.p - arc.lo)
        return rise, -rise * foot - ALLOWANCE * (1.0 + abs(rise) * size_of(argument))
    if entry.has_pole and arc.lo < 0.0 <= arc.hi:
        return 0.0, -math.inf
    t = max(t, arc.lo)
    at = curve_value(entry.kind, t, arc.p)
    rise, intercept = line_below(entry.kind, arc, sign, t, at)
    size = abs(at) + abs(intercept) + abs(rise) * size_of(argument)
    size += curve_slope_terms(entry.kind, arc) * (arc.hi - arc.lo)
    return rise, intercept - ALLOWANCE * size


@inline
def _keep(lp: NodeLP, first: int, cut: Cut) -> None:
    """Stores a cut in place of the slackest of its entry's."""
    pool, slackest, most = lp.pool, first, -math.inf
    for p in range(first, first + CUTS_AN_ENTRY):
        slack = slack_of(pool[p], lp.tableau) if pool[p].own != 0.0 else math.inf
        if slack > most:
            slackest, most = p, slack
    store(pool[slackest], cut, 1.0)
