"""How tasks and the coordinator use the incumbent actor without waiting for it."""

import math
from typing import Any

import ray

from dmdist.tree.search import Incumbent


class IncumbentClient:
    """One caller's line to the actor. It posts what is new, and keeps one call listening."""

    def __init__(
        self,
        actor: Any,
        search: str,
        recalls: int,
        *,
        share: bool,
        timeout: float,
        known: float = math.inf,
    ) -> None:
        """A call listens for `timeout` seconds. Values from `known` up are not worth posting."""
        self.actor, self.recalls, self._share = actor, recalls, share
        self._search, self._timeout, self._known = search, timeout, known
        self.broken = False
        self._call: Any = None

    def swap(self, incumbent: Incumbent) -> Incumbent:
        """The better of this incumbent and any that has been heard of."""
        incumbent = self._hear(incumbent)
        if self.broken:
            return incumbent
        if self._share and incumbent.value < self._known:
            self._known = incumbent.value
            self.actor.post.remote(self._search, *incumbent, self.recalls)
        if self._call is None:
            self._call = self.actor.listen.remote(
                self._search, incumbent.value, self.recalls, self._timeout
            )
        return incumbent

    def announce(self, recalls: int) -> None:
        """Raises the count of recalls at once."""
        self.recalls = recalls
        self.actor.post.remote(self._search, math.inf, None, recalls)

    def _hear(self, incumbent: Incumbent) -> Incumbent:
        if self._call is None or not ray.wait([self._call], timeout=0)[0]:
            return incumbent
        call, self._call = self._call, None
        try:
            value, point, recalls = ray.get(call)
        except ray.exceptions.RayError:
            self.broken = True
            return incumbent
        self.recalls, self._known = max(self.recalls, recalls), min(self._known, value)
        return incumbent.or_better(Incumbent(value, point))
