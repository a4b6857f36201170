"""The bounds and the total that linear constraints state, before there is any domain."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.frontend.bounds import bounds_of, range_of
from dmdist.frontend.constraints.statements import statements_of
from dmdist.frontend.problem import Problem
from dmdist.frontend.tracing.relations import Relations
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.model.columns import split_affine
from dmdist.model.constraints import NonlinearConstraint
from dmdist.model.expression import MOST_VARIABLES, Expr, ExpressionGraph
from dmdist.model.reformulation import reformulated
from dmdist.options import Options
from dmdist.polytope.domain import Box, Range
from dmdist.polytope.ranges import StatedRows, allowed_by, narrowed, narrowed_sum, overlap, sums_of
from dmdist.polytope.rows import Rows


def with_implied_limits(problem: Problem, options: Options) -> Options:
    """The options, in which constraints on one variable or on the sum are bounds and a total."""
    (lower, upper), total = bounds_of(problem.n, options), range_of(options)
    if (stated := stated_rows(problem, options, lower)) is None:
        return options
    for (matrix, below, above), _ in stated:
        for k in np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1):
            i = np.flatnonzero(matrix[k])[0]
            allowed = allowed_by(below[k], above[k], matrix[k, i])
            lower[i], upper[i] = narrowed((lower[i], upper[i]), allowed)
    if not overlap(total, sums_of((lower, upper))):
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
        start, end = allowed_by(below, above, row[i])
        least, most = (box[0][i], box[1][i]) if alone else total
        if not ((alone or (row == row[0]).all()) and start <= least and most <= end):
            return False
    return True


def stated_rows(
    problem: Problem, options: Options, lower: Floats
) -> list[tuple[StatedRows, bool]] | None:
    """Each constraint's linear rows, and whether they are all of it; None if too large."""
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
        except UntraceableError:  # Unless it is a black box, tracing it later will report that.
            parts.append((Rows.none(n)[:3], False))
            continue
        linear = np.isfinite(relations.matrix).all(axis=1) & relations.matrix.any(axis=1)
        linear &= ~np.isnan(relations.least) & ~np.isnan(relations.most)
        rows = relations.matrix[linear, :n], relations.least[linear], relations.most[linear]
        parts.append((rows, bool(linear.all())))
    return parts


def linear_rows_of(problem: Problem, options: Options, lower: Floats) -> Rows | None:
    """All the linear rows among the constraints; None if there are too many variables to tell."""
    if (stated := stated_rows(problem, options, lower)) is None:
        return None
    parts = zip(Rows.none(problem.n)[:3], *(rows for rows, _ in stated))
    matrix, least, most = map(np.concatenate, parts)
    return Rows(matrix, least, most, np.zeros(len(least)))


def _reformulated(relations: Relations, graph: ExpressionGraph) -> Relations:
    """Reformulates nonlinear relations, so that abs(sum(x) - 1) <= 0 shows its two rows.

    A limit on a linear part plus terms that are never negative, such as costs, holds for that part.
    """
    plain = [
        each
        for k, expr in relations.nonlinear.items()
        for excess in NonlinearConstraint(
            expr, relations.least[k], relations.most[k], 0.0, 1.0
        ).excesses()
        for each in reformulated(excess, lambda _: False)
    ]
    parts = [split_affine(each) for each in plain if each.degree() > 1]
    plain += [linear for linear, rest in parts if rest.nonnegative() and not linear.length()]
    kept = [k for k in range(len(relations.least)) if k not in relations.nonlinear]
    matrix, _, least, most, owners = relations
    linear = Relations(matrix[kept], {}, least[kept], most[kept], owners[kept])
    new = Relations.of(plain, graph)._replace(least=np.full(len(plain), -math.inf))
    return Relations.joined([linear, new], len(graph.variables))
