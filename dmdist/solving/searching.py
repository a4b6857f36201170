"""One stage: its set-up, and its search through the coordinator."""

import dataclasses
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

from dmdist.arrays import Floats
from dmdist.compiler.clock import ending_at, now
from dmdist.display.progress import Watcher
from dmdist.display.text import nodes_text
from dmdist.errors import DmdistError, ProblemError
from dmdist.frontend.constraints.traced import constrained
from dmdist.frontend.options_to_model import requested
from dmdist.frontend.problem import Problem
from dmdist.frontend.request import Attempt, Formulation, Request
from dmdist.options import Options
from dmdist.planning import traits
from dmdist.planning.planner import Planner
from dmdist.proofs.prover import Prover
from dmdist.proofs.search import ExactSearch
from dmdist.result import PlanStep, Result, Status
from dmdist.runtime.coordinator import Controls, Coordinator
from dmdist.runtime.ledger import Ledger
from dmdist.runtime.ray.launcher import RayLauncher
from dmdist.solving.plan import Plan, brief_of, exact_plan, formulated
from dmdist.solving.reporting import Reporter
from dmdist.solving.resuming import describe, resumed
from dmdist.solving.tolerance import Review
from dmdist.stopping import Stopped, stopping_when
from dmdist.tree.run import BOUND, UNLIMITED
from dmdist.tree.search import Counters, Step
from dmdist.tuning import tuning

_log = logging.getLogger("dmdist")


def end_of_set_up(options: Options, controls: Controls) -> float:
    """When any long step has to be left off."""
    limit = math.inf if options.time_limit is None else options.time_limit
    return controls.started + max(limit, tuning().least_set_up_seconds)


