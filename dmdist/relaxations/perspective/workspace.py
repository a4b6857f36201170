"""The perspective relaxation's data, and the room that it works in.

With v for a point less the columns' centres, the objective is

    v' convex v + linear . v + constant + the sum over the columns of (d v^2 + a piece's line).

The piecewise rows come first, then the linear ones, and last the objective, whose multiplier is 1.
"""

from typing import Any, NamedTuple

import numpy as np

from dmdist.analysis.separable import Separable
from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.compiler.records import record_type
from dmdist.model.model import Model
from dmdist.model.offsets import middle
from dmdist.polytope.domain import Box, Domain, resolution
from dmdist.polytope.rows import Rows, is_equality
from dmdist.relaxations.perspective.diagonal import Splitting
from dmdist.relaxations.perspective.pieces import Pieces
from dmdist.tree.pseudocosts import Pseudocosts

_STIFFNESS = 1e4  # Of the penalties, as a multiple of a typical curvature.
_THIN, _TIE = 1e-13, 1e-12  # As shares of a column's range, and of a typical value.

COLUMN = record_type(
    "first end first_link end_link integer first_live end_live undecided end_hull chord",
    "centre d bend thin tie",  # `bend` is all of its curvature, or a stand-in if it has none.
    "pinned window square least mismatch size",
)
"""A column, and what is known of it in a node.

The pieces that meet the box are *live*. It is `undecided` if some of those are parted. `chord` is
the arc of its hull that it is heading for if it is on a chord, and otherwise -1.
It is `pinned` to a value if its hull was last made for that alone.
"""
LINK = record_type("row", "value up down least most")
"""A link's value and its slopes either way, where its column is; and its range in a box."""
ARC = record_type("piece", "slope offset a b start end entry")
"""A piece's part of a hull: the line of the Lagrangian on it, its live ends, the ends of what the
hull keeps, and the slope of the chord that leads to it."""
SEGMENT = record_type("curved", "left right")
"""The stretch of a hull on which a column would move one way. If not curved it is a chord."""
LIMIT = record_type(
    "equal rising soft",
    "least most margin hardest step",  # `step` is the most that one column changes it by.
    "given_least given_most give",  # A heuristic may move its sides out by `give`.
    "stiffness side at lowest highest following best",
)
"""A row. Its penalty holds it to `side`, unless that is NaN. It ranges from lowest to highest.

It is `soft` if its hulls move with its multiplier, and `rising` while its first anchor is sought.
"""
STATE = record_type("size late tied_nodes", "bound magnitude tree_work heuristic_work")
"""How many columns are free; whether the solver ran out of time; its last bound, and the size of
the objective's terms there."""


class Hulls(NamedTuple):
    """All that is about single columns. A column has an arc for each piece, and two segments."""

    columns: Any
    pieces: Any
    links: Any
    lines: Floats
    arcs: Any
    segments: Any


