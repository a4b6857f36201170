"""Laying an expression out as a tape, and evaluating a tape in NumPy."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.cells import CELL
from dmdist.atoms.table import ATOMS, CODES, FIRST_CURVE, LINEAR, SUM, VARIABLE
from dmdist.compiler.interpreter import interpret
from dmdist.errors import ProblemError
from dmdist.formula.expression import Expr, Node, Variable
from dmdist.search.formulas.tape import (
    ADDEND,
    ENTRY,
    FORGIVEN,
    Tape,
    argument_at,
    sensitivity,
)
from dmdist.stopping import check_stop

MOST_FORM_ENTRIES = 20_000_000
_GRACE = 1000 * FORGIVEN


def lay_out(objective: Expr, n: int, total: float, *, centre: bool = False) -> Tape:
    """The tape of an expression in n variables. With `centre`, it holds if they sum to `total`."""
    builder = _Builder(n, total, centre)
    for node in objective.used_nodes():
        check_stop()
        builder.add_node(node)
    builder.add_sum(builder.centred(objective))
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
    """The objective at each point; NaN where it is undefined."""
    return evaluate_entries(tape, points)[-1]


def evaluate_entries(tape: Tape, points: Floats) -> Floats:
    """Each entry's values at the points."""
    n = points.shape[1]
    values = np.empty((len(tape.entries), len(points)))
    values[:n] = points.T
    linear = tape.forms @ points.T
    sources, factors = tape.addends["entry"], tape.addends["factor"]
    with np.errstate(all="ignore"):
        for k, (kind, a, b, number, _, grace, _) in enumerate(tape.entries[n:].tolist(), start=n):
            check_stop()
            if kind in (LINEAR, SUM):
                part = linear[a] if kind == LINEAR else factors[a:b] @ values[sources[a:b]]
                values[k] = part + number
            elif kind < FIRST_CURVE:
                values[k] = ATOMS[kind].numpy(values[a], values[b], number)
            else:
                t = _forgiven(tape, values, n, k) if grace else values[a]
                values[k] = ATOMS[kind].numpy(t, number)
    return values


def _forgiven(tape: Tape, values: Floats, n: int, k: int) -> Floats:
    """A curve's argument. Where it is just below its edge, the kernel's own rule decides."""
    _, a, _, _, start, grace, _ = tape.entries[k].item()
    t, edge = values[a].copy(), 0.0 if start == -math.inf else start
    if t.min(initial=edge) >= edge:
        return t
    for p in np.flatnonzero((t < edge) & (t >= edge - grace)):
        t[p] = interpret(argument_at, tape, _cells(values[:k, p]), n, tape.entries[k])
    return t


def rounding_at(tape: Tape, x: Floats) -> float:
    """How far rounding may move the objective at a point."""
    cells = _cells(evaluate_entries(tape, x[None, :])[:, 0])
    return float(FORGIVEN * interpret(sensitivity, tape, cells, len(x), len(cells) - 1))


def _cells(values: Floats) -> Any:
    cells = np.zeros(len(values), dtype=CELL)
    cells["at"] = values
    return cells


class _Builder:
    def __init__(self, n: int, total: float, centre: bool) -> None:
        self.n, self.total, self.centre = n, total, centre
        self.entries: list[tuple[Any, ...]] = [(VARIABLE, 0, 0, 0.0, -math.inf, 0.0, False)] * n
        self.addends: list[tuple[int, float]] = []
        self.forms: list[dict[Node, float]] = []
        self.places: dict[Any, int] = {}

    def centred(self, expr: Expr) -> Expr:
        return expr.centred(self.total if self.centre else None)

    def add_node(self, node: Node) -> None:
        if node.atom is Variable:
            self.places[node] = node.age
            return
        places = [self._place(self.centred(operand)) for operand in node.operands]
        start, has_pole, grace = node.atom.start(node.number), node.atom.has_pole(node.number), 0.0
        if has_pole or start > -math.inf:
            argument = node.operands[0]
            size = abs(argument.constant) + self.total * sum(map(abs, argument.terms.values()))
            grace = max(_GRACE * size, 1e-300)
        self.entries.append(
            (CODES[node.atom], places[0], places[-1], node.number, start, grace, has_pole)
        )
        self.places[node] = len(self.entries) - 1

    def add_sum(self, expr: Expr) -> int:
        """Its variables go in a form of their own, whose range over a box is exact."""
        linear = {node: factor for node, factor in expr.terms.items() if node.atom is Variable}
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
            is_form = len(expr.terms) > 1 and all(node.atom is Variable for node in expr.terms)
            self.places[key] = self._add_form(expr) if is_form else self.add_sum(expr)
        return self.places[key]

    def _add_form(self, expr: Expr) -> int:
        if len(self.forms) * self.n >= MOST_FORM_ENTRIES:
            raise ProblemError(
                f"A formula's linear forms may have {MOST_FORM_ENTRIES:,} coefficients in all."
            )
        self.forms.append(expr.terms)
        return self._append(LINEAR, len(self.forms) - 1, 0, expr.constant)

    def _append(self, kind: int, a: int, b: int, number: float) -> int:
        self.entries.append((kind, a, b, number, -math.inf, 0.0, False))
        return len(self.entries) - 1
