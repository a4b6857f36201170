"""The searches of one solve. The first is nearly always the last; `tolerance.py` decides."""

import dataclasses
import math
from functools import partial
from typing import Any

from pydantic import TypeAdapter, ValidationError

from dmdist.compiler.clock import now
from dmdist.compiler.variants import without_waiting
from dmdist.display.progress import Watcher
from dmdist.display.text import point_text
from dmdist.errors import DmdistError, ObjectiveError, ProblemError
from dmdist.problems.base import Attempt, Plan, Problem, Request, digest
from dmdist.problems.constraints.posed import constrained
from dmdist.problems.feasible import point_of, start_of
from dmdist.proofs.prover import Prover
from dmdist.proofs.search import ExactSearch
from dmdist.result import Result, Status
from dmdist.runtime.checkpoint import Checkpoint
from dmdist.runtime.coordinator import Controls, Coordinator
from dmdist.runtime.ledger import Ledger
from dmdist.runtime.ray.launcher import RayLauncher
from dmdist.search.contract import BOUND, UNLIMITED, Counters, EmptySearch, Step
from dmdist.solving.reporting import Reporter, before_any_search, stopped
from dmdist.solving.tolerance import Review
from dmdist.stopping import Stopped, stopping_when

_LEAST_SET_UP_SECONDS = 0.5  # So that even time_limit=0 gives a usual problem a good first point.


class Attempts:
    """Plans a search and runs it through the coordinator, until the result stands."""

    def __init__(
        self,
        problem: Problem,
        request: Request,
        controls: Controls,
        watchers: list[Watcher],
        prover: Prover | None,
    ) -> None:
        self._prover = prover
        self._problem, self._request, self._watchers = problem, request, watchers
        self._controls, controls.started = controls, now()
        self._launcher = controls.launcher = RayLauncher(request.options, controls.tuning)
        self._earlier: Result | None = None
        self._last_node: int | None = None

    def run(self) -> Result:
        """The final result."""
        with without_waiting(self._controls.stop, for_workers=self._launcher.required):
            try:
                result = self._run()
                return self._prover.remarked(result) if self._prover else result
            except DmdistError as error:
                _show_outer_point(error, self._request)
                raise

    def _run(self) -> Result:
        if path := self._request.options.checkpoint:
            self._controls.checkpoint = Checkpoint(path)
            self._turn_to(_saved_attempt(self._controls.checkpoint))
            if self._request.attempt.exact and not self._prover:
                raise self._controls.checkpoint.refusal(
                    "holds an exact proof, and none is asked for"
                )
        while True:
            # Only a finished set-up can read a checkpoint, whose progress is worth the wait.
            resuming = self._controls.checkpoint is not None and self._controls.checkpoint.waiting
            try:
                with stopping_when(self._controls.stop.is_set if resuming else self._must_stop):
                    plan, start, reporter = self._set_up()
            except Stopped:
                return self._stopped_in_set_up()
            result, ledger, closed = self._search(plan, start, reporter)
            if self._prover and self._request.attempt.exact:
                return self._prover.concluded(result, ledger)
            sign_is_known = result.status == "target" and math.isfinite(self._request.ceiling)
            if not (result.success or (self._prover and sign_is_known)):
                return result
            if closed and result.x is not None:
                _check_finite(result)
            review = Review(result, self._request, plan, ledger.incumbent.value)
            attempt = review.next_attempt(closed=closed)
            if self._prover and closed and (attempt is None or attempt.careful):
                attempt = Attempt(tol=review.tol, exact=True)
            if attempt is None:
                return review.verdict()
            self._earlier = result
            self._request.notes.point = point_of(result, self._request)
            self._turn_to(attempt)

    def _turn_to(self, attempt: Attempt) -> None:
        self._request = dataclasses.replace(self._request, attempt=attempt)

    @property
    def _seconds(self) -> float:
        return now() - self._controls.started

    def _must_stop(self) -> bool:
        limit = self._request.options.time_limit
        late = limit is not None and self._seconds > max(limit, _LEAST_SET_UP_SECONDS)
        return late or self._controls.stop.is_set()

    def _stopped_in_set_up(self) -> Result:
        status: Status = "interrupted" if self._controls.stop.is_set() else "time_limit"
        if self._earlier:
            return stopped(self._earlier, status)
        return before_any_search(self._problem, self._request, status, self._seconds)

    def _set_up(self) -> tuple[Plan, Step, Reporter]:
        request = self._request = constrained(self._problem, self._request)
        earlier, checkpoint = self._earlier, self._controls.checkpoint
        prover = self._prover
        if prover and not earlier:
            prover.prepare(request)
        if prover and request.attempt.exact:
            plan = prover.plan(request)
        elif request.constraints and request.constraints.conflict:
            plan = Plan(
                EmptySearch(request.domain.lo), 0.0, request.framed(self._problem.values), 0
            )
        else:
            plan = self._problem.plan(request)
        self._launcher.start_if_required()  # Ray starts while the kernels compile.
        reporter = Reporter(self._problem, request, plan, earlier)
        if earlier:
            start = _carried_over(earlier, request, plan)
        else:
            start = plan.search.begin(start_of(request.options, request.domain))
        if checkpoint:
            checkpoint.identity = _identity(self._problem, request, plan)
            if prover and request.attempt.exact:
                checkpoint.identity["exact problem"] = prover.digest
            checkpoint.attempt = request.attempt._asdict()
            start = _resumed(checkpoint, start, reporter)
        if isinstance(plan.search, ExactSearch):
            start = plan.search.recording(start)
        return plan, start, reporter

    def _search(self, plan: Plan, start: Step, reporter: Reporter) -> tuple[Result, Ledger, bool]:
        """The result, as optimal if no limit of the user's ended it; and whether it closed."""
        request, controls = self._request, self._controls
        options = request.options
        if options.time_limit is not None:
            controls.deadline = controls.started + options.time_limit
        if options.target is not None and not plan.posing.unconstrained:
            controls.target = request.sign * options.target - plan.posing.offset
        if self._last_node is None:
            nodes = UNLIMITED if options.node_limit is None else options.node_limit
            self._last_node = min(start.counters.nodes + nodes, UNLIMITED)
        giving_up = request.attempt.first_node + plan.posing.patience
        if start.counters.nodes > giving_up:  # A checkpoint has come too far to be given up.
            giving_up = math.inf
        controls.last_node = int(min(self._last_node, giving_up))
        coordinator = Coordinator(plan.search, start, options, controls)
        if self._watchers:
            controls.report = partial(_tell, self._watchers, reporter, coordinator)
        try:
            status = coordinator.run()
        except DmdistError as error:
            _attach_progress(error, reporter, coordinator)
            raise
        gave_up = status == "node_limit" and coordinator.ledger.counters.nodes >= giving_up
        result = reporter.result(coordinator, "optimal" if gave_up else status)
        return result, coordinator.ledger, not gave_up


