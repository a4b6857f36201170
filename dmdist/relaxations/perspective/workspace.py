"""The perspective relaxation's data, and the room that it works in.

With v for a point less the columns' centres, the objective is

    v' convex v + linear . v + constant + the sum over the columns of (d v^2 + a piece's line).

The piecewise rows come first, then the linear ones, and last the objective, whose multiplier is 1.
"""

from typing import Any, NamedTuple

from dmdist.arrays import Floats, Ints
from dmdist.compiler.records import record_type
from dmdist.polytope.domain import Domain
from dmdist.tree.pseudocosts import Pseudocosts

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
