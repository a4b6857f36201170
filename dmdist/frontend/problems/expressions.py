"""The model of a traced or parsed formula, which is first checked at sample points."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from dmdist.analysis.formula import layout_of
from dmdist.arrays import Floats
from dmdist.atoms.table import PIVOT
from dmdist.frontend.request import Formulation, Request, Values
from dmdist.frontend.tracing.agreement import Agreement
from dmdist.frontend.tracing.grey_boxes import SCALING_POINTS, GreyTrace
from dmdist.model.call_tape import CallTape
from dmdist.model.calls import calls_in
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.model.functions import Expression, GreyBox
from dmdist.model.idle import lightened
from dmdist.model.layout import Layout, lay_out
from dmdist.oracles.user_functions import UserFunction
from dmdist.polytope.domain import SAMPLE_SIZE
from dmdist.polytope.transform import Transform
from dmdist.presolve.sum_rows import onto_sum_rows
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import evaluate, evaluate_entries, undefined_near

_MANY_ROWS = 200_000  # Of all its columns. The tape is then too dear to lay out as it is written.
_NEARLY_SINGULAR = 1e8  # Times a pivot's floor. There an inverse has lost half its digits.


def formulate(
    source: Callable[[ExpressionGraph], Expr],
    request: Request,
    original: Values | None,
    code: UserFunction | None = None,
) -> Formulation:
    """The model of the expression that `source` builds, which should equal `original`.

    The `code` behind that is needed if it calls black boxes.
    """
    original, sign = original and request.transformed(original), request.sign
    if source not in request.notes.traces:
        graph = request.graph()
        if calls_in(expr := source(graph).scaled(sign)):
            return _with_black_boxes(expr, request, original, code)
        if sum(node.length for node in expr.used_nodes()) > _MANY_ROWS:
            expr = lightened(lightened(expr))  # A guard shows only once the clip within it is gone.
        request.notes.leans_on_the_total = graph.leans_on_the_total
        request.notes.traces[source] = _checked(expr, graph, request, original)
    objective, tape = request.notes.traces[source]
    return request.formulation(
        objective,
        values_of(partial(_signed_values, tape, sign), original),
        request.tolerance(lambda _: sign * objective.sampled),
        degree=objective.expr.degree(),
        tape=tape,
        check=original and Agreement(tape, original, request).check_answer,
    )


def _with_black_boxes(
    objective: Expr, request: Request, original: Values | None, code: UserFunction | None
) -> Formulation:
    trace, sign = GreyTrace([objective], code, request), request.sign

    def signed(values: Floats) -> Floats:
        return sign * values[:, 0]

    def traced(points: Floats) -> Floats:
        return signed(trace.tape.values(points))

    def check(x: Floats, _: float) -> None:
        if original and not trace.tape.tape.jumps:
            trace.check_at(x[None, :], "The objective", original, signed)

    if original:
        trace.check("The objective", original, signed)
    tol = request.tolerance(traced, SCALING_POINTS)
    grey_box = GreyBox(objective, trace.code, sign)
    more = {"check": check, "fingerprint": trace.fingerprint}
    return request.formulation(grey_box, values_of(traced, original), tol, **more)


def _checked(
    objective: Expr, graph: ExpressionGraph, request: Request, original: Values | None
) -> tuple[Expression, Tape]:
    """What is to be minimised, and its tape as it is written."""
    model, points = request.model, request.domain.sample(SAMPLE_SIZE)
    graph = objective.graph if objective.terms else graph
    layout = centred = layout_of(objective, model)
    if not layout.is_as_written:
        layout = Layout(objective, model.n, model.total, constraints=model.constraints)
    sampled, regular = _sample(layout.tape, points)
    if original and request.notes.checking:
        Agreement(layout.tape, original, request).check(partial(_is_regular, layout.tape), sampled)
    if (on_rows := onto_sum_rows(model, points)) is not None:  # Off them it may have no value.
        points, (sampled, regular) = on_rows, _sample(layout.tape, on_rows)
    # It need only be defined where the constraints hold.
    feasible = (
        request.constraints.excesses(points) <= 0
        if request.constraints and not (sampled > -np.inf).all()
        else slice(None)
    )
    _check_samples(points[feasible], sampled[feasible], everywhere=not request.constraints)
    regular = np.logical_and(regular, sampled > -np.inf)
    return Expression(objective, graph, np.where(regular, sampled, np.inf), centred), layout.tape


def _check_samples(points: Floats, values: Floats, *, everywhere: bool) -> None:
    """Refuses NaN and minus infinity. Plus infinity is just no minimum, unless it is everywhere."""
    wrong = ~(values > -math.inf) | (everywhere and not np.isfinite(values).any())
    if wrong.any():
        raise undefined_near(points[wrong][0])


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
    """The values of the expression that `source` builds, at points of any sign and sum."""
    transform = Transform(points.min(axis=0, initial=0.0))
    graph = ExpressionGraph(transform.width, None, transform, shared=not transform.is_plain)
    if calls_in(expr := source(graph)):
        return CallTape([expr], transform.width, 1.0).values(points - transform.shift)[:, 0]
    return evaluate(lay_out(expr, transform.width, 1.0), points - transform.shift)


def values_of(traced: Values, original: Values | None) -> Values:
    """The user's own values, and the trace's where those are NaN, as 0 * log(0) is."""

    def values(points: Floats) -> Floats:
        own = original(points) if original else np.full(len(points), np.nan)
        return np.where(np.isnan(own), traced(points), own) if np.isnan(own).any() else own

    return values
