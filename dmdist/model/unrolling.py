"""A node for each row of a formula's columns, so that each row may be treated on its own."""

import math

import numpy as np

from dmdist.atoms.power import Power
from dmdist.atoms.product import Product
from dmdist.atoms.table import CODES
from dmdist.model.algebra import applied, multiply, power
from dmdist.model.columns import (
    AffineColumn,
    Stack,
    Take,
    Total,
    affine_of,
    expressions,
    split_affine,
    stacked,
    take,
)
from dmdist.model.expression import Expr, Node, alone, combine
from dmdist.model.univariate import rebuilt, remade

_MOST_WORTH_UNROLLING = 4000  # Rows of nonlinear nodes.
_MOST_SINGLE_ROWS = 20_000


def rows_differ(objective: Expr) -> bool:
    """Whether its rows are few, and data enters them above their linear forms, as in (e^t - y)^2.

    Each row is then a function of its own, which only unrolling shows.
    """
    columns = [node for node in objective.used_nodes() if node.length and node.degree > 1]
    if sum(node.length for node in columns) > _MOST_WORTH_UNROLLING:
        return False
    degrees = (
        [term.degree for operand in node.operands for term in operand.terms] for node in columns
    )
    return any(min(each) == 0 and max(each) > 1 for each in degrees)


def with_single_variables_unrolled(expr: Expr) -> Expr:
    """An expression whose sums over functions of one variable each are written out, bar squares."""
    if not (expr.terms and expr.graph.has_columns):
        return expr

    def make(node: Node, operands: list[Expr]) -> Expr:
        new = remade(node, operands)
        if node.length or node.atom not in (Total, Take) or node.degree < math.inf:
            return new
        columns = [each for each in new.used_nodes() if each.length]
        forms = (each.data[0] for each in columns if each.atom is AffineColumn and each.degree)
        single = all(np.count_nonzero(matrix, axis=1).max() == 1 for matrix in forms)
        few = sum(each.length for each in columns if each.degree > 1) <= _MOST_SINGLE_ROWS
        return unrolled(new) if single and few and new.terms else new

    return rebuilt(expr, make)


def unrolled(objective: Expr) -> Expr:
    """An expression with its columns written out. Only an order statistic keeps one, as a stack."""
    return unrolled_rows(objective, 1)[0]


def unrolled_rows(objective: Expr, length: int) -> list[Expr]:
    """An expression for each row of a column, with its own columns written out."""
    graph = objective.graph
    rows: dict[Node, list[Expr]] = {}

    def each(expr: Expr, count: int) -> list[Expr]:
        linear, rest = split_affine(expr)
        forms = expressions(affine_of(linear, graph, count), graph)
        terms = [(factor, rows[node]) for node, factor in rest.terms.items()]
        return [
            combine([(1.0, form), *((factor, own[r % len(own)]) for factor, own in terms)])
            for r, form in enumerate(forms)
        ]

    for node in (node for node in objective.used_nodes() if node.degree > 1):
        count = max(1, *(operand.length() for operand in node.operands))
        if count == 1 and not node.length and node.atom not in (Power, Product, Take, Total):
            rows[node] = [remade(node, [each(operand, 1)[0] for operand in node.operands])]
        else:
            rows[node] = _rows_of(node, [each(operand, count) for operand in node.operands])
    return each(objective, length)


def _rows_of(node: Node, operands: list[list[Expr]]) -> list[Expr]:
    first = operands[0]
    if node.atom is Power:
        return [power(base, Expr(node.number)) for base in first]
    if node.atom is Product:
        return list(map(multiply, *operands))
    if node.atom in CODES:
        return [applied(node.atom, *row, number=node.number) for row in zip(*operands)]
    if node.atom is Stack:
        return [row for (row,) in operands]
    if node.atom is Take:
        return [first[r] for r in node.data[0].ravel()]
    if node.atom is Total:
        return [combine((1.0, row) for row in first)]
    column = stacked(first, node.graph)
    whole = alone(node.graph.node(node.atom, (column,), node.number, node.data, node.length))
    return [take(whole, node.length, r) for r in range(node.length)] or [whole]
