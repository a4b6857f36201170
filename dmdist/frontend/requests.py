"""From the user's options to a request: its frame, its domain, and its exact bounds."""

import numpy as np

from dmdist.frontend.constraints.cardinality import check_cardinality
from dmdist.frontend.constraints.implied import Box
from dmdist.frontend.feasible import bounds_of, domain_of
from dmdist.frontend.frames import framed
from dmdist.frontend.problem import Attempt, Problem, Request
from dmdist.options import Options


def requested(
    problem: Problem, sign: float, given: Options, ceiling: float, attempt: Attempt | None = None
) -> Request:
    """For an attempt, on its box; or for a first one, on the best box that the options show."""
    box = _box_in(attempt) if attempt else None
    frame, options, box = framed(problem, given, box, afresh=attempt is None)
    attempt = (attempt or Attempt())._replace(box=box and stored(box))
    domain = domain_of(frame.width, options)
    request = Request(domain, sign, options, frame, ceiling, attempt, given=given)
    for ends in () if frame.is_plain else bounds_of(problem.n, given):
        inner = (ends - frame.shift) / frame.scale
        request.notes.stated_values |= zip(enumerate(inner.tolist()), ends.tolist())
    if options.restricted:
        check_cardinality(request, problem.names)
    return request


def stored(box: Box) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """A box as an attempt holds it."""
    return tuple(box[0].tolist()), tuple(box[1].tolist())


def _box_in(attempt: Attempt) -> Box | None:
    return (np.array(attempt.box[0]), np.array(attempt.box[1])) if attempt.box else None


def box_of(request: Request) -> Box:
    """A finite box round a request's domain, in the user's terms."""
    if box := _box_in(request.attempt):
        return box
    lo, hi = map(request.outer, request.domain.box())
    room = 8.0 * np.spacing(request.total) * request.frame.scale
    lower, upper = bounds_of(len(lo), request.given or request.options)
    return np.maximum(lo - room, lower), np.minimum(hi + room, upper)
