"""From the user's options to a request: the bounds and the total as a model, made a simplex."""

import functools
import math
from typing import Any, cast

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.display.text import quoted
from dmdist.errors import EmptyBoundsError, OptionError
from dmdist.frontend.bounds import bounds_of, check_start, integers_of, range_of
from dmdist.frontend.constraints.cardinality import check_cardinality
from dmdist.frontend.first_box import first_box, is_as_good_as_open
from dmdist.frontend.free_trace import FreeTrace, too_many
from dmdist.frontend.problem import Problem
from dmdist.frontend.request import Attempt, Request
from dmdist.model.model import Model
from dmdist.model.sparse_rows import SparseRows
from dmdist.options import MAX_M, Options
from dmdist.polytope.bounds import (
    check_not_empty,
    counts_above,
    remedy_on_grid,
    rounding_of_sum,
    whole_box,
)
from dmdist.polytope.domain import Box, Range
from dmdist.polytope.rows import Rows
from dmdist.polytope.transform import Transform
from dmdist.presolve import bounds, simplex
from dmdist.presolve.chain import Pass, Presolved
from dmdist.presolve.passes import SHIFTING, TO_SIMPLEX, without


def requested(
    problem: Problem,
    sign: float,
    options: Options,
    ceiling: float,
    attempt: Attempt | None = None,
    passes: tuple[Pass, ...] = TO_SIMPLEX,
    free: FreeTrace | None = None,
) -> Request:
    """The request for an attempt, on its box; or on the best box that the options show.

    `free` is that of an earlier request of the same solve.
    """
    attempt, model = attempt or Attempt(), _stated(problem, options)
    least, most = model.rows.total
    if least == most and (model.lower >= 0).all() and problem.grid_divisors is None:
        return checked_request(
            problem, Request(model, Transform.plain(model.n), sign, options, ceiling, attempt)
        )
    free, given = free or FreeTrace(problem, options, sign), passes
    if attempt.box:
        model = model.changed(lower=np.array(attempt.box[0]), upper=np.array(attempt.box[1]))
        passes = tuple(bounds.cap_total if p is bounds.tighten_loose else p for p in passes)
    if options.m is not None:
        passes = without(passes, bounds.find_sum_row, bounds.tighten_loose, simplex.scale_columns)
    _check_box(model)
    # Reading the rows takes a trace of its own, so that is done only for a pass that needs them.
    loose = bounds.tighten_loose in passes and bounds.is_wide(model)
    ranged = bounds.find_sum_row in passes and least < most
    if bounds.is_unbounded(model) or loose or ranged:
        model = _with_linear_rows(model, free, options)
    if not _may_scale(problem, options):
        passes = without(passes, simplex.scale_columns)
    if problem.grid_divisors is not None:
        counting = functools.partial(simplex.to_counts, divisors=problem.grid_divisors)
        passes = (*without(passes, *SHIFTING), counting, *(p for p in passes if p in SHIFTING))
    try:
        model, transforms = Presolved(model).then(*passes)
        transform = functools.reduce(Transform.then, cast(tuple[Transform, ...], transforms))
        is_new = given is TO_SIMPLEX and not attempt.box and options.m is None
        is_open = is_new and is_as_good_as_open(free, model, transform)
    except bounds.NoLinearBoundError:
        is_open = True
    if is_open:
        beyond = first_box(free, options.x0)
        attempt = attempt._replace(box=beyond.box, beyond=beyond)
        return requested(problem, sign, options, ceiling, attempt, given, free)
    if problem.grid_divisors is not None:
        transform = transform._replace(divisor=problem.grid_divisors)
    # The rows are traced again on the simplex, which gives them their scales and their margins.
    model = model.with_rows(Rows.none(model.n))
    request = Request(model, transform, sign, options, ceiling, attempt, free=free)
    return checked_request(problem, request)


