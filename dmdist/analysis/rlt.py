"""The reformulation-linearisation technique: products of linear rows with the factors of products.

If the flows of a splitter sum to its feed, then so do their products with a concentration. That
says nothing new of a point, but McCormick's planes for the products, one by one, do not imply it.
"""

import math
from collections.abc import Hashable, Iterator

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.power import Power
from dmdist.atoms.product import Product
from dmdist.model.algebra import add, applied
from dmdist.model.constraints import NonlinearConstraint
from dmdist.model.expression import Expr, Node, Variable, alone, combine, combine_all
from dmdist.model.model import Model
from dmdist.polytope.rows import Rows
from dmdist.tuning import tuning

_ROUNDING = 16.0 * EPSILON
_THIN = 1e-8  # The width of a row that is taken as an equality. Rows vary by about 1.


def products_of_rows(
    exprs: tuple[Expr, ...], model: Model, *, equalities_only: bool = False
) -> list[Expr]:
    """Expressions that are at most 0 on the rows, and are linear in the products of some others.

    Each is a row times a factor with which all or nearly all its variables have a product already.
    """
    rows, (lo, hi) = _with_the_sum_row(model), np.divide(model.domain.box(), model.divisor)
    matrix, least, most, _ = rows
    is_thin, is_free = most - least <= _THIN, (matrix != 0) & (lo < hi)
    found: list[list[Expr]] = []
    for factor, products in _products_by_factor(exprs) if len(least) else ():
        known = np.count_nonzero(is_free[:, list(products)], axis=1)
        missing = is_free.sum(axis=1) - known
        allowed = np.where(is_thin, known * tuning().new_products_a_known, -equalities_only)
        for k in np.flatnonzero((known > 1) & (missing <= allowed)).tolist():
            variables = factor.graph.variables
            for i in (i for i in np.flatnonzero(is_free[k]).tolist() if i not in products):
                products[i] = applied(Product, alone(variables[i]), factor)
            row = {i: float(matrix[k, i]) for i in np.flatnonzero(is_free[k]).tolist()}
            fixed = float(matrix[k] @ np.where(is_free[k], 0.0, lo))
            sides = least[k] - fixed, most[k] - fixed
            size = float(np.abs(matrix[k]) @ hi)
            found.append(
                list(_times(row, (*sides, size), factor, products, _range(factor, lo, hi)))
            )
    most_rows = tuning().products_of_rows_a_variable * model.n
    return [each for group in sorted(found, key=len)[:most_rows] for each in group]


def _with_the_sum_row(model: Model) -> Rows:
    """The rows that are multiplied. Without nonlinear constraints the sum row gains too little."""
    if not model.nonlinear:
        return model.rows.others
    sides = np.array([[1.0 - _ROUNDING], [1.0 + _ROUNDING], [0.0]])
    sum_row = Rows(np.full((1, model.n), 1.0 / model.total), *sides)
    return Rows.joined(model.rows.others, sum_row)


def as_limits(excesses: tuple[Expr, ...]) -> Iterator[NonlinearConstraint]:
    """Constraints that keep some expressions at most 0. Two opposite ones share an entry."""
    sides: dict[Hashable, tuple[Expr, float, float]] = {}
    for each in excesses:
        terms, opposite = Expr(0.0, each.terms), Expr(0.0, each.terms).scaled(-1.0)
        if opposite.key() in sides:
            sides[opposite.key()] = opposite, each.constant, sides[opposite.key()][2]
        else:
            sides[terms.key()] = terms, -math.inf, -each.constant
    return (NonlinearConstraint(*each, 0.0, 1.0) for each in sides.values())


def _products_by_factor(exprs: tuple[Expr, ...]) -> Iterator[tuple[Expr, dict[int, Expr]]]:
    """Each linear factor, and by their variables its products with single ones."""
    found: dict[Hashable, tuple[Expr, dict[int, Expr]]] = {}
    for node in filter(_is_bilinear, combine_all(*exprs).used_nodes()):
        first, last = node.operands[0], node.operands[-1]
        for factor, other in ((first, last), (last, first)):
            if len(other.terms) == 1:
                ((variable, slope),) = other.terms.items()
                product = combine([(1.0 / slope, alone(node)), (-other.constant / slope, factor)])
                found.setdefault(factor.key(), (factor, {}))[1][variable.age] = product
    yield from found.values()


def _is_bilinear(node: Node) -> bool:
    is_a_product = node.atom is Product or (node.atom is Power and node.number == 2.0)
    leaves = (term.atom is Variable for operand in node.operands for term in operand.terms)
    return is_a_product and all(leaves)


def _range(factor: Expr, lo: Floats, hi: Floats) -> tuple[float, float, float]:
    """The ends of a linear factor's interval, and the size of its terms."""
    places, slopes = [node.age for node in factor.terms], np.array(list(factor.terms.values()))
    ends = np.sort([slopes * lo[places], slopes * hi[places]], axis=0)
    size = abs(factor.constant) + float(np.abs(ends).max(axis=0).sum())
    least, most = (ends.sum(axis=1) + factor.constant).tolist()
    return least - _ROUNDING * size, most + _ROUNDING * size, size


def _times(
    row: dict[int, float],
    sides: tuple[float, float, float],
    factor: Expr,
    products: dict[int, Expr],
    interval: tuple[float, float, float],
) -> Iterator[Expr]:
    """An equality times the factor; or each side's slack times the factor's distance from an end.

    The last of `sides` and of `interval` is the size of that one's terms.
    """
    (least, most, size), (start, end, reach), variables = sides, interval, factor.graph.variables
    times_factor = combine((slope, products[i]) for i, slope in row.items())
    unit = 1.0 / (reach or 1.0)
    rounding = _ROUNDING * reach * size + _ROUNDING * times_factor.size() * reach
    if most - least <= _THIN:
        excess = combine([(1.0, times_factor), (-0.5 * (least + most), factor)])
        room = Expr(-0.5 * (most - least) * reach - rounding)
        yield from (add(excess.scaled(sign), room).scaled(unit) for sign in (1.0, -1.0))
        return
    linear = Expr(0.0, {variables[i]: slope for i, slope in row.items()})
    for sign, side in ((1.0, most), (-1.0, least)):
        for way, corner in ((1.0, start), (-1.0, end)) if math.isfinite(side) else ():
            parts = (1.0, times_factor), (-side, factor), (-corner, add(linear, Expr(-side)))
            yield add(combine(parts).scaled(sign * way), Expr(-4.0 * rounding)).scaled(unit)
