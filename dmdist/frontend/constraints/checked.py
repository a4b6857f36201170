"""A constraint's trace, held against its code as `tracing/agreement.py` holds an objective's."""

import math
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.errors import ObjectiveError, ProblemError
from dmdist.frontend.constraints.scaled import Scaled
from dmdist.frontend.constraints.statements import Limited, Statement
from dmdist.frontend.tracing.agreement import HUGE, REMEDY, enclosure, inwards, mismatch
from dmdist.frontend.tracing.critical_points import beside_kinks, corners, crossings
from dmdist.polytope.domain import SAMPLE_SIZE

_AGREEMENT = 1e-6
_CHECKED_POINTS, _MOST_LIMITS = 6, 4


class Checked:
    """A statement with its trace. Points are a search's x."""

    def __init__(self, statement: Statement, scaled: Scaled) -> None:
        self.statement, self.scaled, self._request = statement, scaled, scaled.request
        self._value_count = scaled.relations.value_count

    def violation(self, point: Floats, x: Floats) -> float:
        """How far the user's own code says that the user's own x breaks the constraint."""
        return self.scaled.violation(point, self._own(x))

    def check(self) -> None:
        """Refuses a trace that is at odds with the code, at a sample or where they could part."""
        if not self.statement.has_code:
            return
        domain, tape = self._request.domain, self.scaled.tape
        sample = domain.sample(SAMPLE_SIZE)[:: 1 + SAMPLE_SIZE // _CHECKED_POINTS]
        vertices = corners(domain, self.scaled.relations.matrix.size + (tape.work if tape else 0))
        if self._is_linear_in_value:
            self._check_at(sample, vertices[:: 1 + (len(vertices) > len(domain.lo))])
            return
        # Between its vertices, a linear trace can part only from code that is not linear.
        kinks = beside_kinks(tape, domain, vertices) if tape else sample[:0]
        on_limits = self._on_limits(np.concatenate([sample, vertices]))
        self._check_at(sample, np.concatenate([vertices, kinks, on_limits]))

    def check_answer(self, point: Floats) -> None:
        """Holds the trace against its code at the answer, and just past any limit that binds."""
        if not self.statement.has_code:
            return
        past = point[None, :][:0]
        if not self._is_linear_in_value:
            near = point + 1e-3 * (self._request.domain.sample(SAMPLE_SIZE)[::8] - point)
            past = near[self.scaled.excesses(near).max(axis=1, initial=0.0) > 0][:2]
        self._check_at(point[None, :], past)

    @property
    def _is_linear_in_value(self) -> bool:
        """Then an error shows at any point. That of a comparison shows only beside its limit."""
        return self.scaled.tape is None and isinstance(self.statement, Limited)

    def _on_limits(self, points: Floats) -> Floats:
        """Points just to each side of a few rows' limits."""
        excesses = self.scaled.excesses(points).T
        rows = np.flatnonzero((excesses > 0).any(axis=1) & (excesses < 0).any(axis=1))[
            :_MOST_LIMITS
        ]
        return crossings(partial(self._excesses_of, rows), points, excesses[rows])

    def _excesses_of(self, rows: Ints, points: Floats) -> Floats:
        return np.asarray(self.scaled.excesses(points).T[rows])

    def _own(self, x: Floats) -> Floats | None:
        """The excess of each of the code's values."""
        if (own := self.statement.excesses(x)) is None:
            return None
        count = self._value_count
        return own if len(own) == count else np.full(count, own.max(initial=-math.inf))

    @cached_property
    def _scales(self) -> Floats:
        return self._by_owner(np.maximum(self.scaled.scales, self.scaled.spreads))

    def _by_owner(self, of_rows: Floats) -> Floats:
        """The greatest over each value's rows, which lie along the last axis."""
        greatest = np.full((*of_rows.shape[:-1], self._value_count), -math.inf)
        np.maximum.at(greatest.T, self.scaled.relations.owners, of_rows.T)
        return greatest

    def _check_at(self, usual: Floats, odd: Floats) -> None:
        """The code need not be ready for the `odd` points, which a search may never come to."""
        points, found = np.concatenate([usual, odd]), dict[int, Floats]()
        for k, x in enumerate(self._request.transform.back(points)):
            try:
                own = self._own(x)
            except ObjectiveError:
                if k < len(usual):
                    raise
                break
            if own is not None:
                found[k] = own
        if found:
            self._compare(points[list(found)], np.array(list(found.values())))

    def _compare(self, points: Floats, owns: Floats) -> None:
        rows = self.scaled.values(points)
        traces = self._by_owner(self.scaled.relations.beyond(rows))
        undefined: Any = np.isnan(rows).any(axis=1)
        apart = _apart(owns, traces, traces, self._scales)
        for p in np.flatnonzero(undefined | apart.any(axis=1)):
            point, own = points[p], owns[p]
            if undefined[p]:
                parted = self._hidden(point, own)
            else:
                parted = apart[p] & _apart(
                    own, *self._within_rounding(point, rows[p]), self._scales
                )
            if parted.any():
                k = int(parted.argmax())
                facts = mismatch(self._request, point, _told(own[k]), _told(traces[p, k]))
                raise ProblemError(f"{self.statement.label} {facts}. {REMEDY}.")

    def _hidden(self, point: Floats, own: Floats) -> Any:
        """Where the trace is undefined, and so taken to be broken: whether the code holds there."""
        if (own <= 0).all():
            (near,) = inwards(self._request.domain, point)[:1]
            again = None
            with suppress(ObjectiveError):
                again = self._own(self._request.transform.back(near))
            assert self.scaled.tape is not None
            entries = np.arange(len(self.scaled.tape.entries))
            lo, hi = enclosure(self.scaled.tape, entries, self._request.domain, near)
            undefined = np.isnan(self.scaled.values(near[None, :])).any()
            if undefined and again is not None and not ((lo > HUGE) | (hi < -HUGE)).any():
                return np.full(len(own), (again <= 0).all())
        return np.zeros(len(own), dtype=bool)

    def _within_rounding(self, point: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest excess that the trace may have there."""
        scaled, lo, hi = self.scaled, values.copy(), values.copy()
        if scaled.tape:
            ends = enclosure(scaled.tape, scaled.entries, self._request.domain, point)
            lo[scaled.places], hi[scaled.places] = ends
        with np.errstate(invalid="ignore"):
            least = np.fmax(scaled.relations.least - hi, lo - scaled.relations.most)
        most = np.maximum(scaled.relations.beyond(lo), scaled.relations.beyond(hi))
        return self._by_owner(np.fmax(least, -math.inf)), self._by_owner(most)


def _apart(own: Floats, least: Floats, most: Floats, scales: Floats) -> Any:
    """Whether each of the code's excesses is outside the trace's. An infinite one is a sign."""
    with np.errstate(invalid="ignore"):
        room = _AGREEMENT * (scales + np.where(np.isfinite(own), np.abs(own), 0.0))
        by_value = (own < least - room) | (own > most + room)
        by_sign = np.where(own > 0, most < -room, least > room)
    return np.asarray(np.where(np.isinf(own), by_sign, by_value & np.isfinite(least)))


def _told(excess: float) -> str:
    if math.isinf(excess):
        return "a broken limit" if excess > 0 else "a limit that holds"
    return f"{'an excess' if excess > 0 else 'a slack'} of {abs(excess):.6g}"
