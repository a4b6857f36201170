"""The incumbent actor. Each solve starts one, so this file imports nothing slow."""

import math
from typing import Any


class Board:
    """Holds z* with its point, and how often the coordinator has recalled its tasks.

    It is only the fast path between workers: all that it knows reaches the coordinator anyway.
    """

    def __init__(self) -> None:
        self._value, self._point, self._recalls = math.inf, None, 0

    def swap(self, value: float, point: Any, recalls: int) -> tuple[float, Any, int]:
        """Takes a caller's news, and returns the point only if it is news to the caller."""
        self._recalls = max(self._recalls, recalls)
        if value < self._value and point is not None:
            self._value, self._point = value, point
        return self._value, self._point if self._value < value else None, self._recalls
