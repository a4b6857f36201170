"""From negative bounds, and from a total that is a range or absent, to a simplex with a box."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.display.text import quoted
from dmdist.errors import OptionError
from dmdist.options import MAX_M, MOST_TOTAL, Options
from dmdist.problems.base import Problem, total_of
from dmdist.problems.constraints.extent import enclosing_box
from dmdist.problems.feasible import (
    bounds_of,
    check_not_empty,
    check_start,
    counts_above,
    domain_of,
    range_of,
)
from dmdist.search.frame import Frame


def framed(problem: Problem, options: Options) -> tuple[Frame, Options]:
    """The frame, and the options in its terms. Their total is one number."""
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
        return Frame.plain(problem.n), options.model_copy(update={"total": most})
    check_not_empty(lower, upper, (least, most), _rounding(lower, most), "Loosen them.")
    if options.x0 is not None:
        check_start(np.array(options.x0), lower, upper, (least, most))
    if most == math.inf or np.isinf(lower).any():
        lower, upper, least, most = enclosing_box(problem, options, (lower, upper), (least, most))
    frame, changes = _shifted(lower, upper, (least, most), options.m)
    inner = options.model_copy(update=changes | {"x0": None})
    return frame, inner if options.x0 is None else starting_near(np.array(options.x0), frame, inner)


def starting_near(x: Floats, frame: Frame, inner: Options) -> Options:
    """A frame's options, whose x0 is a point of their domain near any x of the user's."""
    domain = domain_of(frame.width, inner)
    start = domain.fit(frame.inner(x, total_of(inner)) * domain.divisor, whole=False)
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