def checked_request(problem: Problem, request: Request) -> Request:
    """A request that has been checked, and that knows the user's own numbers for its bounds."""
    transform, model, options = request.transform, request.model, request.options
    rounding = 4 * model.n * EPSILON * model.total
    check_not_empty(model.lower, model.upper, model.rows.total, rounding, "Loosen them.")
    if options.m is not None:
        domain = model.domain
        upper = -counts_above(-np.minimum(model.upper * model.divisor, domain.mass))
        check_not_empty(domain.lo, upper, (domain.mass,) * 2, 0.0, remedy_on_grid(domain.mass))
    for ends in () if transform.is_plain else bounds_of(problem.n, options):
        inner = (ends - transform.shift) / transform.scale
        request.notes.stated_values |= zip(enumerate(inner.tolist()), ends.tolist())
    if options.restricted:
        check_cardinality(request, problem.names)
    return request


def check_x0(problem: Problem, options: Options) -> None:
    """Refuses an x0 that violates the bounds or the total."""
    if options.x0 is not None:
        check_start(np.array(options.x0), *bounds_of(problem.n, options), range_of(options))


def outer_box(request: Request) -> Box:
    """A finite box round a request's domain, in the user's terms."""
    if box := request.attempt.box:
        return np.array(box[0]), np.array(box[1])
    lo, hi = map(request.outer, request.domain.box())
    room = 8.0 * np.spacing(request.total) * request.transform.scale
    lower, upper = bounds_of(len(lo), request.options)
    return np.maximum(lo - room, lower), np.minimum(hi + room, upper)


def _stated(problem: Problem, options: Options) -> Model:
    (lower, upper), total, m = bounds_of(problem.n, options), range_of(options), options.m
    if (lower == math.inf).any():
        name = quoted(problem.names[int(lower.argmax())])
        raise OptionError(f"lower is infinite for {name}. Give a number.")
    if total[1] <= 0 and ((lower >= 0).all() or m is not None):
        raise OptionError(
            f"total must be above 0, not {total[1]:g}, unless lower is negative and there is no m."
        )
    integer = integers_of(problem, options)
    if integer.any():
        lower, upper, total = _in_whole_numbers(problem, integer, (lower, upper), total)
    rows = SparseRows.of(total, Rows.none(problem.n))
    return Model(lower, upper, integer | (m is not None), rows, m / total[1] if m else 1.0)


def _in_whole_numbers(
    problem: Problem, integer: Any, box: Box, total: Range
) -> tuple[Floats, Floats, Range]:
    """The bounds of the integers rounded inwards; and the total too, if there are no others."""
    lower, upper = whole_box(box, integer)
    if (empty := (lower > upper) & (box[0] <= box[1])).any():
        i = int(empty.argmax())
        raise EmptyBoundsError(
            f"{quoted(problem.names[i])} is an integer, and no whole number lies between "
            f"{box[0][i]:.10g} and {box[1][i]:.10g}. Loosen its bounds."
        )
    if integer.all():
        least, most = map(float, whole_box(total, True))
        if least > most:
            raise EmptyBoundsError(
                f"Whole numbers cannot sum to {total[1]:g}. Give another total, or total=None."
            )
        if MAX_M < most <= least:
            raise OptionError(f"Whole numbers may sum to {MAX_M:,}. Count in larger lots.")
        total = least, most
    return lower, upper, total


def _check_box(model: Model) -> None:
    rounding = rounding_of_sum(model.lower, model.total)
    check_not_empty(model.lower, model.upper, model.rows.total, rounding, "Loosen them.")


def _with_linear_rows(model: Model, free: FreeTrace, options: Options) -> Model:
    if free.fits or not options.constraints:
        return model.with_rows(free.rows)
    if bounds.is_unbounded(model):
        raise too_many()
    return model


def _may_scale(problem: Problem, options: Options) -> bool:
    """A black box's promise, and the paper's bounds, are in the user's own units."""
    functions = (problem, *(getattr(each, "g", None) for each in options.constraints))
    boxed = any(isinstance(g, Problem) and g.is_black_box for g in functions)
    return not boxed and options.bounding == "auto"
