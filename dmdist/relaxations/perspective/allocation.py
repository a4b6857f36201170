"""Filling in the perspective relaxation's workspace: its rows, and its scales."""

from typing import Any

import numpy as np

from dmdist.analysis.separable import Separable
from dmdist.arrays import EPSILON, Floats
from dmdist.model.model import Model
from dmdist.model.offsets import middle
from dmdist.polytope.domain import Box, resolution
from dmdist.polytope.rows import Rows, is_equality
from dmdist.relaxations.perspective.diagonal import Splitting
from dmdist.relaxations.perspective.pieces import Pieces
from dmdist.relaxations.perspective.workspace import (
    ARC,
    COLUMN,
    LIMIT,
    LINK,
    SEGMENT,
    STATE,
    Hulls,
    Perspective,
)
from dmdist.tree.pseudocosts import Pseudocosts

_STIFFNESS = 1e4  # Of the penalties, as a multiple of a typical curvature.
_THIN, _TIE, _GIVE = 1e-13, 1e-12, 1e-10  # Shares of a range, a typical value, and a row's step.


def box_of_columns(model: Model, form: Separable) -> Box:
    """The bounds of the variables, and then the ranges of the forms."""
    domain, forms = model.domain, form.forms
    ends = [(forms * domain.vertices(s * forms)).sum(axis=1) * domain.divisor for s in (1.0, -1.0)]
    rounding = np.abs(forms).max(axis=1, initial=0.0) * 4.0 * model.n * EPSILON * domain.mass
    # A sum of terms that are not negative has to keep its 0 exactly, as it may jump there.
    least = np.maximum(ends[0] - rounding, np.where(forms.min(axis=1) >= 0, 0.0, -np.inf))
    most = np.minimum(ends[1] + rounding, np.where(forms.max(axis=1) <= 0, 0.0, np.inf))
    highest = np.minimum(domain.hi, domain.box()[1] + resolution(domain) / 8.0)
    return np.append(domain.lo, least), np.append(highest, most)


def workspace_of(
    splitting: Splitting, tables: Pieces, box: Box, given: Rows, integer: Any, *, improve: bool
) -> Perspective:
    """Allocates the workspace. Its arrays are copies, since a worker's own are read-only."""
    (lo, hi), (form, domain), n, width = box, splitting[:2], len(integer), len(box[0])
    convex, linear, diagonal, constant, magnitude = splitting.about(tables.centres[:n])
    linear, diagonal = (np.pad(part, (0, width - n)) for part in (linear, diagonal))
    slack = _slack_of(form, tables, given, integer)
    rows = _linear_rows(splitting, given, slack, box, tables.centres)
    table = np.vstack([np.zeros((len(tables.sides), width)), rows.matrix])

    # How much each column changes each row, and last the objective.
    changes = np.vstack([np.abs(table), np.abs(linear)]) * (hi - lo)
    changes[-1] += (diagonal + np.pad(convex.diagonal(), (0, width - n))) * (hi - lo) ** 2
    changes[tables.rows, np.repeat(np.arange(width), np.diff(tables.links))] += _steps(tables)
    values = changes[-1]
    unit = middle(values[values > 0]) if values.any() else 1.0
    values = np.where(values > 0, values, unit)

    hulls = _hulls(tables, len(table))
    columns, reach = hulls.columns, np.maximum(hi - lo, 1e-100)
    columns["integer"][:n], columns["d"] = integer & (np.arange(n) != slack), diagonal
    columns["bend"], columns["thin"], columns["tie"] = values / reach**2, _THIN * reach, _TIE * unit
    limits = _limits(tables, rows, changes[:-1], values.clip(1e-6 * unit))
    limits["give"] *= tables.pieces["parted"][tables.firsts[n] :].any()
    anchors, multipliers, direction = np.zeros((3, len(limits) + 1))
    anchors[-1] = multipliers[-1] = 1.0
    return Perspective(
        convex=convex,
        linear=linear,
        constant=constant,
        magnitude=magnitude,
        doubt=splitting.doubt + form.error,
        unit=unit,
        domain=domain._replace(lo=domain.lo.copy(), hi=domain.hi.copy()),
        forms=form.forms.copy(),
        slack=slack,
        improve=improve,
        piecewise=len(tables.sides),
        box=np.array(box),
        hulls=hulls,
        table=table,
        limits=limits,
        state=np.zeros(1, dtype=STATE)[0],
        anchors=anchors,
        multipliers=multipliers,
        direction=direction,
        gradient=np.zeros(width),
        costs=np.zeros(width),
        free=np.zeros(width, dtype=np.int64),
        upper=np.empty((width, width | 1)),
        vector=np.zeros(width + 1),
        trial=np.zeros((7, width)),
        pseudocosts=Pseudocosts.empty(width),
    )


