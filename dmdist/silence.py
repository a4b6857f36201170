"""Ignoring warnings in one thread alone.

`warnings.catch_warnings` swaps the whole process's filters, so two threads whose uses of it
overlap can leave every warning switched off.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _InThread:
    """Stands where a filter has a pattern for the message, and matches in one thread."""

    pattern = ""  # scikit-learn copies the filters into its tasks by this.

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, _: str) -> bool:
        return threading.get_ident() == self.thread


@contextmanager
def warnings_ignored() -> Iterator[None]:
    """Within this, the warnings of the calling thread are dropped."""
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", pattern := _InThread(), Warning, None, 0))
    try:
        yield
    finally:
        pattern.thread = None  # Another thread may have copied the filters meanwhile.
        with suppress(ValueError):
            filters.remove(entry)
