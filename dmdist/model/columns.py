"""Nodes that stand for a column of numbers, so that a million rows of data are a few nodes.

Any atom of a column is a column, and the algebra is the same. These atoms make columns, pick from
them, and reduce them to numbers.
"""

import hashlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.base import Atom
from dmdist.model.expression import Expr, ExpressionGraph, Node, Variable, alone, combine
from dmdist.polytope.domain import Domain
from dmdist.stopping import check_stop


class AffineColumn(Atom):
    """A matrix times x, plus a vector."""


class _Rearranging(Atom):
    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return all(arguments)


class _Linear(_Rearranging):
    @classmethod
    def degree(cls, degrees: Sequence[float], p: float) -> float:
        return max(degrees)


class Stack(_Linear):
    """The column of some operands, one to a row."""


class Take(_Linear):
    """One or more rows of a column."""


class Total(_Linear):
    """The sum of its operand's rows."""


class Largest(_Rearranging):
    """The sum of its operand's p largest rows."""


class Ranked(_Rearranging):
    """The rows of a column that have some ranks. The largest has rank 1."""


class RunningMaximum(_Rearranging):
    """The largest of its operand's rows so far."""


class RunningSum(_Rearranging):
    """Its operand, as a node, so that each partial sum of a long series has two terms."""


class Arrays:
    """A node's arrays, which are known by their content."""

    def __init__(self, *arrays: Any) -> None:
        self.arrays = tuple(None if a is None else np.asarray(a, order="C") for a in arrays)
        parts = (a is not None and (a.shape, hashlib.sha1(a.data).digest()) for a in self.arrays)
        self._key = tuple(parts)

    def __getitem__(self, place: int) -> Any:
        return self.arrays[place]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Arrays) and self._key == other._key


class Affine(NamedTuple):
    """matrix @ x + offset. Mere data has no matrix."""

    matrix: Any
    offset: Floats

    def bordered(self, shape: tuple[int, ...]) -> Floats:
        """The matrix with the offset as a last column."""
        both = np.zeros(shape)
        both[:, :-1], both[:, -1] = 0.0 if self.matrix is None else self.matrix, self.offset
        return both

    def mapped(self, function: Any) -> "Affine":
        """The affine map that follows from a linear function of the rows."""
        matrix = None if self.matrix is None else function(self.matrix)
        return Affine(matrix, function(self.offset))

    def least(self, domain: Domain | None) -> Floats:
        """Each row's least value on the domain, or wherever x >= 0. Rounding may not pass 0."""
        if self.matrix is None:
            return self.offset
        if domain is None:
            return np.where(self.matrix.min(axis=1) >= 0, self.offset, -math.inf)
        lo, hi = (corner / domain.divisor for corner in domain.box())
        on_plane = self.matrix @ lo + self.matrix.min(axis=1) * (domain.spare / domain.divisor)
        in_box = self.matrix @ lo + np.minimum(self.matrix, 0.0) @ (hi - lo)
        lowest = self.offset + np.maximum(on_plane, in_box)
        return np.where(np.abs(lowest) <= 4 * EPSILON * np.abs(self.offset), 0.0, lowest)


def column_of(affine: Affine, graph: ExpressionGraph) -> Expr:
    """The column of these rows. It keeps the arrays."""
    matrix, offset = affine
    if matrix is not None and not matrix.any():
        matrix = None
    node = graph.node(AffineColumn, (Expr(0.0),), data=Arrays(matrix, offset), length=len(offset))
    node.degree = 0 if matrix is None else 1
    node.nonnegative = bool(offset.min() >= 0 and (matrix is None or matrix.min() >= 0))
    return alone(node)


def data_column(values: Any, graph: ExpressionGraph) -> Expr:
    """The column of these numbers."""
    values = np.array(values, dtype=np.float64)
    constant = (values == values[0]).all()
    return Expr(float(values[0])) if constant else column_of(Affine(None, values), graph)