@contextmanager
def setting_up(options: Options, controls: Controls, *, timed: bool = True) -> Iterator[None]:
    """Within this, a long step raises `Stopped` once the solve is cancelled or out of time."""
    end = end_of_set_up(options, controls) if timed else math.inf
    cancelled = controls.stop.is_set  # It is asked hundreds of times in the smallest solve.
    must_stop = cancelled if end == math.inf else lambda: cancelled() or now() > end
    with ending_at(end), stopping_when(must_stop):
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
    """Runs one stage after another. `earlier` is the result of the last, if there was one.

    With `most_nodes` it is a short search inside a solve, which is not part of that one's plan.
    """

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
        self._watchers, self.prover, self._short = watchers, prover, most_nodes is not None
        self._most_nodes = most_nodes or request.options.node_limit
        self.launcher = controls.launcher = RayLauncher(request.options)
        controls.calls.find_pool = self.launcher.pool
        self.earlier: Result | None = None
        self.hints: list[Floats] = []
        """More points for the next stages to start from."""
        self._steps: tuple[PlanStep, ...] = ()
        self._last_node: int | None = None
        self._planning: tuple[Formulation, Planner] | None = None
        self._unfinished: dict[str, Outcome] = {}
        """By their relaxations, the last stage and any that take turns, if their trees are open."""

    def turn_to(self, attempt: Attempt) -> None:
        """Another box or other margins call for another transform, and for traces on that."""
        old, before = self.request, self.request.attempt
        self.request = dataclasses.replace(old, attempt=attempt)
        if (attempt.box, attempt.infeasible_points) != (before.box, before.infeasible_points):
            self.request = requested(
                self.problem, old.sign, old.options, old.ceiling, attempt, free=old.free
            )
            self.hints = []
        if self.request.model is not old.model or attempt.tol != before.tol:
            self._planning, self._unfinished = None, {}

    @property
    def can_be_careful(self) -> bool:
        """Whether it has read an objective that can be searched as it is written."""
        return self._planning is not None and traits.can_be_careful(self._planning[0].model)

    def review(self, outcome: Outcome) -> Review:
        """The judgement of an outcome's gap."""
        return Review(outcome.result, self.request, outcome.plan, outcome.ledger.incumbent.value)

    def set_up(self) -> tuple[Plan, Step, Reporter]:
        """The next stage's plan, the state that its search starts from, and its reporter."""
        checkpoint, prover = self.controls.checkpoint, self.prover
        if prover and not self.earlier:
            prover.prepare(self.request)
        if checkpoint and checkpoint.saved:
            self.request, plan, start, self._steps = resumed(
                checkpoint, self.problem, self.request, prover
            )
            self.launcher.start_if_required()
        else:
            self.request = constrained(self.problem, self.request)
            known = self._known_points()
            plan = self._planned(known)
            self.launcher.start_if_required()  # Ray starts while the kernels compile.
            start = self._carried_over(plan, plan.begin(known))
        if checkpoint:
            describe(checkpoint, self.problem, self.request, plan, self._steps, prover)
        if isinstance(plan.search, ExactSearch):
            start = plan.search.recording(start)
        return plan, start, Reporter(self.problem, self.request, plan, self.earlier, self._steps)

    def _known_points(self) -> list[Floats]:
        """The best point so far, or else x0. The planner adds to this very list."""
        request = self.request
        best = None if self.earlier is None else request.point_of(self.earlier)
        best = request.start if best is None else best
        request.notes.points[:] = [*([] if best is None else [best]), *self.hints]
        return request.notes.points

    def _planned(self, known: list[Floats]) -> Plan:
        request, attempt = self.request, self.request.attempt
        if self.prover and attempt.exact:
            return exact_plan(self.problem, request, self.prover)
        if self._planning is None:
            formulation = formulated(self.problem, request)
            brief = brief_of(request, short=self._short)
            self._planning = formulation, Planner(formulation.model, brief, known)
        formulation, planner = self._planning
        stage = planner.next_stage(attempt.spent, careful=attempt.careful, leader=attempt.leader)
        if attempt.cause:
            stage = dataclasses.replace(stage, reason=f"{attempt.cause}, and {stage.reason}")
        return Plan(formulation, stage)

    def _carried_over(self, plan: Plan, fresh: Step) -> Step:
        """The open tree of an earlier stage, if this one can take it; else a root."""
        earlier, request = self.earlier, self.request
        unfinished = self._unfinished.pop(plan.stage.recipe.relaxation, None)
        self._unfinished = {
            k: old for k, old in self._unfinished.items() if old.plan.stage.is_a_turn
        }
        if earlier is None:
            return fresh
        frontier, incumbent, floor = fresh.frontier, fresh.incumbent, math.inf
        if unfinished and plan.has_the_nodes_of(unfinished.plan):
            frontier, best, counters = unfinished.ledger.state()
            incumbent, floor = best.or_better(incumbent), counters.floor
        proven = request.sign * earlier.bound
        if plan.stage.is_a_turn:  # A rival's bound on every node would hide which is the lowest.
            self.request = dataclasses.replace(
                request, attempt=request.attempt._replace(proven=proven)
            )
        else:  # Rounding may have put that bound a little high in this search's terms.
            proven -= plan.offset.constant + plan.offset.allowance
            frontier[:, BOUND] = frontier[:, BOUND].clip(min=proven)
        return Step(
            frontier, incumbent, fresh.counters + Counters(earlier.nodes, earlier.nfev, floor)
        )

    def search(
        self,
        plan: Plan,
        start: Step,
        reporter: Reporter,
        is_futile: Callable[[Ledger], bool] | None = None,
    ) -> Outcome:
        """Until it closes, reaches a limit, uses up the stage's budget, or proves futile."""
        request, controls = self.request, self.controls
        options = request.options
        controls.target = -math.inf
        controls.is_futile = partial(_is_over, plan, is_futile)
        if options.time_limit is not None:
            controls.deadline = controls.started + options.time_limit
        if options.target is not None and not plan.stage.relaxed:
            controls.target = request.sign * options.target - plan.offset.constant
        if self._last_node is None:
            nodes = UNLIMITED if self._most_nodes is None else self._most_nodes
            self._last_node = min(start.counters.nodes + nodes, UNLIMITED)
        giving_up = request.attempt.first_node + plan.stage.budget
        if start.counters.nodes > giving_up:  # A checkpoint has come too far to be given up.
            giving_up = math.inf
        controls.last_node = int(min(self._last_node, giving_up))
        self._say(plan, giving_up - request.attempt.first_node)
        while True:
            coordinator = Coordinator(plan.search, start, options, controls)
            status, ledger = self._coordinated(coordinator, reporter), coordinator.ledger
            nodes = ledger.counters.nodes
            gave_up = status == "node_limit" and (nodes >= giving_up or nodes < controls.last_node)
            if (
                status in ("node_limit", "time_limit")
                and not gave_up
                and self._polished(plan, ledger)
            ):
                status = self._coordinated(coordinator, reporter)  # It saves the point, and stops.
            result = reporter.result(coordinator, "optimal" if gave_up else status)
            if status != "target" or _reaches_target(result, request):
                outcome = Outcome(result, not gave_up, plan, ledger, reporter)
                self._steps = result.plan
                if gave_up:
                    self._unfinished[plan.stage.recipe.relaxation] = outcome
                self._log(
                    "Stage %d ended after %s.", len(result.plan), nodes_text(result.plan[-1].nodes)
                )
                return outcome
            # The search's own value has reached it, but the user's function has not.
            controls.target = math.nextafter(ledger.incumbent.value, -math.inf)
            start = ledger.state()

    def _polished(self, plan: Plan, ledger: Ledger) -> bool:
        """Runs the last local search of a stopped stage, if any. True if the incumbent gains."""
        if self._short or not plan.stage.at_a_limit:
            return False
        before, known = ledger.incumbent, self.request.notes.points
        with suppress(Stopped), setting_up(self.request.options, self.controls):
            plan.stage.at_a_limit()
        ledger.incumbent = before.or_better(plan.begin(known).incumbent)
        return ledger.incumbent is not before

    def _say(self, plan: Plan, budget: float) -> None:
        relaxation, limit = plan.search.method.bounding, ""
        if plan.stage.work < math.inf:
            limit = f", for about {plan.stage.work:.0e} operations"
        elif budget < math.inf:
            limit = f", for up to {nodes_text(int(budget))}"
        self._log("Stage %d: %s%s: %s.", len(self._steps) + 1, relaxation, limit, plan.stage.reason)

    def _log(self, *message: Any) -> None:
        if not self._short:
            _log.info(*message)

    def _coordinated(self, coordinator: Coordinator, reporter: Reporter) -> Status:
        if self._watchers:
            self.controls.report = partial(_tell, self._watchers, reporter, coordinator)
        try:
            return coordinator.run()
        except DmdistError as error:
            _attach_progress(error, reporter, coordinator)
            raise


def _is_over(plan: Plan, is_futile: Callable[[Ledger], bool] | None, ledger: Ledger) -> bool:
    has_had_its_turn = ledger.counters.work >= plan.stage.work
    is_over = has_had_its_turn or ledger.incumbent.value < plan.stage.awaits
    return bool(is_futile and is_futile(ledger)) or is_over


def _reaches_target(result: Result, request: Request) -> bool:
    """Below a ceiling only the sign matters, which the caller checks."""
    target = request.options.target
    assert target is not None
    return math.isfinite(request.ceiling) or request.sign * (result.fun - target) <= 0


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
