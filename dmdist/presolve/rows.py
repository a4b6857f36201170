"""What linear rows show before any search: bounds, repeats, idle rows, and conflicts."""

import math
from collections.abc import Iterator

import numpy as np

from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.linalg.dual_simplex import Rows, least_over
from dmdist.model.coefficients import quotient
from dmdist.polytope.domain import Domain
from dmdist.stopping import check_stop

_MOST_ROUNDED, _FINEST_PART = 200, 1000
_MOST_FILTERED = 200


def with_bounds(domain: Domain, rows: Rows, *, outwards: bool = True) -> Domain:
    """The domain, with each row in one variable as its bounds; unless that leaves it empty."""
    single = rows.picked(np.count_nonzero(rows.matrix, axis=1) == 1)
    if not len(single.least):
        return domain
    variables, factors = np.abs(single.matrix).argmax(axis=1), single.matrix.sum(axis=1)
    sides = np.where(factors > 0, [single.least, single.most], [single.most, single.least])
    ends = np.array(
        [_divided(sides[k], factors, way * outwards) for k, way in enumerate((-1.0, 1.0))]
    )
    ends *= domain.divisor
    lo, hi = domain.lo.copy(), domain.hi.copy()
    np.maximum.at(lo, variables, np.ceil(ends[0]) + 0.0 if domain.integral else ends[0] + 0.0)
    np.minimum.at(hi, variables, np.floor(ends[1]) + 0.0 if domain.integral else ends[1] + 0.0)
    if (lo > hi).any() or not lo.sum() <= domain.mass <= hi.sum():
        return domain
    return domain._replace(lo=lo, hi=np.where(hi < lo + domain.mass - lo.sum(), hi, math.inf))


def _divided(sides: Floats, factors: Floats, way: float) -> list[float]:
    """Each quotient as it is if a double holds it; else rounded up, or for -1 down."""
    quotients = (quotient(side, factor) for side, factor in zip(sides.tolist(), factors.tolist()))
    return [
        math.nextafter(each, way * math.inf)
        if way * getattr(each, "rest", 0.0) > 0
        else float(each)
        for each in quotients
    ]


def without_idle_sides(rows: Rows, domain: Domain) -> Rows:
    """With an infinite limit for each side that the whole domain keeps."""
    lowest, highest = _least(rows.matrix, domain), -_least(-rows.matrix, domain)
    near = 1e-3 * rows.margins
    check_stop()
    least = np.where(lowest >= rows.least - near, -math.inf, rows.least)
    return rows._replace(
        least=least, most=np.where(highest <= rows.most + near, math.inf, rows.most)
    )


def _least(matrix: Floats, domain: Domain) -> Floats:
    if not domain.capped:
        return (matrix @ domain.lo + domain.spare * matrix.min(axis=1)) / domain.divisor
    lo, hi = domain.box()
    order = np.argsort(matrix, axis=1)
    filled = np.diff(np.minimum(np.cumsum((hi - lo)[order], axis=1), domain.spare), prepend=0.0)
    return (
        matrix @ lo + (np.take_along_axis(matrix, order, 1) * filled).sum(axis=1)
    ) / domain.divisor


def merged(rows: Rows) -> Rows:
    """Those that may bind, with parallel ones as one."""
    rows = rows.picked(np.isfinite(rows.least) | np.isfinite(rows.most))
    if len(rows.least) < 2:
        return rows
    signs = np.where(
        rows.matrix[np.arange(len(rows.least)), (rows.matrix != 0).argmax(axis=1)] < 0, -1.0, 1.0
    )
    matrix = signs[:, None] * rows.matrix + 0.0
    sides = np.where(signs > 0, [rows.least, rows.most], [-rows.most, -rows.least])
    firsts: dict[bytes, int] = {}
    kept, margins = np.ones(len(signs), dtype=bool), rows.margins.copy()
    for k, row in enumerate(matrix):
        first = firsts.setdefault(row.tobytes(), k)
        both = max(sides[0, first], sides[0, k]), min(sides[1, first], sides[1, k])
        if first != k and both[0] <= both[1]:
            sides[:, first], margins[first], kept[k] = both, min(margins[first], margins[k]), False
    return Rows(matrix, sides[0], sides[1], margins).picked(kept)


def rounded(rows: Rows, domain: Domain) -> Rows:
    """On a grid: if a row's values come in steps, its limits move inwards to multiples of that."""
    least, most = rows.least.copy(), rows.most.copy()
    for k, row in enumerate(rows.matrix[:_MOST_ROUNDED] / domain.divisor):
        rises = row - row.min()
        if (step := next(_steps(np.unique(rises)[1:]), None)) is None:
            continue
        misfit = (
            np.abs(rises - step * np.rint(rises / step)).max() + 4.0 * EPSILON * np.abs(row).max()
        )
        base, doubt = row.min() * domain.mass, misfit * domain.mass
        least[k] = max(least[k], base + step * np.ceil((least[k] - base - doubt) / step) - doubt)
        most[k] = min(most[k], base + step * np.floor((most[k] - base + doubt) / step) + doubt)
    return rows._replace(least=least, most=most)


def _steps(rises: Floats) -> Iterator[float]:
    parts = np.arange(1, _FINEST_PART + 1)
    for rise in rises:
        multiples = parts * (rise / rises[0])
        parts = parts[np.abs(multiples - np.rint(multiples)) < 1e-7]
        if not len(parts):
            return
    yield from (rises[0] / parts[:1]).tolist() if len(rises) else ()


def feasible_point(rows: Rows, domain: Domain) -> Floats | None:
    """A vertex, or NaN if none was found; None if the rows are shown to leave no point."""
    return None if (rows.least > rows.most).any() else _solved(rows, domain)[0]


def conflict(rows: Rows, domain: Domain) -> Ints:
    """Of rows that leave no point: some that leave none, and would if any one were dropped."""
    if (crossed := rows.least > rows.most).any():
        return np.flatnonzero(crossed)[:1]
    suspects = np.flatnonzero(_solved(rows, domain)[1])
    for k in suspects[::-1][:_MOST_FILTERED]:
        check_stop()
        others = suspects[suspects != k]
        suspects = others if feasible_point(rows.picked(others), domain) is None else suspects
    return suspects


def _solved(rows: Rows, domain: Domain) -> tuple[Floats | None, Floats]:
    costs = np.sqrt(np.arange(len(domain.lo)) + 2.0) % 1.0  # No ties, on which a method may cycle.
    least, simplex = least_over(rows._replace(matrix=rows.matrix / domain.divisor), costs, domain)
    check_stop()
    return None if least == math.inf else simplex.vertex, simplex.multipliers
