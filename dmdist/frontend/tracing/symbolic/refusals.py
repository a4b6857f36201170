"""Ending a trace, with the reason and the user's line."""

import dis
import os
import sys
import sysconfig
import traceback
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import NoReturn

from dmdist.display.text import printable
from dmdist.frontend.tracing.symbolic.restoring import MODEL_LIBRARIES, package_of
from dmdist.model.expression import ExpressionGraph

_OURS = os.path.join(Path(__file__).parents[3], "")
_INSTALLED = tuple(map(sysconfig.get_path, ("purelib", "stdlib")))
_CYTHON = (".pyx", ".pxi")

graph_in_use: ContextVar[ExpressionGraph] = ContextVar("graph_in_use")


class UntraceableError(Exception):
    """The code did something that a formula cannot hold. The message says what."""

    stack: traceback.StackSummary | None = None
    """The stack at which the trace was refused."""
    final = False
    """Whether another version of the function could only hide it."""


class AliasError(UntraceableError):
    """A write reaches another view, which only arrays of single symbols can follow."""


class MisorderError(UntraceableError):
    """x meets a table that has the variables' names in another order."""

    final = True


class MendingError(UntraceableError):
    """The code gives a value of its own to one that may be undefined."""

    final = True


class UnsupportedError(UntraceableError):
    """The code uses a fitted model, or a metric, that has no formula here."""

    final = True


def refuse(reason: str, kind: type[UntraceableError] = UntraceableError) -> NoReturn:
    """Ends a trace. The graph keeps the error, in case the user's code swallows it."""
    error = here(reason, kind)
    if graph := graph_in_use.get(None):
        graph.refusal = graph.refusal or error
    raise error


def here(reason: str, kind: type[UntraceableError] = UntraceableError) -> UntraceableError:
    """An error that knows the line that is running, wherever it comes to be raised or caught."""
    error = kind(reason)
    frames = traceback.walk_stack(user_frame())
    error.stack = traceback.StackSummary.extract(frames, limit=1, lookup_lines=False)
    return error


def user_frame() -> FrameType | None:
    """The innermost running frame that is not dmdist's or a library's; or else not dmdist's."""
    frames = [frame for frame, _ in traceback.walk_stack(sys._getframe()) if not _is_ours(frame)]
    own = (frame for frame in frames if not frame.f_code.co_filename.startswith(_INSTALLED))
    return next(own, frames[0] if frames else None)


def _is_ours(frame: FrameType) -> bool:
    return frame.f_code.co_filename.startswith((_OURS, "<frozen"))


def refuse_branch() -> NoReturn:
    """Ends a trace at a truth that depends on x. An `if` is blamed only where there is one."""
    if (frame := user_frame()) and _is_calling(frame):
        refuse(
            "makes a call whose steps depend on a comparison that may go either way. "
            "Use np.where, np.max, np.min or np.sort on the values"
        )
    refuse(
        "branches on a value that may go either way. Use np.where, np.maximum or "
        "np.minimum in place of if; x * log(x) and a ratio need no guard at 0"
    )


def _is_calling(frame: FrameType) -> bool:
    begun = [step for step in dis.get_instructions(frame.f_code) if step.offset <= frame.f_lasti]
    return begun[-1].opname.startswith(("CALL", "PRECALL"))


def described(name: str, error: Exception) -> str:
    """What a function of this name did, and where."""
    reason = str(error)
    if not isinstance(error, UntraceableError):
        reason = f"raises {type(error).__name__} when traced: {reason.rstrip('.')}"
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    if any(package_of(frame.f_globals.get("__name__")) in MODEL_LIBRARIES for frame in frames):
        reason += ". If that is a model which tracing has not found, use dmdist.fitted(model)"
    return f"{name}{_place_of(error)} {reason}"


def _place_of(error: Exception) -> str:
    """The user's innermost line on the way to an error; or else a library's outermost."""
    frames = [
        frame
        for frame in getattr(error, "stack", None) or traceback.extract_tb(error.__traceback__)
        if not (frame.filename.startswith((_OURS, "<frozen")) or frame.filename.endswith(_CYTHON))
    ]
    own = [frame for frame in frames if not frame.filename.startswith(_INSTALLED)] or frames[:1]
    if not own:
        return ""
    line = f" ({printable(own[-1].line[:200])})" if own[-1].line else ""
    return f", at line {own[-1].lineno} of {printable(Path(own[-1].filename).name)}{line},"
