"""A formula's terms with nothing rounded, from a graph that was traced with exact coefficients."""

import math
from collections import defaultdict
from fractions import Fraction

from dmdist.atoms.absolute import Absolute
from dmdist.atoms.power import Power
from dmdist.atoms.product import Product
from dmdist.errors import ProblemError
from dmdist.model.expression import Expr, Node, Variable
from dmdist.rationals import ExactTerms
from dmdist.stopping import check_stop

_MOST_PRODUCTS, _HIGHEST_DEGREE = 4_000_000, 200


def exact_terms_of(objective: Expr) -> ExactTerms | None:
    """The terms of an expression in exact arithmetic; None if it is no polynomial."""
    known: dict[Node, ExactTerms | None] = {}

    def expanded(expr: Expr) -> ExactTerms | None:
        if not all(abs(number) < math.inf for number in (expr.constant, *expr.terms.values())):
            return None
        terms = defaultdict[tuple[int, ...], Fraction](Fraction, {(): Fraction(expr.constant)})
        for node, factor in expr.terms.items():
            if (own := known[node]) is None:
                return None
            for factors, coefficient in own.items():
                terms[factors] += Fraction(factor) * coefficient
        return {factors: coefficient for factors, coefficient in terms.items() if coefficient}

    for node in objective.used_nodes():
        operands = _as_a_product(node)
        known[node] = {(node.age,): Fraction(1)} if node.atom is Variable else None
        if operands and None not in (parts := list(map(expanded, operands))):
            known[node] = _product(parts)  # type: ignore[arg-type]
    return expanded(objective)


def _as_a_product(node: Node) -> list[Expr]:
    """A node's factors, if any. An even power undoes a norm's root, and an absolute value."""
    if node.atom is Product:
        return list(node.operands)
    if node.atom is not Power or node.number < 0 or node.number % 1:
        return []
    if node.number > _HIGHEST_DEGREE:
        raise ProblemError(f"A proof's polynomial may have degree {_HIGHEST_DEGREE} at most.")
    base, count = node.operands[0], int(node.number)
    inner, factor = base.lone_term()
    if inner and count % 2 == 0:
        if inner.atom is Absolute:
            return [Expr(factor), inner.operands[0]] * count
        if inner.atom is Power and inner.number == 0.5 and inner.operands[0].nonnegative():
            return [Expr(factor), Expr(factor), inner.operands[0]] * (count // 2)
    return [base] * count


def _product(parts: list[ExactTerms]) -> ExactTerms:
    product = parts[0]
    for part in parts[1:]:
        degree = sum(max(map(len, each), default=0) for each in (product, part))
        if len(product) * len(part) > _MOST_PRODUCTS or degree > _HIGHEST_DEGREE:
            raise ProblemError("Expanded, this formula has too many terms for a proof.")
        earlier, product = product, defaultdict(Fraction)
        for first, a in earlier.items():
            check_stop()
            for second, b in part.items():
                product[tuple(sorted(first + second))] += a * b
    return product
