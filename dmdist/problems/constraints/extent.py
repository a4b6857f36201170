"""What linear constraints say of the bounds and the sum, which may be all that limits them."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.display.text import quoted
from dmdist.errors import OptionError, ProblemError
from dmdist.formula.conditions import Condition
from dmdist.formula.expression import MOST_VARIABLES, Expr, Graph
from dmdist.formula.plainer import plainer
from dmdist.formula.relations import Relations
from dmdist.formula.symbolic.symbols import UntraceableError
from dmdist.options import Options
from dmdist.problems.base import Problem
from dmdist.problems.constraints.statements import statements_of
from dmdist.problems.feasible import bounds_of, range_of

_ROUNDS = 6
_PADDING, _BITS = 1e-4, 12  # A bound is rounded outwards, so that every machine finds the same.
_INFEASIBLE = 2  # SciPy's status.

Box = tuple[Floats, Floats]
Range = tuple[float, float]
Rows = tuple[Floats, Floats, Floats]  # Their coefficients, and their two sides.


def with_implied_limits(problem: Problem, options: Options) -> Options:
    """The options, in which constraints on one variable or on the sum are bounds and a total."""
    (lower, upper), total = bounds_of(problem.n, options), range_of(options)
    stated = _linear_rows(problem, options, signed=bool((lower < 0).any()))
    for (matrix, below, above), _ in stated:
        for k in np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1):
            i = np.flatnonzero(matrix[k])[0]
            start, end = sorted([below[k] / matrix[k, i], above[k] / matrix[k, i]])
            lower[i], upper[i] = _narrowed((lower[i], upper[i]), (start, end))
    if not _overlap(total, _sums((lower, upper))):
        return options
    for rows, _ in stated:
        total = _narrowed_sum(rows, (lower, upper), total)
    if total[1] <= 0 and (lower >= 0).all():  # No total may be so, but a constraint may.
        return options
    changes: dict[str, Any] = {"lower": (lower + 0.0).tolist(), "upper": upper.tolist()}
    # If any stays they all do, so that messages count them as the user does.
    if all(whole and _implied(rows, (lower, upper), total) for rows, whole in stated):
        changes["constraints"] = ()
    return options.model_copy(
        update=changes | {"total": total[0] if total[0] == total[1] else total}
    )


def _implied(rows: Rows, box: Box, total: Range) -> bool:
    """Whether each row is on one variable or on the sum, and holds already."""
    for row, below, above in zip(*rows):
        i, alone = np.flatnonzero(row)[0], np.count_nonzero(row) == 1
        start, end = sorted([below / row[i], above / row[i]])
        least, most = (box[0][i], box[1][i]) if alone else total
        if not ((alone or (row == row[0]).all()) and start <= least and most <= end):
            return False
    return True


def _sums(box: Box) -> Range:
    """The least and the greatest, with room for rounding: ten times 0.1 is meant to be 1."""
    lower, upper = box
    room = 2 * len(lower) * EPSILON
    return lower.sum() - room * np.abs(lower).sum(), upper.sum() + room * np.abs(upper).sum()


def _overlap(*ranges: Range) -> bool:
    return bool(max(least for least, _ in ranges) <= min(most for _, most in ranges))


def _narrowed(old: Range, new: Range) -> Range:
    """What they share, if anything. If not, the search's set-up will name the culprit."""
    return (float(max(old[0], new[0])), float(min(old[1], new[1]))) if _overlap(old, new) else old


def _narrowed_sum(rows: Rows, box: Box, total: Range) -> Range:
    matrix, below, above = rows
    for k in np.flatnonzero((matrix == matrix[:, :1]).all(axis=1)):
        start, end = sorted([below[k] / matrix[k, 0], above[k] / matrix[k, 0]])
        if _overlap(total, (start, end), _sums(box)):
            total = _narrowed(total, (start, end))
    return total


def enclosing_box(
    problem: Problem, options: Options, box: Box, total: Range
) -> tuple[Floats, Floats, float, float]:
    """Finite lower bounds, upper bounds, and a range for the sum with a finite top."""
    lower, upper = (each.copy() for each in box)
    stated = _linear_rows(problem, options, signed=bool((lower < 0).any()))
    matrix, below, above = map(np.concatenate, zip(_no_rows(problem.n), *(r for r, _ in stated)))
    least, most = _narrowed_sum((matrix, below, above), box, total)
    rows = np.vstack([matrix, np.ones(problem.n)]), np.append(below, least), np.append(above, most)
    lo, hi = _propagated(*rows, (lower, upper))
    for sign, ends, given in ((-1.0, lo, lower), (1.0, hi, upper))[: 1 + (most == math.inf)]:
        for i in np.flatnonzero(np.isinf(given)).tolist():
            end = (
                sign * ends[i] if math.isfinite(ends[i]) else _furthest(problem, rows, box, i, sign)
            )
            given[i] = sign * _rounded_up(end)
    # If the rows leave no point any box will do, and the search's set-up names them.
    lower = np.minimum(lower, upper)
    upper = (
        np.maximum(upper, np.where(np.isinf(box[1]), least - lower.sum() + lower, upper))
        if upper.sum() < least
        else upper
    )
    lower = (
        np.minimum(lower, np.where(np.isinf(box[0]), most - lower.sum() + lower, lower))
        if lower.sum() > most
        else lower
    )
    return lower, upper, least, float(upper.sum()) if most == math.inf else most