def stacked(exprs: Sequence[Expr], graph: ExpressionGraph) -> Expr:
    """The column of these single expressions."""
    if max(expr.degree() for expr in exprs) > 1:
        return alone(graph.node(Stack, tuple(exprs), length=len(exprs)))
    return column_of(coefficients(exprs, len(graph.variables)), graph)


def coefficients(exprs: Sequence[Expr], n: int) -> Affine:
    """The coefficients and the constants of single expressions of degree at most 1."""
    matrix = np.zeros((len(exprs), n))
    for row, expr in zip(matrix, exprs):
        for node, factor in expr.terms.items():
            row[node.age] = factor
    return Affine(matrix, np.array([expr.constant for expr in exprs], dtype=np.float64))


def expressions(affine: Affine, graph: ExpressionGraph) -> list[Expr]:
    """An expression for each row of an affine map."""
    if affine.matrix is None:
        return list(map(Expr, affine.offset.tolist()))
    check_stop()
    return [
        Expr(constant, {node: factor for node, factor in zip(graph.variables, row) if factor})
        for row, constant in zip(affine.matrix.tolist(), affine.offset.tolist())
    ]


def split_affine(expr: Expr) -> tuple[Expr, Expr]:
    """Splits an expression into its affine part and the rest."""
    rest = {node: factor for node, factor in expr.terms.items() if node.degree > 1}
    linear = {node: f for node, f in expr.terms.items() if node not in rest} if rest else expr.terms
    return Expr(expr.constant, linear), Expr(0.0, rest)


def affine_of(expr: Expr, graph: ExpressionGraph, length: int) -> Affine:
    """The rows of an expression of degree at most 1. They may be a node's own arrays."""
    node, factor = expr.lone_term()
    if node and node.atom is AffineColumn and factor == 1.0:
        return Affine(*node.data.arrays)
    matrix = np.zeros((length, len(graph.variables))) if expr.degree() else None
    offset, waiting = np.zeros(length), [(np.ones(1), expr)]
    while waiting:
        check_stop()
        scale, part = waiting.pop()
        offset += scale * part.constant
        for node, factor in part.terms.items():
            weights = scale * factor
            if node.atom is AffineColumn:
                offset += weights * node.data[1]
                if node.degree:
                    matrix += weights[:, None] * node.data[0]
            elif node.atom is Variable:
                matrix[:, node.age] += weights  # type: ignore[index]
            else:  # Data times a form.
                data, form = sorted(node.operands, key=Expr.degree)
                waiting.append((weights * affine_of(data, graph, length).offset, form))
    return Affine(matrix, offset)


def apply(atom: Any, *operands: Expr, number: float = 0.0) -> Expr:
    """A function of expressions that are not all constant, with no rewriting."""
    check_stop()
    graph = next(operand for operand in operands if operand.terms).graph
    if graph.has_columns and not any(operand.degree() for operand in operands):
        length = max(operand.length() for operand in operands)
        with np.errstate(all="ignore"):
            values = atom.numpy(*(affine_of(o, graph, length).offset for o in operands), number)
        return data_column(values, graph)
    return alone(graph.node(atom, operands, number))


def total(column: Expr, length: int) -> Expr:
    """The sum of a column's rows."""
    single = Expr(column.constant, {n: f for n, f in column.terms.items() if not n.length})
    linear, rest = split_affine(Expr(0.0, {n: f for n, f in column.terms.items() if n.length}))
    parts = [(float(length), single)]
    if linear.terms:
        summed = affine_of(linear, linear.graph, length).mapped(_column_sums)
        parts.append((1.0, expressions(summed, linear.graph)[0]))
    for node in [node for node in rest.terms if _ranked_in(node)]:
        parts.append((rest.terms.pop(node), _ordered_sum(node)))
    if rest.terms:
        lone, factor = rest.lone_term()
        summand = alone(lone) if lone else rest
        parts.append((factor, alone(rest.graph.node(Total, (summand,), length=0))))
    return combine(parts)


