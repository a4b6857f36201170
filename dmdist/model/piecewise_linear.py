"""Piecewise linear functions of one variable, with jumps: counts, fees, turnover and the like."""

import bisect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dmdist.atoms.absolute import Absolute
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.product import Product
from dmdist.atoms.step import Above, AtLeast
from dmdist.model.algebra import Directions, proportion
from dmdist.model.expression import Expr, Node, Variable, alone

Line = tuple[float, float]
"""A slope and an offset."""

_MOST_KNOTS = 32
_NEIGHBOURS = np.array([0, -1, 1, -2, 2, -3, 3, -4, 4])


class PiecewiseLinear(NamedTuple):
    """A function with `values` at its `knots`, and `lines` before, between and after them."""

    knots: list[float]
    values: list[float]
    lines: list[Line]

    @classmethod
    def line(cls, slope: float, offset: float) -> "PiecewiseLinear":
        """A function with no knots."""
        return cls([], [], [(slope, offset)])

    def at(self, x: float) -> float:
        """Its value at a point."""
        k = bisect.bisect_left(self.knots, x)
        on_a_knot = k < len(self.knots) and self.knots[k] == x
        return self.values[k] if on_a_knot else self.lines[k][0] * x + self.lines[k][1]

    def line_after(self, x: float) -> Line:
        """The line that it follows just above a point."""
        return self.lines[bisect.bisect_right(self.knots, x)]

    def jumps_at(self, k: int) -> tuple[float, float]:
        """How much it rises on reaching a knot, and on leaving it. Mere rounding is no jump."""
        x, value = self.knots[k], self.values[k]
        rises = []
        for sign, (slope, offset) in ((1.0, self.lines[k]), (-1.0, self.lines[k + 1])):
            rise = sign * (value - (slope * x + offset))
            rises.append(rise if abs(rise) > 1e-14 * (abs(slope * x) + abs(offset)) else 0.0)
        return rises[0], rises[1]

    def jumps(self) -> list[tuple[float, bool, bool]]:
        """Each knot at which it jumps, and whether it does so on reaching it and on leaving it."""
        rises = ((x, self.jumps_at(k)) for k, x in enumerate(self.knots))
        return [(x, both[0] != 0, both[1] != 0) for x, both in rises if any(both)]

    def refined(self, knots: list[float]) -> "PiecewiseLinear":
        """The same function with these knots, among which its own have to be."""
        if len(knots) == len(self.knots):
            return self
        lines = [self.lines[0], *map(self.line_after, knots)]
        return PiecewiseLinear(knots, list(map(self.at, knots)), lines)

    def plus(self, factor: float, other: "PiecewiseLinear") -> "PiecewiseLinear":
        """This function plus a multiple of another."""
        a, b = _aligned(self, other)
        values = [p + factor * q for p, q in zip(a.values, b.values)]
        lines = [(p[0] + factor * q[0], p[1] + factor * q[1]) for p, q in zip(a.lines, b.lines)]
        return PiecewiseLinear(a.knots, values, lines)

    def crossing(self, level: float) -> "PiecewiseLinear":
        """The same function with a knot wherever it passes a level."""
        ends, roots = [-math.inf, *self.knots, math.inf], set()
        for (slope, offset), start, end in zip(self.lines, ends, ends[1:]):
            if slope and start < (root := _root(slope, offset, level)) < end:
                roots.add(root)
        return self.refined(sorted({*self.knots, *roots}))

    def extremes(self) -> tuple[float, float]:
        """Its infimum and its supremum, given that it has knots. Mere rounding passes no knot."""
        found = [-self.lines[0][0] * math.inf, self.lines[-1][0] * math.inf]
        for k, value in enumerate(self.values):
            reaching, leaving = self.jumps_at(k)
            levels = [offset for slope, offset in self.lines[k : k + 2] if not slope]
            found += (
                levels
                if levels and not (reaching or leaving)
                else [value - reaching, value, value + leaving]
            )
        return float(np.nanmin(found)), float(np.nanmax(found))

    def inner_values(self) -> list[float]:
        """Its value at some point of each line's own interval."""
        knots = self.knots or [0.0]
        ends = [knots[0] - 1.0 - abs(knots[0]), *self.knots, knots[-1] + 1.0 + abs(knots[-1])]
        return [s * 0.5 * (a + b) + c for (s, c), a, b in zip(self.lines, ends, ends[1:])]


ZERO = PiecewiseLinear.line(0.0, 0.0)


class Univariate(NamedTuple):
    """A piecewise linear function of `argument`, a variable or a linear form with no constant."""

    argument: Expr
    function: PiecewiseLinear

    @property
    def variable(self) -> int | None:
        """The index of its argument, if that is a variable."""
        return next(iter(self.argument.terms)).age if len(self.argument.terms) == 1 else None


