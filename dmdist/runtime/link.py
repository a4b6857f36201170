"""How tasks and the coordinator use the incumbent actor without waiting for it."""

import math
from typing import Any

import ray

from dmdist.search.contract import Incumbent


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
