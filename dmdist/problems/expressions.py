"""The plan for a traced or parsed formula, which is first checked at sample points."""

from functools import partial

import numpy as np

from dmdist.arrays import Floats
from dmdist.formula.expression import Expr
from dmdist.formula.layout import evaluate, lay_out, negated
from dmdist.formula.tracing import check_agreement
from dmdist.problems.base import SAMPLE_SIZE, Plan, Request, Values
from dmdist.problems.choice import choose
from dmdist.problems.definedness import check_samples
from dmdist.problems.objectives import ExpressionObjective

_CHECKED_POINTS = 16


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
    tol, sign = request.tolerance(lambda _: sampled), request.sign
    signed = objective.scaled(sign), tape if sign > 0 else negated(tape), sign * sampled
    search, posing = choose(ExpressionObjective(*signed, request, tol))
    search.method = search.method._replace(evaluation="traced")
    values = values_of(partial(evaluate, tape), original)
    return Plan(search, tol, values, objective.degree(), posing._replace(sharpens=True))


def values_of(traced: Values, original: Values | None) -> Values:
    """The user's own values, and the trace's where those are NaN, as 0 * log(0) is."""

    def values(points: Floats) -> Floats:
        own = original(points) if original else np.full(len(points), np.nan)
        return np.where(np.isnan(own), traced(points), own) if np.isnan(own).any() else own

    return values
