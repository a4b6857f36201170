"""Dropping clips, absolute values and comparisons where they are known to be on one side.

A sum over rows is parted into classes of rows on which the same ones are idle, and on which data of
two values, such as labels, is a constant.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from dmdist.arrays import EPSILON, Ints
from dmdist.atoms.absolute import Absolute
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.step import Above
from dmdist.atoms.table import CODES
from dmdist.model.algebra import subtract
from dmdist.model.columns import (
    AffineColumn,
    Total,
    affine_of,
    column_of,
    data_column,
    split_affine,
    take,
    total,
)
from dmdist.model.expression import Expr, Node, combine
from dmdist.model.signs import never_negative
from dmdist.model.univariate import rebuilt, remade

Intervals = Callable[[Expr], tuple[Any, Any]]
"""The least and the greatest value of each of an operand's rows."""
Sides = dict[Node, Any]
"""For each row of a kink: 1 where its first side holds, -1 where its second does, and else 0."""

_MOST_CLASSES, _MOST_PATTERNS = 16, 30
_WORTH_PARTING = 0.5  # The share of the rows on which some kink has to be idle.


def rivals(kink: Node) -> tuple[Expr, Expr]:
    """The two expressions by whose order its side is decided."""
    if kink.atom is Maximum:
        return kink.operands[0], kink.operands[1]
    return kink.operands[0], Expr(kink.number if kink.atom.jumps else 0.0)


def sides_of(expr: Expr, intervals: Intervals) -> Sides:
    """The sides of an expression's kinks and comparisons, as far as intervals or forms tell."""

    def side_of(node: Node) -> Any:
        a, b = rivals(node)
        (a_lo, a_hi), (b_lo, b_hi) = intervals(a), intervals(b)
        first = a_lo > b_hi if node.atom is Above else a_lo >= b_hi
        second = a_hi < b_lo if node.atom.jumps and node.atom is not Above else a_hi <= b_lo
        side = np.where(first, 1, -1 * second)
        signs = () if node.atom.jumps or side.all() else (1, -1)
        return next((np.array(s) for s in signs if never_negative(subtract(a, b).scaled(s))), side)

    nodes = expr.used_nodes()
    return {n: side_of(n) for n in nodes if n.atom in (Maximum, Absolute) or n.atom.jumps}


def lightened(expr: Expr) -> Expr:
    """An expression without the idle clips of its linear columns. Finding those takes no tape."""
    known: dict[Node, tuple[Any, Any]] = {}

    def intervals(operand: Expr) -> tuple[Any, Any]:
        (node, factor), graph = operand.lone_term(), expr.graph
        if node in known and abs(factor) == 1:
            return known[node] if factor > 0 else (-known[node][1], -known[node][0])
        if operand.degree() > 1:
            return -math.inf, math.inf
        rows = affine_of(operand, graph, max(operand.length(), 1))
        lo, hi = rows.least(graph.domain), -rows.mapped(np.negative).least(graph.domain)
        size = np.abs(rows.offset) + np.maximum(np.abs(lo), np.abs(hi))
        rounding = 16.0 * EPSILON * size * (rows.matrix is not None)
        return lo - rounding, hi + rounding

    for node in (node for node in expr.used_nodes() if node.atom is Maximum and node.length):
        known[node] = tuple(map(np.maximum, *map(intervals, node.operands)))
    return without_idle_kinks(expr, sides_of(expr, intervals))


def without_idle_kinks(expr: Expr, sides: Sides) -> Expr:
    """An expression in which each kink is the side that it is on, wherever that is known."""
    made: dict[Node, Expr] = {}

    def make(node: Node, operands: list[Expr]) -> Expr:
        classes = _classes(node.operands[0], sides) if node.atom is Total else []
        if len(classes) > 1:
            parts = ((_on_rows(node.operands[0], rows, sides, made), len(rows)) for rows in classes)
            made[node] = combine((1.0, total(*part)) for part in parts)
        else:
            made[node] = _settled(node, operands, sides.get(node, 0))
        return made[node]

    return rebuilt(expr, make)


def _classes(column: Expr, sides: Sides) -> list[Ints]:
    """The rows of each class; none if parting them would gain little."""
    nodes = _row_by_row(column)
    mixed = [sides[node] for node in nodes if np.ptp(sides.get(node, 0))]
    patterns = [side for side in mixed if np.count_nonzero(side) >= _WORTH_PARTING * len(side)]
    for data in (node.data[1] for node in nodes if node.atom is AffineColumn and not node.degree):
        if ((data == data.min()) | (data == data.max())).all():
            patterns.append(data == data.min())
    if not 0 < len(patterns) <= _MOST_PATTERNS:
        return []
    codes = cast(Ints, sum(3**k * (pattern + 1) for k, pattern in enumerate(patterns)))
    kinds = np.unique(codes)
    return [np.flatnonzero(codes == kind) for kind in kinds] if len(kinds) <= _MOST_CLASSES else []


def _on_rows(column: Expr, rows: Ints, sides: Sides, whole: dict[Node, Expr]) -> Expr:
    """The column of some of its rows, given what each of its nodes has become as a whole."""
    length, graph, made = column.length(), column.graph, dict[Node, Expr]()

    def part(expr: Expr) -> Expr:
        linear, rest = split_affine(expr)
        if linear.length():
            own = affine_of(linear, graph, length).mapped(lambda array: array[rows])
            linear = column_of(own, graph) if linear.degree() else data_column(own.offset, graph)
        terms = ((f, (made if node.length else whole)[node]) for node, f in rest.terms.items())
        return combine([(1.0, linear), *terms])

    for node in (node for node in _row_by_row(column) if node.degree > 1):
        if node.atom in CODES:
            side, operands = sides.get(node, 0), list(map(part, node.operands))
            made[node] = _settled(node, operands, side[rows] if np.size(side) > 1 else side)
        else:
            made[node] = take(whole[node], length, rows)
    return part(column)


def _settled(node: Node, operands: list[Expr], side: Any) -> Expr:
    """A node of other operands, or its one side if all its rows are on that."""
    if not np.any(side) or np.ptp(side):
        return remade(node, operands)
    first = bool(np.max(side) > 0)
    if node.atom.jumps:
        return Expr(1.0 * first)
    if node.atom is Maximum:
        return operands[0 if first else 1]
    return operands[0] if first else operands[0].scaled(-1.0)


def _row_by_row(column: Expr) -> list[Node]:
    """The columns that each row of this one is a function of the same row of, oldest first."""
    found, waiting = set[Node](), [column]
    while waiting:
        fresh = {node for node in waiting.pop().terms if node.length} - found
        found |= fresh
        waiting += (operand for node in fresh if node.atom in CODES for operand in node.operands)
    return sorted(found, key=lambda node: node.age)
