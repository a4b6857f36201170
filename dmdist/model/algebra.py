"""Operations on expressions, with the rewritings that make their bounds tighter or finite.

The logarithm of a product or quotient becomes a sum, and t * log(t), however it is spelt,
becomes one convex function that is 0 at 0. A rewriting that would cost digits is left undone.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from dmdist.atoms.exponentials import Exp, Expm1
from dmdist.atoms.logarithms import Log, Log1p, XLogX
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.power import Power
from dmdist.atoms.product import Product
from dmdist.atoms.rate import Rate
from dmdist.atoms.step import Above
from dmdist.model.coefficients import logarithm, quotient, times
from dmdist.model.columns import apply, least
from dmdist.model.expression import Expr, Node, alone, combine
from dmdist.rationals import Exact
from dmdist.stopping import check_stop

ONE = Expr(1.0)
_MOST_DIGITS_LOST = 1e4
_DEEPEST_ABSORPTION = 8


def add(a: Expr, b: Expr) -> Expr:
    """a + b"""
    if not b.constant and a.terms.keys().isdisjoint(b.terms):  # As in a loop that builds a sum.
        check_stop()
        return Expr(a.constant, a.terms | b.terms)
    return combine([(1.0, a), (1.0, b)])


def subtract(a: Expr, b: Expr) -> Expr:
    """a - b"""
    return combine([(1.0, a), (-1.0, b)])


def multiply(a: Expr, b: Expr) -> Expr:
    """a * b"""
    if not (a.terms and b.terms):
        return a.scaled(b.constant) if a.terms else b.scaled(a.constant)
    may_have_logs = max(a.degree(), b.degree()) == math.inf
    for first, second in ((a, b), (b, a)) if may_have_logs else ():
        if (absorbed := _absorb_logs(first, second)) is not None:
            return absorbed
    (a, a_factor), (b, b_factor) = _without_factor(a), _without_factor(b)
    (a_base, a_power), (b_base, b_power) = _as_integer_power(a), _as_integer_power(b)
    if a_base.key() == b_base.key():
        return apply(Power, a_base, number=a_power + b_power).scaled(times(a_factor, b_factor))
    a_is_log, b_is_log = (may_have_logs and _is_logarithm(each) for each in (a, b))
    a, b = (b, a) if a_is_log and not b_is_log else (a, b)
    return apply(Product, a, b, number=1.0 * (a_is_log or b_is_log)).scaled(
        times(a_factor, b_factor)
    )


def divide(a: Expr, b: Expr) -> Expr:
    """a / b. On the domain, the sum of x is a constant."""
    if b.terms and (domain := b.graph.domain):
        on_plane = b.centred(domain.total)
        if not on_plane.terms:
            b.graph.leans_on_the_total, b = True, on_plane
    if b.degree() > 1 and b.scaled(-1.0).nonnegative():  # So its pole is met from above alone.
        a, b = a.scaled(-1.0), b.scaled(-1.0)
    return multiply(a, power(b, Expr(-1.0)))


def power(base: Expr, exponent: Expr) -> Expr:
    """base ** exponent"""
    if exponent.terms and not (base.terms or base.constant) and least(exponent) >= 0:
        return subtract(ONE, apply(Above, exponent))
    if exponent.terms:
        return exp(multiply(exponent, log(base)))
    p = float(exponent.constant)
    if not base.terms and p == -1.0 and 0 < abs(base.constant) < math.inf:
        return Expr(quotient(1.0, base.constant))
    if not base.terms and type(base.constant) is Exact and base.constant and p in range(-999, 1000):
        return Expr(Exact(base.constant ** int(p)))
    if not base.terms or not math.isfinite(p):
        return _folded(np.power, base.constant, p) if math.isfinite(p) else Expr(math.nan)
    if p in (0.0, 1.0):
        return base if p else ONE
    return apply(Power, base, number=p)


def log(a: Expr) -> Expr:
    """The natural logarithm."""
    if not a.terms:
        defined = 0 < a.constant < math.inf
        return Expr(logarithm(a.constant)) if defined else _folded(np.log, a.constant)
    if (split := _split_log(a)) is not None:
        return split
    node, factor = a.lone_term()
    sign = math.copysign(1.0, factor)
    if node and factor != sign:
        return add(apply(Log, Expr(0.0, {node: sign})), log(Expr(times(sign, factor))))
    return apply(Log, a)


def log1p(a: Expr) -> Expr:
    """log(1 + a)"""
    if not a.terms:
        return _folded(np.log1p, a.constant)
    return _split_log(add(ONE, a)) or apply(Log1p, a)


def maximum(a: Expr, b: Expr) -> Expr:
    """The greater of two expressions. Linear ones are compared by their difference's range."""
    difference = subtract(a, b)
    if not difference.terms:
        return a if difference.constant >= 0 else b
    if a.degree() and b.degree() and difference.degree() == 1:
        if not _drowns(b, a):
            return add(b, apply(Maximum, difference, Expr(0.0)))
        if not _drowns(a, b):
            return add(a, apply(Maximum, difference.scaled(-1.0), Expr(0.0)))
    return apply(Maximum, a, b)


