"""Laying an expression out as a tape, and evaluating a tape in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.errors import ProblemError
from dmdist.formula.expression import Expr, Node
from dmdist.search import curves
from dmdist.search.curves import LINEAR, MAX, POWER, PRODUCT, RATE, SUM, VARIABLE
from dmdist.search.tape import ADDEND, ENTRY, Tape

MOST_FORM_ENTRIES = 20_000_000
_GRACE = 256 * EPSILON

_FUNCTIONS: dict[int, Callable[..., Any]] = {
    PRODUCT: np.multiply,
    MAX: np.maximum,
    RATE: lambda a, b: np.log1p(a / b),
    curves.EXP: np.exp,
    curves.LOG: np.log,
    curves.LOG1P: np.log1p,
    curves.XLOGX: lambda t: t * np.log(np.where(t == 0, 1.0, t)),
    curves.ABS: np.abs,
    curves.TANH: np.tanh,
    curves.SIN: np.sin,
    curves.COS: np.cos,
}


def lay_out(objective: Expr, n: int, total: float) -> Tape:
    """The tape of an expression in n variables that sum to `total`."""
    builder = _Builder(n, total)
    for node in objective.used_nodes():
        builder.add_node(node)
    builder.add_sum(objective)
    forms = np.zeros((len(builder.forms), n))
    for row, terms in zip(forms, builder.forms):
        row[[node.age for node in terms]] = list(terms.values())
    tape = Tape(
        np.array(builder.entries, dtype=ENTRY),
        np.array(builder.addends, dtype=ADDEND),
        forms,
        np.argsort(forms, axis=1),
    )
    numbers = tape.entries["number"], tape.addends["factor"], forms
    if not all(np.isfinite(part).all() for part in numbers):
        raise ProblemError(
            "A constant in the formula is undefined or infinite, as 1/0 and log(0) are. Mend it."
        )
    return tape


def negated(tape: Tape) -> Tape:
    """The tape of minus the objective, whose last entry is always a sum."""
    entries, addends = tape.entries.copy(), tape.addends.copy()
    entries["number"][-1] *= -1.0
    addends["factor"][entries["a"][-1] :] *= -1.0
    return tape._replace(entries=entries, addends=addends)


def evaluate(tape: Tape, points: Floats) -> Floats:
    """The objective at each point; NaN where any part of it is not finite."""
    n = points.shape[1]
    values = np.empty((len(tape.entries), len(points)))
    values[:n] = points.T
    linear = tape.forms @ points.T
    sources, factors = tape.addends["entry"], tape.addends["factor"]
    with np.errstate(all="ignore"):
        for k, (kind, a, b, number, grace) in enumerate(tape.entries[n:].tolist(), start=n):
            if kind in (LINEAR, SUM):
                part = linear[a] if kind == LINEAR else factors[a:b] @ values[sources[a:b]]
                values[k] = part + number
            elif kind in (PRODUCT, MAX, RATE):
                values[k] = _FUNCTIONS[kind](values[a], values[b])
            else:
                t = values[a]
                t = np.where(t >= -grace, np.maximum(t, 0.0), t) if grace else t
                values[k] = t**number if kind == POWER else _FUNCTIONS[kind](t)
    return np.where(np.isfinite(values).all(axis=0), values[-1], np.nan)


class _Builder:
    def __init__(self, n: int, total: float) -> None:
        self.n, self.total = n, total
        self.entries: list[tuple[int, int, int, float, float]] = [(VARIABLE, 0, 0, 0.0, 0.0)] * n
        self.addends: list[tuple[int, float]] = []
        self.forms: list[dict[Node, float]] = []
        self.places: dict[Any, int] = {}

    def add_node(self, node: Node) -> None:
        if node.kind == VARIABLE:
            self.places[node] = node.age
            return
        places = [self._place(operand) for operand in node.operands]
        grace = 0.0
        if curves.starts_at_zero(node.kind, node.number):
            argument = node.operands[0]
            size = abs(argument.constant) + self.total * sum(map(abs, argument.terms.values()))
            grace = _GRACE * size
        self.places[node] = self._append(node.kind, places[0], places[-1], node.number, grace)

    def add_sum(self, expr: Expr) -> int:
        """Its variables go in a form of their own, whose range over a box is exact."""
        linear = {node: factor for node, factor in expr.terms.items() if node.kind == VARIABLE}
        if len(linear) < 2:
            linear = {}
        addends = [(self.places[node], f) for node, f in expr.terms.items() if node not in linear]
        if linear:
            addends.append((self._place(Expr(0.0, linear)), 1.0))
        self.addends += addends
        end = len(self.addends)
        return self._append(SUM, end - len(addends), end, expr.constant)

    def _place(self, expr: Expr) -> int:
        node, factor = expr.lone_term()
        if node and factor == 1.0:
            return self.places[node]
        key = expr.key()
        if key not in self.places:
            is_form = len(expr.terms) > 1 and all(node.kind == VARIABLE for node in expr.terms)
            self.places[key] = self._add_form(expr) if is_form else self.add_sum(expr)
        return self.places[key]

    def _add_form(self, expr: Expr) -> int:
        if len(self.forms) * self.n >= MOST_FORM_ENTRIES:
            raise ProblemError(
                f"A formula's linear forms may have {MOST_FORM_ENTRIES:,} coefficients in all."
            )
        self.forms.append(expr.terms)
        return self._append(LINEAR, len(self.forms) - 1, 0, expr.constant)

    def _append(self, kind: int, a: int, b: int, number: float, grace: float = 0.0) -> int:
        self.entries.append((kind, a, b, number, grace))
        return len(self.entries) - 1
