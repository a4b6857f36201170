"""Choosing the search for an objective whose form is known: expression, polynomial, quadratic."""

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import OptionError, ProblemError
from dmdist.formula.expansion import expression_of, quadratic_of, terms_of
from dmdist.formula.expression import Expr
from dmdist.formula.layout import evaluate, lay_out, negated
from dmdist.formula.tracing import check_agreement
from dmdist.problems.base import SAMPLE_SIZE, Plan, Request, Values
from dmdist.search import bernstein, multisets
from dmdist.search.bernstein import BernsteinSearch
from dmdist.search.black_boxes import MonotoneSearch, Promise
from dmdist.search.colouring import CliqueSearch
from dmdist.search.contract import Goal, Search
from dmdist.search.convex import ConvexSearch
from dmdist.search.cores import CoreSearch
from dmdist.search.curvature import Curvature
from dmdist.search.forms import Form
from dmdist.search.graphs import OrderedGraph
from dmdist.search.oracles import Terms
from dmdist.search.relaxation import TapeSearch, undefined_near
from dmdist.search.supports import SupportSearch
from dmdist.search.tape import Tape

MOST_CAPPED_INDEFINITE_VARIABLES = 1000
_CHECKED_POINTS = 16
_FEW_VARIABLES = 12  # Even all of their supports take under a millisecond.
_VARIABLES_A_DIRECTION = 4  # A negative direction costs the spectral search as much.
_MOST_EXPANDED = 100_000_000
_DENSE_TERMS_A_VARIABLE = 3
_WIDEST_SAFE_RANGE = 1e8
_QUADRATIC_SLACK = 1e-9


