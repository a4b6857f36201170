"""From the options max_nonzero and threshold to a cardinality constraint."""

import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import quoted
from dmdist.errors import EmptyBoundsError, OptionError
from dmdist.frontend.bounds import one_each
from dmdist.frontend.request import Request
from dmdist.polytope.bounds import counts_above
from dmdist.polytope.cardinality import NO_CARDINALITY, Cardinality
from dmdist.polytope.domain import Domain, resolution


def cardinality_of(request: Request, domain: Domain) -> Cardinality:
    """The options' cardinality constraint, in the units of the request's domain or a part of it."""
    options, transform, n = request.options, request.transform, len(request.transform.shift)
    most = n if options.max_nonzero is None else min(options.max_nonzero, n)
    sizes = _thresholds(request) / transform.scale * domain.divisor
    if most == n and not sizes.any():
        return NO_CARDINALITY
    zero = (0.0 - transform.origin[:n]) * domain.divisor
    integer = request.model.integer[:n]
    zero = np.where(integer, np.rint(zero), zero)
    sizes = np.where(integer, np.maximum(counts_above(sizes), 1.0), sizes)
    stated = _thresholds(request)
    for i in np.flatnonzero((sizes > 0) & ~integer).tolist() if not transform.is_plain else ():
        for sign in (1.0, -1.0):
            request.notes.stated_values[i, zero[i] + sign * sizes[i]] = sign * stated[i]
    ends = np.array([zero, zero - sizes, zero + sizes])
    if transform.slack:  # It has a place of its own, and is never at its zero.
        ends, most = np.column_stack([ends, np.full(3, -domain.mass)]), most + 1
    return Cardinality(ends[0], ends[1], ends[2], most).mapped(lambda part: part, domain)


def labels_of(request: Request) -> list[str]:
    """The options max_nonzero and threshold, where given, as messages call them."""
    k, sizes = request.options.max_nonzero, _thresholds(request)
    threshold = f"threshold={sizes[0]:g}" if np.ptp(sizes) == 0 else "threshold"
    return [f"max_nonzero={k}"] * (k is not None) + [threshold] * bool(sizes.any())


def check_cardinality(request: Request, names: tuple[str, ...]) -> None:
    """Refuses one that no point within the bounds can keep, where counting shows that."""
    domain = request.domain
    cardinality = cardinality_of(request, domain)
    if cardinality.binds and (cause := _conflict(cardinality, domain, request, names)):
        grid = " That is on the grid of m steps." * domain.integral
        raise EmptyBoundsError(
            f"No point is feasible under {' and '.join(labels_of(request))}: {cause}.{grid} "
            "Loosen one of these."
        )


def _thresholds(request: Request) -> Floats:
    sizes = one_each(request.options.threshold, len(request.transform.shift), "threshold")
    if not ((sizes >= 0) & (sizes < math.inf)).all():
        raise OptionError("threshold is a size, so it has to be finite and not negative.")
    return sizes


def _conflict(
    cardinality: Cardinality, domain: Domain, request: Request, names: tuple[str, ...]
) -> str:
    zero, below, above, most = cardinality
    lo, hi = domain.box()
    rises, falls, forced = hi >= above, lo <= below, (zero < lo) | (hi < zero)
    if (stuck := forced & ~rises & ~falls).any():
        name = quoted(names[int(stuck.argmax())])
        return f"lower, upper and the total keep {name} from both 0 and its threshold"
    if (left := most - np.count_nonzero(forced)) < 0:
        count = np.count_nonzero(forced[: len(names)])
        return f"lower or upper keeps {count:,} variables from 0"
    # How little and how much each can add to the sum if it is in; and so, any number of them.
    lows = np.where(falls, lo, np.maximum(above, lo)) - zero
    highs = np.where(rises, hi, np.minimum(below, hi)) - zero
    free = ~forced & (rises | falls)
    least = np.cumsum([zero.sum() + lows[forced].sum(), *np.sort(lows[free])[:left]])
    greatest = np.cumsum([zero.sum() + highs[forced].sum(), *np.sort(highs[free])[::-1][:left]])
    rounding = resolution(domain)
    if ((least <= domain.mass + rounding) & (domain.mass - rounding <= greatest)).any():
        return ""
    if (short := (domain.mass - greatest.max()) / domain.divisor) > 0:
        return f"with upper, the variables that may be in fall {short:.6g} short of the total"
    return "no number of variables, each from its threshold to its upper, sums to the total"
