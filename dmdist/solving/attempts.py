"""The stages of one solve. After each, `tolerance.py` judges whether another has to follow."""

import dataclasses
import math
from contextlib import suppress
from functools import partial

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.clock import ending_at, now
from dmdist.compiler.variants import without_waiting
from dmdist.display.text import point_text
from dmdist.errors import DmdistError, ObjectiveError, ProblemError, UndefinedError
from dmdist.frontend.options_to_model import outer_box, requested
from dmdist.frontend.problem import Problem
from dmdist.frontend.request import Attempt, Known, Request, stored
from dmdist.options import Options, check_each
from dmdist.planning.staging import CAREFUL, UNCONSTRAINED
from dmdist.polytope.domain import Box
from dmdist.result import Result, Status, sign_of
from dmdist.runtime.checkpoint import Checkpoint
from dmdist.runtime.coordinator import Controls
from dmdist.runtime.ledger import Ledger
from dmdist.silence import warnings_ignored
from dmdist.solving.attainment import check_attained
from dmdist.solving.explaining import AsStated, Explainer
from dmdist.solving.extent import Extent, box_below
from dmdist.solving.narrowing import Narrowing, is_loose
from dmdist.solving.reporting import Reporter, before_any_search, stopped
from dmdist.solving.searching import Outcome, Searcher, end_of_set_up, setting_up
from dmdist.solving.subsearches import Finding, subsearch
from dmdist.solving.tolerance import Review
from dmdist.stopping import Stopped

_FAR_TOO_WIDE, _TOO_WIDE = 1e4, 1e3  # Times the best point's size: to give up, and to narrow.
_NODES_IN_A_WIDE_BOX = 200
_MOST_NARROWINGS, _MOST_INFEASIBLE_POINTS = 3, 8


def before_presolve(problem: Problem, sense: str, options: Options, controls: Controls) -> Result:
    """The result of a solve that was stopped while its constraints were searched for a box."""
    unit = check_each({"constraints": options.constraints, "tol": options.tol})
    request = requested(problem, sign_of(sense), unit, math.inf)
    return before_any_search(problem, request, _reason(controls), now() - controls.started)


