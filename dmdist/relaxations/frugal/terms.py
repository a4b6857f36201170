"""What known values prove of a black box on some boxes, and what one more call is likely to.

A bound is a sum of terms, each of which needs one call: f1 at the lowest corner and -f2 at the
highest, F at both, or g at the centre less L times the reach. Until that call is made, the promise
gives a weaker term from each known value nearby.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import point_text
from dmdist.errors import BrokenPromiseError
from dmdist.model.functions import Oracle
from dmdist.oracles.calls import current_calls
from dmdist.oracles.surrogates import Surrogate
from dmdist.oracles.user_functions import UserFunction

ROUNDING = 1e-9
"""By this share of a value it may break a promise, beside its oracle's margin."""


class Boxes(NamedTuple):
    """Some boxes in a search's x, with a feasible point in each. A box may be just that point."""

    lo: Floats
    hi: Floats
    centre: Floats


@dataclass
class Outlook:
    """One term on some boxes."""

    points: Floats
    """Where it would call its function."""
    least: Floats
    """What is proven of the term."""
    hope: Floats
    """What that call is expected to prove."""
    lost: Any
    """By how much the term is less than the signed value that the call gives."""
    distance: Floats
    """The distance from that point to the nearest known one. It is 0 once the call is made."""
    gradient: Floats
    """The expected gradient of the signed function in x."""
    from_lo: Floats
    from_hi: Floats
    """How fast the term is expected to rise as each side of the box moves inwards."""


class Term(ABC):
    """`sign` times a function, as a part of a bound."""

    def __init__(self, function: UserFunction, sign: float, oracle: Oracle, n: int) -> None:
        self.function, self.sign, self.oracle = function, sign, oracle
        self.width = function.outer(np.zeros((1, n * function.arity))).shape[1]
        self.wasted = 0
        """Its calls that were meant to prune a box, and have not."""
        self._surrogate: Surrogate | None = None

    @abstractmethod
    def points(self, boxes: Boxes) -> Floats:
        """Where it calls its function."""

    @abstractmethod
    def outlook(self, boxes: Boxes) -> Outlook:
        """The term as far as it is known."""

    @abstractmethod
    def _allowed_fall(self, start: Floats, end: Floats) -> Floats:
        """How far the promise lets the signed value fall between points in the user's terms."""

    @property
    def surrogate(self) -> Surrogate:
        """The model of its function, from the values that this process knows."""
        known = current_calls().known(self.function, self.width)
        if self._surrogate is None or self._surrogate.known is not known:
            self._surrogate = Surrogate(known)
        return self._surrogate

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_surrogate": None}

    def learn(self, outlook: Outlook, rows: Any, values: Floats) -> None:
        """Takes in the values of the calls for some boxes, which have to keep the promise."""
        terms = self.sign * values - outlook.lost[rows]
        room = self.oracle.margin + ROUNDING * np.nan_to_num(np.abs(values), posinf=0.0)
        for point in outlook.points[rows][terms < outlook.least[rows] - room]:
            self._check_promise(self.function.outer(point[None, :]))
        outlook.least[rows] = outlook.hope[rows] = np.maximum(terms, outlook.least[rows])
        outlook.distance[rows] = 0.0

    def _check_promise(self, point: Floats) -> None:
        _, others, values = self.surrogate.known.latest()
        (value,) = current_calls().answer([(self.function.within(None), point)])[0]
        with np.errstate(invalid="ignore"):
            excess = self.sign * (values - value) - self._allowed_fall(others, point)
        if excess[k := int(np.nan_to_num(excess, nan=0.0).argmax())] > self.oracle.margin:
            raise BrokenPromiseError(
                f"{self.function.name} at {point_text(point)} passes the bound that its promise "
                f"gives: it is {value:.10g} there, and {values[k]:.10g} at "
                f"{point_text(others[k])}. {self.oracle.remedy}"
            )


