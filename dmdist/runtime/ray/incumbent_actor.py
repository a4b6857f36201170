"""The incumbent actor. Each solve starts one, so this file imports nothing slow."""

import asyncio
import math
from contextlib import suppress
from typing import Any

MOST_LISTENERS = 100_000


class IncumbentActor:
    """Holds z* with its point, and how often the coordinator has recalled its tasks.

    It is only the fast path between workers: all that it knows reaches the coordinator anyway.
    """

    def __init__(self) -> None:
        self._value, self._point, self._recalls = math.inf, None, 0
        self._changed = asyncio.Event()

    async def post(self, value: float, point: Any, recalls: int) -> None:
        """Takes a caller's news, and wakes the listeners."""
        if value < self._value or recalls > self._recalls:
            self._changed.set()
            self._changed = asyncio.Event()
        if value < self._value:
            self._value, self._point = value, point
        self._recalls = max(self._recalls, recalls)

    async def listen(self, value: float, recalls: int, seconds: float) -> tuple[float, Any, int]:
        """Answers once it knows more than the caller, so a quiet search costs few messages."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self._value >= value and self._recalls <= recalls:
                    await self._changed.wait()
        return self._value, self._point, self._recalls