def _slack_of(form: Separable, tables: Pieces, rows: Rows, integer: Any) -> int:
    """A variable that has no part in anything but the sum row, which can always take its value."""
    n = len(integer)
    used = form.matrix.any(axis=0) | (form.linear != 0) | form.forms.any(axis=0)
    used |= rows.matrix.any(axis=0) | (np.diff(tables.links)[:n] > 0)
    idle = ~used & (np.diff(tables.firsts)[:n] == 1) & (integer.all() | ~integer)
    return int(np.flatnonzero(idle)[-1]) if idle.any() else -1


def _hulls(tables: Pieces, objective: int) -> Hulls:
    columns, links = np.zeros(len(tables.centres), COLUMN), np.zeros(len(tables.rows), LINK)
    columns["first"], columns["end"] = tables.firsts[:-1], tables.firsts[1:]
    columns["first_link"], columns["end_link"] = tables.links[:-1], tables.links[1:]
    columns["centre"], columns["pinned"] = tables.centres, np.nan
    links["row"] = np.where(tables.rows < 0, objective, tables.rows)
    arcs, segments = np.zeros(len(tables.pieces), ARC), np.zeros((len(columns), 2), SEGMENT)
    return Hulls(columns, tables.pieces.copy(), links, tables.lines.copy(), arcs, segments)


def _limits(tables: Pieces, rows: Rows, changes: Floats, values: Floats) -> Any:
    """Each row's record, given how much each column changes it and changes the objective."""
    limits, sides = np.zeros(len(changes), LIMIT), np.hstack([tables.sides.T, rows[1:]])
    limits["least"], limits["most"], limits["margin"] = sides
    limits["given_least"], limits["given_most"] = sides[:2]
    limits["equal"][len(tables.sides) :] = is_equality(*rows[1:])
    limits["step"] = changes.max(axis=1).clip(1e-100)
    limits["give"] = np.minimum(0.5 * sides[2], _GIVE * limits["step"]) * (limits["equal"] == 0)
    for k, row in enumerate(changes / np.sqrt(values)):
        typical = max(middle(row[row > 0]), 1e-2 * row.max()) if row.any() else 1.0
        limits["hardest"][k] = _STIFFNESS / max(typical, 1e-100) ** 2
    return limits


def _linear_rows(splitting: Splitting, given: Rows, slack: int, box: Box, centres: Floats) -> Rows:
    """The model's rows, the forms' and the sum row, on the columns less their centres."""
    form, domain = splitting[:2]
    (count, n), mass = form.forms.shape, domain.mass
    matrix, plane, totals = given.matrix / domain.divisor, np.ones(n), np.full(2, mass)
    # A row that is nearly the sum row would be slow to settle beside it.
    middles = np.sort(matrix, axis=1)[:, n // 2] * (slack < 0)
    if slack >= 0:
        plane[slack], totals = 0.0, mass - np.array([box[1][slack], box[0][slack]])
    table = np.zeros((len(matrix) + count + 1, n + count))
    table[:, :n] = np.vstack([matrix - middles[:, None], form.forms, plane])
    table[len(matrix) : -1, n:] = -np.eye(count)
    sides = np.array([given.least, given.most]) - middles * mass
    sides = np.hstack([sides, np.zeros((2, count)), totals[:, None]]) - table @ centres
    sizes = np.abs(table)
    largest = np.minimum(sizes @ np.abs(box).max(axis=0), 3.0 * mass * sizes[:, :n].max(axis=1))
    largest[: len(matrix)] += np.abs(middles) * mass
    margins = np.append(given.margins, 4.0 * n * EPSILON * largest[len(matrix) :])
    rounding = 4.0 * EPSILON * largest
    return Rows(table, sides[0] - rounding, sides[1] + rounding, margins)


def _steps(tables: Pieces) -> Floats:
    """For each link, about how much its value varies."""
    counts, pieces = np.diff(tables.links), tables.pieces
    columns = np.repeat(np.arange(len(counts)), np.diff(tables.firsts))
    of_line = np.repeat(np.arange(len(pieces)), counts[columns])
    links = tables.links[columns[of_line]] + np.arange(len(of_line)) - pieces["line"][of_line]
    slopes, offsets = tables.lines.T
    lowest, highest = np.full((2, len(tables.rows)), [[np.inf], [-np.inf]])
    for end in (pieces["start"], pieces["end"]):
        values = offsets + slopes * (end - tables.centres[columns])[of_line]
        np.minimum.at(lowest, links, values)
        np.maximum.at(highest, links, values)
    return np.asarray((highest - lowest).clip(0.0))
