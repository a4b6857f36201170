"""Logic on indicators. A product of truths has a poor relaxation, so it is written another way."""

import math

from dmdist.atoms.product import Product
from dmdist.atoms.step import Above
from dmdist.model.algebra import add, applied
from dmdist.model.constraints import NonlinearConstraint
from dmdist.model.expression import Expr, Node, alone, combine
from dmdist.model.univariate import rebuilt, remade


def with_any_as_sum(expr: Expr) -> Expr:
    """An expression in which "x or y is above 0" is "x + y is above 0", if that shortens it."""

    def make(node: Node, operands: list[Expr]) -> Expr:
        amounts = list(map(_amount, operands)) if node.atom is Product else [None]
        if amounts[0] is None or amounts[1] is None:
            return remade(node, operands)
        either = applied(Above, add(amounts[0], amounts[1]), number=0.0)
        return combine([(1.0, operands[0]), (1.0, operands[1]), (-1.0, either)])

    if not any(node.atom is Product for node in expr.used_nodes()):
        return expr
    shorter = rebuilt(expr, make)
    return shorter if len(shorter.used_nodes()) < len(expr.used_nodes()) else expr


def _amount(truth: Expr) -> Expr | None:
    """The sum of variables that a truth holds to be above 0; None for any other."""
    step, factor = truth.lone_term()
    if step is None or factor != 1.0 or step.atom is not Above or step.number or step.length:
        return None
    (amount,) = step.operands
    return amount if amount.degree() == 1 and amount.nonnegative() else None


def as_exclusions(constraint: NonlinearConstraint) -> list[NonlinearConstraint]:
    """A count for each product of truths in a sum that allows none; or else the constraint."""
    expr, least, most = constraint.expr, *constraint[1:3]
    if max(expr.terms.values(), default=0.0) < 0:
        expr, least, most = expr.scaled(-1.0), -most, -least
    conjunctions = [_conjuncts(alone(node)) for node in expr.terms]
    allows_none = 0 <= most - expr.constant < 0.5 * min(expr.terms.values(), default=0.0)
    if not (allows_none and least <= expr.constant and all(conjunctions)):
        return [constraint]
    if all(len(each) == 1 for each in conjunctions):
        return [constraint]
    counts = ((combine((1.0, truth) for truth in each), len(each)) for each in conjunctions)
    return [NonlinearConstraint(count, -math.inf, size - 1.0, 0.25, 1.0) for count, size in counts]


def _conjuncts(expr: Expr) -> list[Expr]:
    """The comparisons, and opposites of those, that it is the product of; none if it is no such."""
    if len(expr.terms) != 1:
        return []
    ((node, factor),) = expr.terms.items()
    if node.atom.jumps:
        return [expr] if (expr.constant, factor) in ((0.0, 1.0), (1.0, -1.0)) else []
    parts = list(map(_conjuncts, node.operands)) if node.atom is Product else [[]]
    is_plain = all(parts) and (expr.constant, factor) == (0.0, 1.0)
    return [truth for part in parts for truth in part] if is_plain else []
