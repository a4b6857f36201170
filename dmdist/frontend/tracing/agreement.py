"""Holding a trace against the code that it was made from.

A difference is excused by rounding alone: the code's own, or the trace's. The trace's is what its
intervals allow on a box of a few last places round the point, so a jump excuses only a point on it.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from dmdist.analysis.scales import spread
from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.display.text import point_text
from dmdist.errors import ObjectiveError, ProblemError
from dmdist.frontend.request import Request, Values
from dmdist.frontend.tracing.critical_points import beside_kinks, corners
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.polytope.domain import SAMPLE_SIZE, Domain
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import cells_over, evaluate, rounding_at

REMEDY = "Write it as a function of x alone, with no state and no type that rounds"
_CHECKED_POINTS = 16
_POINTS_WITH_TREES = 4  # And as many corners. A library takes milliseconds for each.
_USUAL_AGREEMENT = 1e-9
_WORST_AGREEMENT = 1e-5  # At the odd point a root turns a rounding error into far more.
_CANCELLATION = 1e-14
_LAST_PLACES = 16.0 * EPSILON
_STEPS, _STRIDES = np.arange(1, 9), (1e-4, 1e-2)  # Shares of the way to the middle.
_NOISE = 30.0
HUGE = 1e290  # Beside an overflow, one may still have a number where the other has none.


def enclosure(tape: Tape, entries: Ints, domain: Domain, x: Floats) -> tuple[Floats, Floats]:
    """The least and greatest values of some entries within rounding of a point."""
    u, blur = x * domain.divisor, _LAST_PLACES * domain.mass
    lo, hi = np.maximum(u - blur, 0.0), u + blur
    cells = cells_over(tape, domain._replace(lo=lo, hi=hi, mass=float(u.sum()), integral=False))
    return cells["lo"][entries], cells["hi"][entries]


def inwards(domain: Domain, x: Floats, stride: float = _STRIDES[0]) -> Floats:
    """Points a little way from one towards the middle, at even steps."""
    return np.asarray(x + stride * _STEPS[:, None] * (domain.sample(SAMPLE_SIZE)[0] - x))


def mismatch(request: Request, x: Floats, own: object, traced: object) -> str:
    """The facts of one, to follow a subject."""
    where = point_text(request.transform.back(x))
    return f"gives other values when traced: at {where} the code has {own}, and the trace {traced}"


class Agreement:
    """An objective's code and its tape, which is of the objective times the request's sign."""

    def __init__(self, tape: Tape, code: Values, request: Request) -> None:
        self._tape, self._request, self._domain = tape, request, request.domain
        self._code: Callable[[Floats], Floats] = lambda points: request.sign * code(points)

    def check(self, usable: Callable[[Floats], Any], sampled: Floats) -> None:
        """Refuses a trace that parts from the code. `usable` marks the points that can show it."""
        sample = self._domain.sample(SAMPLE_SIZE)
        regular = usable(sample)
        most = _POINTS_WITH_TREES if len(self._tape.trees) else None
        some = np.flatnonzero(regular & (sampled > -math.inf))[:: -SAMPLE_SIZE // _CHECKED_POINTS]
        some = some[:most]
        own = self._code(sample[some]) if len(some) else np.zeros(0)
        finite = np.isfinite(sampled[some])
        if len(some) and (np.isinf(own[finite]).any() or np.isnan(own).all()):
            raise UntraceableError("it has no finite value at some feasible points")
        vertices = corners(self._domain, self._tape.work)[:most]
        undefined = sample[regular & ~(sampled > -math.inf)][:_CHECKED_POINTS]
        more = np.vstack([vertices, beside_kinks(self._tape, self._domain, vertices), undefined])
        more = more[usable(more)]
        points = np.vstack([sample[some], more])
        traced = np.append(sampled[some], evaluate(self._tape, more))
        own = np.append(own, self._where_it_runs(more))
        if (k := self._parting(points, traced, own, len(some))) is not None:
            facts = self._facts(points[k], own[k], traced[k])
            raise UntraceableError(f"it {facts}. So it depends on more than x, or loses its digits")

    def check_answer(self, x: Floats, tol: float) -> None:
        """Holds the trace against its code at the answer, where they must agree within `tol`."""
        (own,), (traced,) = self._code(x[None, :]), evaluate(self._tape, x[None, :])
        allowed = max(tol, _USUAL_AGREEMENT * abs(traced))
        if own == traced or abs(own - traced) <= allowed:
            return
        if math.isnan(own):  # As 0 * log(0) is, on a face alone.
            parts = np.isnan(self._where_it_runs(inwards(self._domain, x))).all() and np.isfinite(
                traced
            )
        else:
            error = self._beyond_rounding(x, own) - allowed
            parts = error > 0 and error > self._noise(x)
        if parts:
            raise ProblemError(f"The objective {self._facts(x, own, traced)}. {REMEDY}.")

    def _facts(self, x: Floats, own: float, traced: float) -> str:
        shown = (f"{self._request.sign * value:.12g}" for value in (own, traced))
        return mismatch(self._request, x, *shown)

    def _where_it_runs(self, points: Floats) -> Floats:
        """NaN where the code raises. It need not be ready for points that no search comes to."""
        with suppress(ObjectiveError):
            return self._code(points) if len(points) else np.zeros(0)
        if len(points) == 1:
            return np.full(1, math.nan)
        return np.concatenate([self._where_it_runs(point[None, :]) for point in points])

    def _parting(self, points: Floats, traced: Floats, own: Floats, usual: int) -> int | None:
        """The first point at which they part. The first `usual` ones are nothing special."""
        for k in np.flatnonzero((np.abs(own) < HUGE) & ~np.isfinite(traced)).tolist():
            if self._hides_an_undefined_value(points[k]):
                return int(k)
        known = np.isfinite(own) & np.isfinite(traced)
        ordinary = np.abs(own[:usual][known[:usual]])
        scales = np.maximum(np.abs(own), max(spread(own[known]), ordinary.max(initial=0.0)))
        with np.errstate(invalid="ignore"):
            errors = np.where(known, np.abs(traced - own), 0.0)
        for k in np.flatnonzero(errors > _USUAL_AGREEMENT * scales).tolist():
            errors[k] = self._beyond_rounding(points[k], own[k])
        slight = np.flatnonzero(errors[:usual] > _USUAL_AGREEMENT * scales[:usual])
        gross = np.flatnonzero(errors > _WORST_AGREEMENT * scales)
        if 4 * len(slight) > len(ordinary):
            return int(slight[0])
        return next(
            (k for k in gross.tolist() if k < usual or errors[k] > self._noise(points[k])), None
        )

    def _noise(self, x: Floats) -> float:
        """How far the code's own rounding may take it, by how rough its error is at even steps."""
        lines = (inwards(self._domain, x, stride) for stride in _STRIDES)
        with np.errstate(invalid="ignore"):
            errors = [self._where_it_runs(near) - evaluate(self._tape, near) for near in lines]
            bends = np.nan_to_num(np.abs(np.diff(errors, 2)), posinf=0.0)
        return _NOISE * float(np.median(bends, axis=1).max())

    def _hides_an_undefined_value(self, x: Floats) -> bool:
        """Whether the code has numbers, and the trace none, all round a feasible point."""
        constraints = self._request.constraints
        if constraints and constraints.excesses(x[None, :])[0] > 0:
            if (mended := next(constraints.repairs(x * self._domain.divisor), None)) is None:
                return False
            x = mended / self._domain.divisor
            if constraints.excesses(x[None, :])[0] > self._request.options.feasibility_tol:
                return False
        near = inwards(self._domain, x)[:1]
        own, traced = self._where_it_runs(near)[0], evaluate(self._tape, near)[0]
        overflows = traced == math.inf or self._overflows(near[0])
        return bool(abs(own) < HUGE and not (math.isfinite(traced) or overflows))

    def _overflows(self, x: Floats) -> bool:
        lo, hi = enclosure(self._tape, np.arange(len(self._tape.entries)), self._domain, x)
        return bool(((lo > HUGE) | (hi < -HUGE)).any())

    def _beyond_rounding(self, x: Floats, own: float) -> float:
        last = np.array([len(self._tape.entries) - 1])
        (lo,), (hi,) = enclosure(self._tape, last, self._domain, x)
        factors = np.abs(self._tape.addends["factor"]).max(initial=0.0) or 1.0
        rounding = rounding_at(self._tape, x[None, :])[0] + _CANCELLATION * factors
        return 0.0 if lo <= own <= hi else float(max(lo - own, own - hi) - rounding)
