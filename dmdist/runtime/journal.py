"""The history and the timeline of a run, thinned so that a long run keeps no more of them."""

from dmdist.result import Snapshot, Stint

_MOST_SNAPSHOTS = 1000
_MOST_STINTS = 5000


class Journal:
    """What happened when."""

    def __init__(self) -> None:
        self.history: list[Snapshot] = []
        self.timeline: list[Stint] = []
        self._stint_limit = _MOST_STINTS

    def due(self, seconds: float, value: float) -> bool:
        """Whether a snapshot would add something: a new incumbent, or 2% more time."""
        if not self.history:
            return True
        return value < self.history[-1].fun or seconds > 1.02 * self.history[-1].seconds + 0.01

    def add_snapshot(self, snapshot: Snapshot) -> None:
        """Notes the state of the search."""
        if len(self.history) >= _MOST_SNAPSHOTS:
            del self.history[1::2]
        self.history.append(snapshot)

    def add_stint(self, stint: Stint) -> None:
        """Notes a task that has ended."""
        self.timeline.append(stint)
        if len(self.timeline) > self._stint_limit:
            self._merge_pairs()
            self._stint_limit = max(_MOST_STINTS, 2 * len(self.timeline))

    def _merge_pairs(self) -> None:
        merged: list[Stint] = []
        unpaired: dict[str, Stint] = {}
        for stint in self.timeline:
            if first := unpaired.pop(stint.worker, None):
                merged.append(first._replace(end=stint.end, nodes=first.nodes + stint.nodes))
            else:
                unpaired[stint.worker] = stint
        self.timeline = sorted([*merged, *unpaired.values()], key=lambda stint: stint.end)
