"""From a coordinator's state to a result, in the user's own terms."""

import dataclasses
import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.problems.approximation import guarantee
from dmdist.problems.base import SAMPLE_SIZE, Plan, Problem, Request
from dmdist.problems.feasible import start_of
from dmdist.result import Result, Snapshot, Status
from dmdist.runtime.coordinator import Coordinator
from dmdist.search.contract import Incumbent, Method

_ROUNDING = 1e-9

_STOPS = {
    "running": "Still searching.",
    "time_limit": "Stopped at the time limit; not proven optimal.",
    "node_limit": "Stopped at the node limit; not proven optimal.",
    "target": "Reached the target; not proven optimal.",
    "interrupted": "Interrupted; not proven optimal.",
}


class Reporter:
    """Builds the results of one attempt. `earlier` is how the attempt before it ended."""

    def __init__(
        self, problem: Problem, request: Request, plan: Plan, earlier: Result | None
    ) -> None:
        self._problem, self._request, self._plan, self._earlier = problem, request, plan, earlier
        self._evaluated = math.nan, math.nan

    def result(self, coordinator: Coordinator, status: Status, *, evaluate: bool = True) -> Result:
        """The result so far."""
        request, ledger, journal = self._request, coordinator.ledger, coordinator.journal
        sign, earlier = request.sign, self._earlier
        fun = self._fun(ledger.incumbent) if evaluate else self._value(ledger.incumbent.value)
        history = (Snapshot(t, k, self._value(z), self._bound(b)) for t, k, z, b in journal.history)
        return Result(
            **_about_point(self._problem, request, self.locate(ledger.incumbent), status),
            fun=fun,
            bound=sign * min(sign * self._bound(ledger.bound()), sign * fun),
            tol=self._plan.tol,
            guarantee=self._guarantee() if status == "optimal" else None,
            nodes=ledger.counters.nodes,
            nfev=ledger.counters.evaluations,
            seconds=coordinator.seconds,
            settled=1.0 if status == "optimal" else ledger.settled(),
            backend="ray" if earlier and earlier.backend == "ray" else coordinator.backend,
            workers=max(coordinator.workers, earlier.workers if earlier else 1),
            **self._plan.search.method._asdict(),
            history=(*(earlier.history if earlier else ()), *history),
            timeline=(*(earlier.timeline if earlier else ()), *journal.timeline),
        )

    def confirms(self, incumbent: Incumbent) -> bool:
        """Whether the objective really has this value at this point."""
        fun, claimed = self._fun(incumbent), self._value(incumbent.value)
        if math.isclose(fun, claimed, rel_tol=_ROUNDING):
            return True
        values = self._plan.values(self._request.domain.sample(SAMPLE_SIZE))
        scale = np.abs(values[np.isfinite(values)]).max(initial=0.0)
        return bool(abs(fun - claimed) <= _ROUNDING * scale + 4.0 * self._plan.posing.allowance)

    def locate(self, incumbent: Incumbent) -> Floats:
        """Its point in the domain's units."""
        return np.clip(self._plan.search.locate(incumbent.point), *self._request.domain.box())

    def _value(self, searched: float) -> float:
        return self._request.sign * (searched + self._plan.posing.offset)

    def _bound(self, searched: float) -> float:
        return self._value(searched - self._plan.posing.allowance)

    def _fun(self, incumbent: Incumbent) -> float:
        """The user's own function at the point, called once an incumbent."""
        if self._evaluated[0] != incumbent.value:
            x = self.locate(incumbent) / self._request.domain.divisor
            self._evaluated = incumbent.value, float(self._plan.values(x[None, :])[0])
        return self._evaluated[1]

    def _guarantee(self) -> float | None:
        options, domain = self._request.options, self._request.domain
        if options.m is None or options.tol or domain.capped or domain.lo.any():
            return None
        known = math.isfinite(self._plan.degree) or options.eps is None
        return guarantee(self._plan.degree if known else self._problem.degree(), options.m)


def stopped(result: Result, status: Status) -> Result:
    """The same result, as that of a solve that was stopped there."""
    return dataclasses.replace(result, status=status, message=_STOPS[status], guarantee=None)


def before_any_search(problem: Problem, request: Request, status: Status, seconds: float) -> Result:
    """The result of a solve that was stopped in its set-up."""
    domain, start = request.domain, start_of(request.options, request.domain)
    u, bound = problem.at_a_glance(domain)
    u = next(each for each in (request.notes.point, start, u) if each is not None)
    fun, bound = float(problem.values(u[None, :] / domain.divisor)[0]), request.sign * bound
    return Result(
        **_about_point(problem, request, u, status),
        fun=request.sign * math.inf if math.isnan(fun) else fun,
        bound=bound,
        tol=request.options.tol or 0.0,
        guarantee=None,
        nodes=0,
        nfev=1,
        seconds=seconds,
        settled=0.0,
        backend="serial",
        workers=1,
        **Method("no", "no", "stopped in set-up")._asdict(),
        history=(Snapshot(seconds, 0, fun, bound),),
        timeline=(),
    )


def _about_point(problem: Problem, request: Request, u: Floats, status: Status) -> dict[str, Any]:
    on_grid = request.domain.integral and bool((u == np.rint(u)).all())
    return {
        "x": u / request.domain.divisor,
        "counts": u.astype(np.int64) if on_grid else None,
        "m": request.options.m,
        "names": problem.names,
        "sense": "minimize" if request.sign > 0 else "maximize",
        "status": status,
        "message": _STOPS.get(status, ""),
    }
