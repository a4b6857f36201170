"""A model as a quadratic, plus piecewise linear functions of single variables and of a few forms.

Its constraints are linear, or are sums of such functions. Counts, fees and turnover are all so.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.power import Power
from dmdist.model.columns import AffineColumn, Stack, Take, Total
from dmdist.model.expansion import quadratic_of, rearranges
from dmdist.model.expression import Expr, Node, Variable, alone, combine
from dmdist.model.functions import Bordered, Expression, QuadraticForm
from dmdist.model.model import Model, once_a_model
from dmdist.model.piecewise_linear import ATOMS, ZERO, PiecewiseLinear, Univariates
from dmdist.model.unrolling import unrolled

OBJECTIVE = -1
"""Stands for the objective, in place of a constraint's index."""

_MOST_FORMS, _MOST_ROWS = 150, 20_000  # Each form is a dense row, which an LP handles better.


class Separable(NamedTuple):
    """x' matrix x + linear . x + constant, to within `error`, plus the objective's functions.

    The columns are the variables and then the forms.
    """

    matrix: Floats
    linear: Floats
    constant: float
    error: float
    forms: Floats
    functions: dict[int, dict[int, PiecewiseLinear]]
    """By column, and then by the index of a nonlinear constraint or by `OBJECTIVE`."""
    constants: list[float]
    """The constants of the nonlinear constraints."""


@once_a_model
def separable_form(model: Model) -> Separable | None:
    """The model in that form; None if it has no such form."""
    objective, n, reader = model.objective, model.n, _Reader(model)
    try:
        constants = [reader.read(each.expr, k).constant for k, each in enumerate(model.nonlinear)]
        if isinstance(objective, Expression):
            rest = reader.read(objective.expr, OBJECTIVE)
            objective = Bordered(*quadratic_of(rest, n, model.total, centre=True))
        reader.check_jumps()
    except _NotSeparableError:
        return None
    rest_of_it = np.array(reader.forms).reshape(-1, n), dict(reader.functions), constants
    if isinstance(objective, QuadraticForm):
        return Separable(objective.matrix, np.zeros(n), 0.0, 0.0, *rest_of_it)
    if not (isinstance(objective, Bordered) and np.isfinite(objective.bordered).all()):
        return None
    both = 0.5 * (objective.bordered + objective.bordered.T)
    return Separable(both[:n, :n], 2.0 * both[n, :n], both[n, n], objective.error, *rest_of_it)


class _NotSeparableError(Exception):
    pass


class _Reader:
    def __init__(self, model: Model) -> None:
        self._model, self._univariates = model, Univariates()
        self._columns: dict[object, int] = {}
        self.forms: list[Floats] = []
        self.functions: dict[int, dict[int, PiecewiseLinear]] = defaultdict(dict)

    def read(self, expr: Expr, owner: int) -> Expr:
        """Takes an expression's functions, and returns the rest: a quadratic, or a constant."""
        degree, rest = 2 if owner == OBJECTIVE else 0, {}
        expr = _written_out(expr)
        for node, factor in expr.terms.items():
            if node.degree <= degree:
                rest[node] = factor
                continue
            if node.atom is Variable:
                column, function = node.age, PiecewiseLinear.line(1.0, 0.0)
            elif part := self._univariates.of_node(node):
                column = self._column_of(part.argument) if part.variable is None else part.variable
                function = part.function
            else:
                raise _NotSeparableError
            own = self.functions[column]
            own[owner] = own.get(owner, ZERO).plus(float(factor), function)
        left = Expr(float(expr.constant), rest)
        return unrolled(left) if rearranges(left) else left

    def _column_of(self, form: Expr) -> int:
        if form.key() not in self._columns:
            if len(self.forms) == _MOST_FORMS:
                raise _NotSeparableError
            self._columns[form.key()] = self._model.n + len(self.forms)
            self.forms.append(np.zeros(self._model.n))
            self.forms[-1][[node.age for node in form.terms]] = list(form.terms.values())
        return self._columns[form.key()]

    def check_jumps(self) -> None:
        """Refuses a jump of a variable that is no indicator, and a tie that rounding decides."""
        model, gaps = self._model, defaultdict(list)
        for i, below, above, _ in model.indicators:
            gaps[i].append((below / model.divisor, above / model.divisor))
        for i, own in self.functions.items():
            for x, reaching, leaving in {jump for f in own.values() for jump in f.jumps()}:
                if i < model.n:
                    fine = not reaching or any(a < x <= b for a, b in gaps[i])
                    fine &= not leaving or any(a <= x < b for a, b in gaps[i])
                else:
                    form = self.forms[i - model.n]
                    exact = model.divisor == 1.0 and (form == np.rint(form)).all()
                    fine = exact or x == 0 <= form.min() or not model.integer[form != 0].all()
                if not fine:
                    raise _NotSeparableError


def _is_a_root_squared(node: Node) -> bool:
    root = node.operands[0].lone_term()[0] if node.atom is Power and node.number == 2 else None
    return bool(
        root and root.atom is Power and root.number == 0.5 and root.operands[0].nonnegative()
    )


def _unsquared(term: tuple[Node, float]) -> tuple[float, Expr]:
    """A term, in which the square of a norm is its sum of squares."""
    node, factor = term
    if not _is_a_root_squared(node):
        return factor, alone(node)
    ((root, own),) = node.operands[0].terms.items()
    return factor * own * own, root.operands[0]


def _written_out(expr: Expr) -> Expr:
    """An expression in which only polynomials still have columns."""
    if any(map(_is_a_root_squared, expr.terms)):
        expr = combine([(1.0, Expr(expr.constant)), *map(_unsquared, expr.terms.items())])
    others = Expr(0.0, {node: f for node, f in expr.terms.items() if node.degree == math.inf})
    nodes = others.used_nodes()
    if any(n.degree == math.inf and n.atom not in (*ATOMS, Total, Take, Stack) for n in nodes):
        raise _NotSeparableError
    if not any(node.length for node in nodes):
        return expr
    matrices = [node.data[0] for node in nodes if node.atom is AffineColumn and node.degree]
    forms = sum(np.count_nonzero(np.count_nonzero(each, axis=1) > 1) for each in matrices)
    if forms > 4 * _MOST_FORMS or sum(node.length for node in nodes) > _MOST_ROWS:
        raise _NotSeparableError
    return combine([(1.0, expr), (-1.0, others), (1.0, unrolled(others))])
