"""From a coordinator's state to a result, in the user's own terms."""

import dataclasses
import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import DmdistError, ObjectiveError, OptionError
from dmdist.problems.approximation import guarantee
from dmdist.problems.base import SAMPLE_SIZE, Plan, Problem, Request
from dmdist.result import Result, Snapshot, Status
from dmdist.runtime.coordinator import Coordinator
from dmdist.search.contract import Incumbent
from dmdist.text import point_text

_ROUNDING = 1e-9

_STOPS = {
    "running": "Still searching.",
    "time_limit": "Stopped at the time limit; not proven optimal.",
    "node_limit": "Stopped at the node limit; not proven optimal.",
    "target": "Reached the target; not proven optimal.",
    "interrupted": "Interrupted; not proven optimal.",
}


class Reporter:
    """Builds the results of one solve."""

    def __init__(self, problem: Problem, request: Request, plan: Plan) -> None:
        self._problem, self._request, self._plan = problem, request, plan
        self._evaluated = math.nan, math.nan

    def result(self, coordinator: Coordinator, status: Status, *, evaluate: bool = True) -> Result:
        """The result so far."""
        request, ledger, journal = self._request, coordinator.ledger, coordinator.journal
        options, sign = request.options, request.sign
        u = self._locate(ledger.incumbent)
        fun = self._fun(ledger.incumbent) if evaluate else sign * ledger.incumbent.value
        on_grid = request.domain.integral and bool((u == np.rint(u)).all())
        return Result(
            x=u / request.domain.divisor,
            fun=fun,
            bound=sign * min(ledger.bound(), sign * fun),
            status=status,
            message=_STOPS.get(status, ""),
            sense="minimize" if sign > 0 else "maximize",
            names=self._problem.names,
            counts=u.astype(np.int64) if on_grid else None,
            m=options.m,
            tol=self._plan.tol,
            guarantee=self._guarantee() if status == "optimal" else None,
            nodes=ledger.counters.nodes,
            nfev=ledger.counters.evaluations,
            seconds=coordinator.seconds,
            settled=1.0 if status == "optimal" else ledger.settled(),
            backend=coordinator.executor.name,
            workers=coordinator.workers,
            **self._plan.search.method._asdict(),
            history=tuple(Snapshot(t, k, sign * z, sign * b) for t, k, z, b in journal.history),
            timeline=tuple(journal.timeline),
        )

    def final_result(self, coordinator: Coordinator, status: Status) -> Result:
        """The same, but "optimal" only if the gap bears it out."""
        result = self.result(coordinator, status)
        if status != "optimal":
            return result
        if not math.isfinite(result.fun):
            raise _with(
                result,
                ObjectiveError(
                    f"The best value is {result.fun}, at {point_text(result.x)}. "
                    "Make the objective finite, or keep the search away with lower= or upper=."
                ),
            )
        if result.gap > result.tol and math.isinf(self._request.ceiling):
            result = self._allow_for_rounding(result)
        where = "the whole simplex" if result.m is None else f"the grid m={result.m:,}"
        within = f", to within {result.tol:.3g}" if result.tol else ""
        return dataclasses.replace(result, message=f"Optimal on {where}{within}.")

    def confirms(self, incumbent: Incumbent) -> bool:
        """Whether the objective really has this value at this point."""
        fun, claimed = self._fun(incumbent), self._request.sign * incumbent.value
        return math.isclose(fun, claimed, rel_tol=_ROUNDING) or (
            abs(fun - claimed) <= _ROUNDING * self._scale()
        )

    def _allow_for_rounding(self, result: Result) -> Result:
        """The search is closed, and what is left of the gap is beyond double precision."""
        stated = self._request.options.tol
        negligible = result.gap <= _ROUNDING * abs(result.fun) or (
            result.gap <= _ROUNDING * self._scale()
        )
        if result.m and negligible and result.gap <= _ROUNDING * max(abs(result.fun), 1.0):
            return dataclasses.replace(result, bound=result.fun)  # A tie between grid points.
        if not stated and (result.m or negligible):
            return dataclasses.replace(result, tol=result.gap)
        raise _with(
            result,
            OptionError(
                f"Double precision can prove a gap of {result.gap:.3g} here, and tol is "
                f"{result.tol:.3g}. Give a larger tol. The best value is {result.fun:.12g}, "
                f"at {point_text(result.x)}."
            ),
        )

    def _locate(self, incumbent: Incumbent) -> Floats:
        domain = self._request.domain
        return np.clip(self._plan.search.locate(incumbent.point), *domain.box())

    def _fun(self, incumbent: Incumbent) -> float:
        """The user's own function at the point, called once an incumbent."""
        if self._evaluated[0] != incumbent.value:
            x = self._locate(incumbent) / self._request.domain.divisor
            self._evaluated = incumbent.value, float(self._plan.values(x[None, :])[0])
        return self._evaluated[1]

    def _scale(self) -> float:
        values = self._plan.values(self._request.domain.sample(SAMPLE_SIZE))
        return float(np.abs(values[np.isfinite(values)]).max(initial=0.0))

    def _guarantee(self) -> float | None:
        options, domain = self._request.options, self._request.domain
        if options.m is None or options.tol or domain.capped or domain.lo.any():
            return None
        known = math.isfinite(self._plan.degree) or options.eps is None
        return guarantee(self._plan.degree if known else self._problem.degree(), options.m)


def _with(result: Result, error: DmdistError) -> DmdistError:
    error.result = dataclasses.replace(result, status="interrupted", message=str(error))
    return error
