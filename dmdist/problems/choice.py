"""Choosing the search for an objective whose form is known: expression, polynomial, quadratic."""

import dataclasses
from functools import partial

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.power import Power
from dmdist.errors import OptionError, ProblemError
from dmdist.formula.expansion import (
    expansion_error,
    expression_of,
    quadratic_of,
    terms_of,
    without_offset,
)
from dmdist.formula.expression import Expr
from dmdist.formula.layout import evaluate, lay_out, negated
from dmdist.formula.tracing import check_agreement
from dmdist.problems.base import SAMPLE_SIZE, Plan, Posing, Request, Scales, Values
from dmdist.problems.definedness import check_samples
from dmdist.problems.scales import polynomial_scales
from dmdist.problems.tapes import search_tape
from dmdist.search.black_boxes.searches import MonotoneSearch, Promise
from dmdist.search.cliques.colouring import CliqueSearch
from dmdist.search.cliques.degeneracy_order import OrderedGraph
from dmdist.search.contract import Goal, Search
from dmdist.search.polynomials import bernstein, monomials
from dmdist.search.polynomials.bernstein import BernsteinSearch
from dmdist.search.quadratics.convex import ConvexSearch
from dmdist.search.quadratics.curvature import Curvature
from dmdist.search.quadratics.grid_supports import GridSupportSearch
from dmdist.search.quadratics.standard_form import StandardForm
from dmdist.search.quadratics.supports import SupportSearch
from dmdist.search.terms import Terms

MOST_CAPPED_INDEFINITE_VARIABLES = 1000
LARGEST_VALUE = 1e150
"""Of a quadratic, whose searches square their numbers."""
_CHECKED_POINTS = 16
_FEW_VARIABLES = 12  # Even all of their supports take under a millisecond.
_VARIABLES_A_DIRECTION = 4  # A negative direction costs the spectral search as much.
_MOST_EXPANDED = 100_000_000
_MOST_CAREFUL_TERMS = 50_000
_DENSE_TERMS_A_VARIABLE = 3
_WIDEST_SAFE_RANGE = 1e8
_QUADRATIC_SLACK = 1e-9
_NODES_A_GRID_POINT, _LEAST_PATIENCE = 2, 1000

Posed = tuple[Search, Posing]