def _no_rows(n: int) -> Rows:
    return np.zeros((0, n)), np.zeros(0), np.zeros(0)


def _linear_rows(problem: Problem, options: Options, *, signed: bool) -> list[tuple[Rows, bool]]:
    """For each constraint: those rows, and whether they are the whole of it."""
    n = problem.n
    if not options.constraints:
        return []
    if signed and 2 * n > MOST_VARIABLES:
        raise ProblemError(
            f"With over {MOST_VARIABLES // 2:,} variables, give finite lower and upper bounds."
        )
    graph = Graph(n * (1 + signed), shared=True)
    if signed:  # A graph takes its variables to be positive, so each x is a difference of two.
        graph.x = [
            Expr(0.0, {p: 1.0, q: -1.0}) for p, q in zip(graph.variables[:n], graph.variables[n:])
        ]
    parts = []
    for statement in statements_of(options.constraints, problem):
        try:
            relations = _plainer(statement.relations(graph), graph)
        except UntraceableError:  # Unless it is a black box, posing it will report that.
            parts.append((_no_rows(n), False))
            continue
        linear = np.isfinite(relations.matrix).all(axis=1) & relations.matrix.any(axis=1)
        linear &= ~np.isnan(relations.least) & ~np.isnan(relations.most)
        rows = relations.matrix[linear, :n], relations.least[linear], relations.most[linear]
        parts.append((rows, bool(linear.all())))
    return parts


def _plainer(relations: Relations, graph: Graph) -> Relations:
    """So that abs(sum(x) - 1) <= 0, say, shows its two rows."""
    plain = [
        each
        for k, expr in relations.curved.items()
        for excess in Condition(expr, relations.least[k], relations.most[k], 0.0, 1.0).excesses()
        for each in plainer(excess, lambda _: False)
    ]
    kept = [k for k in range(len(relations.least)) if k not in relations.curved]
    matrix, _, least, most, owners = relations
    linear = Relations(matrix[kept], {}, least[kept], most[kept], owners[kept])
    new = Relations.of(plain, graph)._replace(least=np.full(len(plain), -math.inf))
    return Relations.joined([linear, new], len(graph.variables))


def _propagated(matrix: Floats, below: Floats, above: Floats, box: Box) -> Box:
    """Each row limits each of its terms, given the least that the others can add."""
    matrix, sides, (lo, hi) = np.vstack([matrix, -matrix]), np.append(above, -below), box
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            terms = np.where(matrix == 0, 0.0, matrix * np.where(matrix > 0, lo, hi))
            endless = np.isinf(terms)
            terms[endless] = 0.0
            rounding = 1e-12 * (np.abs(terms).sum(axis=1) + np.abs(sides))
            room = (sides + rounding - terms.sum(axis=1))[:, None] + terms
            ends = np.where(endless.sum(axis=1)[:, None] > endless, math.inf, room) / matrix
            hi = np.minimum(hi, np.where(matrix > 0, ends, math.inf).min(axis=0))
            lo = np.maximum(lo, np.where(matrix < 0, ends, -math.inf).max(axis=0))
            if (lo > hi).any():
                return _any_box(box)
    return lo, hi


def _any_box(box: Box) -> Box:
    lo = np.where(np.isfinite(box[0]), box[0], np.minimum(box[1], 0.0) - 1.0)
    return lo, np.where(np.isfinite(box[1]), box[1], lo + 1.0)


def _furthest(problem: Problem, rows: Rows, box: Box, i: int, sign: float) -> float:
    """The greatest value of sign times a variable."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # Slow to import, and seldom needed.

    sizes = np.abs(rows[0]).max(axis=1)
    scaled = LinearConstraint(rows[0] / sizes[:, None], rows[1] / sizes, rows[2] / sizes)
    costs = -sign * np.eye(1, problem.n, i)[0]
    answer = milp(costs, constraints=scaled, bounds=Bounds(*box))
    if answer.success:
        return float(-answer.fun + _PADDING * np.abs(answer.x).max())
    if milp(0 * costs, constraints=scaled, bounds=Bounds(*box)).status == _INFEASIBLE:
        return float(sign * _any_box(box)[sign > 0][i])
    move, bound = ("rise", "upper") if sign > 0 else ("fall", "lower")
    raise OptionError(
        f"The feasible set is unbounded: {quoted(problem.names[i])} can {move} without end. "
        f"Give {bound} bounds, a total, or a linear constraint that holds it."
    )


def _rounded_up(value: float) -> float:
    mantissa, exponent = math.frexp(value)
    return math.ldexp(math.ceil(mantissa * 2**_BITS), exponent - _BITS)
