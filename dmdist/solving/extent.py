"""Solving where a variable has no bound, or one that is far too wide.

The search starts in a trial box, and all its results allow for what may lie beyond that. Its best
point gives a cutoff, below which `presolve/extent/` may prove a box. If that fails, a point on the
trial box's edge calls for a wider trial, and any other is the best that can be said.
"""

import dataclasses
import math
from typing import NamedTuple, cast

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import printable, quoted
from dmdist.errors import UnboundedError
from dmdist.frontend.first_box import trial_in
from dmdist.frontend.free_trace import FreeTrace
from dmdist.frontend.request import Beyond, Request
from dmdist.polytope.domain import Box
from dmdist.presolve.extent.boxes import far_sides, padded
from dmdist.presolve.extent.enclosure import Enclosure, enclosure
from dmdist.result import Result
from dmdist.runtime.ledger import Ledger
from dmdist.solving.reporting import Reporter
from dmdist.tuning import tuning

_MOST_TRIALS = 4
_ON_THE_EDGE = 0.01  # As a share of a side's length.
_SLACK_SHARE = 0.25  # Of the tolerance. With it a ray of equally good points can be dropped.
_STILL_FALLING = 0.5  # The last fall of the best value, as a share of that before it.
# How many times narrower a function's argument has to get to repay a restart; and any variable.
_WORTH_A_RESTART, _WORTH_ONE_FOR_ANY = 16.0, 1e4


class Lesson(NamedTuple):
    """What a stage's best point has shown."""

    result: Result
    """The stage's, with the bound that now holds everywhere. If "unproven", it is final."""
    beyond: Beyond
    """The box that is to be searched from now on, and what lies outside it."""
    cause: str = ""
    """Why that is another box, if it is."""


def box_below(request: Request, best: Result, box: Box) -> Box | None:
    """The part of a box that propagation leaves below a best point, if that is any smaller."""
    if request.free is None or not request.free.fits:
        return None
    free = request.free.model
    node = free.node_of(box, request.sign * best.fun)
    lo, hi = padded(free, free.box_of(node) if free.propagated(node) else (best.x, best.x), best.x)
    part = np.maximum(lo, box[0]), np.minimum(hi, box[1])
    return None if np.array_equal(part, box) else part


