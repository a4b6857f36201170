"""The pass that substitutes the variables which a constraint defines.

An equality defines a variable that is linear in it. So does an inequality, if the objective presses
the variable against it and nothing else holds that, as in: minimise t where f(x) <= t.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from dmdist.analysis.formula import expression_in
from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.atoms.product import Product
from dmdist.atoms.table import CODES
from dmdist.model.algebra import add, multiply
from dmdist.model.coefficients import quotient
from dmdist.model.constraints import NonlinearConstraint
from dmdist.model.expression import Expr, ExpressionGraph, Node, alone, combine, combine_all
from dmdist.model.functions import Expression
from dmdist.model.layout import Layout
from dmdist.model.model import Model
from dmdist.model.sparse_rows import SparseRows
from dmdist.model.univariate import remade
from dmdist.polytope.domain import resolution
from dmdist.polytope.rows import Rows
from dmdist.presolve.chain import Reduction
from dmdist.presolve.rows import with_constraints
from dmdist.stopping import check_stop
from dmdist.tape.evaluation import cells_over, evaluate_entries

_MOST_VARIABLES, _MOST_CONSTRAINTS = 500, 2000
_EXACT = 64.0 * EPSILON  # The width of an equality, as a share of its size.
_LEAST_PIVOT = 1e-4  # Of a constraint's spread. A variable with less in it would gain its errors.


@dataclass(frozen=True, eq=False)
class Definitions:
    """The new variables are the `kept` of the old, and a slack. `exprs` give the others."""

    kept: Ints
    exprs: tuple[Expr, ...]
    totals: tuple[float, float]
    """The sums of the old variables and of the new."""

    def back(self, point: Floats) -> Floats:
        old = np.zeros(len(self.kept) + len(self.exprs) + 1)
        old[self.kept] = point[:-1]
        places = np.array([self._layout.place(expr) for expr in self.exprs])
        values = evaluate_entries(self._layout.tape, point[None, :], places)[:, 0]
        old[np.delete(np.arange(len(old) - 1), self.kept)] = np.nan_to_num(values)
        old[-1] = self.totals[0] - old.sum()
        return old

    def forth(self, point: Floats) -> Floats:
        return np.append(point[self.kept], max(self.totals[1] - point[self.kept].sum(), 0.0))

    @cached_property
    def _layout(self) -> Layout:
        return Layout(Expr(0.0), len(self.kept) + 1, self.totals[1], also=self.exprs)


def substitute(model: Model, derived: Any) -> Reduction | None:
    """Takes such variables out of a box. `derived` marks the bounds that the user did not state."""
    if not _is_plain_box(model):
        return None
    system = _System(model, derived)
    while system.substituted_one():
        check_stop()
    return system.reduction() if system.definitions else None


def _is_plain_box(model: Model) -> bool:
    """Whether its last variable is a slack that limits nothing, and its formulas are scalar."""
    if not (isinstance(model.objective, Expression) and model.nonlinear):
        return False
    if model.oracles or model.cardinality.binds or model.domain.integral or model.jumps:
        return False
    (lo, hi), total, rounding = model.domain.box(), model.total, resolution(model.domain)
    is_idle = (
        lo[-1] - rounding <= total - hi[:-1].sum() and hi[-1] + rounding >= total - lo[:-1].sum()
    )
    nodes = combine_all(model.objective.expr, *model.constraints.exprs).used_nodes()
    is_used = model.rows.others.matrix[:, -1].any() or any(n.age == model.n - 1 for n in nodes)
    is_small = model.n <= _MOST_VARIABLES and model.constraints.count <= _MOST_CONSTRAINTS
    is_scalar = all(node.atom in CODES and not node.length for node in nodes if node.operands)
    return bool(is_idle and not is_used and is_small and is_scalar)


class _System:
    """The objective and all the constraints as expressions, as one variable after another goes."""

    def __init__(self, model: Model, derived: Any) -> None:
        self._model, self._derived = model, derived
        self._objective = cast(Expression, model.objective).expr
        self._graph = model.nonlinear[0].expr.graph
        self._lo, self._hi = model.domain.box()
        self._constraints, variables = list(model.nonlinear), self._graph.variables
        for row, least, most, margin in zip(*(part.tolist() for part in model.rows.others)):
            expr = Expr(0.0, {variables[i]: factor for i, factor in enumerate(row) if factor})
            self._constraints.append(NonlinearConstraint(expr, least, most, margin, 1.0))
        self.definitions: dict[Node, Expr] = {}

    def substituted_one(self) -> bool:
        """Substitutes the first variable that can be; False if there is none."""
        exprs = [self._objective, *(each.expr for each in self._constraints)]
        nodes = combine_all(*exprs).used_nodes()
        arguments = {term for node in nodes for each in node.operands for term in each.terms}
        for k, each in enumerate(self._constraints):
            for node in each.expr.terms:
                side = self._level(k, node, node in arguments)
                if side is not None:
                    self._substitute(k, node, side)
                    return True
        return False

    def _level(self, k: int, node: Node, is_an_argument: bool) -> float | None:
        """The value at which a constraint defines a variable, if it does and that is a gain."""
        each, i = self._constraints[k], node.age
        if node.operands or self._model.integer[i] or not self._lo[i] < self._hi[i]:
            return None
        factor, is_linear = each.expr.terms[node], each.expr.degree() <= 1
        if abs(factor) * self._hi[i] < _LEAST_PIVOT * each.spread and not self._derived[:, i].all():
            return None
        if is_an_argument:
            inner = Expr(0.0, {n: 1.0 for n in each.expr.terms if n.operands})
            if node in inner.used_nodes():
                return None
        if each.most - each.least <= _EXACT * (abs(each.least) + each.spread) < math.inf:
            if is_linear:
                is_a_gain = len(each.expr.terms) == 2 and is_an_argument
            else:
                is_a_gain = self._derived[:, i].any()  # Stated bounds would be nonlinear limits.
            return 0.5 * (each.least + each.most) if is_a_gain else None
        cost = self._objective.terms.get(node, 0.0)
        side = each.least if cost * factor > 0 else each.most
        others = (other for other in self._constraints if other is not each)
        if not cost or is_linear or is_an_argument or math.isinf(side):
            return None
        if any(node in other.expr.terms for other in others):
            return None
        # The bound that the objective presses towards must not be reached first.
        lo, hi = self._ranges([self._definition(each, node, side)])[0]
        room = 0.5 * each.margin / abs(factor)
        return (
            side if (lo >= self._lo[i] - room if cost > 0 else hi <= self._hi[i] + room) else None
        )

    def _definition(self, constraint: NonlinearConstraint, node: Node, level: float) -> Expr:
        rest = {each: factor for each, factor in constraint.expr.terms.items() if each is not node}
        factor = constraint.expr.terms[node]
        return Expr(constraint.expr.constant - level, rest).scaled(quotient(-1.0, factor))

    def _substitute(self, k: int, node: Node, level: float) -> None:
        constraint, i = self._constraints.pop(k), node.age
        definition = self._definition(constraint, node, level)
        unit = abs(constraint.expr.terms[node])
        lo, hi = self._lo[i], self._hi[i]
        if list(self._objective.terms) == [node]:
            # A cutoff gave this bound, and the search keeps to that by itself.
            cost = self._objective.terms[node]
            lo = -math.inf if cost < 0 and self._derived[0, i] else lo
            hi = math.inf if cost > 0 and self._derived[1, i] else hi

        def replaced(expr: Expr) -> Expr:
            return _with_variables(expr, {node: definition}) if node in expr.used_nodes() else expr

        self._objective = replaced(self._objective)
        self._constraints = [each._replace(expr=replaced(each.expr)) for each in self._constraints]
        self.definitions = {each: replaced(expr) for each, expr in self.definitions.items()}
        self.definitions[node] = definition
        rounding = _EXACT * max(self._hi[i], constraint.spread / unit) / 4
        limits = lo - rounding, hi + rounding, 0.5 * constraint.margin / unit
        spread = min(constraint.spread / unit, self._hi[i] - self._lo[i])
        self._constraints.append(NonlinearConstraint(definition, *limits, spread))

    def _ranges(self, exprs: list[Expr]) -> list[tuple[float, float]]:
        layout = Layout(Expr(0.0), self._model.n, self._model.total, also=tuple(exprs))
        cells = cells_over(layout.tape, self._model.domain)[list(map(layout.place, exprs))]
        return list(zip(cells["lo"].tolist(), cells["hi"].tolist()))

    def reduction(self) -> Reduction | None:
        """The model of the variables that are left, on a graph of its own."""
        model, gone = self._model, sorted(self.definitions, key=lambda node: node.age)
        kept = np.delete(np.arange(model.n - 1), [node.age for node in gone])
        lo, hi, total = self._lo[kept], self._hi[kept], float(self._hi[kept].sum())
        if not total > lo.sum():
            return None
        rows = SparseRows.of((total, total), Rows.none(len(kept) + 1))
        integer = np.append(model.integer[kept], False)
        new = Model(np.append(lo, 0.0), np.append(hi, math.inf), integer, rows, tol=model.tol)
        graph = ExpressionGraph(new.n, new.domain)
        moved = {self._graph.variables[i]: x for i, x in zip(kept.tolist(), graph.x)}
        stated = [each.expr for each in self._constraints]
        objective, *exprs = _all_with_variables(
            [self._objective, *stated, *(self.definitions[node] for node in gone)], moved
        )
        constraints = []
        for each, expr, (least, most) in zip(self._constraints, exprs, self._ranges(stated)):
            near = 0.5 * each.margin
            least = -math.inf if least >= each.least - near else each.least - expr.constant
            most = math.inf if most <= each.most + near else each.most - expr.constant
            if math.isfinite(least) or math.isfinite(most):
                constraints.append(
                    each._replace(expr=Expr(0.0, expr.terms), least=least, most=most)
                )
        new = with_constraints(new, constraints)
        new = new.changed(objective=expression_in(new, objective, graph))
        way_back = Definitions(kept, tuple(exprs[len(stated) :]), (model.total, total))
        return Reduction(new, (way_back,))


def _with_variables(expr: Expr, values: dict[Node, Expr]) -> Expr:
    return _all_with_variables([expr], values)[0]


def _all_with_variables(exprs: list[Expr], values: dict[Node, Expr]) -> list[Expr]:
    """Some expressions with others in place of variables."""
    made = dict(values)

    def anew(old: Expr) -> Expr:
        if made.keys().isdisjoint(old.terms):
            return old
        parts = ((factor, made.get(node) or alone(node)) for node, factor in old.terms.items())
        return combine([(1.0, Expr(old.constant)), *parts])

    for node in (each for each in combine_all(*exprs).used_nodes() if each.operands):
        operands = list(map(anew, node.operands))
        if any(new is not old for new, old in zip(operands, node.operands)):
            is_plain = node.atom is Product and not node.number
            made[node] = _product(*operands) if is_plain else remade(node, operands)
    return list(map(anew, exprs))


def _product(a: Expr, b: Expr) -> Expr:
    """A product in which y (1 - x) is y less y x, so that it shares its node with any other y x."""
    for one, other in ((a, b), (b, a)):
        is_shifted = len(one.terms) == 1 and one.constant and one.degree() == 1
        if is_shifted and other.degree() == 1 and one.terms.keys() != other.terms.keys():
            return add(other.scaled(one.constant), _product(Expr(0.0, one.terms), other))
    return multiply(a, b)
