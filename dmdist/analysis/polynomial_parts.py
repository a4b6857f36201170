"""A formula as a function of a few dense polynomials, as one of the moments of a portfolio is."""

from typing import Any, NamedTuple

import numpy as np

from dmdist.analysis.formula import analyse
from dmdist.analysis.polynomials import size_of_polynomial
from dmdist.arrays import Ints
from dmdist.atoms.base import Atom
from dmdist.atoms.table import CODES
from dmdist.model import monomials
from dmdist.model.algebra import Directions, proportion
from dmdist.model.columns import Total
from dmdist.model.expression import Expr, ExpressionGraph, Node, alone, combine
from dmdist.model.layout import Layout
from dmdist.model.model import Model, once_a_model
from dmdist.model.univariate import remade
from dmdist.tape.entries import Tape

_MOST_PARTS, _MOST_COEFFICIENTS = 8, 20_000


class Part(Atom):
    """A leaf that stands for the polynomial whose number is p."""


class PolynomialParts(NamedTuple):
    """The polynomials, their common degree, and the function of them as a tape with leaves."""

    polynomials: list[Expr]
    degree: int
    tape: Tape
    places: Ints
    """Each entry's number as a leaf, or -1. The tape's one variable is idle, and comes last."""


class _OuterLayout(Layout):
    def _function(self, node: Node) -> Any:
        return self._sum(Expr(0.0)) if node.atom is Part else super()._function(node)


@once_a_model
def polynomial_parts(model: Model) -> PolynomialParts | None:
    """The parts of a formula in which x enters by sums of powers over rows; else None."""
    analysis = analyse(model)
    nodes, graph = analysis.expr.used_nodes(), ExpressionGraph(1)
    degree = max((node.degree for node in nodes if node.atom is Total), default=0)
    outer = [node for node in nodes if node.degree > degree]
    if not 2 < degree < np.inf or any(node.length or node.atom not in CODES for node in outer):
        return None
    directions, made = Directions(), dict[Node, Expr]()
    polynomials = directions.firsts

    def leaf(part: Expr) -> Expr:
        first = directions.of(part)
        leaf = graph.node(Part, (Expr(0.0),), polynomials.index(first))
        return alone(leaf).scaled(proportion(part, first))

    def anew(expr: Expr) -> Expr:
        inner = {node: factor for node, factor in expr.terms.items() if node not in made}
        parts = [(factor, made[node]) for node, factor in expr.terms.items() if node in made]
        parts += [(1.0, leaf(Expr(0.0, inner)))] if inner else []
        return combine([(1.0, Expr(expr.constant)), *parts])

    for node in outer:
        made[node] = remade(node, list(map(anew, node.operands)))
    layout = _OuterLayout(anew(analysis.expr), 1, 1.0)
    sizes = [size_of_polynomial(each, model.n) for each in polynomials]
    if len(sizes) > _MOST_PARTS or not all(size.is_cheap_to_list for size in sizes):
        return None
    if (
        len(sizes) * monomials.count(model.n, int(degree)) > _MOST_COEFFICIENTS
        or not analysis.is_regular
    ):
        return None
    places = np.full(len(layout.tape.entries), -1)
    places[0] = len(polynomials)
    for node in (node for node in graph.nodes if node.atom is Part and node in layout.places):
        places[layout.places[node]] = node.number
    return PolynomialParts(polynomials, int(degree), layout.tape, places)
