"""Anderson's acceleration of a fixed-point iteration: mix recent steps to cancel their errors."""

import numpy as np

from dmdist.arrays import Floats

_MEMORY = 10
_SETBACK = 4.0  # A mixture is dropped if its squared step is so many times the last.
_RIDGE = 1e-10


class Anderson:
    """Anderson acceleration, with its memory of the changes in the iterates and in the steps."""

    def __init__(self, size: int) -> None:
        self._iterates, self._steps = np.zeros((2, _MEMORY, size))
        self._gram, self._count = np.zeros((_MEMORY, _MEMORY)), 0
        self._last: tuple[Floats, Floats, float] | None = None

    def next(self, point: Floats, step: Floats) -> Floats:
        """Where to go from a point, in place of point + step."""
        last, plain, length = self._last, point + step, float(step @ step)
        if last is not None and self._count and not length <= _SETBACK * last[2]:
            self._last, self._count = None, 0
            return last[0]
        self._last = plain, step, length
        if last is None:
            return plain
        slot, self._count = self._count % _MEMORY, self._count + 1
        known = min(self._count, _MEMORY)
        self._iterates[slot], self._steps[slot] = plain - last[0], step - last[1]
        steps, gram = self._steps[:known], self._gram[:known, :known]
        gram[slot] = gram[:, slot] = steps @ steps[slot]
        ridge = (_RIDGE * gram.trace() + 1e-300) * np.eye(known)
        return np.asarray(
            plain - np.linalg.solve(gram + ridge, steps @ step) @ self._iterates[:known]
        )
