"""trade_off: the best value at each level of a second function, such as an efficient frontier."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmdist.api.solve import solve
from dmdist.api.sweeps import MOST_RUNS, Sweep, numbered_files
from dmdist.arrays import Floats, finite_array
from dmdist.compiler.clock import now
from dmdist.constraint import Constraint
from dmdist.errors import DmdistError, OptionError
from dmdist.frontend.constraints.as_objective import as_problem
from dmdist.frontend.problem import WHAT_CAN_BE_PROVEN, Problem
from dmdist.options import Options, parse_options
from dmdist.oracles.calls import Calls, Memory
from dmdist.result import Result
from dmdist.runtime.coordinator import Controls
from dmdist.runtime.ray.launcher import pool_if_worth_it
from dmdist.solving.requests import make_request

_NEIGHBOURS = 32


def trade_off(
    problem: Problem,
    *,
    at_least: Any = None,
    at_most: Any = None,
    levels: Any = 20,
    sense: str = "minimize",
    **options: Any,
) -> Sweep:
    """Solve once for each level that a second function has to be at least, or at most.

    That is given as a `Constraint`'s g. `levels` is a list; or a count, spread evenly from the
    function's value at the best point to its own best value. The options hold for each run.
    """
    if (at_least is None) == (at_most is None):
        raise OptionError("Give the second function as at_least or as at_most, and not as both.")
    checked = parse_options(options)
    if checked.proof:
        raise OptionError(f"A trade-off's runs have a constraint. {WHAT_CAN_BE_PROVEN}")
    make_request(problem, sense, checked)
    curve = _Curve(
        problem, sense, at_most if at_least is None else at_least, at_most is None, checked
    )
    second, found = as_problem(curve.second, problem), dict[int, Result]()
    if np.ndim(levels):
        grid = finite_array(levels, "levels")
        _check_count(grid.size if grid.ndim == 1 else 0)
    else:
        _check_count(levels)
        ends = list(curve.ends(second))
        if ends[-1].x is None or ends[-1].status == "interrupted":
            return Sweep([{"level": math.nan}], ends[:1], ends[-1].status == "interrupted")
        first, last = (second(end.x) for end in ends)
        grid = np.linspace(first, (max if curve.rising else min)(first, last), levels)

    def table(*, interrupted: bool) -> Sweep:
        rows = sorted(found)
        return Sweep(
            [{"level": float(grid[k])} for k in rows], [found[k] for k in rows], interrupted
        )

    try:
        curve.solve_each(grid, found)
    except KeyboardInterrupt:
        return table(interrupted=True)
    except DmdistError as error:
        error.sweep = table(interrupted=True)
        raise
    return table(interrupted=False)


def _check_count(count: Any) -> None:
    if (
        isinstance(count, bool)
        or not isinstance(count, int | np.integer)
        or not 1 <= count <= MOST_RUNS
    ):
        raise OptionError(
            f"levels is a count from 1 to {MOST_RUNS:,}, or a list of that many numbers."
        )


@dataclass(frozen=True)
class _Curve:
    """The problem at any level. If `rising`, a higher level is a stricter one."""

    problem: Problem
    sense: str
    second: Any
    rising: bool
    options: Options
    memory: Memory = field(default_factory=dict)
    """The values that black boxes have given in this process."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"memory": {}}

    def __call__(self, level: float, changes: dict[str, Any]) -> Result:
        limit = Constraint(
            self.second, *((level, None) if self.rising else (None, level)), name="the level"
        )
        changes = {"constraints": (*self.options.constraints, limit), **changes}
        return self._solved(self.problem, self.sense, self.options.model_copy(update=changes))

    def _solved(self, problem: Problem, sense: str, options: Options) -> Result:
        return solve(problem, sense, options, Controls(calls=Calls(self.memory)))

    def functions(self) -> dict[str, Any]:
        """What has to be pickled, by name."""
        return {"The second function": self.second}

    def ends(self, second: Problem) -> Iterator[Result]:
        """The best point, and that of the second function."""
        options = self.options.model_copy(update={"checkpoint": None, "target": None})
        yield (best := self._solved(self.problem, self.sense, options))
        if best.x is not None and best.status != "interrupted":
            # The tolerance is in the first function's units, but a black box needs some.
            boxes = (getattr(each, "g", each) for each in (second, *options.constraints))
            tol = options.tol if any(getattr(g, "is_black_box", False) for g in boxes) else None
            changes = {
                "x0": best.x.tolist(),
                "tol": tol,
                "eps": None,
                "m": best.m,
                "callback": None,
            }
            yield self._solved(
                second,
                "maximize" if self.rising else "minimize",
                options.model_copy(update=changes),
            )

    def solve_each(self, levels: Floats, found: dict[int, Result]) -> None:
        """The strictest first, whose points are feasible for the others."""
        waiting, started = np.argsort(levels if self.rising else -levels).tolist(), now()
        while waiting:
            left = (now() - started) / max(len(found), 1) * len(waiting)
            if (pool := pool_if_worth_it(self, self.options, len(waiting), left)) is not None:
                self._side_by_side(pool, levels, waiting, found)
                return
            k = waiting.pop()
            changes = self._start(k, levels, found) | numbered_files(self.options, k + 1)
            found[k] = self(float(levels[k]), changes)
            if found[k].status == "interrupted":
                raise KeyboardInterrupt

    def _side_by_side(
        self, pool: Any, levels: Floats, waiting: list[int], found: dict[int, Result]
    ) -> None:
        alone = {"backend": "serial", "workers": None, "address": None, "progress": False}
        try:
            while waiting or len(pool):
                while waiting and len(pool) < pool.seats:
                    k = waiting.pop()
                    pool.submit(k, float(levels[k]), self._start(k, levels, found) | alone)
                found |= {
                    k: dataclasses.replace(result, backend="ray") for k, result in pool.collect()
                }
        finally:
            pool.close()

    @staticmethod
    def _start(k: int, levels: Floats, found: dict[int, Result]) -> dict[str, Any]:
        latest = itertools.islice(reversed(found), _NEIGHBOURS)
        known = [other for other in latest if found[other].x is not None]
        nearest = min(known, key=lambda other: abs(levels[other] - levels[k]), default=None)
        return {} if nearest is None else {"x0": found[nearest].x.tolist()}
