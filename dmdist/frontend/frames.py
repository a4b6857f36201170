"""From negative bounds, and from a total that is a range or absent, to a simplex with a box."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.display.text import quoted
from dmdist.errors import OptionError
from dmdist.frontend.constraints.implied import Box, Range
from dmdist.frontend.feasible import (
    bounds_of,
    check_not_empty,
    check_start,
    counts_above,
    domain_of,
    range_of,
)
from dmdist.frontend.problem import Problem, total_of
from dmdist.options import MAX_M, MOST_TOTAL, Options
from dmdist.polytope.frame import Frame
from dmdist.presolve.bounds import enclosing_box, without_loose_bounds

_WIDE = 1e4  # Bounds that span more than this are held against the linear rows.
_MIXED = 1024.0  # Variables whose ranges differ by more than this get units of their own.


class Framed(NamedTuple):
    """A frame, and the options in its terms. Their total is one number."""

    frame: Frame
    options: Options
    box: Box | None = None
    """The user's bounds that it was made from, unless they are just the given ones."""


def framed(problem: Problem, options: Options, box: Box | None, *, afresh: bool) -> Framed:
    """For the given bounds, or for a box in their place. Only `afresh` may it find its own."""
    (lower, upper), (least, most) = bounds_of(problem.n, options), range_of(options)
    if (lower == math.inf).any():
        raise OptionError(
            f"lower is infinite for {quoted(problem.names[int(lower.argmax())])}. Give a number."
        )
    if most <= 0 and ((lower >= 0).all() or options.m is not None):
        raise OptionError(
            f"total must be above 0, not {most:g}, unless lower is negative and there is no m."
        )
    if least == most and (lower >= 0).all():
        return Framed(Frame.plain(problem.n), options.model_copy(update={"total": most}))
    if options.x0 is not None:
        check_not_empty(lower, upper, (least, most), _rounding(lower, most), "Loosen them.")
        check_start(np.array(options.x0), lower, upper, (least, most))
    lower, upper = box or (lower, upper)
    check_not_empty(lower, upper, (least, most), _rounding(lower, most), "Loosen them.")
    if most == math.inf or np.isinf(lower).any():
        lower, upper, least, most = enclosing_box(problem, options, (lower, upper), (least, most))
    summed = most < upper.sum() or least > -math.inf
    if afresh and options.m is None:
        box = _better_box(problem, options, (lower, upper), (least, most), summed=summed)
    scale: Any = 1.0
    if box:
        lower, upper = box
        if not summed and _may_scale(problem, options) and _spans_scales(box):
            scale = np.exp2(np.ceil(np.log2(np.where(_reach(box) > 0, _reach(box), 1.0))))
            lower, upper, most = lower / scale, upper / scale, math.inf
        most = max(min(most, upper.sum()), least)
    frame, changes = _shifted(lower, upper, (least, most), options.m)
    frame = frame._replace(shift=frame.shift * scale, scale=scale)
    inner = options.model_copy(update=changes | {"x0": None})
    if options.x0 is not None:
        inner = starting_near(np.array(options.x0), frame, inner)
    return Framed(frame, inner, box)


def _better_box(
    problem: Problem, options: Options, box: Box, total: Range, *, summed: bool
) -> Box | None:
    """The box without its loose bounds, if it is wide or its sides are in different units."""
    lower, upper = box
    room = total[1] - lower.sum() + _rounding(np.append(lower, lower.sum()), total[1])
    box = lower, np.minimum(upper, lower + room)
    mixed = not summed and _spans_scales(box)
    if not (mixed or _reach(box).max() > _WIDE):
        return None
    return without_loose_bounds(problem, options, box, total)


def _reach(box: Box) -> Floats:
    """How far each variable ranges, once any negative lower bound is shifted to 0."""
    return np.asarray(box[1] - np.minimum(box[0], 0.0))


def _spans_scales(box: Box) -> bool:
    reach = _reach(box)
    return bool(reach.max() > _MIXED * reach[reach > 0].min(initial=math.inf))


def _may_scale(problem: Problem, options: Options) -> bool:
    """A black box's promise, and the paper's bounds, are in the user's own units."""
    functions = (problem, *(getattr(each, "g", None) for each in options.constraints))
    boxed = any(isinstance(g, Problem) and g.is_black_box for g in functions)
    return not boxed and options.bounding == "auto"


def starting_near(x: Floats, frame: Frame, inner: Options) -> Options:
    """A frame's options, whose x0 is a point of their domain near any x of the user's."""
    domain = domain_of(frame.width, inner)
    start = domain.fit(frame.inner(x, total_of(inner)) * domain.divisor, integer=False)
    return inner.model_copy(update={"x0": (start / domain.divisor).tolist()})


def _rounding(lower: Floats, most: float) -> float:
    sizes = np.abs(np.append(lower, most))
    return float(4 * len(sizes) * EPSILON * sizes[sizes < math.inf].max(initial=0.0))


def _shifted(
    lower: Floats, upper: Floats, total: tuple[float, float], m: int | None
) -> tuple[Frame, dict[str, Any]]:
    (least, most), divisor = total, 1.0
    if m is not None:  # In counts, where -0.07 * 100 is meant to be -7.
        divisor = m / most
        lower, least = counts_above(lower * divisor), float(counts_above(least * divisor))
        upper, most = -counts_above(-upper * divisor), m
        remedy = f"That is on the grid m={m}, in counts. Choose another m, or loosen them."
        check_not_empty(lower, upper, (least, most), 0.0, remedy)
    shift = np.minimum(lower, 0.0)
    lower, upper, mass = lower - shift, upper - shift, most - shift.sum()
    if not mass <= (MOST_TOTAL if m is None else MAX_M):
        raise OptionError(
            f"total and the negative lower bounds span {mass:.3g}{'' if m is None else ' counts'}, "
            "which is too much. Bring lower nearer to 0."
        )
    # A single point has no mass, so its slack is given some.
    ballast = 1.0 * (mass <= 0)
    if slack := bool(least < most or ballast):
        lower, upper = np.append(lower, ballast), np.append(upper, ballast + most - least)
    mass = max(mass, 0.0) + ballast
    changes = {
        "lower": (lower / divisor).tolist(),
        "upper": (upper / divisor).tolist(),
        "total": float(mass / divisor),
    }
    return Frame(shift / divisor + 0.0, slack, 0.0 if m is None else divisor), changes | {
        "m": m and int(mass)
    }
