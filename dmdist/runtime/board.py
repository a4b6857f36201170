"""The incumbent actor, and the link through which tasks use it without waiting."""

import math
from typing import Any

import ray

from dmdist.search.contract import Incumbent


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


class Link:
    """One caller's line to the board, with at most one call under way."""

    def __init__(self, board: Any, recalls: int, *, share: bool) -> None:
        self.board, self.recalls, self._share = board, recalls, share
        self.broken = False
        self._call: Any = None
        self._value_there = math.inf

    def swap(self, incumbent: Incumbent) -> Incumbent:
        """Reads the last answer if it has come, and then sends this incumbent."""
        if self._call is not None:
            if not ray.wait([self._call], timeout=0)[0]:
                return incumbent
            call, self._call = self._call, None
            try:
                self._value_there, point, recalls = ray.get(call)
            except ray.exceptions.RayError:
                self.broken = True
                return incumbent
            self.recalls = max(self.recalls, recalls)
            if point is not None:
                incumbent = incumbent.or_better(Incumbent(self._value_there, point))
        if not self.broken:
            news = self._share and incumbent.value < self._value_there
            point = incumbent.point if news else None
            self._call = self.board.swap.remote(incumbent.value, point, self.recalls)
        return incumbent

    def announce(self, recalls: int) -> None:
        """Raises the count of recalls at once."""
        self.recalls = recalls
        self.board.swap.remote(math.inf, None, recalls)
