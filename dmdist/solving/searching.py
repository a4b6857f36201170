"""One attempt: its set-up, and its search through the coordinator."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from dmdist.compiler.clock import ending_at, now
from dmdist.display.progress import Watcher
from dmdist.errors import DmdistError, ProblemError
from dmdist.frontend.constraints.traced import constrained
from dmdist.frontend.feasible import point_of, start_of
from dmdist.frontend.problem import Attempt, Plan, Problem, Request, digest
from dmdist.frontend.requests import requested
from dmdist.options import Options
from dmdist.proofs.prover import Prover
from dmdist.proofs.search import ExactSearch
from dmdist.result import Result, Status
from dmdist.runtime.coordinator import Controls, Coordinator
from dmdist.runtime.ledger import Ledger
from dmdist.runtime.ray.launcher import RayLauncher
from dmdist.solving.reporting import Reporter
from dmdist.solving.resuming import identity_of, resumed
from dmdist.solving.tolerance import Review
from dmdist.stopping import stopping_when
from dmdist.tree.search import BOUND, UNLIMITED, Counters, EmptySearch, Step

_LEAST_SET_UP_SECONDS = 0.5  # So that even time_limit=0 gives a usual problem a good first point.


def end_of_set_up(options: Options, controls: Controls) -> float:
    """When any long step has to be left off."""
    limit = math.inf if options.time_limit is None else options.time_limit
    return controls.started + max(limit, _LEAST_SET_UP_SECONDS)


@contextmanager
def setting_up(options: Options, controls: Controls, *, timed: bool = True) -> Iterator[None]:
    """Within this, a long step raises `Stopped` once the solve is cancelled or out of time."""
    end = end_of_set_up(options, controls) if timed else math.inf
    with ending_at(end), stopping_when(lambda: controls.stop.is_set() or now() > end):
        yield


class Outcome(NamedTuple):
    """How a search ended. Its result says "optimal" if no limit of the user's ended it."""

    result: Result
    closed: bool
    """Whether it ran to its end, and was not given up."""
    plan: Plan
    ledger: Ledger
    reporter: Reporter


