"""The bounds and the total that linear constraints state, before there is any domain."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.frontend.constraints.statements import statements_of
from dmdist.frontend.feasible import bounds_of, range_of
from dmdist.frontend.problem import Problem
from dmdist.frontend.tracing.relations import Relations
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.model.constraints import NonlinearConstraint
from dmdist.model.expression import MOST_VARIABLES, Expr, ExpressionGraph
from dmdist.options import Options
from dmdist.presolve.constraints import reformulated

Box = tuple[Floats, Floats]
Range = tuple[float, float]
StatedRows = tuple[Floats, Floats, Floats]  # Their coefficients, and their two sides.


def with_implied_limits(problem: Problem, options: Options) -> Options:
    """The options, in which constraints on one variable or on the sum are bounds and a total."""
    (lower, upper), total = bounds_of(problem.n, options), range_of(options)
    if (stated := stated_rows(problem, options, lower)) is None:
        return options
    for (matrix, below, above), _ in stated:
        for k in np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1):
            i = np.flatnonzero(matrix[k])[0]
            allowed = _divided(below[k], above[k], matrix[k, i])
            lower[i], upper[i] = _narrowed((lower[i], upper[i]), allowed)
    if not _overlap(total, _sums((lower, upper))):
        return options
    for rows, _ in stated:
        total = narrowed_sum(rows, (lower, upper), total)
    if total[1] <= 0 and (lower >= 0).all():  # No total may be so, but a constraint may.
        return options
    changes: dict[str, Any] = {"lower": (lower + 0.0).tolist(), "upper": upper.tolist()}
    # If any stays they all do, so that messages count them as the user does.
    if all(whole and _implied(rows, (lower, upper), total) for rows, whole in stated):
        changes["constraints"] = ()
    return options.model_copy(
        update=changes | {"total": total[0] if total[0] == total[1] else total}
    )


def _implied(rows: StatedRows, box: Box, total: Range) -> bool:
    """Whether each row is on one variable or on the sum, and holds already."""
    for row, below, above in zip(*rows):
        i, alone = np.flatnonzero(row)[0], np.count_nonzero(row) == 1
        start, end = _divided(below, above, row[i])
        least, most = (box[0][i], box[1][i]) if alone else total
        if not ((alone or (row == row[0]).all()) and start <= least and most <= end):
            return False
    return True


def _divided(below: float, above: float, factor: float) -> Range:
    """The t for which factor * t is between a row's sides."""
    start, end = sorted([below / factor, above / factor])
    return start, end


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


def narrowed_sum(rows: StatedRows, box: Box, total: Range) -> Range:
    """The total, within each row on the sum that the box can keep."""
    matrix, below, above = rows
    for k in np.flatnonzero((matrix == matrix[:, :1]).all(axis=1)):
        allowed = _divided(below[k], above[k], matrix[k, 0])
        if _overlap(total, allowed, _sums(box)):
            total = _narrowed(total, allowed)
    return total


def no_rows(n: int) -> StatedRows:
    """None, in n variables."""
    return np.zeros((0, n)), np.zeros(0), np.zeros(0)


def stated_rows(
    problem: Problem, options: Options, lower: Floats
) -> list[tuple[StatedRows, bool]] | None:
    """For each constraint: those rows, and whether they are the whole of it. None if too large."""
    n, signed = problem.n, bool((lower < 0).any())
    if not options.constraints:
        return []
    if signed and 2 * n > MOST_VARIABLES:
        return None
    graph = ExpressionGraph(n * (1 + signed), shared=True)
    if signed:  # A graph takes its variables to be positive, so each x is a difference of two.
        graph.x = [
            Expr(0.0, {p: 1.0, q: -1.0}) for p, q in zip(graph.variables[:n], graph.variables[n:])
        ]
    parts = []
    for statement in statements_of(options.constraints, problem):
        try:
            relations = _reformulated(statement.relations(graph), graph)
        except UntraceableError:  # Unless it is a black box, posing it will report that.
            parts.append((no_rows(n), False))
            continue
        linear = np.isfinite(relations.matrix).all(axis=1) & relations.matrix.any(axis=1)
        linear &= ~np.isnan(relations.least) & ~np.isnan(relations.most)
        rows = relations.matrix[linear, :n], relations.least[linear], relations.most[linear]
        parts.append((rows, bool(linear.all())))
    return parts


def _reformulated(relations: Relations, graph: ExpressionGraph) -> Relations:
    """So that abs(sum(x) - 1) <= 0, say, shows its two rows."""
    plain = [
        each
        for k, expr in relations.curved.items()
        for excess in NonlinearConstraint(
            expr, relations.least[k], relations.most[k], 0.0, 1.0
        ).excesses()
        for each in reformulated(excess, lambda _: False)
    ]
    kept = [k for k in range(len(relations.least)) if k not in relations.curved]
    matrix, _, least, most, owners = relations
    linear = Relations(matrix[kept], {}, least[kept], most[kept], owners[kept])
    new = Relations.of(plain, graph)._replace(least=np.full(len(plain), -math.inf))
    return Relations.joined([linear, new], len(graph.variables))
