"""Between expressions and the coefficients of polynomials, in both directions."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.power import Power
from dmdist.model import monomials
from dmdist.model.algebra import multiply
from dmdist.model.columns import Stack, Take, Total, affine_of, split_affine
from dmdist.model.expression import Expr, Node, Variable, combine
from dmdist.model.offsets import common_offset, dwarfs, middle
from dmdist.oracles.terms import Terms
from dmdist.stopping import check_stop


def quadratic_of(objective: Expr, n: int, total: float, *, centre: bool) -> tuple[Floats, float]:
    """The matrix M for which an expression of degree at most 2 is (x, 1)' M (x, 1).

    Also how far the terms that cancelled in M may have moved that value, where x sums to `total`.
    """
    plane = total if centre else None
    squares = [node for node in objective.terms if node.atom not in (Variable, Total)]
    left, right = (
        np.array([_affine(node.operands[end].centred(plane), n) for node in squares])
        for end in (0, -1)
    )
    left = left.reshape(-1, n + 1).T * [objective.terms[node] for node in squares]
    right, linear = right.reshape(-1, n + 1), _affine(objective.centred(plane), n)
    matrix, gross = left @ right, np.abs(left) @ np.abs(right)
    count = len(squares)
    for weights, first, second in _products_in_totals(objective):
        matrix += (first.T * weights) @ second
        gross += np.abs(first.T * weights) @ np.abs(second)
        count += len(first)
    matrix[n] += linear
    gross[n] += np.abs(linear)
    reach = np.append(np.full(n, total), 1.0)
    lost = gross + gross.T - np.abs(matrix + matrix.T)
    cancelled = 0.5 * float((lost * reach * reach[:, None]).max())
    return matrix, (4 + math.sqrt(count)) * EPSILON * cancelled


def _products_in_totals(objective: Expr) -> Iterator[tuple[Any, Floats, Floats]]:
    """Each sum over rows as weights, and the coefficients of the two forms that are multiplied."""
    for total, factor in objective.terms.items():
        if total.atom is not Total:
            continue
        rows = total.operands[0].length()
        waiting: list[tuple[Any, Expr]] = [(factor, total.operands[0])]
        while waiting:
            check_stop()
            weights, expr = waiting.pop()
            linear, rest = split_affine(expr)
            if linear.terms or linear.constant:
                one = np.zeros((rows, len(total.graph.variables) + 1))
                one[:, -1] = 1.0
                yield weights, one, affine_of(linear, total.graph, rows).bordered(one.shape)
            for node, own in rest.terms.items():
                parts = sorted(node.operands, key=Expr.degree)
                if node.atom is Total:
                    yield from _products_in_totals(Expr(0.0, {node: own * _sum(weights, rows)}))
                elif parts[0].degree() == 0:
                    data = affine_of(parts[0], node.graph, rows).offset
                    waiting.append((weights * own * data, parts[1]))
                else:
                    shape = rows, len(node.graph.variables) + 1
                    forms = [affine_of(part, node.graph, rows).bordered(shape) for part in parts]
                    yield weights * own, forms[0], forms[-1]


def _sum(weights: Any, rows: int) -> float:
    return float(np.broadcast_to(weights, rows).sum())


def rearranges(polynomial: Expr) -> bool:
    """Whether it stacks or picks rows, which `quadratic_of` cannot follow."""
    if not (polynomial.terms and polynomial.graph.has_columns):
        return False
    return any(node.atom in (Stack, Take) for node in polynomial.used_nodes())


def expansion_error(objective: Expr, total: float) -> float:
    """How far rounding may part a polynomial expression from its `terms_of`."""
    sizes: dict[Node, float] = {}

    def size(expr: Expr) -> float:
        linear = (abs(f) for node, f in expr.terms.items() if node.atom is Variable)
        others = (
            abs(f) * sizes[node] for node, f in expr.terms.items() if node.atom is not Variable
        )
        return abs(expr.constant) + total * max(linear, default=0.0) + sum(others)

    for node in objective.used_nodes():
        parts = [size(operand) for operand in node.operands]
        sizes[node] = math.prod(parts * int(node.number) if node.atom is Power else parts)
    return (2 * objective.degree() + math.sqrt(len(sizes))) * EPSILON * size(objective)


def terms_of(objective: Expr, n: int, total: float) -> Terms:
    """A polynomial expression as a dense form, equal to it where x sums to `total`."""
    forms: dict[Node, Floats] = {}
    powers: dict[Hashable, list[tuple[Floats, int]]] = {}

    def expand(expr: Expr) -> tuple[Floats, int]:
        parts: dict[int, Floats] = {1: _affine(expr, n)[:n] + expr.constant / total}
        for node, factor in expr.terms.items():
            if node.atom is not Variable:
                parts[int(node.degree)] = factor * forms[node] + parts.get(int(node.degree), 0.0)
        return monomials.add(parts, max(parts), n, total), max(parts)

    def power_of(expr: Expr, exponent: int) -> tuple[Floats, int]:
        known = powers.get(expr.key()) or powers.setdefault(expr.key(), [expand(expr)])
        while len(known) < exponent:
            known.append((monomials.multiply(*known[-1], *known[0], n), known[-1][1] + known[0][1]))
        return known[exponent - 1]

    for node in objective.used_nodes():
        check_stop()
        if node.atom is Power:
            forms[node] = power_of(node.operands[0], int(node.number))[0]
        elif node.atom is not Variable:
            first, second = (power_of(operand, 1) for operand in node.operands)
            forms[node] = monomials.multiply(*first, *second, n)
    form, degree = expand(objective)
    return Terms(form, monomials.listed(n, degree))


def without_offset(terms: Terms, n: int, total: float) -> tuple[Terms, float]:
    """The polynomial where x sums to `total`, as smaller terms and a constant, if it has one.

    That may hide in the terms of any degree d, as a multiple of (the sum of x)^d.
    """
    coefficients, degrees = terms.coefficients.copy(), (terms.factors >= 0).sum(axis=1)
    constant = sum(map(Fraction, coefficients[degrees == 0].tolist()), Fraction(0))
    for degree, count in enumerate(np.bincount(degrees).tolist()):
        if not (degree and n > 1 and count == monomials.count(n, degree)):
            continue
        places = np.flatnonzero(degrees == degree)
        factors = np.sort(terms.factors[places], axis=1)[:, -degree:]
        ways = monomials.orderings(n, degree)[monomials.rank(factors, n)]
        if share := Fraction(common_offset((coefficients[places] / ways).tolist())):
            pairs = zip(coefficients[places].tolist(), ways.tolist())
            coefficients[places] = [float(Fraction(c) - share * Fraction(w)) for c, w in pairs]
            constant += share * Fraction(total) ** degree
    left = Terms(coefficients * (degrees > 0), terms.factors)
    sizes = left.sizes(total)[degrees > 0]
    if not len(sizes) or dwarfs(float(constant), middle(sizes)):
        return left, float(constant)
    if np.array_equal(coefficients, terms.coefficients):
        return terms, 0.0
    factors = np.vstack([terms.factors, np.full(terms.factors.shape[1], -1)])
    return Terms(np.append(left.coefficients, float(constant)), factors), 0.0


def expression_of(terms: Terms, variables: list[Expr]) -> Expr:
    """A polynomial in Horner's nested form, which has few products to relax."""

    def nested(monomials: list[tuple[float, dict[int, int]]]) -> Expr:
        parts = []
        groups: dict[tuple[int, int], list[tuple[float, dict[int, int]]]] = defaultdict(list)
        for coefficient, powers in monomials:
            if sum(powers.values()) <= 1:
                parts.append((coefficient, variables[min(powers)] if powers else Expr(1.0)))
            else:
                first = min(powers)
                rest = {i: p for i, p in powers.items() if i != first}
                groups[first, powers[first]].append((coefficient, rest))
        for (first, exponent), group in groups.items():
            head = variables[first]
            for _ in range(exponent - 1):
                head = multiply(head, variables[first])
            parts.append((1.0, multiply(head, nested(group))))
        return combine(parts)

    rows = ([i for i in row if i >= 0] for row in terms.factors.tolist())
    powers = ({i: row.count(i) for i in row} for row in rows)
    return nested(list(zip(terms.coefficients.tolist(), powers)))


def _affine(expr: Expr, n: int) -> Floats:
    """The coefficients of the variables, and then the constant."""
    check_stop()
    vector = [0.0] * n + [expr.constant]
    for node, factor in expr.terms.items():
        if node.atom is Variable:
            vector[node.age] = factor
    return np.array(vector)