class Searcher:
    """Runs one attempt after another. `earlier` is the result of the last, if there was one."""

    def __init__(
        self,
        problem: Problem,
        request: Request,
        controls: Controls,
        watchers: list[Watcher],
        prover: Prover | None = None,
        most_nodes: int | None = None,
    ) -> None:
        self.problem, self.request, self.controls = problem, request, controls
        self._watchers, self.prover = watchers, prover
        self._most_nodes = most_nodes or request.options.node_limit
        self.launcher = controls.launcher = RayLauncher(request.options, controls.tuning)
        self.earlier: Result | None = None
        self._last_node: int | None = None

    def turn_to(self, attempt: Attempt) -> None:
        """Another box or other margins call for another frame, and for traces on that."""
        old = self.request
        if (attempt.box, attempt.infeasible_points) == (
            old.attempt.box,
            old.attempt.infeasible_points,
        ):
            self.request = dataclasses.replace(old, attempt=attempt)
            return
        assert old.given is not None
        self.request = requested(self.problem, old.sign, old.given, old.ceiling, attempt)
        self.request.notes.started = old.notes.started

    def review(self, outcome: Outcome) -> Review:
        """The judgement of an outcome's gap."""
        return Review(outcome.result, self.request, outcome.plan, outcome.ledger.incumbent.value)

    def set_up(self) -> tuple[Plan, Step, Reporter]:
        """The attempt's plan, the state that its search starts from, and its reporter."""
        request = self.request = constrained(self.problem, self.request)
        earlier, checkpoint = self.earlier, self.controls.checkpoint
        prover = self.prover
        if prover and not earlier:
            prover.prepare(request)
        if prover and request.attempt.exact:
            plan = prover.plan(request)
        elif request.constraints and request.constraints.conflict:
            plan = Plan(EmptySearch(request.domain.lo), 0.0, request.framed(self.problem.values), 0)
        else:
            plan = self.problem.plan(request)
        self.launcher.start_if_required()  # Ray starts while the kernels compile.
        reporter = Reporter(self.problem, request, plan, earlier)
        if earlier:
            start = _carried_over(earlier, request, plan)
        else:
            start = plan.search.begin(start_of(request.options, request.domain))
        if checkpoint:
            checkpoint.identity = identity_of(self.problem, request, plan)
            if prover and request.attempt.exact:
                checkpoint.identity["exact problem"] = prover.digest
            checkpoint.attempt = request.attempt._asdict()
            if request.constraints:
                former = request.constraints.former_domain()
                checkpoint.former = {"lower or upper": digest(former.lo, former.hi)}
            start = resumed(checkpoint, start, plan, reporter)
        if isinstance(plan.search, ExactSearch):
            start = plan.search.recording(start)
        return plan, start, reporter

    def search(
        self,
        plan: Plan,
        start: Step,
        reporter: Reporter,
        is_futile: Callable[[Ledger], bool] | None = None,
    ) -> Outcome:
        """Until it closes, reaches a limit, uses up the plan's nodes, or proves futile."""
        request, controls = self.request, self.controls
        options, controls.target, controls.is_futile = request.options, -math.inf, is_futile
        if options.time_limit is not None:
            controls.deadline = controls.started + options.time_limit
        if options.target is not None and not plan.posing.unconstrained:
            controls.target = request.sign * options.target - plan.posing.offset
        if self._last_node is None:
            nodes = UNLIMITED if self._most_nodes is None else self._most_nodes
            self._last_node = min(start.counters.nodes + nodes, UNLIMITED)
        giving_up = request.attempt.first_node + plan.posing.patience
        if start.counters.nodes > giving_up:  # A checkpoint has come too far to be given up.
            giving_up = math.inf
        controls.last_node = int(min(self._last_node, giving_up))
        while True:
            coordinator = Coordinator(plan.search, start, options, controls)
            status, ledger = self._coordinated(coordinator, reporter), coordinator.ledger
            nodes = ledger.counters.nodes
            gave_up = status == "node_limit" and (nodes >= giving_up or nodes < controls.last_node)
            result = reporter.result(coordinator, "optimal" if gave_up else status)
            if status != "target" or _reaches_target(result, request):
                return Outcome(result, not gave_up, plan, ledger, reporter)
            # The search's own value has reached it, but the user's function has not.
            controls.target = math.nextafter(ledger.incumbent.value, -math.inf)
            start = ledger.state()

    def _coordinated(self, coordinator: Coordinator, reporter: Reporter) -> Status:
        if self._watchers:
            self.controls.report = partial(_tell, self._watchers, reporter, coordinator)
        try:
            return coordinator.run()
        except DmdistError as error:
            _attach_progress(error, reporter, coordinator)
            raise


def _reaches_target(result: Result, request: Request) -> bool:
    """Below a ceiling only the sign matters, which the caller checks."""
    target = request.options.target
    assert target is not None
    return math.isfinite(request.ceiling) or request.sign * (result.fun - target) <= 0


def _carried_over(earlier: Result, request: Request, plan: Plan) -> Step:
    """The root again, with the point, the bound and the counts that an earlier search left."""
    frontier, incumbent, counters = plan.search.begin(
        start_of(request.options, request.domain)
        if earlier.x is None
        else point_of(earlier, request)
    )
    # Rounding may have put that bound a little high in this search's terms.
    proven = request.sign * earlier.bound - plan.posing.offset - plan.posing.allowance
    frontier[:, BOUND] = frontier[:, BOUND].clip(min=proven)
    return Step(frontier, incumbent, counters + Counters(earlier.nodes, earlier.nfev))


def _tell(watchers: list[Watcher], reporter: Reporter, coordinator: Coordinator) -> None:
    result = reporter.result(coordinator, "running")
    try:
        for watcher in watchers:
            watcher(result)
    except StopIteration:
        coordinator.controls.stop.set()


def _attach_progress(error: DmdistError, reporter: Reporter, coordinator: Coordinator) -> None:
    checkpoint = coordinator.controls.checkpoint
    if checkpoint and checkpoint.current and not checkpoint.broken_promise:
        error.args = (f"{error}\nThe search so far is saved in the checkpoint {checkpoint.path}.",)
    if not isinstance(error, ProblemError):  # A broken promise voids the bound.
        error.result = reporter.result(coordinator, "interrupted", evaluate=False)