class Attempts:
    """Has each stage planned and run through the coordinator, until the result stands."""

    def __init__(self, searcher: Searcher, stated: AsStated | None = None) -> None:
        self.explainer = Explainer(searcher.problem, searcher.request, None, stated)
        self._searcher, self._controls, self._prover = searcher, searcher.controls, searcher.prover
        self._futile = False

    @property
    def _request(self) -> Request:
        return self._searcher.request

    def run(self) -> Result:
        """The final result, with its explanation."""
        result = self.unexplained()
        return result if result.x is None else self.explainer.explained(result, result.x)

    def unexplained(self) -> Result:
        """The final result."""
        controls, searcher = self._controls, self._searcher
        waiting = without_waiting(controls.stop, for_workers=searcher.launcher.required)
        with waiting, ending_at(end_of_set_up(self._request.options, controls)):
            try:
                if path := self._request.options.checkpoint:
                    controls.checkpoint = Checkpoint(path)
                while not isinstance(result := self._attempted_where_defined(), Result):
                    searcher.turn_to(result)
                return self._prover.remarked(result) if self._prover else result
            except Stopped:
                if searcher.earlier:
                    return stopped(searcher.earlier, _reason(controls))
                seconds = now() - controls.started
                return before_any_search(
                    searcher.problem, self._request, _reason(controls), seconds
                )
            except DmdistError as error:
                _show_outer_point(error, self._request)
                raise
            finally:
                searcher.launcher.close()

    def _attempted_where_defined(self) -> Result | Attempt:
        """Runs a stage. The user's own code says whether a formula has a value at a point.

        Presolve may have made that infinite, as the logarithm of a product is where that is 0.
        """
        searcher = self._searcher
        try:
            return self._attempted()
        except UndefinedError as error:
            request, attempt, point = self._request, self._request.attempt, error.point
            if point is None or not math.isfinite(
                value := _value_at(searcher.problem, request, point)
            ):
                raise
            if attempt.careful or not searcher.can_be_careful:
                raise _unbounded_near(point, value) from None
            searcher.hints.append(
                request.domain.fit(point * request.domain.divisor, integer=request.integer)
            )
            first_node = searcher.earlier.nodes if searcher.earlier else 0
            cause = "a rewritten formula is infinite where the code is not"
            return attempt._replace(
                careful=True, spent=(*attempt.spent, CAREFUL), first_node=first_node, cause=cause
            )

    def _attempted(self) -> Result | Attempt:
        """Runs a stage, and returns the final result or the attempt that is to follow."""
        searcher, checkpoint, prover = self._searcher, self._controls.checkpoint, self._prover
        # Only a finished set-up can read a checkpoint, whose progress is worth the wait.
        resuming = checkpoint is not None and checkpoint.saved is not None
        with setting_up(self._request.options, self._controls, timed=not resuming):
            plan, start, reporter = searcher.set_up()
        self.explainer = self.explainer._replace(request=self._request, tape=plan.formulation.tape)
        self._futile, last_look = False, self._request.attempt.first_node + _NODES_IN_A_WIDE_BOX
        watched = self._may_narrow and not self._request.attempt.narrowings
        watched = watched and start.counters.nodes < last_look and not resuming
        watch = (
            partial(self._is_futile, outer_box(self._request), reporter, last_look)
            if watched
            else None
        )
        extent = None
        if beyond := self._request.attempt.beyond:
            extent = Extent(self._request, searcher.problem.names)
            watch = partial(extent.is_futile, reporter)
        outcome = searcher.search(plan, start, reporter, watch)
        result, closed = outcome.result, outcome.closed
        if prover and self._request.attempt.exact:
            return prover.concluded(result, outcome.ledger)
        reporter.check_answer(result)
        sign_is_known = result.status == "target" and math.isfinite(self._request.ceiling)
        if not (result.success or (prover and sign_is_known)):
            return result
        if closed and result.x is not None:
            _check_finite(result)
        if beyond and extent and (beyond.is_a_trial or extent.has_stopped_the_stage):
            if not isinstance(found := self._looking_beyond(extent, outcome), Outcome):
                return found
            outcome, result, closed = found, found.result, True
        searcher.earlier, review = result, searcher.review(outcome)
        attempt = self._refined(outcome, review, review.next_attempt(closed=closed))
        if searcher.earlier is not result:
            review = searcher.review(outcome._replace(result=searcher.earlier))
        if prover and closed and (attempt is None or attempt.careful):
            attempt = Attempt(first_node=result.nodes, tol=review.tol, exact=True)
        if attempt is not None:
            return attempt
        if (result := review.verdict()).success and not review.is_beaten:
            check_attained(searcher.problem, self._request, plan, result)
        return result

    def _looking_beyond(self, extent: Extent, outcome: Outcome) -> Outcome | Attempt | Result:
        """What follows a stage, given what lies outside its box; or its outcome, to be judged."""
        searcher, request, result = self._searcher, self._request, outcome.result
        within = outcome.reporter.bound_within(outcome.ledger.bound())
        within = min(within, request.sign * result.fun)
        inner = dataclasses.replace(result, bound=request.sign * within)
        searcher.earlier, review = result, searcher.review(outcome._replace(result=inner))
        following = review.next_attempt(closed=outcome.closed)
        if extent.has_stopped_the_stage and not outcome.closed:  # It may go on as it was.
            following = request.attempt._replace(first_node=result.nodes, cause="")
        if outcome.reporter.infeasible is not None and outcome.closed:
            following = self._refined(outcome, review, following)
        with setting_up(request.options, self._controls):
            tol = 0.0 if result.x is None else review.tol
            result, beyond, cause = extent.after(result, within, None if following else tol)
        searcher.earlier = result
        if result.status == "unproven":
            return result
        if cause:
            attempt = Attempt(first_node=result.nodes, cutoff=request.attempt.cutoff, cause=cause)
            return self._knowing(attempt._replace(box=beyond.box, beyond=beyond))
        if following and result.gap > tol and request.sign * result.bound < request.attempt.cutoff:
            return following._replace(beyond=beyond)
        searcher.turn_to(request.attempt._replace(beyond=beyond))
        return outcome._replace(result=result, closed=True)

    def _refined(
        self, outcome: Outcome, review: Review, following: Attempt | None
    ) -> Attempt | None:
        """A narrower box or narrower margins, where those stand in the way; else what follows."""
        result = outcome.result
        infeasible = outcome.reporter.infeasible
        attempt = self._request.attempt
        best = Finding.of(outcome, self._request.sign)
        if best.hint is None and self._futile:
            best = best._replace(hint=np.clip(0.0, *outer_box(self._request)))
        proven = result.x is not None and result.gap <= review.tol and following is None
        if best.hint is None or proven or review.is_beaten or not (outcome.closed or self._futile):
            return following
        afresh = attempt._replace(
            spent=(UNCONSTRAINED,), first_node=result.nodes, tol=None, careful=False
        )
        stuck = self._futile or infeasible is not None or following is None or following.careful
        if self._may_narrow and (stuck or is_loose(outer_box(self._request), best.hint, _TOO_WIDE)):
            box, count = self._narrowed(best), attempt.narrowings + 1
            afresh = self._knowing(afresh._replace(narrowings=count))
            if box or self._futile:
                cause = "the box has been narrowed" if box else "the wide box cannot be narrowed"
                return afresh._replace(box=stored(box) if box else attempt.box, cause=cause)
            following = following and self._knowing(following._replace(narrowings=count))
        if infeasible is not None and len(attempt.infeasible_points) < _MOST_INFEASIBLE_POINTS:
            tol = attempt.tol if result.x is None else review.tol
            infeasible_points = (*attempt.infeasible_points, tuple(infeasible.tolist()))
            afresh = afresh._replace(cause="the constraints need the margins of the best point")
            return self._knowing(afresh._replace(infeasible_points=infeasible_points, tol=tol))
        return following

    def _knowing(self, attempt: Attempt) -> Attempt:
        """The attempt with the best point, which a search with other margins may not accept."""
        best = self._searcher.earlier
        if best is None or best.x is None:
            return attempt
        return attempt._replace(known=Known(tuple(best.x.tolist()), best.violation))

    @property
    def _may_narrow(self) -> bool:
        request = self._request
        shifted = request.attempt.box or not request.transform.is_plain
        room = request.attempt.narrowings < _MOST_NARROWINGS
        return bool(shifted and room and not request.domain.integral)

    def _is_futile(self, box: Box, reporter: Reporter, last_look: int, ledger: Ledger) -> bool:
        """Whether the box dwarfs the best point; or is wide, and has had its few nodes."""
        if not self._futile and is_loose(box, np.zeros(1), _FAR_TOO_WIDE):
            best, outer = ledger.incumbent, self._request.transform.back
            found = best.value < math.inf
            dwarfs = found and is_loose(box, outer(reporter.locate(best)), _FAR_TOO_WIDE)
            self._futile = dwarfs or ledger.counters.nodes >= last_look
        return self._futile

    def _narrowed(self, best: Finding) -> Box | None:
        """The box that is left, if that is any smaller. The result takes any better point."""
        searcher, request, box = self._searcher, self._request, outer_box(self._request)
        assert searcher.earlier is not None
        if best.result and (cut := box_below(request, best.result, box)):
            if not is_loose(cut, best.result.x, _TOO_WIDE):
                return cut
            box = cut
        look, own_units = partial(subsearch, searcher), request.options.total is None
        narrowing = Narrowing(look, box, request.attempt.narrowings, own_units=own_units)
        with setting_up(request.options, self._controls):
            found = narrowing.run(best).result or searcher.earlier
        point = {name: getattr(found, name) for name in ("x", "fun", "violation")}
        bound = request.sign * min(best.bound, request.sign * found.fun)
        searcher.earlier = dataclasses.replace(searcher.earlier, **point, bound=bound)
        return None if np.array_equal(narrowing.box, outer_box(request)) else narrowing.box


