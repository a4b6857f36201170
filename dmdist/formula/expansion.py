"""Between expressions and the coefficients of polynomials, in both directions."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from dmdist.arrays import Floats
from dmdist.formula.algebra import multiply
from dmdist.formula.expression import Expr, Graph, Node, combine
from dmdist.search import multisets
from dmdist.search.curves import POWER, VARIABLE
from dmdist.search.oracles import Terms


def quadratic_of(objective: Expr, n: int) -> Floats:
    """The matrix M for which an expression of degree at most 2 is (x, 1)' M (x, 1)."""
    squares = [node for node in objective.terms if node.kind != VARIABLE]
    left, right = (
        np.array([_affine(node.operands[end], n) for node in squares]).reshape(-1, n + 1)
        for end in (0, -1)
    )
    matrix = (left.T * [objective.terms[node] for node in squares]) @ right
    matrix[n] += _affine(objective, n)
    return matrix


def terms_of(objective: Expr, n: int, total: float) -> Terms:
    """A polynomial expression as a dense form, equal to it where x sums to `total`."""
    forms: dict[Node, Floats] = {}
    powers: dict[Hashable, list[tuple[Floats, int]]] = {}

    def expand(expr: Expr) -> tuple[Floats, int]:
        parts: dict[int, Floats] = {1: _affine(expr, n)[:n] + expr.constant / total}
        for node, factor in expr.terms.items():
            if node.kind != VARIABLE:
                parts[int(node.degree)] = factor * forms[node] + parts.get(int(node.degree), 0.0)
        return multisets.add(parts, max(parts), n, total), max(parts)

    def power_of(expr: Expr, exponent: int) -> tuple[Floats, int]:
        known = powers.get(expr.key()) or powers.setdefault(expr.key(), [expand(expr)])
        while len(known) < exponent:
            known.append((multisets.multiply(*known[-1], *known[0], n), known[-1][1] + known[0][1]))
        return known[exponent - 1]

    for node in objective.used_nodes():
        if node.kind == POWER:
            forms[node] = power_of(node.operands[0], int(node.number))[0]
        elif node.kind != VARIABLE:
            first, second = (power_of(operand, 1) for operand in node.operands)
            forms[node] = multisets.multiply(*first, *second, n)
    form, degree = expand(objective)
    return Terms(form, multisets.monomials(n, degree))


def expression_of(terms: Terms, n: int) -> Expr:
    """A polynomial in Horner's nested form, which has few products to relax."""
    variables = [Expr(0.0, {node: 1.0}) for node in Graph(n).variables]

    def nested(monomials: list[tuple[float, dict[int, int]]]) -> Expr:
        parts = []
        groups: dict[tuple[int, int], list[tuple[float, dict[int, int]]]] = defaultdict(list)
        for coefficient, powers in monomials:
            if sum(powers.values()) <= 1:
                parts.append((coefficient, variables[min(powers)] if powers else Expr(1.0)))
            else:
                first = min(powers)
                rest = {i: power for i, power in powers.items() if i != first}
                groups[first, powers[first]].append((coefficient, rest))
        for (first, power), group in groups.items():
            head = variables[first]
            for _ in range(power - 1):
                head = multiply(head, variables[first])
            parts.append((1.0, multiply(head, nested(group))))
        return combine(parts)

    rows = ([i for i in row if i >= 0] for row in terms.factors.tolist())
    powers = ({i: row.count(i) for i in row} for row in rows)
    return nested(list(zip(terms.coefficients.tolist(), powers)))


def _affine(expr: Expr, n: int) -> Floats:
    """The coefficients of the variables, and then the constant."""
    vector = [0.0] * n + [expr.constant]
    for node, factor in expr.terms.items():
        if node.kind == VARIABLE:
            vector[node.age] = factor
    return np.array(vector)
