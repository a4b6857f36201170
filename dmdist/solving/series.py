"""Many solves that answer one question, under one time limit and one node limit."""

from typing import Any

from dmdist.compiler.clock import now
from dmdist.options import Options
from dmdist.result import Result, Status

_LIMITS: tuple[Status, ...] = "time_limit", "node_limit"


class Series:
    """Keeps count of what the solves have used, and of what has stopped them."""

    def __init__(self, options: Options) -> None:
        self._options, self._started, self.nodes = options, now(), 0
        self._stop: Status | None = None

    @property
    def seconds(self) -> float:
        """The time since it began."""
        return now() - self._started

    @property
    def stop(self) -> Status | None:
        """Why no more solves are to start, if that is so."""
        spent = (name for name in _LIMITS if self.limits()[name] == 0)
        return self._stop or next(spent, None)

    @property
    def has_stopped_a_solve(self) -> bool:
        """Whether one has been cut short."""
        return self._stop is not None

    def limits(self) -> dict[str, Any]:
        """The options that leave the next solve what is left."""
        seconds, nodes = self._options.time_limit, self._options.node_limit
        return {
            "time_limit": None if seconds is None else max(seconds - self.seconds, 0.0),
            "node_limit": None if nodes is None else max(nodes - self.nodes, 0),
            "progress": False,
        }

    def count(self, result: Result) -> Result:
        """Notes a solve's result, and returns it."""
        self.nodes += result.nodes - (result.history[0].nodes if result.history else 0)
        if result.status in (*_LIMITS, "interrupted"):
            self._stop = result.status
        return result

    def interrupt(self) -> None:
        """Notes a Ctrl-C that came between two solves."""
        self._stop = "interrupted"
