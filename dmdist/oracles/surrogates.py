"""A black box's nearest known values, and a surrogate model that guesses the next from them.

The model is a quadratic trend, plus a multiquadric that interpolates what the trend leaves at the
nearest points. It only chooses which calls to make, so its errors cost calls and never an answer.
"""

from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.oracles.known_values import KnownValues, keys_of

_NEIGHBOURS, _APPROXIMATION = 16, 0.5
_MOST_INDEXED_NUMBERS, _FEWEST_RECENT = 1_000_000, 512
_MOST_FITTED, _MOST_ARGUMENTS_OF_A_TREND = 2000, 16
_GROWTH_BEFORE_A_FIT = 1.15
_SHAPE, _LEVEL, _TILT, _NUGGET = 0.25, 30.0, 3.0, 1e-7  # In units of the neighbourhood's radius.
_RIDGE = 1e-4
_OUTLIER = 10.0  # Times the range of most values.


class Nearby(NamedTuple):
    """For each of some points: its nearest known points, their values, and the model's view."""

    points: Floats
    values: Floats
    distance: Floats
    """How far the nearest is."""
    guess: Floats
    slopes: Floats


class _Trend(NamedTuple):
    """A quadratic in z = (x - centre) / scale."""

    centre: Floats
    scale: float
    constant: float
    linear: Floats
    square: Any

    @classmethod
    def fitted(cls, points: Floats, values: Floats) -> "_Trend":
        centre, width = points.mean(axis=0), points.shape[1]
        scale = float(np.abs(points - centre).mean()) or 1.0
        if width > _MOST_ARGUMENTS_OF_A_TREND:
            return cls(centre, scale, 0.0, np.zeros(width), None)
        z, (i, j) = (points - centre) / scale, np.triu_indices(width)
        # Far points, such as a box's corners, would bend it away from where the search is.
        weights = 1.0 / (1.0 + (z * z).mean(axis=1)) ** 2
        terms = np.hstack([np.ones((len(z), 1)), z, z[:, i] * z[:, j]]) * weights[:, None]
        ridge = _RIDGE * np.repeat([1e-6, 1e-2, 1e2], [1, width, len(i)])
        found = np.linalg.solve(terms.T @ terms + np.diag(ridge), terms.T @ (weights * values))
        square = np.zeros((width, width))
        square[i, j] = found[1 + width :]
        return cls(centre, scale, float(found[0]), found[1 : 1 + width], square + square.T)

    def at(self, points: Floats) -> tuple[Floats, Floats]:
        """The values and the gradients."""
        z = (points - self.centre) / self.scale
        pull = 0.0 * z if self.square is None else z @ self.square
        values = self.constant + ((self.linear + 0.5 * pull) * z).sum(axis=1)
        return values, (self.linear + pull) / self.scale


class Surrogate:
    """The model of one function, which has to have some known values."""

    def __init__(self, known: KnownValues) -> None:
        self.known, self._seen, self._fitted = known, 0, 0
        self._points, self._values = np.zeros((0, known.width)), np.zeros(0)
        self._residuals = np.zeros(0)
        self._trees: list[Any] = []
        """A large k-d tree that is seldom built anew, and a small one of the points since."""
        self.spread = 1.0
        """About how much the values vary."""

    def near(self, points: Floats) -> Nearby:
        """The view from each of some points, which are in the user's own variables."""
        if self._seen != self.known.count:
            self._take_in()
        rows, distances = self._neighbours(points)
        radius = np.maximum(distances.max(axis=1), 1e-150)[:, None]
        offsets = (self._points[rows] - points[:, None]) / radius[:, None]
        products, squares = offsets @ offsets.transpose(0, 2, 1), (distances / radius) ** 2
        apart = np.maximum(squares[:, None] + squares[:, :, None] - 2.0 * products, 0.0)
        kernel = _LEVEL + _TILT * products - np.sqrt(_SHAPE + apart)
        residuals, level = self._residuals[rows], self._residuals[rows].mean(axis=1, keepdims=True)
        kernel += _NUGGET * np.eye(rows.shape[1])
        weights = np.linalg.solve(kernel, (residuals - level)[..., None])[..., 0]
        heights, (guess, slopes) = np.sqrt(_SHAPE + squares), self._trend.at(points)
        guess += level[:, 0] + (weights * (_LEVEL - heights)).sum(axis=1)
        slopes += ((weights * (_TILT + 1.0 / heights))[:, None] @ offsets)[:, 0] / radius
        near = Nearby(self._points[rows], self._values[rows], distances.min(axis=1), guess, slopes)
        if len(self._values) < len(self.known.by_key):
            self._recall(points, near)
        return near

    def _recall(self, points: Floats, near: Nearby) -> None:
        """Puts in known values that the trees have dropped, or they would be wanted for ever."""
        values = np.array([self.known.by_key.get(key, np.nan) for key in keys_of(points)])
        own = ~np.isnan(values)
        near.points[own, -1], near.values[own, -1] = points[own], values[own]
        near.distance[own], near.guess[own] = 0.0, values[own].clip(*self._range)

    def _neighbours(self, points: Floats) -> tuple[Any, ...]:
        rows, distances, first = list[Any](), list[Any](), 0
        for tree in self._trees:
            ranks = range(1, min(_NEIGHBOURS, tree.n) + 1)
            apart, places = tree.query(points, ranks, eps=_APPROXIMATION)
            rows, distances, first = [*rows, first + places], [*distances, apart], first + tree.n
        nearest = np.argsort(np.hstack(distances), axis=1, kind="stable")[:, :_NEIGHBOURS]
        return tuple(np.take_along_axis(np.hstack(each), nearest, 1) for each in (rows, distances))

    def _take_in(self) -> None:
        from scipy.spatial import KDTree  # It takes a while to import.

        most = max(_MOST_INDEXED_NUMBERS // self.known.width**2, _FEWEST_RECENT)
        _, points, values = self.known.latest(min(self.known.count - self._seen, most))
        self._points = np.vstack([self._points, points])
        self._values, self._seen = np.append(self._values, values), self.known.count
        old = self._trees[0].n if self._trees else 0
        if old < _FEWEST_RECENT or 8 * (len(self._values) - old) > old:
            self._points, self._values, old = self._points[-most:], self._values[-most:], 0
            if self._seen >= min(_GROWTH_BEFORE_A_FIT * self._fitted, self._fitted + most):
                self._fit()
        tamed = self._values[old:].clip(*self._range)
        self._residuals = np.append(
            self._residuals[:old], tamed - self._trend.at(self._points[old:])[0]
        )
        self._trees[bool(old) :] = [KDTree(self._points[old:], balanced_tree=False)]

    def _fit(self) -> None:
        """Fits the trend. Penalties and infinities are cut down, or they would swamp it."""
        every = slice(None, None, 1 + len(self._values) // _MOST_FITTED)
        values, self._fitted = self._values[every], self._seen
        finite = values[np.abs(values) < 1e150]
        low, high = np.quantile(finite, [0.1, 0.75]) if len(finite) else (0.0, 0.0)
        self.spread = float(high - low) or float(np.ptp(np.append(finite, low))) or 1.0
        self._range = low - _OUTLIER * self.spread, high + _OUTLIER * self.spread
        self._trend = _Trend.fitted(self._points[every], values.clip(*self._range))
