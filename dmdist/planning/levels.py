"""A ratio p / q with q >= 0 is at least any level z at which p - z q is nowhere negative.

So it is bounded by a search of that difference, at a level just below the incumbent, and any
relaxation will do. A point where the difference is negative is a better one, and the next stage
takes its level from there: Dinkelbach's method.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from dmdist.analysis.convexity import as_ratio
from dmdist.analysis.formula import analyse, expression_in
from dmdist.analysis.lower_bounds import least_of_positive
from dmdist.arrays import EPSILON, Floats
from dmdist.model.expression import Expr, combine
from dmdist.model.functions import Expression
from dmdist.model.kinks import with_kinks_paired
from dmdist.model.layout import lay_out
from dmdist.model.model import Model, once_a_model
from dmdist.planning.stage import Recipe, Stage
from dmdist.presolve.chain import Presolved
from dmdist.relaxations.mccormick.search import McCormickSearch
from dmdist.tape.evaluation import evaluate
from dmdist.tree.run import BOUND
from dmdist.tree.search import Budget, Incumbent, Settings, Step
from dmdist.tree.wrapping import Wrapping

AT_A_LEVEL = "at a level: "
"""The start of the name of such a stage."""

_OF_THE_SLACK, _INNER_SLACK = 0.95, 0.02
_TIE = 1e-12  # Where no gap is allowed, the level is still this share below the incumbent.


class Ratio(NamedTuple):
    """An objective as constant + top / bottom, for a bottom that is never negative."""

    constant: float
    top: Expr
    bottom: Expr

    def difference(
        self, model: Model, level: float, slack: float, x: Floats
    ) -> tuple[Model, float]:
        """The model of top - level * bottom, in the ratio's units at x; and its bottom's floor."""
        size = float(evaluate(lay_out(self.bottom, model.n, model.total), x[None, :])[0])
        unit = 2.0 ** -round(math.log2(size)) if 0 < size < math.inf else 1.0
        parts = (unit, self.top), (unit * self.constant, self.bottom), (-unit * level, self.bottom)
        graph, floor = cast(Expression, model.objective).graph, unit * _floor_of(model)
        objective = expression_in(model, with_kinks_paired(combine(parts)), graph)
        tol = _INNER_SLACK * slack * min(max(floor, 0.01), 1.0)
        return model.changed(objective=objective, tol=tol), floor


@once_a_model
def ratio_of(model: Model) -> Ratio | None:
    """A formula as a ratio whose denominator has one sign, if it is one."""
    analysis = analyse(model)
    if not analysis.is_regular or (found := as_ratio(analysis.expr, analysis.curvature)) is None:
        return None
    return Ratio(analysis.expr.constant, *found)


@once_a_model
def _floor_of(model: Model) -> float:
    analysis, bottom = analyse(model), cast(Ratio, ratio_of(model)).bottom
    return least_of_positive(bottom, analysis.curvature) if analysis.shows_defined(bottom) else 0.0


def stage_at_a_level(
    recipe: Recipe, best: Incumbent, plan: Callable[[Model, float, Floats], Stage]
) -> Stage:
    """The stage of a ratio. `plan` gives that of a difference, from its ceiling and a point.

    Until a point is feasible any level will do, and the difference is searched for any point.
    """
    formula, known = recipe.presolved, best.value < math.inf
    model, sampled = formula.model, cast(Expression, formula.model.objective).sampled
    typical = np.median(sampled[np.isfinite(sampled)]) if np.isfinite(sampled).any() else 0.0
    level, slack = _level_below(recipe, best.value if known else float(typical))
    ratio = cast(Ratio, ratio_of(model))
    difference, floor = ratio.difference(model, level, slack, best.point / model.divisor)
    inner = plan(difference, 0.0 if known else sys.float_info.max, best.point)
    recipe = recipe._replace(choices={"level": level, "floor": floor, "inner": inner.recipe})
    search, starts = recipe.search(), [best.point] + [inner.start] * (inner.start is not None)
    start = min(starts, key=lambda point: search.begin(point).incumbent.value)
    reason = f"a ratio is bounded at the best point's level, where {inner.reason}"
    stage = Stage(AT_A_LEVEL + inner.name, reason, recipe, search, inner.budget, work=inner.work)
    awaits = formula.searched_value(level) if known else math.inf
    return replace(stage, start=formula.back(cast(Floats, start)), awaits=awaits)


def _level_below(recipe: Recipe, value: float) -> tuple[float, float]:
    """The level at which a bound would close the gap to a value, and the slack that it has."""
    goal, value_map = recipe.goal, recipe.presolved.value_map
    slack, ceiling = goal.slack_at(value), goal.ceiling
    if value_map:
        slack, ceiling = value_map.slack(value, goal.slack_at(value_map.value(value))), math.inf
    slack = max(slack, _TIE * abs(value))
    return min(value - _OF_THE_SLACK * slack, ceiling + 8.0 * EPSILON * abs(ceiling)), slack


class LevelSearch(Wrapping):
    """A point is x, and then the inner search's incumbent: its point and its value."""

    name = "level"

    def __init__(
        self, model: Model, settings: Settings, level: float, floor: float, inner: Recipe
    ) -> None:
        """`inner` searches the difference at this level, whose bottom is at least `floor`."""
        self.level, self.floor, self.n, self.goal = level, floor, model.n, settings.goal
        self.inner, self.offset = inner.completed(inner.search()), inner.presolved.outer_offset
        self.presolved = Presolved(cast(Model, None), inner.presolved.way_back)  # No model travels.
        self.points = McCormickSearch(model, settings._replace(improve=False))
        self.method = self.inner.method

    def seed(self, start: Floats | None) -> Floats:
        x = self.points.seed(start)
        return np.concatenate([x, self.inner.seed(self.presolved.forth(x)), [math.inf]])

    def locate(self, point: Floats) -> Floats:
        return point[: self.n]

    def advance(self, frontier: Floats, incumbent: Incumbent, budget: Budget) -> Step:
        best = Incumbent(incumbent.value, incumbent.point[: self.n])
        before = Incumbent(incumbent.point[-1], incumbent.point[self.n : -1])
        if not len(frontier) and best.value == math.inf:
            best = self.points.evaluated(best.point)
        left, found, done = self.inner.advance(self.unwrapped(frontier), before, budget)
        if found.value < before.value:
            x = self.presolved.back(self.inner.locate(found.point))
            best = best.or_better(self.points.evaluated(x.clip(*self.points.tree.domain.box())))
        known = frontier[:, BOUND].min(initial=math.inf)
        left = self.wrapped(left, known)
        # The inner search keeps no floor for what its own incumbent beats.
        floor = max(float(self.outer_bound(np.array(min(done.floor, found.value)))), known)
        point = np.concatenate([best.point, found.point, [found.value]])
        return Step(left, Incumbent(best.value, point), replace(done, floor=floor))

    def outer_bound(self, inner: Floats) -> Floats:
        """The ratio is the level plus the difference over the bottom."""
        lack = -(inner + self.offset.constant - self.offset.allowance)
        with np.errstate(all="ignore"):
            below = np.where(lack > 0, lack / self.floor * (1.0 + 4.0 * EPSILON), 0.0)
        bound = self.level - 4.0 * EPSILON * abs(self.level) - below
        return np.where(inner == math.inf, inner, bound)