def _carried_over(earlier: Result, request: Request, plan: Plan) -> Step:
    """The root again, with the point, the bound and the counts that an earlier search left."""
    rows, incumbent, counters = plan.search.begin(
        start_of(request.options, request.domain)
        if earlier.x is None
        else point_of(earlier, request)
    )
    # Rounding may have put that bound a little high in this search's terms.
    proven = request.sign * earlier.bound - plan.posing.offset - plan.posing.allowance
    rows[:, BOUND] = rows[:, BOUND].clip(min=proven)
    return Step(rows, incumbent, counters + Counters(earlier.nodes, earlier.nfev))


def _show_outer_point(error: DmdistError, request: Request) -> None:
    if error.point is not None:
        inner, outer = map(point_text, (error.point, request.frame.outer(error.point)))
        error.args, error.point = (str(error).replace(inner, outer),), None


def _check_finite(result: Result) -> None:
    if not math.isfinite(result.fun):
        error = ObjectiveError(
            f"The best value is {result.fun}, at {point_text(result.x)}. "
            "Make the objective finite, or keep the search away with lower= or upper=."
        )
        error.result = dataclasses.replace(result, status="interrupted", message=str(error))
        raise error


def _tell(watchers: list[Watcher], reporter: Reporter, coordinator: Coordinator) -> None:
    result = reporter.result(coordinator, "running")
    try:
        for watcher in watchers:
            watcher(result)
    except StopIteration:
        coordinator.controls.stop.set()


def _identity(problem: Problem, request: Request, plan: Plan) -> dict[str, Any]:
    options, domain, selection = request.options, request.domain, request.selection
    return {
        "n": problem.n,
        "sense": "minimize" if request.sign > 0 else "maximize",
        "m": options.m,
        "total": request.total,
        "lower or upper": digest(domain.lo, domain.hi),
        "off_grid": options.off_grid,
        "objective": problem.fingerprint(plan, domain),
        "shift by lower": None if request.frame.is_plain else digest(request.frame.shift),
        "max_nonzero": options.max_nonzero,
        "threshold": digest(selection.above) if selection.binds else None,
        "list of constraints": request.constraints and request.constraints.fingerprint(),
        "question": "optimum" if math.isinf(request.ceiling) else "sign",
        "tol": plan.tol,
        "bounding": plan.search.method.bounding,
        "branching": plan.search.method.branching,
        "row layout": plan.search.layout(),
    }


def _saved_attempt(checkpoint: Checkpoint) -> Attempt:
    try:
        return TypeAdapter(Attempt).validate_python(checkpoint.attempt)
    except ValidationError:
        raise checkpoint.refusal("is damaged (its attempt is unreadable)") from None


def _resumed(checkpoint: Checkpoint, fresh: Step, reporter: Reporter) -> Step:
    saved = checkpoint.load(like=fresh)
    if saved is None:
        return fresh
    if not reporter.confirms(saved.incumbent):
        raise checkpoint.refusal(
            "belongs to another problem: its best point has another value here"
        )
    return saved._replace(incumbent=saved.incumbent.or_better(fresh.incumbent))


def _attach_progress(error: DmdistError, reporter: Reporter, coordinator: Coordinator) -> None:
    checkpoint = coordinator.controls.checkpoint
    if checkpoint and checkpoint.current and not checkpoint.broken_promise:
        error.args = (f"{error}\nThe search so far is saved in the checkpoint {checkpoint.path}.",)
    if not isinstance(error, ProblemError):  # A broken promise voids the bound.
        error.result = reporter.result(coordinator, "interrupted", evaluate=False)