def _reason(controls: Controls) -> Status:
    return "interrupted" if controls.stop.is_set() else "time_limit"


def _value_at(problem: Problem, request: Request, point: Floats) -> float:
    """The objective at a search's point; NaN if the code raises there."""
    with suppress(DmdistError), np.errstate(all="ignore"), warnings_ignored():
        return float(request.transformed(problem.values)(point[None, :])[0])
    return math.nan


def _unbounded_near(point: Floats, value: float) -> ProblemError:
    error = ProblemError(
        f"The formula cannot be bounded beside {point_text(point)}, though its value there is "
        f"{value:.6g}: a part of it has a pole, or is 0 / 0. Keep the search away from there, with "
        "lower=1e-9 say, or add a small number to the denominator."
    )
    error.point = point
    return error


def _show_outer_point(error: DmdistError, request: Request) -> None:
    if error.point is not None:
        inner, outer = map(point_text, (error.point, request.transform.back(error.point)))
        error.args, error.point = (str(error).replace(inner, outer),), None


def _check_finite(result: Result) -> None:
    if not math.isfinite(result.fun):
        error = ObjectiveError(
            f"The best value is {result.fun}, at {point_text(result.x)}. "
            "Make the objective finite, or keep the search away with lower= or upper=."
        )
        raise error.with_result(result)
