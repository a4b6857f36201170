"""Expressions that depend on x through one linear form alone, which is called their core."""

from collections.abc import Callable

import numpy as np

from dmdist.atoms.base import Curve
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.pivot import Pivot
from dmdist.atoms.product import Product
from dmdist.atoms.table import CODES
from dmdist.model.algebra import Directions, add, applied, multiply, proportion
from dmdist.model.columns import (
    Affine,
    Stack,
    Take,
    Total,
    column_of,
    split_affine,
    stacked,
    take,
    total,
)
from dmdist.model.expression import Expr, Node, alone, combine, combine_all


class Cores:
    """The cores within some expressions. Equal cores are one object, and have no constant."""

    def __init__(self, *exprs: Expr) -> None:
        self._found = Directions()
        self._of_node: dict[Node, Expr | None] = {}
        for node in combine_all(*exprs).used_nodes():
            if node.degree > 1:
                simple = node.atom in (Product, Maximum) or issubclass(node.atom, Curve)
                cores = [self.of(operand) for operand in node.operands if operand.terms]
                self._of_node[node] = _shared(cores) if simple and node.atom is not Pivot else None

    def of_node(self, node: Node) -> Expr | None:
        """The one argument that a node of degree 2 or more depends on, if there is one."""
        return self._of_node[node]

    def of(self, expr: Expr) -> Expr | None:
        """The one argument that an expression depends on, if there is one."""
        linear, rest = split_affine(expr)
        cores = [self._of_node[node] for node in rest.terms]
        return _shared([*cores, self._direction(linear.terms)] if linear.terms else cores)

    def _direction(self, terms: dict[Node, float]) -> Expr:
        return self._found.of(Expr(0.0, terms if len(terms) > 1 else dict.fromkeys(terms, 1.0)))


def _shared(cores: list[Expr | None]) -> Expr | None:
    return cores[0] if cores and all(core is cores[0] for core in cores) else None


def substituted(expr: Expr, core: Expr, value: Expr) -> Expr:
    """An expression with this core, where the core has this value."""

    def linear_part(linear: Expr) -> Expr:
        ratio = proportion(Expr(0.0, linear.terms), core) if linear.terms else 0.0
        return combine([(1.0, Expr(linear.constant)), (ratio, value)])

    return rebuilt(expr, linear_part=linear_part)


def remade(node: Node, operands: list[Expr]) -> Expr:
    """A node's function applied to other operands."""
    if all(new is old for new, old in zip(operands, node.operands)):
        return alone(node)
    if node.atom is Product and not all(operand.terms for operand in operands):
        return multiply(*operands)
    if node.atom in CODES:
        return applied(node.atom, *operands, number=node.number)
    if node.atom is Stack:
        return stacked(operands, node.graph)
    # The operand may have become linear, or have rows that are all alike.
    rows, is_plain = node.operands[0].length(), operands[0].degree() <= 1
    if node.atom in (Total, Take) and (is_plain or not operands[0].length()):
        return (
            total(operands[0], rows)
            if node.atom is Total
            else take(operands[0], rows, node.data[0])
        )
    if rows and not operands[0].length():
        operands = [add(operands[0], column_of(Affine(None, np.zeros(rows)), node.graph))]
    return alone(node.graph.node(node.atom, tuple(operands), node.number, node.data, node.length))


def rebuilt(
    expr: Expr,
    make: Callable[[Node, list[Expr]], Expr] = remade,
    linear_part: Callable[[Expr], Expr] | None = None,
) -> Expr:
    """The expression with each nonlinear node made anew, from the leaves up."""
    made: dict[Node, Expr] = {}

    def anew(old: Expr) -> Expr:
        linear, rest = split_affine(old)
        if not linear_part and all(made[node].lone_term() == (node, 1.0) for node in rest.terms):
            return old
        parts = ((factor, made[node]) for node, factor in rest.terms.items())
        return combine([(1.0, linear_part(linear) if linear_part else linear), *parts])

    for node in expr.used_nodes():
        if node.degree > 1:
            made[node] = make(node, [anew(operand) for operand in node.operands])
    return anew(expr)