class Univariates:
    """Reads nodes as such functions, and remembers what it has read."""

    def __init__(self) -> None:
        self._read: dict[Node, Univariate | None] = {}

    def of_node(self, node: Node) -> Univariate | None:
        """The function that a node of degree 2 or more is; None if it is no such function."""
        if node not in self._read:
            if any(t not in self._read for each in node.operands for t in each.terms if t.operands):
                for older in alone(node).used_nodes()[:-1]:  # So nothing recurses deeply.
                    if older.operands and older not in self._read:
                        self._read[older] = self._made(older)
            self._read[node] = self._made(node)
        return self._read[node]

    def _made(self, node: Node) -> Univariate | None:
        if node.length or node.atom not in _RULES:
            return None
        argument, operands = None, []
        for operand in node.operands:
            function = PiecewiseLinear.line(0.0, float(operand.constant))
            for part, factor in self._parts(operand):
                if part is None or (argument and part.argument.key() != argument.key()):
                    return None
                argument, function = part.argument, function.plus(factor, part.function)
            operands.append(function)
        made = _RULES[node.atom](node, *operands) if argument else None
        return (
            Univariate(argument, made)
            if argument and made and len(made.knots) <= _MOST_KNOTS
            else None
        )

    def _parts(self, expr: Expr) -> list[tuple[Univariate | None, float]]:
        linear = {node: float(f) for node, f in expr.terms.items() if node.atom is Variable}
        parts = [
            (self._read[node], float(f)) for node, f in expr.terms.items() if node not in linear
        ]
        if not linear:
            return parts
        # A form is not rescaled, since that would round it.
        first = linear[min(linear, key=lambda node: node.age)]
        factor = first if len(linear) == 1 else math.copysign(1.0, first)
        argument = Expr(0.0, {node: own / factor for node, own in linear.items()})
        return [*parts, (Univariate(argument, PiecewiseLinear.line(1.0, 0.0)), factor)]


class NonlinearUnivariates(Univariates):
    """Reads functions of any one expression. What is no such function is part of an argument."""

    def __init__(self) -> None:
        super().__init__()
        self._arguments = Directions()

    def of(self, expr: Expr) -> Univariate:
        """The function that an expression with some terms is, if only of its own terms."""
        for node in (node for node in expr.terms if node.operands):
            self.of_node(node)
        function = PiecewiseLinear.line(0.0, float(expr.constant))
        for part, factor in self._parts(expr):
            function = function.plus(factor, part.function)
        return Univariate(part.argument, function)

    def _parts(self, expr: Expr) -> list[Any]:
        read = {node: own for node in expr.terms if (own := self._read.get(node))}
        parts = [(own, float(expr.terms[node])) for node, own in read.items()]
        if others := {node: f for node, f in expr.terms.items() if node not in read}:
            parts.append(self._as_argument(Expr(0.0, others)))
        if all(part.argument is parts[0][0].argument for part, _ in parts):
            return parts
        return [self._as_argument(Expr(0.0, expr.terms))]

    def _as_argument(self, form: Expr) -> tuple[Univariate, float]:
        argument = self._arguments.of(form)
        return Univariate(argument, PiecewiseLinear.line(1.0, 0.0)), float(
            proportion(form, argument)
        )


def _aligned(a: PiecewiseLinear, b: PiecewiseLinear) -> tuple[PiecewiseLinear, PiecewiseLinear]:
    knots = a.knots if a.knots == b.knots else sorted({*a.knots, *b.knots})
    return a.refined(knots), b.refined(knots)


def _root(slope: float, offset: float, level: float) -> float:
    """A double at which a line, as doubles evaluate it, meets a level or is about to pass it."""
    root = (level - offset) / slope + 0.0
    if slope * root + offset == level or not math.isfinite(root):
        return root
    near = root + math.ulp(root) * _NEIGHBOURS
    return float(near[np.abs(slope * near + offset - level).argmin()])


def _step(holds: Callable[[float, float], bool]) -> Callable[..., PiecewiseLinear]:
    def rule(node: Node, operand: PiecewiseLinear) -> PiecewiseLinear:
        level = float(node.number)
        f = operand.crossing(level)
        lines = [(0.0, 1.0 * holds(value, level)) for value in f.inner_values()]
        return PiecewiseLinear(f.knots, [1.0 * holds(value, level) for value in f.values], lines)

    return rule


def _maximum(node: Node, a: PiecewiseLinear, b: PiecewiseLinear) -> PiecewiseLinear:
    lead = a.plus(-1.0, b).crossing(0.0)
    a, b = a.refined(lead.knots), b.refined(lead.knots)
    lines = [p if value > 0 else q for p, q, value in zip(a.lines, b.lines, lead.inner_values())]
    return PiecewiseLinear(lead.knots, list(map(max, a.values, b.values)), lines)


def _product(node: Node, a: PiecewiseLinear, b: PiecewiseLinear) -> PiecewiseLinear | None:
    a, b = _aligned(a, b)
    if any(p[0] and q[0] for p, q in zip(a.lines, b.lines)):
        return None
    lines = [(p[0] * q[1] + p[1] * q[0], p[1] * q[1]) for p, q in zip(a.lines, b.lines)]
    return PiecewiseLinear(a.knots, [p * q for p, q in zip(a.values, b.values)], lines)


_RULES: dict[Any, Callable[..., PiecewiseLinear | None]] = {
    Above: _step(lambda value, level: value > level),
    AtLeast: _step(lambda value, level: value >= level),
    Absolute: lambda node, a: _maximum(node, a, ZERO.plus(-1.0, a)),
    Maximum: _maximum,
    Product: _product,
}
ATOMS = tuple(_RULES)
"""The atoms that such functions are made of."""
