"""Comparisons, and choices between expressions. A choice that is continuous gets no jump."""

import itertools
import math
from typing import NamedTuple

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.absolute import Absolute
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.step import Above, AtLeast
from dmdist.atoms.table import CODES
from dmdist.model.algebra import (
    ONE,
    add,
    applied,
    hinge,
    maximum,
    minimum,
    multiply,
    power,
    proportion,
    subtract,
)
from dmdist.model.coefficients import plus, quotient, times
from dmdist.model.columns import least
from dmdist.model.expression import Expr, ExpressionGraph, Node, Variable, alone, combine
from dmdist.model.univariate import Cores, rebuilt, remade, substituted

_ON_A_STEP = 1e-6
_DEEPEST_BRANCH, _WIDEST_BRANCH = 5, 4


class Test(NamedTuple):
    """Whether `lead` is above 0; or, if `inclusive`, at least 0."""

    lead: Expr
    inclusive: bool

    def negated(self) -> "Test":
        """The opposite condition."""
        return Test(self.lead.scaled(-1.0), not self.inclusive)

    def outcome(self) -> Expr:
        """1 or 0. A variable is held against its threshold itself, so that no tie is rounded."""
        atom, terms = AtLeast if self.inclusive else Above, self.lead.terms
        _note_stated(self.lead)
        if (on_a_grid := self._on_a_step()) is not None:
            return on_a_grid
        if list(terms.values()) == [-1.0]:
            return subtract(ONE, self.negated().outcome())
        if list(terms.values()) == [1.0]:
            return applied(atom, alone(*terms), number=-float(self.lead.constant))
        return applied(atom, self.lead)

    def _on_a_step(self) -> Expr | None:
        """The outcome at a level on a variable's own grid, whose values are count / divisor."""
        (node, factor), *others = self.lead.terms.items() or [(None, 0.0)]
        if others or node is None or node.atom is not Variable or node.age >= len(node.graph.x):
            return None
        divisor, x = node.graph.divisors[node.age], node.graph.x[node.age]
        if not (divisor and abs(factor) == x.terms[node] and math.isfinite(self.lead.constant)):
            return None
        if factor < 0:
            return subtract(ONE, self.negated().outcome())
        level = float(plus(x.constant, times(-1.0, self.lead.constant)))
        near = round(level * divisor)
        holds = near / divisor >= level if self.inclusive else near / divisor > level
        if abs(level * divisor - near) > _ON_A_STEP:
            return None
        count = float(near - round(x.constant * divisor))
        return applied(AtLeast if holds else Above, alone(node), number=count)


def _note_stated(lead: Expr) -> None:
    """Notes where a comparison of one variable turns, since undoing a shift would round that."""
    if len(lead.terms) == 1 and math.isfinite(lead.constant) and not lead.graph.exact:
        ((node, factor),) = lead.terms.items()
        if node.atom is Variable and node.age < len(node.graph.x):
            x, inner = node.graph.x[node.age], quotient(times(-1.0, lead.constant), factor)
            outer = plus(times(x.terms.get(node, 1.0), inner), x.constant)
            node.graph.stated_values[node.age, float(inner) + 0.0] = float(outer) + 0.0


def positive_part(a: Expr) -> Expr:
    """max(a, 0), with no kink where the domain shows that none is met."""
    if a.terms and least(a) >= 0:
        return a
    return Expr(0.0) if a.terms and least(a.scaled(-1.0)) >= 0 else hinge(a)


def choose(test: Test, a: Expr, b: Expr) -> Expr:
    """a where the test holds, and b elsewhere."""
    difference = subtract(a, b)
    if test.lead.terms and (ratio := proportion(difference, test.lead)):
        return maximum(a, b) if ratio > 0 else minimum(a, b)
    if test.lead.degree() == 1 and (joined := _joined(test, a, b)) is not None:
        return joined
    if (size := _size_in(test.lead)) is not None:
        if test.lead.terms[size] > 0:
            return choose(test.negated(), b, a)
        room, t = Expr(test.lead.constant), size.operands[0].scaled(test.lead.terms[size])
        below, above = (Test(side(room, t), test.inclusive) for side in (add, subtract))
        return choose(below, choose(above, a, b), b)
    return _joined_in_the_lead(test, a, b) or blend(test.outcome(), a, b)


def blend(outcome: Expr, a: Expr, b: Expr) -> Expr:
    """a where the outcome is 1, and b where it is 0. Each may be undefined where it is not used."""
    if not outcome.terms:
        return a if outcome.constant else b
    otherwise = subtract(ONE, outcome)
    safe_a, safe_b = _guarded(a, outcome), _guarded(b, otherwise)
    if safe_a is a and safe_b is b:
        return add(b, multiply(outcome, subtract(a, b)))
    return add(multiply(outcome, safe_a), multiply(otherwise, safe_b))