class MonotoneTerm(Term):
    """A function that rises in its first vector and falls in any second, at its least corner."""

    def points(self, boxes: Boxes) -> Floats:
        return np.hstack(self._in_order(boxes.lo, boxes.hi))

    def outlook(self, boxes: Boxes) -> Outlook:
        points = self.points(boxes)
        outer = self.function.outer(points)
        near = self.surrogate.near(outer)
        values, ends = self.sign * near.values, outer[:, None]
        least = np.where(self._allowed_fall(near.points, ends), -math.inf, values).max(axis=1)
        most = np.where(self._allowed_fall(ends, near.points), math.inf, values).min(axis=1)
        hope = np.where(near.distance > 0, np.minimum(self.sign * near.guess, most), least)
        slopes = np.zeros((2, *boxes.lo.shape))  # In lo and in hi. A slack has none.
        for side, own in zip(self._in_order(*slopes), np.hsplit(near.slopes, self.function.arity)):
            side[:, : own.shape[1]] = self.sign * own
        rates = slopes[0].clip(min=0.0), -slopes[1].clip(max=0.0)
        hope, lost = np.maximum(hope, least), np.zeros(len(points))
        return Outlook(points, least, hope, lost, near.distance, slopes.sum(axis=0), *rates)

    def _in_order(self, lo: Floats, hi: Floats) -> tuple[Floats, ...]:
        return ((lo, hi) if self.sign > 0 else (hi, lo))[: self.function.arity]

    @property
    def _ways(self) -> Floats:
        """For each argument, the way in which the signed value rises."""
        arity = self.function.arity
        return self.sign * np.repeat([1.0, -1.0][:arity], self.width // arity)

    def _allowed_fall(self, start: Floats, end: Floats) -> Floats:
        return np.where((self._ways * (end - start) >= 0).all(axis=-1), 0.0, math.inf)


class LipschitzTerm(Term):
    """A function at any point, less L times the greatest distance from there to the box."""

    def points(self, boxes: Boxes) -> Floats:
        return boxes.centre

    def outlook(self, boxes: Boxes) -> Outlook:
        lo, hi, centre = (self.function.outer(part)[:, None] for part in boxes)
        near, steepest = self.surrogate.near(centre[:, 0]), self.oracle.lipschitz * (1.0 + 1e-12)
        sums = centre.sum(axis=2) if self.width == boxes.lo.shape[1] else None
        lost = steepest * self._reach(centre, lo, hi, sums)[:, 0]
        cones = self.sign * near.values - steepest * self._reach(near.points, lo, hi, sums)
        least = cones.max(axis=1)
        hope = np.where(near.distance > 0, np.maximum(self.sign * near.guess - lost, least), least)
        widths = boxes.hi - boxes.lo
        rates = lost[:, None] * widths / ((widths**2).sum(axis=1, keepdims=True) + 1e-300)
        gradient = np.zeros(widths.shape)
        gradient[:, : self.width] = self.sign * near.slopes
        return Outlook(boxes.centre, least, hope, lost, near.distance, gradient, rates, rates)

    def _reach(self, points: Floats, lo: Floats, hi: Floats, sums: Floats | None) -> Floats:
        """Bounds the distance to any point of a box, which has to have a certain sum if given."""
        farther = np.maximum(points - lo, hi - points)
        longest, taxicab = farther.max(axis=2), farther.sum(axis=2)
        if sums is not None:  # What some variables lose the others gain.
            gain = sums - points.sum(axis=2)
            down, up = (np.maximum(way, 0.0).sum(axis=2) for way in (points - lo, hi - points))
            rounding = 1e-15 * np.abs(points).sum(axis=2) * (taxicab > 0)
            taxicab = np.minimum(taxicab, np.minimum(2.0 * down + gain, 2.0 * up - gain) + rounding)
        if self.oracle.norm != 2.0:
            return np.asarray(taxicab if self.oracle.norm == 1.0 else longest)
        return np.asarray(np.sqrt(np.minimum((farther**2).sum(axis=2), taxicab * longest)))

    def _allowed_fall(self, start: Floats, end: Floats) -> Floats:
        distances = np.linalg.norm(end - start, self.oracle.norm, axis=-1)
        return np.asarray(self.oracle.lipschitz * distances)


def terms_of(oracle: Oracle, n: int) -> list[Term]:
    """The terms of the bound that an oracle's promise gives."""
    kind = LipschitzTerm if oracle.bounding == "lipschitz" else MonotoneTerm
    parts: list[tuple[Any, float]] = list(zip(oracle.parts, (oracle.sign, -oracle.sign)))
    return [kind(part.function, sign, oracle, n) for part, sign in parts if part is not None]
