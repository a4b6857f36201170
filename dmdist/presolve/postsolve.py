"""The ways back from a presolved model: maps of its points, and rising functions of its values."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from dmdist.arrays import EPSILON, Floats, Ints

_OUTWARD = 4.0 * EPSILON
_SLACKS = 2.0 ** np.arange(-56.0, 12.0, 0.25)  # As shares of the inner value.


class PointMap(Protocol):
    """Between the points of a model and those of what a pass made of it."""

    def back(self, point: Floats) -> Floats:
        """A point of the new model, as one of the old."""

    def forth(self, point: Floats) -> Floats:
        """A point of the old model, as one of the new."""


class Columns(NamedTuple):
    """The new variables are these of the old n, in this order. The others are 0."""

    order: Ints
    n: int

    def back(self, point: Floats) -> Floats:
        old = np.zeros(self.n)
        old[self.order] = point
        return old

    def forth(self, point: Floats) -> Floats:
        return np.asarray(point[self.order])


class Substitution(NamedTuple):
    """An old point is corner + unit * the new one, and `zero` goes exactly to `old_zero`."""

    corner: Floats
    unit: float
    zero: Floats
    old_zero: Floats

    def back(self, point: Floats) -> Floats:
        old = self.corner + self.unit * point
        return np.where(point == self.zero, self.old_zero, old) if len(self.zero) else old

    def forth(self, point: Floats) -> Floats:
        if not self.unit:  # The old model has one point, for which any will do.
            return np.eye(1, len(point))[0]
        return (point - self.corner) / self.unit


class Layer(NamedTuple):
    """An old value is a rising function of the new one t, to within `allowance`.

    That is constant + t; or with an atom, constant + factor * atom(max(sign * t, edge)).
    """

    constant: float
    allowance: float = 0.0
    atom: Any = None
    factor: float = 1.0
    p: float = 1.0
    sign: float = 1.0
    edge: float = -math.inf

    def at(self, t: Any, outward: float) -> Any:
        """The old values at new values t; or bounds, if `outward` is a share for rounding."""
        if self.atom is None:
            return np.add(t, self.constant) - self.allowance * bool(outward)
        t = t * (1.0 - np.copysign(outward, t))
        term = self.factor * self.atom.numpy(np.maximum(self.sign * t, self.edge) + 0.0, self.p)
        lowest = self.constant - outward * abs(self.constant)
        return lowest + term * (1.0 - np.copysign(outward, term))


class ValueMap(NamedTuple):
    """Several layers, of which the last is applied first."""

    layers: tuple[Layer, ...]

    def value(self, inner: Any) -> Any:
        """The old objective where the new one has these values."""
        return self._through(inner, 0.0)

    def bound(self, inner: Any) -> Any:
        """Bounds on the old objective where the new one has these."""
        return self._through(inner, _OUTWARD)

    def slack(self, inner: float, outer_slack: float) -> float:
        """How far a new bound may be below this value, to leave an old gap of at most that."""
        if not math.isfinite(inner):
            return 0.0
        with np.errstate(over="ignore"):
            slacks = _SLACKS * (abs(inner) or 1.0)
            fits = self.bound(inner - slacks) >= self.value(inner) - outer_slack
        return float(slacks[fits].max(initial=0.0))

    def _through(self, t: Any, outward: float) -> Any:
        with np.errstate(all="ignore"):
            for layer in reversed(self.layers):
                t = layer.at(t, outward)
        return t
