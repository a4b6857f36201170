"""Writes to arrays that share memory. A write reaches every view, and a trace has to know that.

Short arrays are NumPy's own, so their views are exact. A long one is kept whole and has no memory
to share: after a write, its other views can no longer be read. An array of plain numbers cannot
hold symbols at all, so `total += ...` makes a new one, which is exact if the old one is gone.
"""

import sys
import weakref
from typing import Any

import numpy as np

from dmdist.frontend.tracing.symbolic.refusals import (
    AliasError,
    graph_in_use,
    here,
    refuse,
    user_frame,
)

REMEDY = "Assign the result to a name, as in r = np.minimum(r, 1), or write to a copy()"


class Sharing:
    """The views of one array."""

    def __init__(self) -> None:
        self._views: list[weakref.ref[Any]] = []

    def add(self, view: Any) -> None:
        """Notes a long array, or a read-only array of single symbols."""
        self._views.append(weakref.ref(view))

    def overwritten_by(self, writer: Any) -> None:
        """Puts all but the writer out of date."""
        views = [view for each in self._views if (view := each()) is not None]
        for view in views:
            if isinstance(view, np.ndarray):
                refuse(f"writes to an array that has another view. {REMEDY}", AliasError)
            view.stale = view is not writer
        self._views = [weakref.ref(view) for view in views if view is writer]


def replaced(target: Any) -> None:
    """Has the trace refused, unless the statement under way drops the last use of these numbers."""
    graph, key, statement = graph_in_use.get(), object(), _statement()
    graph.pending[key] = here(f"writes values that depend on x over plain numbers. {REMEDY}")

    def dropped() -> None:
        if _statement() == statement:
            graph.pending.pop(key, None)

    owner = target.base if isinstance(target, np.ndarray) and target.base is not None else target
    weakref.finalize(owner, dropped).atexit = False


def copies_on_write() -> bool:
    """Whether a part of a pandas table never shares its writes with the whole."""
    pandas = sys.modules["pandas"]
    return (
        int(pandas.__version__.partition(".")[0]) >= 3 or pandas.options.mode.copy_on_write is True
    )


def _statement() -> tuple[int, int] | None:
    frame = user_frame()
    return frame and (id(frame), frame.f_lineno)