def minimum(a: Expr, b: Expr) -> Expr:
    """The lesser of two expressions."""
    return maximum(a.scaled(-1.0), b.scaled(-1.0)).scaled(-1.0)


def xlogy(a: Expr, b: Expr) -> Expr:
    """a * log(b), and 0 if a is the constant 0."""
    return multiply(a, log(b)) if a.terms or a.constant else a


def applied(atom: Any, *operands: Expr, number: float = 0.0) -> Expr:
    """An atom of any expressions, with no rewriting."""
    if any(operand.terms for operand in operands):
        return apply(atom, *operands, number=number)
    return _folded(atom.numpy, *(operand.constant for operand in operands), number)


def hinge(a: Expr) -> Expr:
    """The positive part, max(a, 0)."""
    return maximum(a, Expr(0.0))


def exp(a: Expr) -> Expr:
    """The exponential. That of log(0) plus anything is 0."""
    return Expr(0.0) if a.constant == -math.inf else applied(Exp, a)


expm1 = partial(applied, Expm1)


def _folded(function: Callable[..., Any], *constants: float) -> Expr:
    with np.errstate(all="ignore"):
        return Expr(float(function(*map(np.float64, constants))))


def _without_factor(a: Expr) -> tuple[Expr, float]:
    node, factor = a.lone_term()
    return (a if node is None else alone(node)), factor


def _is_logarithm(a: Expr) -> bool:
    """Whether it can be infinite through logarithms alone."""
    return a.has_log() and all(node.atom.logarithm for node in a.terms if node.degree == math.inf)


def _as_integer_power(a: Expr) -> tuple[Expr, float]:
    node, _ = a.lone_term()
    if node and node.atom is Power and node.number > 0 and node.number.is_integer():
        return node.operands[0], node.number
    return a, 1.0


def _drowns(large: Expr, small: Expr) -> bool:
    """Whether adding the first to the second would round off much of some part of that."""
    parts = [abs(part) for part in (small.constant, *small.terms.values()) if part]
    return large.size() > _MOST_DIGITS_LOST * min(parts, default=math.inf)


def _split_log(a: Expr) -> Expr | None:
    """log(a) as a sum, if a is a product or a power whose signs are known, or c + u / v."""
    if len(a.terms) > 1:
        return None
    node, factor = next(iter(a.terms.items()))
    sign = math.copysign(1.0, factor)
    if a.constant == 0 and node.atom is Power:
        # For a to be positive, the base of any power but an even one has to have the right sign.
        base, odd = node.operands[0], node.number % 2 == 1
        if odd or (sign > 0 and (node.number % 2 or least(base) >= 0)):
            scale = log(Expr(times(sign, factor)))
            return combine([(1.0, scale), (node.number, log(base.scaled(sign)))])
    factors = [node.operands, node.operands[::-1]] if node.atom is Product else []
    if a.constant and factor < 0 and not node.graph.exact:  # As in log(1 - 1 / (1 + e^t)).
        factors.append((ONE, alone(node)))
    for top, other in factors:
        if a.constant == 0 and least(top) >= 0:
            return add(log(top), log(other.scaled(factor)))
        inverse, _ = other.lone_term()
        if a.constant and inverse and inverse.atom is Power and inverse.number == -1:
            bottom = inverse.operands[0]
            if abs(a.constant) * bottom.size() > _MOST_DIGITS_LOST**2 * abs(factor) * top.size():
                return None
            if min(a.constant, factor, least(bottom)) > 0 and top.nonnegative():
                rate = apply(Rate, top.scaled(quotient(factor, a.constant)), bottom)
                return add(log(Expr(a.constant)), rate)
            parts = bottom.scaled(a.constant), top.scaled(factor)
            if least(bottom) >= 0 and not _drowns(*parts):
                return subtract(log(add(*parts)), log(bottom))
    return None