def _column_sums(array: Floats) -> Floats:
    """NumPy adds pairwise, and so keeps its digits, only along contiguous memory."""
    return np.ascontiguousarray(array.T).sum(axis=-1)[None]


def take(column: Expr, length: int, rows: Any) -> Expr:
    """The column of some rows, given their numbers; or for one number, that row."""
    if not column.length():
        return column
    graph, rows = column.graph, np.asarray(rows)
    if column.degree() <= 1:
        picked = affine_of(column, graph, length).mapped(lambda array: array[rows.ravel()])
        return column_of(picked, graph) if rows.ndim else expressions(picked, graph)[0]
    node, factor = column.lone_term()
    if node and node.atom is Stack and not rows.ndim:
        return node.operands[rows].scaled(factor)
    if node and node.atom is Ranked:
        return ranked(node.operands[0], node.data[0][rows]).scaled(factor)
    return alone(graph.node(Take, (column,), data=Arrays(rows), length=rows.size * rows.ndim))


def ranked(column: Expr, ranks: Any) -> Expr:
    """The rows of some ranks, or of one."""
    ranks, length = np.asarray(ranks), column.length()
    if not length:
        return column
    if not ranks.ndim and ranks in (1, length):
        return largest(column, 1) if ranks == 1 else largest(column.scaled(-1.0), 1).scaled(-1.0)
    rows = ranks.size * ranks.ndim
    return alone(column.graph.node(Ranked, (column,), data=Arrays(ranks), length=rows))


def largest(column: Expr, count: int) -> Expr:
    """The sum of the largest rows."""
    if count == column.length():
        return total(column, count)
    return alone(column.graph.node(Largest, (column,), float(count), length=0))


def running_maximum(column: Expr) -> Expr:
    """The largest row so far."""
    return alone(column.graph.node(RunningMaximum, (column,))) if column.length() else column


def weighted_ranks(column: Expr, weights: Floats) -> Expr:
    """The sum of each weight times the row of its rank, as sums of the largest or the smallest.

    Where the weights fall, or rise, each of those sums bends the same way.
    """
    if abs(weights[-1]) > abs(weights[0]) or (
        weights[0] == 0 and weights.argmax() > len(weights) / 2
    ):
        column, weights = column.scaled(-1.0), -weights[::-1]
    steps = weights - np.append(weights[1:], 0.0)
    return combine(
        (float(steps[k]), largest(column, k + 1)) for k in np.flatnonzero(steps).tolist()
    )


def _ranked_in(node: Node) -> Node | None:
    """The sorted rows that a column is, or is data times."""
    if node.atom is not Ranked and len(node.operands) == 2 and node.atom.degree([0, 1], 0.0) == 1:
        data, other = sorted(node.operands, key=Expr.degree)
        node = other.lone_term()[0] or node if data.degree() == 0 else node
    return node if node.atom is Ranked and node.length else None


def _ordered_sum(node: Node) -> Expr:
    rows = _ranked_in(node)
    assert rows is not None
    weights, each = np.zeros(rows.operands[0].length()), np.ones(1)
    if rows is not node:
        each = affine_of(min(node.operands, key=Expr.degree), node.graph, node.length).offset
    np.add.at(weights, rows.data[0] - 1, each)
    return weighted_ranks(rows.operands[0], weights)


def least(expr: Expr) -> float:
    """A lower bound that the expression's form and the domain show; else minus infinity."""
    if expr.nonnegative() and (not expr.length() or expr.graph.domain is None):
        return expr.constant
    linear, rest = split_affine(expr)
    if not rest.nonnegative():
        return -math.inf
    graph = expr.graph
    return float(affine_of(linear, graph, max(linear.length(), 1)).least(graph.domain).min())
