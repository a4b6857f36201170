"""What is known of a model whose objective is an expression. No fact is found twice."""

import operator
from collections.abc import Hashable
from functools import cached_property

import numpy as np

from dmdist.analysis.convexity import Penalised, convex_form, smooth_form
from dmdist.analysis.curvature import Curvature
from dmdist.analysis.definedness import evidently_defined, with_crossed_poles
from dmdist.analysis.ramps import with_ramps
from dmdist.analysis.rewriting import as_worst_case, merged, separated, with_squares_lent
from dmdist.analysis.rlt import as_limits, products_of_rows
from dmdist.analysis.scales import spread
from dmdist.analysis.secants import with_secants
from dmdist.analysis.structure import Structure
from dmdist.model.constraints import Constraints
from dmdist.model.expression import Expr, ExpressionGraph, combine_all
from dmdist.model.functions import Expression
from dmdist.model.layout import Layout, Slack
from dmdist.model.model import Model, once_a_model
from dmdist.model.unrolling import rows_differ, unrolled
from dmdist.nlp.solver import Smooth
from dmdist.polytope.domain import SAMPLE_SIZE
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import evaluate

_FIRST_PENALTY_WEIGHT = 0.5  # Of a constraint's excess, where it and the objective both vary by 1.


def layout_of(expr: Expr, model: Model) -> Layout:
    """The tape of an expression with a model's constraints. It holds on the sum row."""
    return Layout(expr, model.n, model.total, centre=True, constraints=model.constraints)


def expression_in(model: Model, expr: Expr, graph: ExpressionGraph) -> Expression:
    """An expression as an objective for that model."""
    layout = layout_of(expr, model)
    return Expression(expr, graph, evaluate(layout.tape, model.domain.sample(SAMPLE_SIZE)), layout)


def graph_of(model: Model) -> ExpressionGraph:
    """The graph of its nonlinear constraints, or else a new one."""
    exprs = (each.expr for each in model.nonlinear if each.expr.terms)
    return next((expr.graph for expr in exprs), None) or ExpressionGraph(model.n, model.domain)


@once_a_model
def without_objective(model: Model) -> Model:
    """The model of its constraints of known form alone, with the objective 0."""
    zero = Expression(Expr(0.0), graph_of(model), np.zeros(1))
    return model.changed(objective=zero, oracles=())


