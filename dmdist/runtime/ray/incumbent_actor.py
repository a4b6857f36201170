"""The incumbent actor. A worker process starts for it, so this file imports nothing slow."""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

MOST_LISTENERS = 100_000
_SEARCHES_KEPT = 256


@dataclass
class _News:
    value: float = math.inf
    point: Any = None
    recalls: int = 0
    changed: asyncio.Event = field(default_factory=asyncio.Event)


class IncumbentActor:
    """Holds each search's z* with its point, and how often its coordinator has recalled its tasks.

    It is only the fast path between workers: all that it knows reaches the coordinator anyway.
    """

    def __init__(self) -> None:
        self._searches: dict[str, _News] = {}

    async def post(self, search: str, value: float, point: Any, recalls: int) -> None:
        """Takes a caller's news, and wakes the listeners."""
        news = self._news_of(search)
        if value < news.value or recalls > news.recalls:
            news.changed.set()
            news.changed = asyncio.Event()
        if value < news.value:
            news.value, news.point = value, point
        news.recalls = max(news.recalls, recalls)

    async def listen(
        self, search: str, value: float, recalls: int, seconds: float
    ) -> tuple[float, Any, int]:
        """Answers once it knows more than the caller, so a quiet search costs few messages."""
        news = self._news_of(search)
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while news.value >= value and news.recalls <= recalls:
                    await news.changed.wait()
        return news.value, news.point, news.recalls

    def _news_of(self, search: str) -> _News:
        """The search that was longest unheard of makes room."""
        news = self._searches[search] = self._searches.pop(search, _News())
        if len(self._searches) > _SEARCHES_KEPT:
            del self._searches[next(iter(self._searches))]
        return news
