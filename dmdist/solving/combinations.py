"""The solve of a formula in blocks: a search for each combination of its choices.

Code may do anything with a choice's value, so each combination is traced by itself. They are the
first level of one tree: they share the best value, the limits and the checkpoint. Each gets a first
look, and those that stay open are then closed in the order of their bounds.
"""

import dataclasses
import math
from contextlib import suppress
from typing import cast

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.progress import Watcher
from dmdist.errors import DmdistError
from dmdist.frontend.blocks.flattening import flattened, without_derived_limits
from dmdist.frontend.blocks.space import Space
from dmdist.frontend.constraints.traced import constrained
from dmdist.frontend.options_to_model import outer_box
from dmdist.frontend.problem import Problem
from dmdist.frontend.request import Request
from dmdist.options import Options
from dmdist.result import Result, Status, sign_of
from dmdist.runtime.checkpoint import Checkpoint, same
from dmdist.runtime.coordinator import Controls
from dmdist.solving.attempts import Attempts, before_presolve
from dmdist.solving.explaining import AsStated, Explainer
from dmdist.solving.plan import formulated
from dmdist.solving.reporting import stopped
from dmdist.solving.requests import make_request, started_at
from dmdist.solving.resuming import fingerprint_of, standing_in
from dmdist.solving.searching import Searcher, setting_up
from dmdist.solving.standing import OPEN, UNPROVEN, UNSEEN, Best, Standing
from dmdist.stopping import Stopped
from dmdist.tuning import tuning