def plan_expression(objective: Expr, request: Request, original: Values | None) -> Plan:
    """The plan for an expression, checked against the function that it was traced from."""
    domain = request.domain
    tape = lay_out(objective, len(domain.lo), request.options.total)
    points = domain.sample(SAMPLE_SIZE)
    sampled = evaluate(tape, points)
    check_samples(points, request.sign * sampled)
    if original:
        some = slice(None, None, -SAMPLE_SIZE // _CHECKED_POINTS)
        check_agreement(tape, points[some], sampled[some], original(points[some]))
    tol, signed = request.tolerance(lambda _: sampled), objective.scaled(request.sign)
    search, posing = _search_expanded(signed, request, tol) or search_tape(
        signed, request, tol, request.sign * sampled, tape if request.sign > 0 else negated(tape)
    )
    search.method = search.method._replace(evaluation="traced")
    values = values_of(partial(evaluate, tape), original)
    return Plan(search, tol, values, objective.degree(), posing._replace(sharpens=True))


def values_of(traced: Values, original: Values | None) -> Values:
    """The user's own values, and the trace's where those are NaN, as 0 * log(0) is."""

    def values(points: Floats) -> Floats:
        own = original(points) if original else np.full(len(points), np.nan)
        return np.where(np.isnan(own), traced(points), own) if np.isnan(own).any() else own

    return values


def _search_expanded(objective: Expr, request: Request, tol: float) -> Posed | None:
    """The search for a polynomial's coefficients, if that is better than its tape."""
    n, degree, total = len(request.domain.lo), objective.degree(), request.options.total
    if request.attempt.careful:
        return None
    if degree <= 2 and (request.paper_bound or request.options.branching == "auto"):
        bordered, error = quadratic_of(objective, n, total, centre=request.attempt.presolve)
        sizes = np.abs(bordered[bordered != 0])
        if not sizes.max(initial=0.0) * max(total, 1.0) ** 2 < LARGEST_VALUE:
            return None
        mixed = len(sizes) and sizes.max() > _WIDEST_SAFE_RANGE * sizes.min()
        # Expanding (1e8 * (x1 - x2))^2 + x3 would drown x3 in rounding.
        squares = any(t.atom is Power and len(t.operands[0].terms) > 1 for t in objective.terms)
        drowns = mixed and (squares or not request.attempt.presolve)
        if drowns and n <= _FEW_VARIABLES and not request.paper_bound:
            return None
        return search_quadratic(bordered, request, tol, error)
    if request.paper_bound:
        if not _expandable(n, degree):
            raise OptionError(
                f"bounding={request.paper_bound!r} needs two rising parts, which this formula does "
                "not show. Leave bounding out, or give the parts as a DM."
            )
        error = expansion_error(objective, total)
        return search_terms(terms_of(objective, n, total), request, tol, error)
    nodes = len(objective.used_nodes()) - n
    if (
        _suits_bernstein(request, degree, nodes)
        and nodes * monomials.count(n, int(degree)) < _MOST_EXPANDED
    ):
        error = expansion_error(objective, total)
        return _bernstein(terms_of(objective, n, total), request, tol, error)
    return None


def search_terms(terms: Terms, request: Request, tol: float, error: float = 0.0) -> Posed:
    """The search for a polynomial, which is within `error` of the objective."""
    offset = 0.0
    if request.attempt.presolve:
        terms, offset = without_offset(terms, len(request.domain.lo), request.options.total)
    shifted = dataclasses.replace(request, ceiling=request.ceiling - offset)
    search, posing = _search_terms(terms, shifted, tol, error + EPSILON * abs(offset))
    return search, posing._replace(offset=posing.offset + offset)


def _search_terms(terms: Terms, request: Request, tol: float, error: float) -> Posed:
    n, degree, total = len(request.domain.lo), terms.factors.shape[1], request.options.total
    careful = request.attempt.careful
    if request.paper_bound and not careful:
        parts = terms.positive_part(), terms.times(-1.0).positive_part()
        size = np.abs(terms.coefficients).sum() * max(total, 1.0) ** degree
        promise = Promise("Scale the variables so that total is 1.", 1e-9 * float(size))
        posing = _posing_of(terms, request, error + 2.0 * terms.rounding(total))
        goal = request.goal(tol, 0.0, posing.allowance)
        return MonotoneSearch(request.tree, goal, request.paper_bound, parts, promise), posing
    if degree <= 2 and request.options.branching == "auto" and not careful:
        bordered = np.zeros((n + 1, n + 1))
        second = terms.factors[:, 1] if degree == 2 else np.full(len(terms.factors), -1)
        np.add.at(bordered, (terms.factors[:, 0], second), terms.coefficients)
        return search_quadratic(bordered, request, tol, error)
    suits = not careful and _suits_bernstein(request, degree, len(terms.coefficients))
    if suits and (posed := _bernstein(terms, request, tol, error)):
        return posed
    sampled = terms.at(request.domain.sample(_CHECKED_POINTS))
    search, posing = search_tape(expression_of(terms, n), request, tol, sampled)
    own = _posing_of(terms, request, error + posing.allowance, posing.offset)
    return search, own._replace(patience=posing.patience)


def _posing_of(terms: Terms, request: Request, allowance: float, offset: float = 0.0) -> Posing:
    scales = partial(polynomial_scales, terms, request.domain, offset)
    return Posing(offset, allowance, scales, len(terms.coefficients) <= _MOST_CAREFUL_TERMS)


def _expandable(n: int, degree: float) -> bool:
    if degree > bernstein.HIGHEST_DEGREE:
        return False
    return monomials.count(n, int(degree)) <= bernstein.MOST_COEFFICIENTS


def _suits_bernstein(request: Request, degree: float, terms: int) -> bool:
    domain, n = request.domain, len(request.domain.lo)
    plain = not (domain.integral or domain.capped) and domain.spare > 1e-6 * domain.mass
    plain = plain and request.options.branching == "auto"
    return plain and degree > 2 and terms > _DENSE_TERMS_A_VARIABLE * n and _expandable(n, degree)


def _bernstein(terms: Terms, request: Request, tol: float, error: float) -> Posed | None:
    allowance = error + terms.rounding(request.options.total)
    with np.errstate(all="ignore"):  # An extreme total overflows, which rules this search out.
        search = BernsteinSearch(request.tree, request.goal(tol, 0.0, allowance), terms)
    precise = 4.0 * (search.rounding + allowance * request.attempt.presolve) <= tol
    return (search, _posing_of(terms, request, allowance)) if precise else None


def search_quadratic(bordered: Floats, request: Request, tol: float, error: float = 0.0) -> Posed:
    """The search for (x, 1)' B (x, 1), which is within `error` of the objective."""
    n, domain, presolve = len(bordered) - 1, request.domain, request.attempt.presolve
    if request.paper_bound or request.options.branching != "auto" or request.attempt.careful:
        upper = np.triu(bordered + np.tril(bordered, -1).T)
        factors = np.argwhere(upper)
        terms = Terms(upper[upper != 0], np.where(factors < n, factors, -1))
        return search_terms(terms, request, tol, error)
    # With off_grid, the whole simplex's minimum is an answer, and it is the quicker to find.
    whole = StandardForm.of(bordered, domain, whole=request.tree.whole, presolve=presolve)
    form = whole.reduced() if presolve else whole
    goal = request.goal(tol, form.offset, error + form.allowance)
    sharpens = n * n <= 2 * _MOST_CAREFUL_TERMS
    posing = Posing(
        form.offset, error + form.allowance, lambda u: Scales(form.size_at(u), 0.0), sharpens
    )
    # These searches end at exact minimisers, so a tight gap costs them little.
    tight = goal
    if request.options.tol is None:
        tight = goal._replace(slack=min(goal.slack, _QUADRATIC_SLACK * form.magnitude))
    few = not (domain.capped or form.units) and n <= _FEW_VARIABLES
    if not (few or domain.capped) and (search := _as_clique(whole, tight)):
        return search, posing
    if form.units and sharpens:  # The box tree has under two nodes a point, so it takes over.
        nodes = _NODES_A_GRID_POINT * form.free.grid_size()
        posing = posing._replace(patience=max(nodes, _LEAST_PATIENCE))
    return _search_form(form, request, goal, tight), posing


def _search_form(form: StandardForm, request: Request, goal: Goal, tight: Goal) -> Search:
    n, capped, improve = len(form.matrix), form.free.capped, request.options.local_search
    plain = not (capped or form.units)
    few = plain and n <= _FEW_VARIABLES
    curvature = None if few else _usable_curvature(form, tight, plain=plain)
    # On a grid each cut along a direction keeps every point, so it takes more variables to pay.
    if curvature and form.units and not capped and request.attempt.presolve:
        curvature = None if n <= _VARIABLES_A_DIRECTION * len(curvature.depths) else curvature
    if curvature:
        return ConvexSearch(form, tight, curvature, improve=improve)
    if not capped:
        return (
            GridSupportSearch(form, goal, improve=improve)
            if form.units
            else SupportSearch(form, tight)
        )
    if n > MOST_CAPPED_INDEFINITE_VARIABLES:
        raise ProblemError(
            f"With upper bounds, a quadratic that is far from convex may have "
            f"{MOST_CAPPED_INDEFINITE_VARIABLES:,} variables. Leave upper out."
        )
    return ConvexSearch(form, goal, Curvature.unknown(n), improve=improve)


def _usable_curvature(form: StandardForm, goal: Goal, *, plain: bool) -> Curvature | None:
    """The negative directions, if branching on them is precise enough and beats the supports."""
    curvature = Curvature.if_nearly_convex(form.matrix)
    if curvature is None:
        return None
    supports_cost = len(form.matrix) - _FEW_VARIABLES
    if plain and 0 < supports_cost <= _VARIABLES_A_DIRECTION * len(curvature.depths):
        return None
    precise = 8.0 * curvature.rounding <= max(goal.slack, _QUADRATIC_SLACK * form.magnitude)
    return curvature if precise else None


def _as_clique(form: StandardForm, goal: Goal) -> Search | None:
    """The clique search, if the diagonal is constant and just one value is below it."""
    matrix, domain = form.matrix, form.domain
    loop = float(matrix[0, 0])
    if matrix[-1, -1] != loop or domain.integral != bool(form.units):
        return None
    edge = float(matrix.min())
    if edge == loop or ((matrix > edge) & (matrix < loop)).any():
        return None
    graph = OrderedGraph.of(len(matrix), form.order[np.argwhere(np.triu(matrix == edge))])
    return CliqueSearch(graph, domain, goal, edge=edge, loop=loop)