class FormulaAnalysis:
    """The tape of such a model, its curvature, and the forms in which solvers can take it."""

    def __init__(self, model: Model) -> None:
        assert isinstance(model.objective, Expression)
        self.expr, self._graph, self._sampled, layout = model.objective
        self._model, self._domain, self._constraints = model, model.domain, model.constraints
        fits = layout and all(map(operator.is_, layout.constraints or (), self._constraints))
        self.layout = layout if layout and fits else layout_of(self.expr, model)
        self.structure = Structure(self.layout, model.domain)
        self.curvature = Curvature(self.structure)
        self._mergers: dict[Hashable, Expr] = {}
        self._laid_out: tuple[tuple[Expr, ...], Structure] | None = None

    @cached_property
    def tape(self) -> Tape:
        """The tape that gives every search its values."""
        if self.is_evidently_defined:
            return self.layout.tape
        return with_crossed_poles(self.layout.tape, self.structure.cells)

    @property
    def is_regular(self) -> bool:
        """Whether it may be rewritten. With feasible points on both sides of a pole it may not."""
        return self.tape is self.layout.tape

    @cached_property
    def is_evidently_defined(self) -> bool:
        """Whether its form shows that no argument leaves its function's domain."""
        return self.shows_defined(combine_all(self.expr, *self._constraints.exprs))

    def shows_defined(self, part: Expr) -> bool:
        """Whether the form of a part shows that."""
        return evidently_defined(part.used_nodes(), lambda each: self.curvature.sign_of(each) > 0)

    @property
    def has_inner_sums(self) -> bool:
        """Whether it has functions of sums, whose structure an expansion would lose."""
        nodes = combine_all(self.expr, *self._constraints.exprs).used_nodes()
        operands = (operand for node in nodes for operand in node.operands)
        return any(len(operand.terms) > 1 or operand.length() for operand in operands)

    @cached_property
    def convex(self) -> Smooth | None:
        """The formula's convex form, if its atoms show that it has one. Indicators are relaxed."""
        if self.is_regular and self._model.indicators:
            return self._convex_form_of(*with_ramps(self.expr, self._model))
        return convex_form(self.expr, self.curvature, self._penalised) if self.is_regular else None

    @cached_property
    def convex_once_merged(self) -> Smooth | None:
        """The convex form, if need be with terms merged, as those of Huber's loss have to be."""
        if self.convex or not self.is_regular:
            return self.convex
        expr, given = self.expr, self._constraints
        if self._model.indicators:
            expr, given = with_ramps(expr, self._model)
        merged_expr = self._merged(_by_rows(expr), lattice=False)
        constraints = given.rewritten(lambda e: self._merged(_by_rows(e), lattice=False))
        pairs = zip((merged_expr, *constraints.exprs), (expr, *given.exprs))
        if all(new.key() == old.key() for new, old in pairs):
            return None
        found = self._convex_form_of(merged_expr, constraints)
        if found or (lent := with_squares_lent(merged_expr)).key() == merged_expr.key():
            return found
        return self._convex_form_of(lent, constraints)

    @cached_property
    def convex_by_secants(self) -> Smooth | None:
        """A convex form that is nowhere higher, if secants in place of a few curves make one."""
        constraints = self._constraints
        if not self.is_regular or (expr := with_secants(self.expr, self.curvature)) is None:
            return None
        if self._model.indicators:
            expr, constraints = with_ramps(expr, self._model)
        found = self._convex_form_of(expr, constraints)
        return found if found and found.bottom < 0 else None

    def _convex_form_of(self, expr: Expr, constraints: Constraints) -> Smooth | None:
        structure = self.structure.lifted(expr, also=constraints.exprs)
        penalised = self._penalised and self._penalised._replace(conditions=constraints)
        return convex_form(expr, Curvature(structure), penalised)

    def form(self, name: str) -> Smooth:
        """The "convex", "secant" or "smooth" form of the formula, for the interior-point method."""
        names = {"convex": "convex_once_merged", "secant": "convex_by_secants", "smooth": "_smooth"}
        found: Smooth | None = getattr(self, names[name])
        if found is None:
            raise ValueError("its formula is not convex")
        return found

    @cached_property
    def for_cutting_planes(self) -> tuple[Expr, ...]:
        """The objective and the nonlinear constraints, rewritten so that their LP is tight."""

        def rewritten(expr: Expr) -> Expr:
            minimised = expr is self.expr
            expr = as_worst_case(expr := _by_rows(expr)) or expr
            expr = separated(expr, self.layout.total, minimised=minimised)
            return self._merged(expr, lattice=self._domain.integral)

        return tuple(map(rewritten, (self.expr, *self._constraints.exprs)))

    @cached_property
    def with_products_of_rows(self) -> tuple[Expr, ...]:
        """The LP's expressions with their products kept, and then those of `analysis/rlt.py`."""
        exprs = self.for_cutting_planes
        if any(node.atom is Slack for node in combine_all(*exprs).used_nodes()):
            written = tuple(map(_by_rows, (self.expr, *self._constraints.exprs)))
            if products_of_rows(written, self._model, equalities_only=True):
                exprs = tuple(self._merged(each, lattice=self._domain.integral) for each in written)
        return (*exprs, *products_of_rows(exprs, self._model))

    def laid_out(self, exprs: tuple[Expr, ...]) -> Structure:
        """The structure of other expressions for the objective and the nonlinear constraints.

        Any further ones are at most 0 wherever those hold, and become the tape's first limits.
        """
        if self._laid_out is None or self._laid_out[0] is not exprs:
            pairs = zip(self._constraints.nonlinear, exprs[1:])
            nonlinear = (each._replace(expr=expr) for each, expr in pairs)
            implied = as_limits(exprs[1 + len(self._constraints.nonlinear) :])
            constraints = self._constraints._replace(nonlinear=(*implied, *nonlinear))
            self._laid_out = exprs, self.structure.lifted(exprs[0], constraints=constraints)
        return self._laid_out[1]

    @cached_property
    def _smooth(self) -> Smooth:
        return smooth_form(self.expr, self.structure, self._penalised)

    @cached_property
    def _penalised(self) -> Penalised | None:
        weight = _FIRST_PENALTY_WEIGHT * (spread(self._sampled) or 1.0)
        return (
            Penalised(self._constraints, self._graph, weight) if self._constraints.count else None
        )

    def _merged(self, expr: Expr, *, lattice: bool) -> Expr:
        if (key := (expr.key(), lattice)) not in self._mergers:
            self._mergers[key] = merged(expr, lattice=lattice)
        return self._mergers[key]


@once_a_model
def analyse(model: Model) -> FormulaAnalysis:
    """The analysis of a model whose objective is an `Expression`."""
    return FormulaAnalysis(model)


def _by_rows(expr: Expr) -> Expr:
    return unrolled(expr) if rows_differ(expr) else expr
