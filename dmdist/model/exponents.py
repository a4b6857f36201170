"""Long products as exponentials of sums, and whatever then cancels in the exponents.

Wealth is a long product. Its logarithm is a running sum, and that of its peak is the same sum plus
a drawdown d, with d = max(the last d - the last logarithm, 0) by Lindley's recursion. So their
quotient keeps no prefix, and is an exponential of something concave.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dmdist.atoms.exponentials import Exp
from dmdist.atoms.logarithms import Log
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.power import Power
from dmdist.atoms.product import Product
from dmdist.model.algebra import add, exp, hinge, log, maximum, proportion, subtract
from dmdist.model.columns import (
    Largest,
    RunningMaximum,
    RunningSum,
    Stack,
    Take,
    largest,
    least,
    running_maximum,
    split_affine,
    stacked,
    take,
)
from dmdist.model.expression import Expr, Node, alone, combine
from dmdist.model.univariate import rebuilt, remade

_LONG = 8  # Factors. Fewer are relaxed well enough one by one.
_EXTREMES = Maximum, Largest, RunningMaximum


def in_exponents(expr: Expr) -> Expr:
    """An equal expression; this very one unless it has long products, or maxima of exponentials."""
    nodes = expr.used_nodes()
    chained = _long_products(nodes)
    extremes = (operand for node in nodes if node.atom in _EXTREMES for operand in node.operands)
    if not (chained or any(map(_is_exponential, extremes))):
        return expr
    return rebuilt(expr, _Exponents(chained).make)


def _long_products(nodes: list[Node]) -> set[Node]:
    """The partial products of each long product of positive linear factors."""
    counts: dict[Node, int] = {}

    def count(factor: Expr) -> float:
        return counts.get(factor.lone_term()[0], 1 if factor.degree() == 1 else -math.inf)  # type: ignore[arg-type]

    for node in (node for node in nodes if node.atom is Product and not node.length):
        if (both := sum(map(count, node.operands))) > 0:
            counts[node] = int(both)
    if max(counts.values(), default=0) < _LONG:
        return set()
    positive, chained = set[Node](), set[Node]()
    for node in counts:
        if all(o.lone_term()[0] in positive or _is_positive_form(o) for o in node.operands):
            positive.add(node)
    for node in reversed(counts):
        if node in chained or (node in positive and counts[node] >= _LONG):
            chained.update([node], (t for o in node.operands for t in o.terms if t in counts))
    return chained


def _is_positive_form(expr: Expr) -> bool:
    return expr.degree() <= 1 and (least(expr) if expr.terms else expr.constant) > 0


def _is_exponential(expr: Expr) -> bool:
    """Whether it is a constant plus a multiple of one exponential."""
    return len(expr.terms) == 1 and next(iter(expr.terms)).atom is Exp


def _exponent(expr: Expr) -> Expr | None:
    """The logarithm of a positive multiple of an exponential, or of a positive linear form."""
    node, factor = expr.lone_term()
    if node and node.atom is Exp and factor > 0:
        return add(node.operands[0], log(Expr(factor)))
    return log(expr) if _is_positive_form(expr) else None


class _Shifted(NamedTuple):
    """Some expressions, each of which is shift + sign * exp(its exponent)."""

    shift: float
    sign: float
    exponents: list[Expr]

    def of(self, exponent: Expr) -> Expr:
        return combine([(1.0, Expr(self.shift)), (self.sign, exp(exponent))])


class _Exponents:
    def __init__(self, chained: set[Node]) -> None:
        self._chained = chained
        starts = (node for node in chained if node.degree == 2)
        self._firsts = [operand for node in starts for operand in node.operands]
        """The first partial products, which are linear."""

    def make(self, node: Node, operands: list[Expr]) -> Expr:
        return self._rewritten(node, operands) or remade(node, operands)

    def _rewritten(self, node: Node, operands: list[Expr]) -> Expr | None:
        if node in self._chained:
            parts = combine((1.0, _exponent(operand) or Expr(math.nan)) for operand in operands)
            return exp(alone(node.graph.node(RunningSum, (parts,))))
        if node.atom is Product:
            return self._product(*operands) or self._product(*operands[::-1])
        if node.atom not in (*_EXTREMES, Stack, Take, Power, Log):
            return None
        if (shifted := self._shifted(operands)) is None:
            return None
        shift, sign, exponents = shifted
        first, signed = exponents[0], [each.scaled(sign) for each in exponents]
        if node.atom in (Power, Log):
            if shift or sign < 0:
                return None
            return first if node.atom is Log else exp(first.scaled(node.number))
        if node.atom is Stack:
            return shifted.of(stacked(exponents, node.graph))
        if node.atom is Maximum:
            return shifted.of(_greater(*signed).scaled(sign))
        if not first.length() or (node.atom is Largest and node.number != 1):
            return None
        if node.atom is Take:
            return shifted.of(take(first, first.length(), node.data[0]))
        extreme = largest(signed[0], 1) if node.atom is Largest else running_maximum(signed[0])
        return shifted.of(extreme.scaled(sign))

    def _shifted(self, exprs: Sequence[Expr]) -> _Shifted | None:
        for expr in exprs:
            if _is_exponential(expr):
                shift, sign = expr.constant, math.copysign(1.0, *expr.terms.values())
                break
        else:
            ratios = (proportion(expr, first) for expr in exprs[:2] for first in self._firsts)
            if not (ratio := next(filter(None, ratios), 0.0)):
                return None
            shift, sign = 0.0, math.copysign(1.0, ratio)
        exponents = [_exponent(subtract(expr, Expr(shift)).scaled(sign)) for expr in exprs]
        known = list(filter(None, exponents))
        return _Shifted(shift, sign, known) if len(known) == len(exprs) else None

    def _product(self, factor: Expr, other: Expr) -> Expr | None:
        """An exponential times a sum of others."""
        if factor.constant or not _is_exponential(factor):
            return None
        ((node, scale),), (linear, rest) = factor.terms.items(), split_affine(other)
        parts = [Expr(0.0, {term: own}) for term, own in rest.terms.items()]
        parts += [linear] if linear.terms or linear.constant else []
        found = [self._shifted([part]) if part.terms else None for part in parts]
        if not all(each or not part.terms for each, part in zip(found, parts)):
            return None
        return combine(
            (scale * each.sign, exp(_cancelled(add(node.operands[0], each.exponents[0]))))
            if each
            else (part.constant, factor)
            for each, part in zip(found, parts)
        )


def _greater(a: Expr, b: Expr) -> Expr:
    """max(a, b). Where one is the logarithm of a product, it is that plus the other's lead."""

    def latest(expr: Expr) -> tuple[bool, int]:
        rising = (n for n, f in expr.terms.items() if n.atom in (RunningSum, Log, Take) and f > 0)
        return max(((node.atom is RunningSum, node.age) for node in rising), default=(False, 0))

    a, b = sorted((a, b), key=latest)
    return add(b, hinge(_cancelled(subtract(a, b)))) if latest(b)[1] else maximum(a, b)


def _cancelled(expr: Expr) -> Expr:
    """A difference of running sums, without the part that they share."""
    while sums := [node for node in expr.terms if node.atom is RunningSum]:
        last = max(sums, key=lambda node: node.age)
        factor, (inner,) = expr.terms[last], last.operands
        if not any(factor * expr.terms.get(node, 0.0) < 0 for node in (*sums, *inner.terms)):
            break
        expr = combine([(1.0, expr), (-factor, alone(last)), (factor, inner)])
    return expr
