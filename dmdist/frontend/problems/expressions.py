"""The plan for a traced or parsed formula, which is first checked at sample points."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.table import PIVOT
from dmdist.frontend.problem import SAMPLE_SIZE, Plan, Request, Values
from dmdist.frontend.tracing.agreement import Agreement
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.model.layout import Layout, lay_out
from dmdist.planning.definedness import check_samples
from dmdist.planning.objectives import ExpressionObjective
from dmdist.planning.planner import choose
from dmdist.polytope.frame import Frame
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import evaluate, evaluate_entries

_NEARLY_SINGULAR = 1e8  # Times a pivot's floor. There an inverse has lost half its digits.


class _Checked(NamedTuple):
    """What is to be minimised, with its values at the domain's sample points."""

    objective: Expr
    layout: Layout
    sampled: Floats


def plan_expression(
    source: Callable[[ExpressionGraph], Expr], request: Request, original: Values | None
) -> Plan:
    """The plan for the expression that `source` builds, which should equal `original`."""
    original = original and request.framed(original)
    memo, key = request.notes.traces, (source, request.attempt.presolve)
    if key not in memo:
        memo[key] = _checked(source, request, original)
    objective, layout, sampled = memo[key]
    tol, sign = request.tolerance(lambda _: request.sign * sampled), request.sign
    search, posing = choose(ExpressionObjective(objective, layout, sampled, request, tol))
    search.method = search.method._replace(evaluation="traced")
    values = values_of(partial(_signed_values, layout.tape, sign), original)
    check = original and Agreement(layout.tape, original, request).check_answer
    return Plan(search, tol, values, objective.degree(), posing._replace(sharpens=True), check)


def _checked(
    source: Callable[[ExpressionGraph], Expr], request: Request, original: Values | None
) -> _Checked:
    domain, sign = request.domain, request.sign
    n, points = len(domain.lo), domain.sample(SAMPLE_SIZE)
    objective = source(request.graph()).scaled(sign)
    layout = Layout(objective, n, request.total, conditions=request.conditions)
    sampled, regular = _sample(layout.tape, points)
    if original and request.notes.checking:
        Agreement(layout.tape, original, request).check(partial(_is_regular, layout.tape), sampled)
    # It need only be defined where the constraints hold.
    feasible = (
        request.constraints.excesses(points) <= 0
        if request.constraints and not (sampled > -np.inf).all()
        else slice(None)
    )
    check_samples(points[feasible], sampled[feasible], everywhere=not request.constraints)
    regular = np.logical_and(regular, sampled > -np.inf)
    return _Checked(objective, layout, np.where(regular, sampled, np.inf))


def _sample(tape: Tape, points: Floats) -> tuple[Floats, Floats]:
    """The values, and whether each is clear of any singular matrix."""
    pivots = np.flatnonzero(tape.entries["kind"] == PIVOT)
    rows = evaluate_entries(tape, points, np.append(pivots, len(tape.entries) - 1))
    floors = _NEARLY_SINGULAR * tape.entries["number"][pivots, None]
    return rows[-1], (rows[:-1] >= floors).all(axis=0)


def _is_regular(tape: Tape, points: Floats) -> Floats:
    pivoting = (tape.entries["kind"] == PIVOT).any()
    return _sample(tape, points)[1] if pivoting else np.ones(len(points), dtype=bool)


def _signed_values(tape: Tape, sign: float, points: Floats) -> Floats:
    return sign * evaluate(tape, points)


def values_anywhere(source: Callable[[ExpressionGraph], Expr], points: Floats) -> Floats:
    """Those of the expression that `source` builds, at points of any sign and sum."""
    frame = Frame(points.min(axis=0, initial=0.0))
    graph = ExpressionGraph(frame.width, None, frame, shared=not frame.is_plain)
    return evaluate(lay_out(source(graph), frame.width, 1.0), points - frame.shift)


def values_of(traced: Values, original: Values | None) -> Values:
    """The user's own values, and the trace's where those are NaN, as 0 * log(0) is."""

    def values(points: Floats) -> Floats:
        own = original(points) if original else np.full(len(points), np.nan)
        return np.where(np.isnan(own), traced(points), own) if np.isnan(own).any() else own

    return values