def plan_expression(objective: Expr, request: Request, original: Values | None) -> Plan:
    """The plan for an expression, checked against the function that it was traced from."""
    domain = request.domain
    tape = lay_out(objective, len(domain.lo), request.options.total)
    points = domain.sample(SAMPLE_SIZE)
    sampled = evaluate(tape, points)
    if np.isnan(sampled).any():
        raise undefined_near(points[np.isnan(sampled)][0])
    if original:
        some = slice(None, None, -SAMPLE_SIZE // _CHECKED_POINTS)
        check_agreement(objective, sampled[some], original(points[some]))
    tol = request.tolerance(lambda _: sampled)
    search = _search_expanded(objective.scaled(request.sign), request, tol)
    if search is None:
        signed = tape if request.sign > 0 else negated(tape)
        search = TapeSearch(request.tree, request.goal(tol), signed)
    search.method = search.method._replace(evaluation="traced")
    return Plan(search, tol, values_of(tape, original), objective.degree())


def values_of(tape: Tape, original: Values | None) -> Values:
    """The user's own values, and the tape's where those are NaN, as 0 * log(0) is."""

    def values(points: Floats) -> Floats:
        own = original(points) if original else np.full(len(points), np.nan)
        return np.where(np.isnan(own), evaluate(tape, points), own) if np.isnan(own).any() else own

    return values


def _search_expanded(objective: Expr, request: Request, tol: float) -> Search | None:
    """The search for a polynomial's coefficients, if that is better than its tape."""
    n, degree, total = len(request.domain.lo), objective.degree(), request.options.total
    if degree <= 2 and (request.paper_bound or request.options.branching == "auto"):
        bordered = quadratic_of(objective, n)
        sizes = np.abs(bordered[bordered != 0])
        # Expanding (1e8 * (x1 - x2))^2 + x3 would drown x3 in rounding.
        mixed = len(sizes) and sizes.max() > _WIDEST_SAFE_RANGE * sizes.min()
        keep_tape = mixed and n <= _FEW_VARIABLES and not request.paper_bound
        return None if keep_tape else search_quadratic(bordered, request, tol)
    if request.paper_bound:
        if not _expandable(n, degree):
            raise OptionError(
                f"bounding={request.paper_bound!r} needs two rising parts, which this formula does "
                "not show. Leave bounding out, or give the parts as a DM."
            )
        return search_terms(terms_of(objective, n, total), request, tol)
    nodes = len(objective.used_nodes()) - n
    if (
        _suits_bernstein(request, degree, nodes)
        and nodes * multisets.count(n, int(degree)) < _MOST_EXPANDED
    ):
        return _bernstein(terms_of(objective, n, total), request, tol)
    return None


def search_terms(terms: Terms, request: Request, tol: float) -> Search:
    """The search for a polynomial."""
    n, degree = len(request.domain.lo), terms.factors.shape[1]
    if request.paper_bound:
        parts = terms.positive_part(), terms.times(-1.0).positive_part()
        size = np.abs(terms.coefficients).sum() * max(request.options.total, 1.0) ** degree
        promise = Promise("Scale the variables so that total is 1.", 1e-9 * float(size))
        return MonotoneSearch(request.tree, request.goal(tol), request.paper_bound, parts, promise)
    if degree <= 2 and request.options.branching == "auto":
        bordered = np.zeros((n + 1, n + 1))
        second = terms.factors[:, 1] if degree == 2 else np.full(len(terms.factors), -1)
        np.add.at(bordered, (terms.factors[:, 0], second), terms.coefficients)
        return search_quadratic(bordered, request, tol)
    suits = _suits_bernstein(request, degree, len(terms.coefficients))
    if suits and (search := _bernstein(terms, request, tol)):
        return search
    tape = lay_out(expression_of(terms, n), n, request.options.total)
    return TapeSearch(request.tree, request.goal(tol), tape)


def _expandable(n: int, degree: float) -> bool:
    if degree > bernstein.HIGHEST_DEGREE:
        return False
    return multisets.count(n, int(degree)) <= bernstein.MOST_COEFFICIENTS


def _suits_bernstein(request: Request, degree: float, terms: int) -> bool:
    domain, n = request.domain, len(request.domain.lo)
    plain = not (domain.integral or domain.capped) and domain.spare > 1e-6 * domain.mass
    plain = plain and request.options.branching == "auto"
    return plain and degree > 2 and terms > _DENSE_TERMS_A_VARIABLE * n and _expandable(n, degree)


def _bernstein(terms: Terms, request: Request, tol: float) -> Search | None:
    search = BernsteinSearch(request.tree, request.goal(tol), terms)
    return search if 4.0 * search.rounding <= tol else None


def search_quadratic(bordered: Floats, request: Request, tol: float) -> Search:
    """The search for (x, 1)' B (x, 1)."""
    n, domain = len(bordered) - 1, request.domain
    if request.paper_bound or request.options.branching != "auto":
        upper = np.triu(bordered + np.tril(bordered, -1).T)
        factors = np.argwhere(upper)
        terms = Terms(upper[upper != 0], np.where(factors < n, factors, -1))
        return search_terms(terms, request, tol)
    # With off_grid, the whole simplex's minimum is an answer, and it is the quicker to find.
    form = Form.of(bordered, domain, whole=request.tree.whole)
    goal, improve = request.goal(tol), request.options.local_search
    # These searches end at exact minimisers, so a tight gap costs them little.
    tight = goal
    if request.options.tol is None:
        tight = goal._replace(slack=min(goal.slack, _QUADRATIC_SLACK * form.magnitude))
    plain = not (domain.capped or form.units)
    few = plain and n <= _FEW_VARIABLES
    if not (few or domain.capped) and (search := _as_clique(form, tight)):
        return search
    if not few and (curvature := _usable_curvature(form, tight, plain=plain)):
        return ConvexSearch(form, tight, curvature, improve=improve)
    if not domain.capped:
        return CoreSearch(form, goal, improve=improve) if form.units else SupportSearch(form, tight)
    if n > MOST_CAPPED_INDEFINITE_VARIABLES:
        raise ProblemError(
            f"With upper bounds, a quadratic that is far from convex may have "
            f"{MOST_CAPPED_INDEFINITE_VARIABLES:,} variables. Leave upper out."
        )
    return ConvexSearch(form, goal, Curvature.unknown(n), improve=improve)


def _usable_curvature(form: Form, goal: Goal, *, plain: bool) -> Curvature | None:
    """The negative directions, if branching on them is precise enough and beats the supports."""
    curvature = Curvature.if_nearly_convex(form.matrix)
    if curvature is None:
        return None
    supports_cost = len(form.matrix) - _FEW_VARIABLES
    if plain and 0 < supports_cost <= _VARIABLES_A_DIRECTION * len(curvature.depths):
        return None
    precise = 8.0 * curvature.rounding <= max(goal.slack, _QUADRATIC_SLACK * form.magnitude)
    return curvature if precise else None


def _as_clique(form: Form, goal: Goal) -> Search | None:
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
