"""Passes on a model's constraints. None of them changes its variables or its objective."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.model.coefficients import quotient
from dmdist.model.constraints import NonlinearConstraint
from dmdist.model.model import Model
from dmdist.polytope.domain import Domain
from dmdist.polytope.dual_simplex import least_over
from dmdist.polytope.rows import Rows
from dmdist.presolve.chain import Pass, Presolved, Reduction
from dmdist.stopping import check_stop

_ROUNDING = 4.0 * EPSILON
_MOST_ROUNDED, _FINEST_PART = 200, 1000
_MOST_FILTERED = 200


def singletons_to_bounds(model: Model) -> Reduction | None:
    """Tightens the bounds by each row in one variable, unless that would leave no point."""
    domain, rows = model.domain, model.rows.others
    single = rows.picked(np.count_nonzero(rows.matrix, axis=1) == 1)
    if not len(single.least):
        return None
    if domain.integral:
        single = _widened(single, _spreads(single, domain), integral=True)
    variables, factors = np.abs(single.matrix).argmax(axis=1), single.matrix.sum(axis=1)
    sides = np.where(factors > 0, [single.least, single.most], [single.most, single.least])
    ends = np.array([_divided(sides[k], factors, way) for k, way in enumerate((-1.0, 1.0))])
    ends *= domain.divisor
    lo, hi = domain.lo.copy(), domain.hi.copy()
    np.maximum.at(lo, variables, np.ceil(ends[0]) + 0.0 if domain.integral else ends[0] + 0.0)
    np.minimum.at(hi, variables, np.floor(ends[1]) + 0.0 if domain.integral else ends[1] + 0.0)
    if (lo > hi).any() or not lo.sum() <= domain.mass <= hi.sum():
        return None
    return Reduction(model.within(domain._replace(lo=lo, hi=hi)))


def _divided(sides: Floats, factors: Floats, way: float) -> list[float]:
    """Each quotient as it is if a double holds it; else rounded up, or for -1 down."""
    quotients = (quotient(side, factor) for side, factor in zip(sides.tolist(), factors.tolist()))
    return [
        math.nextafter(each, way * math.inf)
        if way * getattr(each, "rest", 0.0) > 0
        else float(each)
        for each in quotients
    ]


def _on_rows(change: Callable[[Rows, Domain], Rows]) -> Pass:
    """Makes a pass of a function that replaces the rows beside the sum row."""

    @functools.wraps(change)
    def apply(model: Model) -> Reduction | None:
        rows = model.rows.others
        changed = change(rows, model.domain) if len(rows.least) else rows
        return None if changed is rows else Reduction(model.with_rows(changed))

    return apply


@_on_rows
def scale(rows: Rows, domain: Domain) -> Rows:
    """Divides each row by the size of its largest term, so that it varies by about 1."""
    spreads = _spreads(rows, domain)
    return Rows(rows.matrix / spreads[:, None], *(part / spreads for part in rows[1:]))


def _spreads(rows: Rows, domain: Domain) -> Floats:
    largest = (np.abs(rows.matrix) * (domain.box()[1] / domain.divisor)).max(axis=1)
    sides = np.minimum(np.abs(rows.least), np.abs(rows.most))
    return np.where(largest > 0, largest, np.where((sides > 0) & (sides < math.inf), sides, 1.0))


def widen(model: Model) -> Reduction | None:
    """Moves each side out, so that rounding cuts off no point; and on a grid, by its margin."""
    if not model.constraints.count:
        return None
    integral = model.domain.integral
    nonlinear = (_sides(*each[1:4], 0.0, integral) for each in model.nonlinear)
    widened = tuple(
        NonlinearConstraint(each.expr, least, most, margin, each.spread)
        for each, (least, most, margin) in zip(model.nonlinear, nonlinear)
    )
    rows = _widened(model.rows.others, 1.0, integral=integral)
    return Reduction(model.with_rows(rows).changed(nonlinear=widened))


def _widened(rows: Rows, sizes: Any, *, integral: bool) -> Rows:
    return Rows(rows.matrix, *_sides(rows.least, rows.most, rows.margins, sizes, integral))


def _sides(least: Any, most: Any, margin: Any, size: Any, integral: bool) -> tuple[Any, Any, Any]:
    room = margin if integral else 0.0
    least = least - room - _ROUNDING * (abs(least) + size)
    most = most + room + _ROUNDING * (abs(most) + size)
    return least, most, 0.5 * margin if integral else margin


@_on_rows
def drop_idle_sides(rows: Rows, domain: Domain) -> Rows:
    """Makes each side infinite that every point of the domain keeps."""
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
    return np.asarray((matrix * domain.vertices(matrix)).sum(axis=1))


@_on_rows
def merge_parallel(rows: Rows, domain: Domain) -> Rows:
    """Keeps one row for each set of parallel ones, and none that has no finite side."""
    if not (has_a_side := np.isfinite(rows.least) | np.isfinite(rows.most)).all():
        rows = rows.picked(has_a_side)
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


@_on_rows
def round_sides(rows: Rows, domain: Domain) -> Rows:
    """On a grid, moves the sides of a row whose values come in steps inwards to such values."""
    if not domain.integral:
        return rows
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


def check_feasible(model: Model) -> Reduction | None:
    """Marks a model whose rows leave no point, even with half of their margins."""
    rows = model.rows.others
    if not len(rows.least) or _may_hold(rows, model.domain):
        return None
    rows = _loosened(rows)  # Data are often at odds by less than the tolerance.
    return Reduction(model.with_rows(rows).changed(infeasible=not _may_hold(rows, model.domain)))


def pair_nonlinear(model: Model) -> Reduction | None:
    """Joins the constraints on one expression or on its negative, which may make an equality."""
    found: dict[Any, NonlinearConstraint] = {}
    for each in model.nonlinear:
        if (opposite := each.expr.scaled(-1.0)).key() in found:
            each = each._replace(expr=opposite, least=-each.most, most=-each.least)
        first = found.get(key := each.expr.key(), each)
        both = first._replace(
            least=max(first.least, each.least),
            most=min(first.most, each.most),
            margin=min(first.margin, each.margin),
        )
        found |= {key: both} if both.least <= both.most else {len(found): each}
    if len(found) == len(model.nonlinear):
        return None
    return Reduction(model.changed(nonlinear=tuple(found.values())))


def conflicting_rows(model: Model) -> Ints:
    """Some rows, as they were stated, that cannot all hold in a model that is infeasible."""
    widened = Presolved(model).then(scale, widen).model
    loose = Presolved(widened.with_rows(_loosened(widened.rows.others))).then(round_sides).model
    rows = loose.rows.others
    if _may_hold(rows, model.domain):
        return np.flatnonzero(np.isfinite(rows.least) | np.isfinite(rows.most))
    return _irreducible(rows, model.domain)


def _loosened(rows: Rows) -> Rows:
    half = 0.5 * rows.margins
    return Rows(rows.matrix, rows.least - half, rows.most + half, half)


def _may_hold(rows: Rows, domain: Domain) -> bool:
    return not (rows.least > rows.most).any() and _solved(rows, domain)[0] is not None


def _irreducible(rows: Rows, domain: Domain) -> Ints:
    """An irreducible infeasible subset of rows that leave no point, by the deletion filter."""
    if (crossed := rows.least > rows.most).any():
        return np.flatnonzero(crossed)[:1]
    suspects = np.flatnonzero(_solved(rows, domain)[1])
    for k in suspects[::-1][:_MOST_FILTERED]:
        check_stop()
        others = suspects[suspects != k]
        suspects = suspects if _may_hold(rows.picked(others), domain) else others
    return suspects


def _solved(rows: Rows, domain: Domain) -> tuple[Floats | None, Floats]:
    costs = np.sqrt(np.arange(len(domain.lo)) + 2.0) % 1.0  # No ties, on which a method may cycle.
    least, simplex = least_over(rows._replace(matrix=rows.matrix / domain.divisor), costs, domain)
    check_stop()
    return None if least == math.inf else simplex.vertex, simplex.multipliers


def with_constraints(model: Model, constraints: list[NonlinearConstraint]) -> Model:
    """The model with these in place of its nonlinear constraints. Any linear one becomes a row."""
    nonlinear = tuple(each for each in constraints if each.expr.degree() > 1)
    parts = [model.rows.others]
    for expr, least, most, margin, _ in (each for each in constraints if each.expr.degree() <= 1):
        row = np.zeros((1, model.n))
        row[0, [node.age for node in expr.terms]] = list(expr.terms.values())
        sides = np.array([[least - expr.constant], [most - expr.constant], [margin]], dtype=float)
        parts.append(Presolved(model.with_rows(Rows(row, *sides))).then(scale).model.rows.others)
    model = model.changed(nonlinear=nonlinear)
    if len(parts) == 1:
        return model
    joined = Presolved(model.with_rows(Rows.joined(*parts)))
    return joined.then(drop_idle_sides, merge_parallel, check_feasible).model
