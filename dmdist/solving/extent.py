"""Solving where a variable has no bound, or one that is far too wide.

The search starts in a trial box, and all its results allow for what may lie beyond that. Its best
point gives a cutoff, below which `presolve/extent/` may prove a box. If that fails, a point on the
trial box's edge calls for a wider trial, and any other is the best that can be said.
"""

import dataclasses
import math
from typing import cast

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import printable, quoted
from dmdist.errors import OptionError
from dmdist.frontend.free_trace import FreeTrace
from dmdist.frontend.options_to_model import stored, trial_in
from dmdist.frontend.request import Attempt, Beyond, Request
from dmdist.polytope.domain import Box
from dmdist.presolve.extent.boxes import padded
from dmdist.presolve.extent.enclosure import Enclosure, enclosure
from dmdist.result import Result
from dmdist.runtime.ledger import Ledger
from dmdist.solving.reporting import Reporter
from dmdist.tuning import tuning

_MOST_TRIALS = 4
_ON_THE_EDGE = 0.01  # As a share of a side's length.
_SLACK_SHARE = 0.25  # Of the tolerance. With it a ray of equally good points can be dropped.
_STILL_FALLING = 0.5  # The last fall of the best value, as a share of that before it.


def box_below(request: Request, best: Result | None, box: Box) -> Box | None:
    """The part of a box that propagation leaves below a best point, if that is any smaller."""
    if best is None or request.free is None or not request.free.fits:
        return None
    free = request.free.model
    node = free.node_of(box, request.sign * best.fun)
    lo, hi = padded(free, free.box_of(node) if free.propagated(node) else (best.x, best.x), best.x)
    part = np.maximum(lo, box[0]), np.minimum(hi, box[1])
    return None if np.array_equal(part, box) else part