def _absorb_logs(t: Expr, other: Expr, depth: int = 0) -> Expr | None:
    """t * other, if some term of `other` has log(t) as a factor."""
    if depth > _DEEPEST_ABSORPTION or not other.has_log():
        return None
    known, key = t.graph.memo, (t.key(), other.key())
    if key not in known:
        with_logs = (node for node in other.terms if node.has_log)
        found = {node: p for node in with_logs if (p := _times_log(t, node, depth)) is not None}
        known[key] = None
        if found:
            rest = {node: own for node, own in other.terms.items() if node not in found}
            absorbed = [(other.terms[node], product) for node, product in found.items()]
            known[key] = combine([*absorbed, (1.0, multiply(t, Expr(other.constant, rest)))])
    return known[key]


def _times_log(t: Expr, node: Node, depth: int) -> Expr | None:
    if node.atom is Product:
        for with_log, cofactor in (node.operands, node.operands[::-1]):
            if (product := _absorb_logs(t, with_log, depth + 1)) is not None:
                return multiply(product, cofactor)
        return None
    argument = node.operands[0]
    if node.atom is Log1p:
        if argument.size() * _MOST_DIGITS_LOST < 1.0:
            return None
        argument = add(ONE, argument)
    for own in (argument, _without_guard(argument)):
        if ratio := proportion(t, own):
            return apply(XLogX, own).scaled(ratio)
    inner, factor = t.lone_term()
    if inner and inner.atom is Power and inner.number > 0 and least(argument) >= 0:
        if (ratio := proportion(inner.operands[0], argument)) > 0:
            scale = multiply(power(Expr(ratio), Expr(inner.number)), Expr(factor))
            entropy = apply(XLogX, power(argument, Expr(inner.number)))
            return entropy.scaled(quotient(scale.constant, inner.number))
    elif inner and inner.atom is Product:
        for part, cofactor in (inner.operands, inner.operands[::-1]):
            if (product := _absorb_logs(part, alone(node), depth + 1)) is not None:
                return multiply(product, cofactor).scaled(factor)
    return None


def _without_guard(argument: Expr) -> Expr:
    """t, for an argument that is t unless t is 0, as a guard of a logarithm makes it."""
    node, factor = argument.lone_term()
    is_a_maximum = node is not None and node.atom is Maximum and factor == 1.0
    whole = add(*node.operands) if node and is_a_maximum else argument
    for step in (step for step in whole.terms if step.atom is Above and not step.number):
        (t,), unless_positive = step.operands, subtract(ONE, alone(step))
        parts = [each.key() for each in node.operands] if node and is_a_maximum else [t.key()]
        if t.key() in parts and subtract(whole, t).key() == unless_positive.key() and least(t) >= 0:
            return t
    return argument


def proportion(a: Expr, b: Expr) -> float:
    """The number r with a = r * b up to rounding, or 0 if there is none."""
    if a.terms.keys() != b.terms.keys():
        return 0.0
    pairs = [(own, b.terms[node]) for node, own in a.terms.items()] + [(a.constant, b.constant)]
    ratio = quotient(*pairs[0]) if pairs[0][1] else 0.0
    return ratio if all(math.isclose(p, ratio * q, rel_tol=1e-15) for p, q in pairs) else 0.0


class Directions:
    """The first expression that was seen, of each set that are multiples of one another."""

    def __init__(self) -> None:
        self.firsts: list[Expr] = []
        self._alike: dict[Any, list[Expr]] = {}

    def of(self, form: Expr) -> Expr:
        """The first that this one is a multiple of. It has to have terms."""
        terms = form.terms
        oldest, newest = (pick(terms, key=lambda node: node.age) for pick in (min, max))
        key = frozenset(terms), f"{float(terms[newest] / terms[oldest]):.6g}"
        for known in self._alike.setdefault(key, []):
            if proportion(form, known):
                return known
        self._alike[key].append(form)
        self.firsts.append(form)
        return form


def quotients_in(node: Node) -> Iterator[tuple[Expr, float, Expr, float]]:
    """Each way to read a product as top * scale / base ** p, for a positive p."""
    for top, other in (node.operands, node.operands[::-1]) if node.atom is Product else ():
        inverse, scale = other.lone_term()
        if inverse and inverse.atom is Power and inverse.number < 0:
            yield top, scale, inverse.operands[0], -inverse.number


def as_log_quotient(expr: Expr) -> tuple[float, Node, Node] | None:
    """c > 0, log a and log b, if its terms are c log a - c log b."""
    if len(expr.terms) != 2 or any(node.atom is not Log for node in expr.terms):
        return None
    (bottom, below), (top, above) = sorted(expr.terms.items(), key=lambda term: term[1])
    return (above, top, bottom) if above == -below else None
