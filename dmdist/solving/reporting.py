"""From a coordinator's state to a result, in the user's own terms."""

import dataclasses
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.frontend.bounds import range_of
from dmdist.frontend.problem import Problem
from dmdist.frontend.problems.approximation import guarantee
from dmdist.frontend.request import Request, Values
from dmdist.oracles.calls import current_calls
from dmdist.polytope.decisions import Decisions
from dmdist.polytope.domain import SAMPLE_SIZE, resolution
from dmdist.result import WHILE_RAY_STARTS, PlanStep, Result, Snapshot, Status, sense_of
from dmdist.runtime.coordinator import Coordinator
from dmdist.solving.plan import Plan
from dmdist.tree.search import Incumbent, Method

_ROUNDING, _SUM_ROUNDING = 1e-9, 1e-13

_STOPS = {
    "unproven": "Not proven: nothing bounds one of the variables.",
    "running": "Still searching.",
    "time_limit": "Stopped at the time limit; not proven optimal.",
    "node_limit": "Stopped at the node limit; not proven optimal.",
    "target": "Reached the target; not proven optimal.",
    "interrupted": "Interrupted; not proven optimal.",
}
_NO_POINT = " No feasible point has been found, nor is it proven that there is none."


class Candidate(NamedTuple):
    """A point in the domain's units and in the user's terms, as the user's own functions see it."""

    u: Floats | None
    x: Floats | None
    fun: float
    violation: float = 0.0

    @classmethod
    def at(cls, u: Floats, problem: Problem, request: Request, values: Values) -> "Candidate":
        """The candidate at a point, with its value and violation. `values` takes a search's x."""
        x = request.outer(u)
        violation = request.constraints.violation(u, x) if request.constraints else 0.0
        if request.transform.is_plain:
            return cls(u, x, float(values(x[None, :])[0]), violation)
        violation = max(violation, _total_violation(x, request))
        return cls(u, x, float(problem.values(x[None, :])[0]), violation)

    @classmethod
    def none(cls, request: Request) -> "Candidate":
        """The candidate of a search that has no feasible point."""
        return cls(None, None, request.sign * math.inf, math.inf)


def _total_violation(x: Floats, request: Request) -> float:
    """Undoing a large shift may leave the sum astray by more than its own rounding."""
    (least, most), size = range_of(request.options), np.abs(x).sum()
    excess = max(least - x.sum(), x.sum() - most) - _SUM_ROUNDING * max(size, min(request.total, 1))
    return float(excess / max(size, excess)) if excess > 0 else 0.0


