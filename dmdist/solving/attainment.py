"""Telling when the best value is a limit that no point attains, as under a least count."""

from collections import Counter
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import printable, quoted
from dmdist.errors import OptionError
from dmdist.frontend.problem import Problem
from dmdist.frontend.request import Request
from dmdist.result import Result
from dmdist.solving.plan import Plan
from dmdist.solving.reporting import Candidate

_NEAR = (1e-9, 1e-6, 1e-3)  # As shares of a variable's range.
_CLOSER, _A_JUMP = 1e-3, 1e-6


def check_attained(problem: Problem, request: Request, plan: Plan, result: Result) -> None:
    """Refuses a result that counts a variable as moved, and would gain by moving it less."""
    if not plan.stage.recipe.presolved.model.indicators:
        return
    levels, domain = _open_levels(request, plan), request.domain
    # Not by `point_of`, which would put a hair on its level; but a level has to stay one.
    u = request.transform.forth(result.x) * domain.divisor
    on_them = request.outer(np.where(np.isnan(levels), u, levels)) == result.x
    u[: len(on_them)][on_them] = np.where(np.isnan(levels), u, levels)[: len(on_them)][on_them]
    (lo, hi), distances = domain.box(), np.abs(u - levels)

    def at(nearby: Any, share: float) -> Candidate:
        moved = np.where(nearby, levels + share * (u - levels), u)
        moved[np.where(nearby, -1.0, np.minimum(hi - u, u - lo)).argmax()] += (u - moved).sum()
        return Candidate.at(moved.clip(lo, hi), problem, request, plan.formulation.values)

    for near in _NEAR:
        if not (nearby := (distances > 0) & (distances <= near * (hi - lo))).any():
            continue
        closer, on = at(nearby, 1.0 if near == _NEAR[0] else _CLOSER), at(nearby, 0.0)
        holds = closer.violation <= request.options.feasibility_tol
        no_worse = request.sign * (closer.fun - result.fun) <= _CLOSER * result.tol
        jumps = on.violation > _A_JUMP or request.sign * (on.fun - closer.fun) > 2.0 * result.tol
        if holds and no_worse and jumps:
            raise _unattained(problem.names[int(nearby.argmax())], int(nearby.sum()), result)


def _open_levels(request: Request, plan: Plan) -> Floats:
    """For each continuous variable, the level that a count compares it with; or NaN.

    That is its 0, or one that it may leave either way.
    """
    model, zeros = plan.stage.recipe.presolved.model, -request.transform.origin
    levels, uses = np.full(request.model.n, np.nan), Counter(e[::3] for e in model.indicators)
    for i, below, above, level in model.indicators:
        is_open = above - below < _NEAR[0] * model.domain.mass and not model.integer[i]
        if is_open and (level == zeros[i] or uses[i, level] > 1):
            levels[i] = level
    return levels


def _unattained(name: str, count: int, result: Result) -> OptionError:
    best = "minimum" if result.sense == "minimize" else "maximum"
    others = f" and {count - 1:,} more" * (count > 1)
    error = OptionError(
        printable(
            f"There is no {best}: a count takes in {quoted(name)}{others} however small the "
            f"amount, and the value only tends to {result.fun:.10g}. A least count needs a least "
            "size. Give threshold, or count with >=, as in (w >= 0.01).sum()."
        )
    )
    return error.with_result(result)
