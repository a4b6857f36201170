"""Passes that give an objective another form: a matrix, a polynomial or an expression."""

from typing import cast

import numpy as np

from dmdist.analysis.formula import graph_of
from dmdist.analysis.polynomials import polynomial_size
from dmdist.atoms.power import Power
from dmdist.model.algebra import add, multiply
from dmdist.model.columns import Affine, Total, column_of, expressions, total
from dmdist.model.expansion import (
    expansion_error,
    expression_of,
    quadratic_of,
    rearranges,
    terms_of,
)
from dmdist.model.expression import Expr, Node, alone
from dmdist.model.functions import Bordered, Expression
from dmdist.model.model import Model
from dmdist.model.unrolling import unrolled
from dmdist.oracles.terms import Terms
from dmdist.presolve.chain import Reduction
from dmdist.presolve.postsolve import Layer

LARGEST_VALUE = 1e150
"""The largest value that a quadratic may take, since its searches square their numbers."""

_WIDEST_SAFE_RANGE, _MOST_VARIABLES_UNEXPANDED = 1e8, 12
_SAMPLED_POINTS = 16
_MOST_VARIABLES_BY_TERMS = 24  # Of a constrained quadratic. Past this, terms are slow to lay out.


def to_matrix(model: Model) -> Reduction | None:
    """Makes a matrix of a quadratic, unless it would lose its digits as one."""
    objective, n = model.objective, model.n
    if isinstance(objective, Bordered) or (degree := polynomial_size(model).degree) > 2:
        return None
    if isinstance(objective, Terms):
        (coefficients, factors), bordered = objective, np.zeros((n + 1, n + 1))
        second = factors[:, 1] if degree == 2 else np.full(len(factors), -1)
        np.add.at(bordered, (factors[:, 0], second), coefficients)
        return Reduction(model.changed(objective=Bordered(bordered)))
    expr = _expandable(model)
    matrix = Bordered(*quadratic_of(expr, n, model.total, centre=True))
    sizes = np.abs(matrix.bordered[matrix.bordered != 0])
    if not sizes.max(initial=0.0) * max(model.total, 1.0) ** 2 < LARGEST_VALUE:
        return None
    # Expanding (1e8 * (x1 - x2))^2 + x3 would drown x3 in rounding.
    mixed = len(sizes) and sizes.max() > _WIDEST_SAFE_RANGE * sizes.min()
    if mixed and n <= _MOST_VARIABLES_UNEXPANDED and any(map(_squares_a_sum, expr.terms)):
        return None
    return Reduction(model.changed(objective=matrix))


def matrix_to_polynomial(model: Model) -> Reduction | None:
    """Lists the terms of a matrix."""
    if not isinstance(model.objective, Bordered):
        return None
    bordered, error = model.objective
    upper = np.triu(bordered + np.tril(bordered, -1).T)
    factors = np.argwhere(upper)
    terms = Terms(upper[upper != 0], np.where(factors < model.n, factors, -1))
    return Reduction(model.changed(objective=terms), (Layer(0.0, error),))


def to_polynomial(model: Model) -> Reduction | None:
    """Lists the terms of a matrix, or of an expression whose monomials are few enough."""
    if not isinstance(model.objective, Expression):
        return matrix_to_polynomial(model)
    size = polynomial_size(model)
    if size.degree <= 2:
        matrix = Bordered(*quadratic_of(_expandable(model), model.n, model.total, centre=True))
        return matrix_to_polynomial(model.changed(objective=matrix))
    if not size.is_listable:
        return None
    expr = _expandable(model)
    terms, error = terms_of(expr, model.n, model.total), expansion_error(expr, model.total)
    return Reduction(model.changed(objective=terms), (Layer(0.0, error),))


def polynomial_to_expression(model: Model) -> Reduction | None:
    """Writes a polynomial in Horner's form."""
    if not isinstance(terms := model.objective, Terms):
        return None
    graph, sampled = graph_of(model), terms.at(model.domain.sample(_SAMPLED_POINTS))
    expr = expression_of(terms, list(map(alone, graph.variables)))
    return Reduction(model.changed(objective=Expression(expr, graph, sampled)))


def is_large_and_constrained(model: Model) -> bool:
    """Whether `matrix_to_columns` applies."""
    large = isinstance(model.objective, Bordered) and model.n > _MOST_VARIABLES_BY_TERMS
    return large and model.is_constrained


def matrix_to_columns(model: Model) -> Reduction | None:
    """Writes a large constrained quadratic as a product of two columns, x and Qx."""
    if not is_large_and_constrained(model):
        return None
    (matrix, error), graph, n = cast(Bordered, model.objective), graph_of(model), model.n
    factors = np.eye(n), matrix[:n, :n].copy()
    x, products = (column_of(Affine(rows, np.zeros(n)), graph) for rows in factors)
    (linear,) = expressions(Affine(matrix[n:, :n] + matrix[:n, n], matrix[n, n:]), graph)
    points = np.column_stack([model.domain.sample(_SAMPLED_POINTS), np.ones(_SAMPLED_POINTS)])
    expr, sampled = add(total(multiply(x, products), n), linear), (points @ matrix) * points
    objective = Expression(expr, graph, sampled.sum(axis=1))
    return Reduction(model.changed(objective=objective), (Layer(0.0, error),))


def _expandable(model: Model) -> Expr:
    expr = cast(Expression, model.objective).expr
    columns = expr.terms and expr.graph.has_columns
    return unrolled(expr) if columns and (expr.degree() > 2 or rearranges(expr)) else expr


def _squares_a_sum(node: Node) -> bool:
    return node.atom is Total or (node.atom is Power and len(node.operands[0].terms) > 1)