class Reporter:
    """Builds the results of one stage, given how the one before it ended and all before it."""

    def __init__(
        self,
        problem: Problem,
        request: Request,
        plan: Plan,
        earlier: Result | None,
        steps: tuple[PlanStep, ...],
    ) -> None:
        self._problem, self._request, self._plan, self._earlier = problem, request, plan, earlier
        self._steps, self._values, self._offset = steps, plan.formulation.values, plan.offset
        self._seen: tuple[float, Candidate] | None = None
        self.infeasible: Floats | None = None
        """The search's best point in the user's terms, if it breaks a constraint by too much."""

    def result(self, coordinator: Coordinator, status: Status, *, evaluate: bool = True) -> Result:
        """The result so far."""
        request, ledger, journal = self._request, coordinator.ledger, coordinator.journal
        sign, earlier, best = request.sign, self._earlier, self.best(ledger.incumbent, evaluate)
        shown = (lambda _: best.fun) if self._plan.stage.relaxed else self._value
        history = (Snapshot(t, k, shown(z), self._bound(b)) for t, k, z, b in journal.history)
        method, nodes = self._plan.search.method, ledger.counters.nodes
        method = method._replace(evaluation="traced") if self._plan.formulation.tape else method
        step = PlanStep(
            method.bounding, nodes - request.attempt.first_node, self._plan.stage.reason
        )
        about = _about(self._problem, request, best, status)
        if status == "running" and coordinator.awaits_ray:
            about["message"] = WHILE_RAY_STARTS[coordinator.searches_meanwhile]
        coordinator.count_calls()
        return Result(
            **about,
            bound=sign * min(sign * self._bound(ledger.bound()), sign * best.fun),
            tol=self._plan.tol,
            guarantee=self._guarantee() if status == "optimal" else None,
            nodes=nodes,
            nfev=ledger.counters.evaluations,
            seconds=coordinator.seconds,
            settled=1.0 if status == "optimal" else ledger.settled(),
            backend="ray" if earlier and earlier.backend == "ray" else coordinator.backend,
            workers=max(coordinator.workers, earlier.workers if earlier else 1),
            **method._asdict(),
            plan=(*self._steps, step),
            history=(*(earlier.history if earlier else ()), *history),
            timeline=(*(earlier.timeline if earlier else ()), *journal.timeline),
        )

    def confirms(self, incumbent: Incumbent) -> bool:
        """Whether the objective really has this value at this point."""
        if incumbent.value == math.inf:
            return True
        x = self._plan.locate(incumbent)[None, :] / self._request.domain.divisor
        fun, claimed = float(self._values(x)[0]), self._value(incumbent.value)
        if math.isclose(fun, claimed, rel_tol=_ROUNDING):
            return True
        if not self._plan.stage.relaxed:  # On a jump, the user's own numbers decide.
            fun = self._at(self.locate(incumbent)).fun
        values = self._values(self._request.domain.sample(SAMPLE_SIZE))
        scale = np.abs(values[np.isfinite(values)]).max(initial=0.0)
        tape = self._plan.formulation.tape
        share = max(_ROUNDING, 100.0 * tape.precision) if tape else _ROUNDING
        return bool(abs(fun - claimed) <= share * scale + 4.0 * self._offset.allowance)

    def locate(self, incumbent: Incumbent) -> Floats:
        """An incumbent's point in the domain's units."""
        return np.clip(self._plan.locate(incumbent), *self._request.domain.box())

    def _value(self, searched: float) -> float:
        return self._request.sign * (searched + self._offset.constant)

    def bound_within(self, searched: float) -> float:
        """What a search's bound says of the minimum over its own box."""
        own = searched - self._offset.allowance + self._offset.constant
        return max(own, self._request.attempt.proven)

    def _bound(self, searched: float) -> float:
        request = self._request
        return request.sign * min(self.bound_within(searched), request.attempt.bound_beyond)

    def check_answer(self, result: Result) -> None:
        """Holds the traces against their code at a result's point, if that is the search's own."""
        u = self._seen[1].u if self._seen and self._seen[1].x is result.x else None
        if u is None or not self._request.notes.checking:
            return
        point = u / self._request.domain.divisor
        if self._request.constraints:
            self._request.constraints.check_answer(point)
        if self._plan.formulation.check:
            self._plan.formulation.check(point, self._plan.tol)

    def best(self, incumbent: Incumbent, evaluate: bool = True) -> Candidate:
        """The best feasible point so far. Unless `evaluate`, the search is taken at its word."""
        request, known = self._request, self._known
        if incumbent.value == math.inf and request.options.restricted:
            return known
        if not (evaluate or self._plan.stage.relaxed):
            u = self.locate(incumbent)
            return Candidate(u, request.outer(u), self._value(incumbent.value))
        best = self._candidate(incumbent)
        if self._plan.stage.relaxed:
            capped = (self._plan.locate(incumbent) > request.domain.hi).any()
            if capped or best.u is None:
                guess = request.domain.middle(integer=request.integer)
                best = _first_known(self._problem, request, self._values, guess)
        return known if best.u is None or request.sign * (known.fun - best.fun) < 0 else best

    @cached_property
    def _known(self) -> Candidate:
        request = self._request
        if request.attempt.known is None:
            return Candidate.none(request)
        x, violation = np.array(request.attempt.known.x), request.attempt.known.violation
        u = request.transform.forth(x) * request.domain.divisor
        u = np.rint(u) if request.integer else u
        return Candidate(u, x, float(self._problem.values(x[None, :])[0]), violation)

    def _at(self, u: Floats) -> Candidate:
        return Candidate.at(u, self._problem, self._request, self._values)

    def _candidate(self, incumbent: Incumbent) -> Candidate:
        """The user's own functions are called once an incumbent."""
        if self._seen is None or self._seen[0] != incumbent.value:
            request, u = self._request, self.locate(incumbent)
            found, self.infeasible = self._at(u), None
            searched = self._plan.stage.recipe.presolved.model
            decisions = (searched if searched.indicators else request.model).decisions
            is_dusty = request.constraints or searched.indicators
            if is_dusty and not np.array_equal(clean := _without_dust(u, request, decisions), u):
                other = self._at(clean)
                no_worse = request.sign * (other.fun - found.fun) <= 1e-3 * self._plan.tol
                found = (
                    other if no_worse and other.violation <= max(found.violation, 1e-13) else found
                )
            if found.violation > request.options.feasibility_tol:
                found = self._repaired(found)
            self._seen = incumbent.value, found
        return self._seen[1]

    def _repaired(self, infeasible: Candidate) -> Candidate:
        """A search's margins are a guess, so its point may have to move onto the constraints."""
        request = self._request
        if not self._plan.stage.relaxed:
            assert infeasible.u is not None
            self.infeasible = infeasible.x
            if request.constraints and request.notes.checking:
                request.constraints.check_answer(infeasible.u / request.domain.divisor)
            for u in request.constraints.repairs(infeasible.u) if request.constraints else ():
                if (found := self._at(u)).violation <= request.options.feasibility_tol:
                    return found
        return Candidate.none(request)

    def _guarantee(self) -> float | None:
        options, domain = self._request.options, self._request.domain
        if (
            options.m is None
            or options.tol
            or options.rel_tol
            or domain.capped
            or domain.lo.any()
            or options.restricted
            or not self._request.transform.is_plain
        ):
            return None
        known = math.isfinite(self._plan.formulation.degree) or options.eps is None
        return guarantee(
            self._plan.formulation.degree if known else self._problem.degree(), options.m
        )


