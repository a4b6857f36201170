"""Which search runs, for an objective whose form is known."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.power import Power
from dmdist.combinatorial.bernstein import BernsteinSearch
from dmdist.frontend.problem import SAMPLE_SIZE, Posed, Scales
from dmdist.model.expression import Expr
from dmdist.model.layout import Layout
from dmdist.planning.formula_searches import FormulaSearches
from dmdist.planning.objectives import Bordered, ExpressionObjective, MatrixObjective, Objective
from dmdist.planning.quadratic_searches import QuadraticSearches
from dmdist.planning.screening import screened
from dmdist.polytope.domain import resolution
from dmdist.relaxations.monotone.search import MonotoneSearch, Promise
from dmdist.tape.evaluation import evaluate
from dmdist.tree.relabelled import Labels, Layer, Relabelled

_DENSE_TERMS_A_VARIABLE = 3
_TINY = 1e-30
_UNCONSTRAINED_NODES_AN_ENTRY = 50
_BERNSTEIN_TRIAL, _BERNSTEIN_NODE = 100_000_000, 300  # In coefficients: a fraction of a second.


class Rule(NamedTuple):
    """What the problem is, how to tell, and what runs. That may still decline, with None."""

    problem: str
    applies: Callable[["Case"], Any]
    search: Callable[["Case"], Posed | None]


# The first row that applies decides.
# fmt: off
RULES = (
    Rule("rounding left too wide a gap",  lambda c: c.careful,          lambda c: c.formula.lines()),
    Rule("a paper's bound is asked for",  lambda c: c.paper_bound,      lambda c: c.monotone()),
    Rule("a constraint is a black box",   lambda c: c.screened,         lambda c: c.formula.lines()),
    Rule("a branching is asked for",      lambda c: c.branching,        lambda c: c.formula.lines()),
    Rule("a rising function of another",  lambda c: c.peeled,           lambda c: c.relabelled()),
    Rule("a convex formula or ratio",     lambda c: c.convex,           lambda c: c.formula.tangents()),
    Rule("a convex denominator",          lambda c: c.floored,          lambda c: c.with_floors()),
    Rule("Bernstein's bound was slow",    lambda c: c.second_opinion,   lambda c: c.formula.promising()),
    Rule("a dense polynomial",            lambda c: c.dense_polynomial, lambda c: c.bernstein()),
    Rule("any other formula",             lambda c: not c.quadratic,    lambda c: c.formula.quickest()),
    Rule("a quadratic of tiny entries",   lambda c: c.tiny,             lambda c: c.magnified()),
    Rule("a quadratic in few variables",  lambda c: c.quadratic.small,  lambda c: c.quadratic.supports()),
    Rule("a graph's quadratic",           lambda c: c.quadratic.graph,  lambda c: c.quadratic.cliques()),
    Rule("convex, with a selection",      lambda c: c.quadratic.sparse, lambda c: c.quadratic.perspectives()),
    Rule("a nearly convex quadratic",     lambda c: c.quadratic.convex, lambda c: c.quadratic.secants()),
    Rule("its constraints may not bind",  lambda c: c.quadratic.hopeful, lambda c: c.unconstrained()),
    Rule("rows, caps or thresholds",      lambda c: c.quadratic.fenced, lambda c: c.quadratic.on_a_polytope()),
    Rule("a quadratic on a grid",         lambda c: c.quadratic.grid,   lambda c: c.quadratic.grid_supports()),
    Rule("any other quadratic",           lambda c: True,               lambda c: c.quadratic.supports()),
)
# fmt: on


def choose(objective: Objective) -> Posed:
    """The search for an objective."""
    case = Case(objective)
    return next(posed for rule in RULES if rule.applies(case) and (posed := rule.search(case)))


class Case:
    """What the table asks about an objective, and the searches that need no matrix."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._request = objective, objective.request
        self.careful: bool = self._request.attempt.careful
        self.paper_bound: str | None = self._request.paper_bound
        constraints = self._request.constraints
        self.screened: bool = bool(constraints and constraints.black_boxes)
        self.branching: bool = self._request.options.branching != "auto"

    @cached_property
    def formula(self) -> FormulaSearches:
        """Its searches as a formula."""
        return self._objective.as_formula()

    @property
    def peeled(self) -> bool:
        """Whether it is written as a rising function of another formula."""
        return (
            isinstance(self._objective, ExpressionObjective)
            and self._written
            and self.formula.peeled is not None
        )

    @property
    def convex(self) -> bool:
        """Whether it is written so that one node may close it."""
        return self._written and self.formula.convex

    @property
    def floored(self) -> bool:
        """Whether it divides by something that only a convex problem keeps from 0."""
        return self._written and self.formula.floored is not None

    @property
    def _written(self) -> bool:
        as_formula = isinstance(self._objective, ExpressionObjective) or (
            self._request.conditions.count and not self.dense_polynomial
        )
        return bool(as_formula and not self.quadratic)

    @cached_property
    def quadratic(self) -> Any:
        """Its `QuadraticSearches`, if it is one and they suit its constraints; else None."""
        request, domain = self._request, self._request.domain
        # A standard form blows a single point up into a simplex, which a cardinality constraint cannot follow.
        pinned = request.cardinality.binds and domain.spare <= resolution(domain)
        bordered = None if request.conditions.curved or pinned else self._objective.as_quadratic()
        searches = bordered and QuadraticSearches(bordered, self._request, self._objective.tol)
        return searches if searches and not searches.better_as_formula else None

    @property
    def dense_polynomial(self) -> bool:
        """Whether it is one of degree 3 or more, on a whole simplex with no upper bounds."""
        objective, domain = self._objective, self._request.domain
        plain = not (domain.integral or domain.capped) and domain.spare > 1e-6 * domain.mass
        dense = objective.term_count > _DENSE_TERMS_A_VARIABLE * objective.n
        plain = plain and not (self._request.conditions.curved or self._request.cardinality.binds)
        return plain and dense and objective.degree > 2 and objective.cheap_to_expand

    @property
    def second_opinion(self) -> bool:
        """Whether it is time to search a dense polynomial as it is written."""
        attempt = self._request.attempt
        due = attempt.final and not attempt.doubted and attempt.bounding is None
        return (due or attempt.bounding not in (None, "bernstein")) and self._dense_in_forms

    @cached_property
    def _dense_in_forms(self) -> bool:
        return self._written and self.dense_polynomial and self.formula.in_forms

    def relabelled(self) -> Posed:
        """The search of that other formula."""
        assert self.formula.peeled is not None
        (layers, inner), request = self.formula.peeled, self._request
        layout, sampled = self._laid_out(inner)
        best = float(np.nanmin(sampled, initial=np.inf))
        tol = Labels(layers).slack(best, self._objective.tol) if self._objective.tol else 0.0
        search, own = choose(ExpressionObjective(inner, layout, sampled, request, tol))
        labels, constrained = (
            Labels(layers, own.offset, own.allowance),
            request.options.restricted,
        )
        relabelled = Relabelled(search, labels, self.formula.goal, constrained=constrained)
        return relabelled, self.formula.posing().as_patient_as(own)

    @property
    def tiny(self) -> bool:
        """Whether the squares of a quadratic's entries would underflow in its searches."""
        wanted = self._request.attempt.magnify and math.isinf(self._request.ceiling)
        return bool(wanted and 0 < self.quadratic.size < _TINY)

    def magnified(self) -> Posed:
        """The search of that quadratic times a power of two."""
        unit, request = math.ldexp(1.0, math.frexp(self.quadratic.size)[1]), self._request
        matrix, error = self.quadratic.bordered
        larger = Bordered(matrix / unit, error / unit)
        search, own = choose(MatrixObjective(larger, request, self._objective.tol / unit))
        labels = Labels((Layer(0.0, unit, Power, 1.0, 1.0, -math.inf),), own.offset, own.allowance)
        goal = request.goal(self._objective.tol)

        def scales(u: Floats) -> Scales:
            assert own.scales is not None
            return Scales(*(unit * each for each in own.scales(u)))

        relabelled = Relabelled(search, labels, goal, constrained=request.options.restricted)
        return relabelled, own._replace(offset=0.0, allowance=0.0, scales=scales)

    def with_floors(self) -> Posed:
        """The search of the same formula, with its denominators' least values built in."""
        same = self.formula.floored
        assert same is not None
        return choose(
            ExpressionObjective(same, *self._laid_out(same), self._request, self._objective.tol)
        )

    def _laid_out(self, expression: Expr) -> tuple[Layout, Floats]:
        request = self._request
        layout = Layout(expression, self._objective.n, request.total, conditions=request.conditions)
        return layout, evaluate(layout.tape, request.domain.sample(SAMPLE_SIZE))

    def unconstrained(self) -> Posed:
        """For a while, the search that a quadratic would have with no constraints or caps."""
        search, posing = choose(self._objective.unconstrained())
        patience = min(posing.patience, _UNCONSTRAINED_NODES_AN_ENTRY * self._objective.n**2)
        return search, posing._replace(patience=patience, unconstrained=True)

    def monotone(self) -> Posed:
        """The paper's bounds, on the positive and the negative terms."""
        objective, request = self._objective, self._request
        terms, total = objective.expanded.terms, objective.total
        parts = terms.positive_part(), terms.times(-1.0).positive_part()
        size = np.abs(terms.coefficients).sum() * max(total, 1.0) ** terms.factors.shape[1]
        promise = Promise("Scale the variables so that total is 1.", 1e-9 * float(size))
        posing = objective.posing_of_terms(2.0 * terms.rounding(total))
        goal = request.goal(objective.tol, posing.offset, posing.allowance)
        search = MonotoneSearch(request.tree, goal, str(self.paper_bound), parts, promise)
        return screened(search, request), posing

    def bernstein(self) -> Posed | None:
        """None if its rounding is too coarse for the tolerance."""
        objective, request = self._objective, self._request
        terms = objective.expanded.terms
        posing = objective.posing_of_terms(terms.rounding(objective.total))
        goal = request.goal(objective.tol, posing.offset, posing.allowance)
        with np.errstate(all="ignore"):  # An extreme total overflows, which rules this search out.
            search = BernsteinSearch(request.tree, goal, terms, request.conditions.rows)
        rounding = search.rounding + posing.allowance * request.attempt.presolve
        if request.attempt.presolve and not request.attempt.final and self._dense_in_forms:
            nodes = _BERNSTEIN_TRIAL // (len(search.coefficients) + _BERNSTEIN_NODE)
            posing = posing._replace(patience=nodes, provisional=True)
        return (search, posing) if 4.0 * rounding <= objective.tol else None