class Perspective(NamedTuple):
    """The table has a line for each row. Those of the piecewise rows serve the free columns."""

    convex: Floats
    linear: Floats
    constant: float
    magnitude: float
    """The size of the terms that have gone into the constant."""
    doubt: float
    """How far from convex the rest may be, as a value."""
    unit: float
    """A typical value of a column's term."""
    domain: Domain
    forms: Floats
    slack: int
    """The variable that only makes up the sum, and which the solver leaves out; or -1."""
    improve: bool
    piecewise: int
    """How many rows are so."""
    box: Floats
    hulls: Hulls
    table: Floats
    limits: Any
    state: Any
    anchors: Floats
    """The multipliers from which a round starts, and for which the hulls are made."""
    multipliers: Floats
    direction: Floats
    gradient: Floats
    costs: Floats
    """The gradient with the linear rows' multipliers."""
    free: Ints
    upper: Floats
    vector: Floats
    trial: Floats
    """The lower bounds, the upper bounds and the point of a heuristic; and room for swaps."""
    pseudocosts: Pseudocosts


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
    """Allocates the workspace."""
    (lo, hi), (form, domain), n, piecewise = box, splitting[:2], len(integer), len(tables.sides)
    width, centres, reach = len(lo), tables.centres, np.maximum(hi - lo, 1e-100)
    convex, linear, diagonal, constant, magnitude = splitting.about(centres[:n])
    linear, diagonal = (np.append(part, np.zeros(width - n)) for part in (linear, diagonal))
    idle = ~(form.matrix.any(axis=0) | form.forms.any(axis=0) | (form.linear != 0))
    idle &= ~given.matrix.any(axis=0) & (np.diff(tables.firsts)[:n] == 1)
    idle &= (np.diff(tables.links)[:n] == 0) & (integer.all() | ~integer)
    slack = int(np.flatnonzero(idle)[-1]) if idle.any() else -1
    rows = _linear_rows(splitting, given, slack, box, centres)

    columns, links = np.zeros(width, dtype=COLUMN), np.zeros(len(tables.rows), dtype=LINK)
    for names, starts in (("first end", tables.firsts), ("first_link end_link", tables.links)):
        columns[names.split()[0]], columns[names.split()[1]] = starts[:-1], starts[1:]
    columns["integer"][:n] = integer & (np.arange(n) != slack)
    columns["pinned"] = np.nan
    columns["centre"], columns["d"], columns["thin"] = centres, diagonal, _THIN * reach
    owners, steps = np.repeat(np.arange(width), np.diff(tables.links)), _steps(tables)
    values = np.abs(linear) * reach + diagonal * reach**2
    values[:n] += convex.diagonal() * reach[:n] ** 2
    np.add.at(values, owners[tables.rows < 0], steps[tables.rows < 0])
    values *= hi > lo
    unit = middle(values[values > 0]) if (values > 0).any() else 1.0
    columns["bend"], columns["tie"] = np.where(values > 0, values, unit) / reach**2, _TIE * unit

    limits = np.zeros(piecewise + len(rows.least), dtype=LIMIT)
    links["row"] = np.where(tables.rows < 0, len(limits), tables.rows)
    for k, name in enumerate(("least", "most", "margin")):
        limits[name] = np.append(tables.sides[:, k], rows[k + 1])
    limits["equal"][piecewise:] = is_equality(*rows[1:])
    table = np.vstack([np.zeros((piecewise, width)), rows.matrix])
    changes = np.abs(table) * (hi - lo)
    changes[tables.rows[tables.rows >= 0], owners[tables.rows >= 0]] = steps[tables.rows >= 0]
    limits["step"] = changes.max(axis=1).clip(1e-100)
    limits["given_least"], limits["given_most"] = limits["least"], limits["most"]
    give = np.minimum(0.5 * limits["margin"], _THIN * 1e3 * limits["step"])
    limits["give"] = (
        give * (limits["equal"] == 0) * tables.pieces["parted"][tables.firsts[n] :].any()
    )
    for k, row in enumerate(changes / np.sqrt(values.clip(1e-6 * unit) + unit * (values == 0))):
        typical = max(middle(row[row > 0]), 1e-2 * row.max()) if row.any() else 1.0
        limits["hardest"][k] = _STIFFNESS / max(typical, 1e-100) ** 2

    numbers = convex, linear, constant, magnitude, splitting.doubt + form.error, unit
    where = (
        domain._replace(lo=domain.lo.copy(), hi=domain.hi.copy()),
        form.forms.copy(),
        slack,
        improve,
        piecewise,
        np.array([lo, hi]),
    )
    arcs, segments = np.zeros(len(tables.pieces), dtype=ARC), np.zeros((width, 2), dtype=SEGMENT)
    hulls = Hulls(columns, tables.pieces.copy(), links, tables.lines.copy(), arcs, segments)
    tabled = hulls, table, limits, np.zeros(1, dtype=STATE)[0]
    weights = np.zeros((3, len(limits) + 1))
    weights[:2, -1] = 1.0
    room = *np.zeros((2, width)), np.zeros(width, dtype=np.int64), np.empty((width, width | 1))
    more = np.zeros(width + 1), np.zeros((7, width)), Pseudocosts.empty(width)
    return Perspective._make((*numbers, *where, *tabled, *weights, *room, *more))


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