def interpolate(t: Expr, knots: Floats, values: Floats) -> Expr:
    """The broken line through some points, which is level beyond them."""
    slopes = [0.0, *((values[1:] - values[:-1]) / (knots[1:] - knots[:-1])).tolist(), 0.0]
    parts = [(1.0, Expr(float(values[0])))]
    for knot, (before, after) in zip(knots.tolist(), itertools.pairwise(slopes)):
        if abs(after - before) > 4 * EPSILON * abs(after):
            parts.append((after - before, positive_part(subtract(t, Expr(knot)))))
    return combine(parts)


def _size_in(lead: Expr) -> Node | None:
    """The |t| that a lead holds against a constant, for a linear t. That is two plain tests."""
    node = next(iter(lead.terms)) if len(lead.terms) == 1 else None
    return node if node and node.atom is Absolute and node.operands[0].degree() == 1 else None


def _joined(test: Test, a: Expr, b: Expr) -> Expr | None:
    """Branches in the test's own form: each is frozen at the threshold beyond its side."""
    cores = Cores(test.lead, a, b)
    core = cores.of(test.lead)
    if core is None or any(branch.terms and cores.of(branch) is not core for branch in (a, b)):
        return None
    step = quotient(1.0, proportion(Expr(0.0, test.lead.terms), core))
    threshold = Expr(test.lead.constant).scaled(step).scaled(-1.0)
    at_a, at_b = (substituted(branch, core, threshold).constant for branch in (a, b))
    if not math.isfinite(at_a - at_b):
        return None
    beyond = positive_part(test.lead).scaled(step)
    short = positive_part(test.lead.scaled(-1.0)).scaled(step)
    parts = [
        (1.0, substituted(a, core, add(threshold, beyond))),
        (1.0, substituted(b, core, subtract(threshold, short))),
        (-1.0, Expr(at_a)),
    ]
    if abs(at_a - at_b) > 4 * EPSILON * abs(at_a):
        parts.append((subtract(Expr(at_a), Expr(at_b)).constant, test.outcome()))
    return combine(parts)


def _joined_in_the_lead(test: Test, a: Expr, b: Expr) -> Expr | None:
    """A choice with no jump on a nonlinear lead, if the branches are functions of it that meet."""
    argument = Expr(0.0, test.lead.terms)
    if argument.degree() < 2 or argument.graph.exact:
        return None
    t = subtract(*ExpressionGraph(2).x)  # It may have either sign.

    def of_t(expr: Expr, depth: int = _DEEPEST_BRANCH) -> Expr | None:
        own = {node: f for node, f in expr.terms.items() if node in argument.terms}
        parts = [(1.0, Expr(expr.constant)), (proportion(Expr(0.0, own), argument), t)]
        for node in (node for node in expr.terms if node not in own):
            if not (depth and node.atom in CODES and len(expr.terms) - len(own) <= _WIDEST_BRANCH):
                return None
            operands = [of_t(operand, depth - 1) for operand in node.operands]
            if not all(operands):
                return None
            parts.append((expr.terms[node], remade(node, list(filter(None, operands)))))
        return None if own and not parts[1][0] else combine(parts)

    if not ((own_a := of_t(a)) and (own_b := of_t(b))):
        return None
    joined = _joined(Test(add(t, Expr(test.lead.constant)), test.inclusive), own_a, own_b)
    if joined is None or any(node.atom.jumps for node in joined.terms):
        return None
    return substituted(joined, t, argument)


def _guarded(branch: Expr, used: Expr) -> Expr:
    """Where the branch is not used, its roots, logarithms and poles are kept clear of 0.

    Each guard leaves the argument's own interval in, since a test is undecided on its threshold.
    """
    in_the_test = set(used.used_nodes())

    def make(node: Node, operands: list[Expr]) -> Expr:
        if node in in_the_test or not may_fail(node, argument := operands[0]):
            return remade(node, operands)
        unused = subtract(ONE, used)
        if least(argument) >= 0:
            return remade(node, [applied(Maximum, argument, unused)])
        size = applied(Absolute, argument)
        if node.atom.start(node.number) > -math.inf:
            return remade(node, [add(argument, multiply(unused, add(size, ONE)))])
        clear, odd = applied(Maximum, size, unused), node.number % 2
        return multiply(argument if odd else ONE, power(clear, Expr(node.number - odd)))

    return rebuilt(branch, make)


def may_fail(node: Node, argument: Expr) -> bool:
    """Whether the form of its argument leaves it free to be undefined or infinite."""
    atom, start = node.atom, node.atom.start(node.number)
    if start == -math.inf:
        return (
            atom.has_pole(node.number) and max(map(least, (argument, argument.scaled(-1.0)))) <= 0
        )
    infinite_there = atom.logarithm or atom.has_pole(node.number)
    return least(argument) <= start if infinite_there else least(argument) < start
