"""The one gate through which Python calls a user's function."""

import copy
import math
from collections.abc import Callable, Hashable, Iterator
from types import CodeType
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import point_text, traceback_text
from dmdist.errors import ObjectiveError
from dmdist.polytope.transform import Transform
from dmdist.stopping import check_stop


class UserFunction:
    """A function of `arity` vectors. A point holds its arguments end to end."""

    transform: Transform | None = None
    """The map from a search's variables, if the function's points are given in those."""

    def __init__(
        self, function: Callable[..., Any], name: str, *, vectorized: bool = False, arity: int = 1
    ) -> None:
        self.function, self.name, self.vectorized, self.arity = function, name, vectorized, arity
        self.identity: Hashable = id(function), arity, vectorized
        """What all the gates to one function share, and so share their known values by."""
        self._given = function  # So that no other object comes to have that id.

    def within(self, transform: Transform | None) -> "UserFunction":
        """A copy of the function that takes a search's variables, or with None the user's."""
        transformed = copy.copy(self)
        transformed.transform = None if transform is None or transform.is_plain else transform
        return transformed

    def outer(self, points: Floats) -> Floats:
        """Points as the function sees them."""
        if self.transform is None:
            return points
        return np.concatenate(list(map(self.transform.back, np.split(points, self.arity, -1))), -1)

    def __call__(self, point: Floats) -> float:
        return float(self.at(point[None, :])[0])

    def at(self, points: Floats) -> Floats:
        """The values at some points. The function gets copies, which it may change."""
        values = self.unchecked(points)
        if np.isnan(values).any():
            raise self._undefined(self.outer(points[np.isnan(values)][0]))
        return values

    def numbers(self, points: Floats) -> list[float]:
        """The values at points in the user's own variables, as a list. NaN is refused."""
        # Not by `at`, whose arrays double the time of one call of a quick function.
        values = self._batch(points).tolist() if self.vectorized else [*map(self._number, points)]
        if any(map(math.isnan, values)):
            raise self._undefined(points[np.isnan(values)][0])
        return list(values)

    def unchecked(self, points: Floats) -> Floats:
        """The function's values at some points, with NaN allowed."""
        points = self.outer(points)
        with np.errstate(all="ignore"):
            if self.vectorized:
                return self._batch(points)
            return np.array([self._number(point) for point in points], dtype=np.float64)

    def argument(self, x: Any) -> Any:
        """A point, or its symbols, as the function is given it."""
        return x

    def apply(self, point: Floats) -> Any:
        """Hands the function a point in the form that it takes."""
        if self.arity == 1:
            return self.function(self.argument(point))
        return self.function(*np.split(point, self.arity))

    def invoke(self, points: Floats) -> Any:
        """Whatever it returns, for points of its own."""
        check_stop()
        try:
            return self.apply(points.copy())
        except Exception as error:
            # The frames go in the message, as an exception's cause does not survive pickling.
            raise ObjectiveError(
                f"{self.name} raised {type(error).__name__} at {point_text(points)}:\n"
                f"{traceback_text(error)}"
            ) from error

    def _undefined(self, point: Floats) -> ObjectiveError:
        return ObjectiveError(
            f"{self.name} returned NaN at {point_text(point)}. "
            "Define it there, or keep the search away from there with lower= or upper=."
        )

    def _number(self, point: Floats) -> float:
        value = self.invoke(point)
        if isinstance(value, float):
            return value
        return float(self._numbers(value, 1, "one real number")[0])

    def _batch(self, points: Floats) -> Floats:
        wanted = f"one real number for each row of its argument, of shape {points.shape}"
        return self._numbers(self.invoke(points), len(points), wanted)

    def _numbers(self, value: Any, count: int, wanted: str) -> Floats:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf" or array.size != count:
            got = f"an array of shape {array.shape}" if array.ndim else repr(value)[:60]
            raise ObjectiveError(f"{self.name} returned {got}. It must return {wanted}.")
        return array.astype(np.float64).reshape(count)


def names_in(code: CodeType) -> Iterator[str]:
    """The global names and attributes that some code uses, with the functions inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)
