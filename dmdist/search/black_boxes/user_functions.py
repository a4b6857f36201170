"""The one gate through which Python calls a user's function."""

import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import point_text
from dmdist.errors import ObjectiveError
from dmdist.stopping import check_stop


class UserFunction:
    """A function of `arity` vectors. A point holds its arguments end to end."""

    def __init__(
        self, function: Callable[..., Any], name: str, *, vectorized: bool = False, arity: int = 1
    ) -> None:
        self.function, self.name, self.vectorized, self.arity = function, name, vectorized, arity

    def __call__(self, point: Floats) -> float:
        return float(self.at(point[None, :])[0])

    def at(self, points: Floats) -> Floats:
        """The values at some points. The function gets copies, which it may change."""
        values = self.unchecked(points)
        if np.isnan(values).any():
            raise ObjectiveError(
                f"{self.name} returned NaN at {point_text(points[np.isnan(values)][0])}. "
                "Define it there, or keep the search away from there with lower= or upper=."
            )
        return values

    def unchecked(self, points: Floats) -> Floats:
        """The same, but NaN passes."""
        with np.errstate(all="ignore"):
            if self.vectorized:
                return self._batch(points)
            return np.array([self._number(point) for point in points], dtype=np.float64)

    def _invoke(self, points: Floats) -> Any:
        check_stop()
        try:
            if self.arity == 1:
                return self.function(points.copy())
            return self.function(*np.split(points.copy(), self.arity))
        except Exception as error:
            # The frames go in the message, as an exception's cause does not survive pickling.
            frames = error.__traceback__ and error.__traceback__.tb_next
            trace = "".join(traceback.format_exception(type(error), error, frames))
            raise ObjectiveError(
                f"{self.name} raised {type(error).__name__} at {point_text(points)}:\n"
                f"{trace.rstrip()}"
            ) from error

    def _number(self, point: Floats) -> float:
        value = self._invoke(point)
        if isinstance(value, float):
            return value
        return float(self._numbers(value, 1, "one real number")[0])

    def _batch(self, points: Floats) -> Floats:
        wanted = f"one real number for each row of its argument, of shape {points.shape}"
        return self._numbers(self._invoke(points), len(points), wanted)

    def _numbers(self, value: Any, count: int, wanted: str) -> Floats:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf" or array.size != count:
            got = f"an array of shape {array.shape}" if array.ndim else repr(value)[:60]
            raise ObjectiveError(f"{self.name} returned {got}. It must return {wanted}.")
        return array.astype(np.float64).reshape(count)