class Extent:
    """Decides, during one stage in a trial box and after it, which box is to be searched next."""

    def __init__(self, request: Request, names: tuple[str, ...]) -> None:
        self._request, self._names = request, names
        self._free = cast(FreeTrace, request.free).model
        self._beyond = cast(Beyond, request.attempt.beyond)
        self._trial: Box = np.array(self._beyond.box[0]), np.array(self._beyond.box[1])
        self._found: tuple[float, Enclosure] | None = None
        self._next_look = request.attempt.first_node + tuning().nodes_before_a_look
        self.has_stopped_the_stage = False

    def is_futile(self, reporter: Reporter, ledger: Ledger) -> bool:
        """Whether the stage had better end, as the best point so far calls for another box."""
        nodes, first = ledger.counters.nodes, self._request.attempt.first_node
        if nodes >= self._next_look and not self.has_stopped_the_stage:
            self._next_look = nodes + 3 * (nodes - first)
            best = reporter.best(ledger.incumbent)
            if best.x is None:
                is_lost = nodes - first > tuning().nodes_without_a_point
                self.has_stopped_the_stage = is_lost and self._may_widen
            else:
                value = self._request.sign * best.fun
                is_cramped = self._may_widen and self._edge_at(best.x) is not None
                self.has_stopped_the_stage = is_cramped or self._below(value, best.x).is_finite
        return self.has_stopped_the_stage

    def after(self, result: Result, within: float, tol: float | None) -> Attempt | Result:
        """The attempt in another box; or a result that is to be judged as any other, or is final.

        `within` is the bound in the trial box. `tol` is the gap that is wanted, if that has closed.
        """
        sign, x = self._request.sign, result.x
        cutoff = min(sign * result.fun, self._request.attempt.cutoff)
        is_over = tol is not None or self.has_stopped_the_stage
        if cutoff == math.inf and not is_over:
            return result
        found = self._below(cutoff, x)
        edge = None if x is None else self._edge_at(x)
        if not found.is_finite and tol is not None:
            cutoff -= _SLACK_SHARE * tol
            found = enclosure(self._free, cutoff, x, tuning().most_open_nodes)
        if found.is_finite:
            return self._in_proven_box(result, within, found.box, cutoff, closed=tol is not None)
        value, beyond = sign * result.fun, self._beyond
        if is_over and self._may_widen and (x is None or edge is not None):
            wider = trial_in(self._free, found, x, beyond.trials + 1)
            wider = wider._replace(value=value, fall=beyond.value - value)
            return self._attempt_in(wider, result, "the trial box was too small")
        result = dataclasses.replace(
            result, bound=sign * min(value, max(found.bound, beyond.bound))
        )
        if tol is None or result.gap <= tol:
            return result
        is_falling = beyond.value - value >= _STILL_FALLING * beyond.fall
        if edge and is_falling and found.bound == -math.inf:
            raise self._unbounded(result, *edge)
        return self._unproven(result, found, edge)

    @property
    def _may_widen(self) -> bool:
        return self._beyond.trials + 1 < _MOST_TRIALS

    def _below(self, cutoff: float, x: Floats | None) -> Enclosure:
        """The enclosure that a quick look shows."""
        if self._found is None or cutoff < self._found[0]:
            self._found = cutoff, enclosure(self._free, cutoff, x, 0)
        return self._found[1]

    def _edge_at(self, x: Floats) -> tuple[int, int] | None:
        """A variable that is near a side of the trial box which nothing proves, and that side."""
        near = np.abs(np.subtract(self._trial, x)) <= _ON_THE_EDGE * np.ptp(self._trial, axis=0)
        made_up = np.not_equal(self._trial, self._beyond.proven)
        places = np.argwhere((near & made_up).T).tolist()
        return cast(tuple[int, int], tuple(places[0])) if places else None

    def _in_proven_box(
        self, result: Result, within: float, box: Box | None, cutoff: float, *, closed: bool
    ) -> Attempt | Result:
        lo, hi = box or self._trial
        is_covered = (self._trial[0] <= lo).all() and (hi <= self._trial[1]).all()
        if box is None or (is_covered and closed):
            bound = cutoff if box is None else min(within, cutoff)
            self.settled = self._beyond._replace(bound=cutoff, variable=None)
            return dataclasses.replace(result, bound=self._request.sign * bound)
        proven = stored(padded(self._free, box, result.x))
        beyond = Beyond(proven, proven, cutoff, None)
        return self._attempt_in(beyond, result, "the best point bounds every variable")

    settled: Beyond | None = None
    """What is now known of the trial box's outside, if no more is to be asked about that."""

    def _attempt_in(self, beyond: Beyond, result: Result, cause: str) -> Attempt:
        attempt = Attempt(first_node=result.nodes, cutoff=self._request.attempt.cutoff)
        return attempt._replace(box=beyond.box, beyond=beyond, cause=cause)

    def _unproven(self, result: Result, found: Enclosure, edge: tuple[int, int] | None) -> Result:
        i, side = edge or np.argwhere(np.isinf(cast(Box, found.box)).T)[0].tolist()
        name, where, limit = quoted(self._names[i]), *(("below", "lower"), ("above", "upper"))[side]
        outcome = "no feasible point was found" if result.x is None else "this is the best point"
        message = (
            f"Not proven: nothing bounds {name} from {where}, and {outcome} with that between "
            f"{self._trial[0][i]:.3g} and {self._trial[1][i]:.3g}. Give it {limit} bounds."
        )
        return dataclasses.replace(
            result, status="unproven", message=printable(message), guarantee=None
        )

    def _unbounded(self, result: Result, i: int, side: int) -> OptionError:
        move, limit = (("fall", "lower"), ("rise", "upper"))[side]
        error = OptionError(
            f"The problem is unbounded: {quoted(self._names[i])} can {move} without end, as far "
            f"as can be shown. At {result.x[i]:.3g} the objective is {result.fun:.3g}, and still "
            f"improving. Give {limit} bounds, a total, or a constraint that holds it."
        )
        error.result = dataclasses.replace(result, status="unproven", message=str(error))
        return error
