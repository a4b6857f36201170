"""From the options lower, upper, total, m and x0 to a domain and a point in it."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.errors import OptionError
from dmdist.labels import ByName
from dmdist.options import Options
from dmdist.problems.base import Problem
from dmdist.result import Result
from dmdist.search.domain import Domain

_X0_TOLERANCE = 1e-6


def in_order(options: Options, problem: Problem) -> Options:
    """The options, with what was given by name as lists."""
    changes = {
        name: given.in_order(problem.names, problem.labels, name, missing=missing)
        for name, missing in (("lower", 0.0), ("upper", math.inf), ("x0", 0.0))
        if isinstance(given := getattr(options, name), ByName)
    }
    return options.model_copy(update=changes) if changes else options


def domain_of(n: int, options: Options) -> Domain:
    """The feasible set, which is not empty."""
    lower = _one_each(options.lower, n, "lower")
    upper = _one_each(math.inf if options.upper is None else options.upper, n, "upper")
    total, m = options.total, options.m
    if (lower < 0).any() or np.isinf(lower).any():
        raise OptionError("lower must be finite and not negative: shift the variables instead.")
    _check_not_empty(lower, upper, total, 4 * n * EPSILON * total, "Loosen them.")
    if m is None:
        spare = max(total - lower.sum(), 0.0)
        return Domain(lower, np.where(upper < lower + spare, upper, math.inf), total, 1.0, False)
    # 0.07 * 100 is a little over 7, and is meant to be 7.
    lo = np.ceil(lower * (m / total) * (1 - 8 * EPSILON))
    hi = np.floor(np.minimum(upper, total) * (m / total) * (1 + 8 * EPSILON))
    remedy = f"That is on the grid m={m}, in counts. Choose another m, or loosen them."
    _check_not_empty(lo, hi, m, 0.0, remedy)
    return Domain(lo, np.where(hi < lo + m - lo.sum(), hi, math.inf), float(m), m / total, True)


def start_of(options: Options, domain: Domain) -> Floats | None:
    """x0 in the domain's units."""
    if options.x0 is None:
        return None
    x, n = np.array(options.x0), len(domain.lo)
    if len(x) != n:
        raise OptionError(f"x0 has {len(x)} entries, but there are {n} variables.")
    lower, slack = _one_each(options.lower, n, "lower"), _X0_TOLERANCE * options.total
    upper = _one_each(math.inf if options.upper is None else options.upper, n, "upper")
    if (
        not abs(x.sum() - options.total) <= slack
        or (x < lower - slack).any()
        or (x > upper + slack).any()
    ):
        raise OptionError(
            f"x0 is not feasible: it must sum to {options.total:g} (it sums to {x.sum():.10g}) "
            "and lie within lower and upper."
        )
    return domain.fit(x * domain.divisor, whole=domain.integral and not options.off_grid)


def point_of(result: Result, domain: Domain) -> Floats:
    """A result's point in the domain's units."""
    return result.x * domain.divisor if result.counts is None else result.counts.astype(np.float64)


def _one_each(limits: Any, n: int, name: str) -> Floats:
    if isinstance(limits, list) and len(limits) != n:
        raise OptionError(f"{name} has {len(limits)} entries. Give one number, or {n}.")
    array = np.full(n, limits, dtype=np.float64)
    if np.isnan(array).any():
        raise OptionError(f"{name} holds NaN. Give numbers.")
    return array


def _check_not_empty(lo: Floats, hi: Floats, mass: float, rounding: float, remedy: str) -> None:
    if (lo > hi).any():
        i = int(np.argmax(lo > hi))
        cause = f"variable {i + 1} has lower {lo[i]:.10g} above upper {hi[i]:.10g}"
    elif lo.sum() > mass + rounding:
        cause = f"lower sums to {lo.sum():.10g}, more than {mass:.10g}"
    elif hi.sum() < mass - rounding:
        cause = f"upper sums to {hi.sum():.10g}, less than {mass:.10g}"
    else:
        return
    raise OptionError(f"No point is feasible under these bounds: {cause}. {remedy}")
