"""The bounds and the total that linear constraints state, before there is any domain."""

from typing import Any

import numpy as np

from dmdist.frontend.bounds import bounds_of, range_of
from dmdist.frontend.free_trace import FreeTrace
from dmdist.frontend.problem import Problem
from dmdist.options import Options
from dmdist.polytope.domain import Box, Range
from dmdist.polytope.ranges import StatedRows, allowed_by, narrowed, narrowed_sum, overlap, sums_of


def with_implied_limits(problem: Problem, options: Options) -> Options:
    """The options, in which constraints on one variable or on the sum are bounds and a total."""
    (lower, upper), total = bounds_of(problem.n, options), range_of(options)
    if not (free := FreeTrace(problem, options)).fits and options.constraints:
        return options
    stated = free.stated_rows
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
