"""From the options lower, upper, total, m and x0 to a domain and a point in it."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.errors import EmptyBoundsError, OptionError
from dmdist.frontend.problem import Problem, Request, total_of
from dmdist.labels import ByName
from dmdist.options import Options
from dmdist.polytope.domain import Domain, resolution
from dmdist.result import Result

_X0_TOLERANCE = 1e-6


def in_order(options: Options, problem: Problem) -> Options:
    """The options, with what was given by name as lists."""
    changes = {
        name: given.in_order(problem.names, problem.labels, name, missing=missing)
        for name, missing in (("lower", 0.0), ("upper", math.inf), ("threshold", 0.0), ("x0", 0.0))
        if isinstance(given := getattr(options, name), ByName)
    }
    return options.model_copy(update=changes) if changes else options


def bounds_of(n: int, options: Options) -> tuple[Floats, Floats]:
    """lower and upper, one each."""
    upper = math.inf if options.upper is None else options.upper
    return one_each(options.lower, n, "lower"), one_each(upper, n, "upper")


def range_of(options: Options) -> tuple[float, float]:
    """The least and the greatest total."""
    total = (-math.inf, math.inf) if options.total is None else options.total
    return total if isinstance(total, tuple) else (total, total)


def domain_of(n: int, options: Options) -> Domain:
    """The simplex within the bounds, which is not empty. The options are in a frame's terms."""
    (lower, upper), total, m = bounds_of(n, options), total_of(options), options.m
    check_not_empty(lower, upper, (total, total), 4 * n * EPSILON * total, "Loosen them.")
    if m is None:
        spare = max(total - lower.sum(), 0.0)
        return Domain(lower, np.where(upper < lower + spare, upper, math.inf), total, 1.0, False)
    lo = counts_above(lower * (m / total))
    hi = -counts_above(-np.minimum(upper, total) * (m / total))
    remedy = f"That is on the grid m={m}, in counts. Choose another m, or loosen them."
    check_not_empty(lo, hi, (m, m), 0.0, remedy)
    return Domain(lo, np.where(hi < lo + m - lo.sum(), hi, math.inf), float(m), m / total, True)


def counts_above(amounts: Any) -> Floats:
    """Rounded up, but for rounding: 0.07 * 100 is a little over 7, and is meant to be 7."""
    return np.asarray(np.ceil(amounts * (1 - 8 * EPSILON * np.sign(amounts))))


def start_of(options: Options, domain: Domain) -> Floats | None:
    """x0 in the domain's units. It need not keep the constraints."""
    if options.x0 is None:
        return None
    x, total = np.array(options.x0), total_of(options)
    check_start(x, *bounds_of(len(domain.lo), options), (total, total))
    return domain.fit(x * domain.divisor, integer=domain.integral and not options.off_grid)


def check_start(x: Floats, lower: Floats, upper: Floats, total: tuple[float, float]) -> None:
    """Refuses an x0 that breaks the bounds or the range of the sum."""
    if len(x) != len(lower):
        raise OptionError(f"x0 has {len(x)} entries, but there are {len(lower)} variables.")
    least, most = total
    slack = _X0_TOLERANCE * max(np.abs(x).sum(), abs(most) if most < math.inf else 0.0)
    if (
        not least - slack <= x.sum() <= most + slack
        or (np.maximum(lower - x, x - upper) > slack).any()
    ):
        wanted = f"{most:g}" if least == most else f"between {least:g} and {most:g}"
        raise OptionError(
            f"x0 is not feasible: it must sum to {wanted} (it sums to {x.sum():.10g}) "
            "and lie within lower and upper."
        )


def point_of(result: Result, request: Request) -> Floats | None:
    """A result's point in the domain's units."""
    if result.x is None:
        return None
    u = request.frame.inner(result.x, request.total) * request.domain.divisor
    u = request.cardinality.cleaned(u, resolution(request.domain))
    u = u.clip(*request.domain.box()) if request.attempt.box else u
    return u if result.counts is None else np.rint(u)


def one_each(limits: Any, n: int, name: str) -> Floats:
    """An option that is one number for all, or one each."""
    if isinstance(limits, list) and len(limits) != n:
        raise OptionError(f"{name} has {len(limits)} entries. Give one number, or {n}.")
    array = np.full(n, limits, dtype=np.float64)
    if np.isnan(array).any():
        raise OptionError(f"{name} holds NaN. Give numbers.")
    return array


def check_not_empty(
    lo: Floats, hi: Floats, total: tuple[float, float], rounding: float, remedy: str
) -> None:
    """Refuses bounds that no point with a sum in this range keeps."""
    least, most = total
    if (lo > hi).any():
        i = int(np.argmax(lo > hi))
        cause = f"variable {i + 1} has lower {lo[i]:.10g} above upper {hi[i]:.10g}"
    elif lo.sum() > most + rounding:
        cause = f"lower sums to {lo.sum():.10g}, more than {most:.10g}"
    elif hi.sum() < least - rounding:
        cause = f"upper sums to {hi.sum():.10g}, less than {least:.10g}"
    else:
        return
    raise EmptyBoundsError(f"No point is feasible under these bounds: {cause}. {remedy}")
