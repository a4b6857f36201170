"""Plainer constraints that hold at the same points. A least rate, say, is a linear row."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON
from dmdist.atoms.absolute import Absolute
from dmdist.atoms.exponentials import Exp
from dmdist.atoms.logarithms import Log, Log1p
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.power import Power
from dmdist.atoms.rate import Rate
from dmdist.atoms.sigmoids import Expit
from dmdist.model.algebra import add, as_log_quotient, power, quotients_in
from dmdist.model.columns import Largest, least, split_affine
from dmdist.model.exponents import in_exponents
from dmdist.model.expression import Expr, Node, combine
from dmdist.model.signs import never_negative
from dmdist.model.unrolling import unrolled_rows

_MOST_SIDES = 200
_OUTWARD = 8.0 * EPSILON

IsPositive = Callable[[Expr], bool]


def reformulated(excess: Expr, is_positive: IsPositive) -> list[Expr]:
    """Expressions that are all at most 0 just where this one is."""
    plain: list[Expr] = []
    waiting = [excess]
    while waiting:
        expr = waiting.pop()
        parts = _undone(expr, is_positive) if len(plain) < _MOST_SIDES else None
        waiting += reversed(parts or [])
        plain += [expr] * (parts is None)
    return plain


def _undone(excess: Expr, is_positive: IsPositive) -> list[Expr] | None:
    if excess.degree() > 1 and least(excess.scaled(-1.0)) >= 0 and _is_even(excess):
        return []
    if (plain := in_exponents(excess)) is not excess:
        return [plain]
    sizes = (node for node in excess.terms if node.atom is Absolute)
    if idle := {node: size for node in sizes if (size := _size_of(node.operands[0]))}:
        others = Expr(excess.constant, {n: f for n, f in excess.terms.items() if n not in idle})
        return [combine([(1.0, others), *((excess.terms[n], size) for n, size in idle.items())])]
    linear, rest = split_affine(excess)
    if len(rest.terms) == 2 and not linear.terms:
        return _without_logarithms(excess)
    if len(rest.terms) != 1:
        return None
    ((node, factor),) = rest.terms.items()
    if factor > 0 and (sides := list(_sides_of(node))):
        return [combine([(1.0, linear), (factor, side)]) for side in sides]
    if linear.terms:
        return None
    sign, level = math.copysign(1.0, factor), -excess.constant / factor
    if factor > 0 and level == 0 and _is_even(excess):
        return [node.operands[0], node.operands[0].scaled(-1.0)]
    if (ratio := _as_ratio(node, is_positive)) is not None:
        with np.errstate(over="ignore"):
            level = float(np.expm1(level)) if node.atom is Rate else level
        level += sign * _OUTWARD * abs(level)
        return (
            [combine([(sign, ratio[0]), (-sign * level, ratio[1])])]
            if math.isfinite(level)
            else None
        )
    edge = _inverse(node, level, is_positive)
    if not math.isfinite(edge):
        return None
    sign *= math.copysign(1.0, node.number) if node.atom is Power else 1.0
    growth = abs(level) if node.atom.logarithm else abs(math.log(abs(edge) + 1e-300))
    flatness = 1.0 / (1.0 - level) if node.atom is Expit else 1.0 * (node.atom is Exp)
    outward = _OUTWARD * (abs(edge) * (1.0 + growth) + flatness)
    return [add(node.operands[0].scaled(sign), Expr(-sign * edge - outward))]


def _size_of(expr: Expr) -> Expr | None:
    """Its absolute value, if its sign is known."""
    if least(expr) >= 0:
        return expr
    return next((each for each in (expr, expr.scaled(-1.0)) if never_negative(each)), None)


def _is_even(expr: Expr) -> bool:
    """Whether each term is the size or the square of something linear, and so is defined."""
    even = (n.atom is Absolute or (n.atom is Power and n.number == 2) for n in expr.terms)
    return all(even) and all(node.operands[0].degree() <= 1 for node in expr.terms)


def _sides_of(node: Node) -> Iterator[Expr]:
    """The expressions that it is the greatest of."""
    if node.atom is Maximum:
        yield from node.operands
    elif node.atom is Absolute:
        yield from (node.operands[0], node.operands[0].scaled(-1.0))
    elif node.atom is Largest and node.number == 1 and node.operands[0].length() <= _MOST_SIDES:
        yield from unrolled_rows(node.operands[0], node.operands[0].length())


def _as_ratio(node: Node, is_positive: IsPositive) -> tuple[Expr, Expr] | None:
    """A top, and a bottom that is positive."""
    if node.atom is Rate:
        return node.operands[0], node.operands[1]
    for top, scale, base, p in quotients_in(node):
        if is_positive(base):
            return top.scaled(scale), power(base, Expr(p))
    return None


def _inverse(node: Node, level: float, is_positive: IsPositive) -> float:
    """Where a curve that is defined and monotone all over the domain has this value; else NaN.

    A root stays, as a norm is easier on Newton's method than its square.
    """
    inverses: dict[Any, Any] = {Exp: np.log, Log: np.exp, Log1p: np.expm1, Expit: _logit}
    with np.errstate(all="ignore"):
        if node.atom is Power and node.number < 0 < level and is_positive(node.operands[0]):
            return float(np.float64(level) ** (1.0 / node.number))
        defined = node.atom in inverses and least(node.operands[0]) >= node.atom.start(node.number)
        return float(inverses[node.atom](level)) if defined else math.nan


def _logit(share: float) -> float:
    return float(np.log(share) - np.log1p(-share))


def _without_logarithms(excess: Expr) -> list[Expr] | None:
    """c log a - c log b + k, for a and b that are positive."""
    if (found := as_log_quotient(excess)) is None:
        return None
    above, top, bottom = found
    if not all(least(node.operands[0]) > 0 for node in (top, bottom)):
        return None
    exponent = -excess.constant / above
    if abs(exponent) > 500:
        return None
    ratio = math.exp(exponent) * (1.0 + _OUTWARD * (1.0 + abs(exponent)))
    return [combine([(1.0, top.operands[0]), (-ratio, bottom.operands[0])])]