def stopped(result: Result, status: Status) -> Result:
    """A copy of a result, as that of a solve that was stopped there."""
    return dataclasses.replace(
        result, status=status, message=_message(status, result.x), guarantee=None
    )


def before_any_search(problem: Problem, request: Request, status: Status, seconds: float) -> Result:
    """The result of a solve that was stopped in its set-up."""
    u, bound = problem.without_search(request.domain)
    best = _first_known(problem, request, request.transformed(problem.values), u)
    bound = request.sign * min(bound, request.attempt.bound_beyond)
    best = best._replace(fun=request.sign * math.inf) if math.isnan(best.fun) else best
    return Result(
        **_about(problem, request, best, status),
        bound=bound,
        tol=request.options.tol or 0.0,
        guarantee=None,
        nodes=0,
        nfev=max(current_calls().take_count(), 1),
        seconds=seconds,
        settled=0.0,
        backend="serial",
        workers=1,
        **Method("no", "no", "stopped in set-up")._asdict(),
        history=(Snapshot(seconds, 0, best.fun, bound),),
        timeline=(),
    )


def _without_dust(u: Floats, request: Request, decisions: Decisions) -> Floats:
    """Rows are widened by their rounding, which lets a variable stray that far from a bound."""
    lo, hi, near = request.domain.lo, request.domain.hi, 8.0 * resolution(request.domain)
    u = np.where(u - lo < near, lo, np.where(hi - u < near, hi, u))
    return decisions.cleaned(u, near).clip(lo, hi)


def _first_known(
    problem: Problem, request: Request, values: Values, guess: Floats | None = None
) -> Candidate:
    """The first that is feasible of the set-up's best point, x0 and a guess."""
    if request.constraints or not request.options.restricted:
        for u in (*request.notes.points, request.start, guess):
            if (
                u is not None
                and (found := Candidate.at(u, problem, request, values)).violation
                <= request.options.feasibility_tol
            ):
                return found
    return Candidate.none(request)


def _about(problem: Problem, request: Request, best: Candidate, status: Status) -> dict[str, Any]:
    transform, domain, m = request.transform, request.domain, request.options.m
    x, counts = best.x, None
    if best.u is not None and domain.integral and (best.u == np.rint(best.u)).all():
        counts = (best.u[: problem.n] + np.rint(transform.shift * transform.divisor)).astype(
            np.int64
        )
    return {
        "x": x,
        "fun": best.fun,
        "violation": best.violation,
        "counts": counts,
        "m": m,
        "names": problem.names,
        "sense": sense_of(request.sign),
        "status": status,
        "message": _message(status, x),
    }


def _message(status: Status, x: Floats | None) -> str:
    message = _STOPS.get(status, "")
    return message.replace("; not proven optimal", "") + _NO_POINT if x is None else message
