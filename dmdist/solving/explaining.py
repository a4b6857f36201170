"""From a solve's traces and its best point to the rows and the reduced costs of its result."""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.explanation import ConstraintRow, ConstraintRows, Explanation, Parts, distinct
from dmdist.frontend.bounds import bounds_of, integers_of, one_each, range_of
from dmdist.frontend.constraints.readings import Reading
from dmdist.frontend.constraints.traced import TracedConstraints
from dmdist.frontend.options_to_model import outer_box
from dmdist.frontend.problem import Problem
from dmdist.frontend.request import Request
from dmdist.options import Options
from dmdist.polytope.domain import Box
from dmdist.result import Result
from dmdist.sensitivity.functions import Differentiable, Level, Traced
from dmdist.sensitivity.multipliers import STEP, Local, at_sides, multipliers_at, sizes_of
from dmdist.tape.entries import Tape

_MOST_KEPT = 1_000_000  # Numbers. A result does not keep larger traces alive.


class AsStated(NamedTuple):
    """The user's own options, where those of a solve have bounds or a total that were derived."""

    options: Options
    constraints: TracedConstraints | None = None
    """Their traces, if the solve has left the constraints out."""


class Explainer(NamedTuple):
    """Explains points by the traces of one stage. `tape` is the objective's, if it was traced."""

    problem: Problem
    request: Request
    tape: Tape | None
    stated: AsStated | None

    def explained(self, result: Result, x: Floats) -> Result:
        """A copy of a result with the explanation of its point, which is x without any choices."""
        problem, request = self.problem, self.request
        options, traced = self.stated or AsStated(request.options)
        traced = traced or request.constraints
        is_whole = integers_of(problem, options) | (request.options.m is not None)
        point = _Point(
            x=x.copy(),
            names=problem.names,
            sign=request.sign,
            options=options,
            readings=traced.readings(x) if traced else [],
            objective=self._objective() if result.success else None,
            is_whole=is_whole
            if problem.grid_divisors is None
            else is_whole | (problem.grid_divisors > 0),
            widths=np.ptp(outer_box(request), axis=0),
            leans_on_the_total=request.notes.leans_on_the_total
            or bool(traced and traced.graph.leans_on_the_total),
        )
        is_large = sum(each.size for each in point.traces) > _MOST_KEPT
        restricted = bool(point.readings) or options.max_nonzero is not None
        explanation = Explanation(point.parts() if is_large else point.parts, restricted=restricted)
        return dataclasses.replace(result, explanation=explanation)

    def _objective(self) -> Differentiable | None:
        request = self.request
        if self.tape is not None:
            last, matrix = np.array([len(self.tape.entries) - 1]), np.zeros((1, request.model.n))
            return Traced(request.transform, matrix, self.tape, [0], last, np.ones(1), np.zeros(1))
        has_one = type(self.problem).gradient is not Problem.gradient
        return partial(_by_its_data, self.problem, request.sign) if has_one else None