class Combinations:
    """Searches one combination after another, until all are closed or a limit is reached."""

    def __init__(
        self,
        problem: Problem,
        sense: str,
        options: Options,
        controls: Controls,
        watchers: list[Watcher],
    ) -> None:
        self._problem, self._sense, self._options = problem, sense, options
        self._controls, self._watchers = controls, watchers
        self._space = cast(Space, problem.block_space)
        self._sign = sign_of(sense)
        self._standing = Standing.at_the_start(self._space.count)
        self._so_far: Result | None = None
        self._nodes_left = math.inf if options.node_limit is None else options.node_limit
        self._points: dict[int, Floats] = {}
        self._messages: dict[int, str] = {}
        self._explainer: Explainer | None = None
        """The explainer of the best point's combination."""

    def run(self, guess: Floats | None = None) -> Result:
        """The final result. A guess is an x0 that may be infeasible."""
        result, best = self._unexplained(guess), self._standing.best
        if best is None or (explainer := self._explainer or self._retraced(best)) is None:
            return result
        return explainer.explained(result, best.x)

    def _retraced(self, best: Best) -> Explainer | None:
        """The explainer of a checkpoint's point, whose combination this run has not searched."""
        part, options = flattened(self._problem, self._options, best.combination)
        with suppress(Stopped), setting_up(options, self._controls):
            request = constrained(part, make_request(part, self._sense, options))
            if (best.x == best.x.clip(*outer_box(request))).all():
                return Explainer(
                    part, request, formulated(part, request).tape, self._stated(options)
                )
        return None

    def _stated(self, flat: Options) -> AsStated:
        return AsStated(without_derived_limits(self._space, self._options, flat))

    def _unexplained(self, guess: Floats | None) -> Result:
        space, x0 = self._space, self._options.x0
        start = space.point(x0, "x0") if guess is None and x0 is not None else guess
        following: int | None = 0 if start is None else space.combination_at(start)
        if start is not None:
            self._points = dict.fromkeys(range(space.count), space.flat(start))
        if self._options.checkpoint:
            self._controls.checkpoint = checkpoint = Checkpoint(self._options.checkpoint)
            following = self._resumed(checkpoint) if checkpoint.saved else following
        while following is not None:
            own = self._searched(following)
            self._so_far = self._standing.result(own, space, self._so_far)
            self._standing, following = self._standing.after(own, space), None
            self._messages[self._standing.current] = own.message
            self._nodes_left -= own.nodes - own.history[0].nodes
            if (following := self._next()) is not None and (reason := self._reason_to_stop(own)):
                return stopped(self._so_far, reason)
        return self._concluded(cast(Result, self._so_far))

    def _next(self) -> int | None:
        bounds, states, best = self._standing.bounds, self._standing.states, self._standing.best
        if (unseen := np.flatnonzero(states == UNSEEN)).size:
            return int(unseen[0])
        cutoff = self._sign * best.fun if best else math.inf
        waiting = np.flatnonzero((states == OPEN) & (bounds < cutoff))
        return int(waiting[bounds[waiting].argmin()]) if len(waiting) else None

    def _reason_to_stop(self, own: Result) -> Status | None:
        target, best = self._options.target, self._standing.best
        if own.status in ("time_limit", "interrupted"):
            return own.status
        if target is not None and best and self._sign * (best.fun - target) <= 0:
            return "target"
        if self._controls.stop.is_set():
            return "interrupted"
        return "node_limit" if self._nodes_left <= 0 else None

    def _searched(self, k: int) -> Result:
        """The result of one combination: of its first look, or else of its whole search."""
        standing, controls = self._standing._replace(current=k), self._controls
        is_first = standing.states[k] == UNSEEN and self._space.count > 1
        nodes = min(self._nodes_left, tuning().nodes_a_combination if is_first else math.inf)
        limits = {"node_limit": None if nodes == math.inf else int(nodes), "checkpoint": None}
        self._standing = standing
        part, options = flattened(self._problem, self._options.model_copy(update=limits), k)
        try:
            try:
                with setting_up(options, controls, timed=not self._is_resuming):
                    request = self._request_for(part, options)
            except Stopped:
                return before_presolve(part, self._sense, options, controls)
            searcher = Searcher(part, request, controls, [self._tell] * bool(self._watchers))
            attempts = Attempts(searcher, self._stated(options))
            own = attempts.unexplained()
        except DmdistError as error:
            if self._space.choices:
                error.args = (f"With {self._space.described(k)}: {error}",)
            error.result = error.result and standing.result(error.result, self._space, self._so_far)
            raise
        if own.x is not None:
            self._points[k] = own.x
            if not standing.best or self._sign * (own.fun - standing.best.fun) <= 0:
                self._explainer = attempts.explainer
        return own

    @property
    def _is_resuming(self) -> bool:
        return bool(self._controls.checkpoint and self._controls.checkpoint.saved)

    def _request_for(self, part: Problem, options: Options) -> Request:
        standing, checkpoint = self._standing, self._controls.checkpoint
        k, best, request = standing.current, standing.best, make_request(part, self._sense, options)
        if checkpoint:
            if standing.fingerprints[k] is None and self._space.count > 1:
                prints = list(standing.fingerprints)
                prints[k] = fingerprint_of(part, make_request(part, self._sense, options))
                self._standing = standing._replace(fingerprints=tuple(prints))
            checkpoint.standing = self._standing
        cutoff = self._sign * best.fun if best else math.inf
        return started_at(request, self._points.get(k, best and best.x), cutoff)

    def _resumed(self, checkpoint: Checkpoint) -> int:
        """Takes up what the other combinations have proven, if they are still the same problems."""
        standing = standing_in(checkpoint, self._space.blocks)
        with checkpoint.refusing_damage():
            for k in np.flatnonzero(standing.states.reshape(self._space.count) != UNSEEN).tolist():
                if (stored := standing.fingerprints[k]) is None:
                    continue
                part, options = flattened(self._problem, self._options, k)
                own = fingerprint_of(part, make_request(part, self._sense, options))
                if not same(list(own), list(stored)):
                    given = self._space.described(k)
                    raise checkpoint.refusal(f"belongs to another problem: it differs with {given}")
        self._standing = standing
        return standing.current

    def _tell(self, own: Result) -> None:
        result = self._standing.result(own, self._space, self._so_far)
        result = result if own.x is not None or result.x is None else stopped(result, "running")
        for watcher in self._watchers:
            watcher(result)

    def _concluded(self, result: Result) -> Result:
        count, (bounds, states, *_) = self._space.count, self._standing
        is_open = (states == UNPROVEN) & (bounds < self._sign * result.fun - result.tol)
        for k in np.flatnonzero(is_open).tolist():
            message = self._messages.get(k, "Not proven: nothing bounds one of the variables.")
            given = f" That is with {self._space.described(k)}." * (count > 1)
            return dataclasses.replace(result, status="unproven", message=message + given)
        if result.x is None:
            every = f"Infeasible for each of the {count:,} combinations of choices. With the last"
            message = (
                result.message.replace("Infeasible", every, 1) if count > 1 else result.message
            )
            return dataclasses.replace(result, message=message)
        tol = max(result.tol, result.gap)
        where = f" over {count:,} combinations of choices" * (count > 1)
        message = f"Optimal{where}{f', to within {tol:.3g}' * bool(tol)}."
        return dataclasses.replace(result, status="optimal", message=message, tol=tol, settled=1.0)