class Extent:
    """Watches one stage in a box that the user did not state, and says which is to follow."""

    def __init__(self, request: Request, names: tuple[str, ...]) -> None:
        self._request, self._names = request, names
        self._free = cast(FreeTrace, request.free).model
        self._beyond = cast(Beyond, request.attempt.beyond)
        self._box: Box = np.array(self._beyond.box[0]), np.array(self._beyond.box[1])
        self._found: Enclosure | None = None
        self._next_look = request.attempt.first_node + tuning().nodes_before_a_look
        self._may_widen = self._beyond.is_a_trial and self._beyond.trials + 1 < _MOST_TRIALS
        self.has_stopped_the_stage = False

    def is_futile(self, reporter: Reporter, ledger: Ledger) -> bool:
        """Whether the stage had better end, as the best point so far tells more of the box."""
        nodes, first = ledger.counters.nodes, self._request.attempt.first_node
        if nodes >= self._next_look and not self.has_stopped_the_stage:
            self._next_look, best = nodes + 3 * (nodes - first), reporter.best(ledger.incumbent)
            if best.x is None:
                is_over = self._may_widen and nodes - first > tuning().nodes_without_a_point
            elif not (found := self._below(self._request.sign * best.fun, best.x)).is_finite:
                is_over = self._may_widen and self._edge_at(best.x) is not None
            else:
                is_over = self._beyond.is_a_trial or self._is_much_smaller(found.box, best.x)
            self.has_stopped_the_stage = is_over
        return self.has_stopped_the_stage

    def after(self, result: Result, within: float, tol: float | None) -> Lesson:
        """`within` is the bound in the box. `tol` is the gap that is wanted, if that is closed."""
        sign, x, beyond = self._request.sign, result.x, self._beyond
        value, is_over = sign * result.fun, tol is not None or self.has_stopped_the_stage
        cutoff = min(value, self._request.attempt.cutoff)
        if cutoff == math.inf and not is_over:
            return Lesson(result, beyond)
        if not (found := self._below(cutoff, x)).is_finite and tol is not None:
            cutoff -= _SLACK_SHARE * tol
            found = enclosure(self._free, cutoff, x, tuning().most_open_nodes)
        edge = None if x is None else self._edge_at(x)
        is_cramped = is_over and self._may_widen and (x is None or edge is not None)
        is_wide = found.box is not None and far_sides(self._free, found.box).any()
        if is_cramped and is_wide and (x is None or not found.is_finite):
            wider = trial_in(self._free, found, x, beyond.trials + 1)
            wider = wider._replace(value=value, fall=beyond.value - value)
            return Lesson(result, wider, "the trial box was too small")
        if found.is_finite:
            return self._in_a_proven_box(result, within, found, closed=tol is not None)
        if not beyond.is_a_trial:
            return Lesson(result, beyond)
        beyond = beyond._replace(bound=max(found.bound, beyond.bound))
        result = dataclasses.replace(result, bound=sign * min(value, beyond.bound))
        if tol is None or result.gap <= tol:
            return Lesson(result, beyond)
        is_falling = beyond.value - value >= _STILL_FALLING * beyond.fall
        if edge and is_falling and beyond.bound == -math.inf:
            raise self._unbounded(result, *edge)
        return Lesson(self._unproven(result, found, edge), beyond)

    def _below(self, cutoff: float, x: Floats | None) -> Enclosure:
        """The enclosure that a quick look shows."""
        if self._found is None or cutoff < self._found.cutoff:
            by_lp = self._beyond.is_a_trial
            self._found = enclosure(self._free, cutoff, x, 0, by_lp=by_lp)
        return self._found

    def _edge_at(self, x: Floats) -> tuple[int, int] | None:
        """A variable that is near a side of the box which nothing proves, and that side."""
        near = np.abs(np.subtract(self._box, x)) <= _ON_THE_EDGE * np.ptp(self._box, axis=0)
        places = np.argwhere((near & np.not_equal(self._box, self._beyond.proven)).T).tolist()
        return cast(tuple[int, int], tuple(places[0])) if places else None

    def _is_much_smaller(self, box: Box | None, x: Floats | None) -> bool:
        if box is None:
            return True
        widths = np.ptp(padded(self._free, box, x), axis=0).clip(min=1.0)
        factors = np.where(self._free.is_nonlinear, _WORTH_A_RESTART, _WORTH_ONE_FOR_ANY)
        return bool((np.ptp(self._box, axis=0) > factors * widths).any())

    def _in_a_proven_box(
        self, result: Result, within: float, found: Enclosure, *, closed: bool
    ) -> Lesson:
        box, _, cutoff = found
        lo, hi = box or self._box
        is_covered = (self._box[0] <= lo).all() and (hi <= self._box[1]).all()
        if box is None or (is_covered and (closed or not self._is_much_smaller(box, result.x))):
            bound = self._request.sign * (cutoff if box is None else min(within, cutoff))
            beyond = Beyond.proven_by(self._box, cutoff)
            return Lesson(dataclasses.replace(result, bound=bound), beyond)
        beyond = Beyond.proven_by(padded(self._free, box, result.x), cutoff)
        return Lesson(result, beyond, "the best point bounds each variable")

    def _unproven(self, result: Result, found: Enclosure, edge: tuple[int, int] | None) -> Result:
        i, side = edge or np.argwhere(np.isinf(cast(Box, found.box)).T)[0].tolist()
        where, limit = (("below", "a lower"), ("above", "an upper"))[side]
        outcome = "No point is feasible in" if result.x is None else "This is the best point of"
        message = (
            f"Not proven: nothing bounds {quoted(self._names[i])} from {where}. {outcome} a trial "
            f"box, where that is from {self._box[0][i]:.3g} to {self._box[1][i]:.3g}. "
            f"Give it {limit} bound."
        )
        return dataclasses.replace(
            result, status="unproven", message=printable(message), guarantee=None
        )

    def _unbounded(self, result: Result, i: int, side: int) -> UnboundedError:
        move, limit = (("fall", "lower"), ("rise", "upper"))[side]
        error = UnboundedError(
            f"The problem is unbounded: {quoted(self._names[i])} can {move} without end, as far "
            f"as can be shown. At {result.x[i]:.3g} the objective is {result.fun:.3g}, and still "
            f"improving. Give {limit} bounds, a total, or a constraint that holds it."
        )
        return error.with_result(result, "unproven")