@dataclasses.dataclass(frozen=True)
class _Point:
    x: Floats
    names: tuple[str, ...]
    sign: float
    options: Options
    readings: list[Reading]
    objective: Differentiable | None
    """None unless it has a slope and the point is proven optimal."""
    is_whole: Any
    widths: Floats
    leans_on_the_total: bool

    def parts(self) -> Parts:
        """The rows and the reduced costs."""
        x, readings = self.x, [*self.readings, *self._of_options()]
        # The options' own rows come last, and keep their names.
        own = [name for each in readings[len(self.readings) :] for name in each.names()]
        names = distinct([*own, *(name for each in self.readings for name in each.names())])
        names = names[len(own) :] + own
        sides = np.hstack([np.zeros((2, 0)), *(each.sides for each in readings)])
        values, slopes = _stacked([each.functions for each in readings], x)
        units = np.maximum(np.abs(x), np.minimum(self.widths, np.abs(x).max() or math.inf))
        units = np.where(units > 0, units, 1.0)
        is_binding = at_sides(values, (sides[0], sides[1]), sizes_of(slopes, x, units)).any(axis=0)
        of_rows, of_bounds = np.full(len(values), math.nan), np.full(len(x), math.nan)
        unique, (box, held) = np.ones(len(values), dtype=bool), self._decided(units)
        if self._has_multipliers and box is not None and not held.all():
            functions = [*(each.functions for each in readings), self.objective]
            local = Local(partial(_stacked, functions), (sides[0], sides[1]), box, units)
            if found := multipliers_at(local, x):
                of_rows, unique = self.sign * found.of_rows, found.unique
                of_bounds = np.where(held, math.nan, self.sign * found.of_bounds)
        if self.leans_on_the_total:
            of_rows[np.ptp(slopes, axis=1) == 0] = math.nan
        with np.errstate(invalid="ignore"):
            slacks = np.minimum(values - sides[0], sides[1] - values).clip(min=0.0)
        is_binding |= np.nan_to_num(of_rows) != 0
        sources = [
            k if k < len(self.readings) else None
            for k, each in enumerate(readings)
            for _ in each.sides.T
        ]
        columns = (part.tolist() for part in (values, *sides, slacks, is_binding))
        rows = map(ConstraintRow, names, *columns, _optional(of_rows), unique.tolist(), sources)
        return ConstraintRows(rows), dict(zip(self.names, _optional(of_bounds)))

    @property
    def traces(self) -> list[Traced]:
        """The traces of the objective and of the constraints."""
        functions = self.objective, *(each.functions for each in self.readings)
        return [each for each in functions if isinstance(each, Traced)]

    @property
    def _has_multipliers(self) -> bool:
        """Neither a black box nor a tree has a slope."""
        has_trees = any(each.tape and len(each.tape.trees) for each in self.traces)
        is_traced = all(isinstance(each.functions, Traced) for each in self.readings)
        return self.objective is not None and is_traced and not has_trees

    def _of_options(self) -> list[Reading]:
        readings, options = [], self.options
        if options.max_nonzero is not None:
            count, sides = np.count_nonzero(self.x), [[-math.inf], [options.max_nonzero]]
            readings.append(
                Reading(lambda: ["max_nonzero"], np.array(sides), Level(np.array([float(count)])))
            )
        if options.total is not None:
            readings.append(Reading(lambda: ["total"], np.array(range_of(options))[:, None], _sum))
        return readings

    def _decided(self, units: Floats) -> tuple[Box | None, Any]:
        """The bounds with the discrete decisions held fixed, and the variables that those fix.

        There are none if the point is on a jump that several variables share.
        """
        x, options = self.x, self.options
        lo, hi = bounds_of(len(x), options)
        sizes = one_each(options.threshold, len(x), "threshold")
        is_full = options.max_nonzero is not None and np.count_nonzero(x) >= options.max_nonzero
        held = self.is_whole | ((x == 0) & ((sizes > 0) | is_full))
        lo = np.where((x > 0) & (sizes > 0), np.maximum(lo, sizes), lo)
        hi = np.where((x < 0) & (sizes > 0), np.minimum(hi, -sizes), hi)
        for trace in self.traces if self._has_multipliers else ():
            flips = trace.flipped_by(x, STEP * units * ~held)
            if (flips.sum(axis=0) > 1).any():
                return None, held
            held = held | flips.any(axis=1)
        return (np.where(held, x, lo), np.where(held, x, hi)), held


def _sum(x: Floats) -> tuple[Floats, Floats]:
    return np.array([x.sum()]), np.ones((1, len(x)))


def _by_its_data(problem: Problem, sign: float, x: Floats) -> tuple[Floats, Floats]:
    return sign * problem.values(x[None, :]), sign * np.array([problem.gradient(x)])


def _stacked(functions: list[Any], x: Floats) -> tuple[Floats, Floats]:
    values, slopes = zip((np.zeros(0), np.zeros((0, len(x)))), *(each(x) for each in functions))
    return np.concatenate(values), np.concatenate(slopes)


def _optional(numbers: Floats) -> list[float | None]:
    return [number + 0.0 if math.isfinite(number) else None for number in numbers.tolist()]
