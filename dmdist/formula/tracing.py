"""Turning a user's function into an expression, by calling it on symbols."""

import os
import re
import sysconfig
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import printable
from dmdist.errors import ObjectiveError, ProblemError
from dmdist.formula.expression import Expr, Graph
from dmdist.formula.symbolic.libraries import Copier
from dmdist.formula.symbolic.pandas_hooks import pandas_deferring
from dmdist.formula.symbolic.symbols import (
    MistakeError,
    UntraceableError,
    expression,
    graph_in_use,
    variables,
)
from dmdist.search.black_boxes.user_functions import UserFunction
from dmdist.search.formulas.evaluation import rounding_at
from dmdist.search.formulas.tape import Tape

_USUAL_AGREEMENT = 1e-9
_WORST_AGREEMENT = 1e-5  # At the odd point a root turns a rounding error into far more.
_CANCELLATION = 1e-14
_OURS = os.path.join(Path(__file__).parents[1], "")
_INSTALLED = tuple(map(sysconfig.get_path, ("purelib", "stdlib")))
_CYTHON = (".pyx", ".pxi")
_NO_VALUE = re.compile("ingular|math domain error|expected a.*(input|number|value)")

Traced = TypeVar("Traced")


@contextmanager
def tracing(graph: Graph) -> Iterator[None]:
    """Within this, symbols add their nodes to the graph."""
    token = graph_in_use.set(graph)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        graph_in_use.reset(token)


def trace(user: UserFunction, graph: Graph, *, black_box: bool = False) -> Expr:
    """The function's expression. Raises UntraceableError, with the reason, if it has none."""
    read = partial(_returned, graph=graph, vectorized=user.vectorized)
    return traced_by(user, graph, read, black_box=black_box)


def traced_by(
    user: UserFunction, graph: Graph, read: Callable[[Any], Traced], *, black_box: bool = False
) -> Traced:
    """What `read` makes of the first version of the function that runs on symbols.

    A black box that asks for plain floats may be about to hand them to a simulator or a file, so
    it gets no symbols in their place.
    """
    graph.passes_for_floats = not black_box
    function = getattr(user.function, "py_func", user.function)  # Numba's wrapper takes no symbols.
    versions: list[tuple[Callable[[], Any], Any]] = [
        (lambda: Copier(buffers=False).stand_in(function), pandas_deferring),
        (lambda: Copier(buffers=True).stand_in(function), pandas_deferring),
        (lambda: function, nullcontext),
    ]
    failures = []
    with tracing(graph), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for version, surroundings in versions:
            try:
                graph.refusal = None
                with surroundings():
                    traced = read(version())
                if graph.refusal:
                    raise graph.refusal
                return traced
            except Exception as error:
                failures.append(graph.refusal or error)
                if isinstance(error, ProblemError):  # Past a limit.
                    raise UntraceableError(
                        f"{user.name} is too large. {str(error).rstrip('.')}"
                    ) from None
                if isinstance(failures[-1], MistakeError):
                    break
    # The second version gets past a store into np.zeros, and so shows what else is in the way.
    failure = failures[:2][-1]
    raise UntraceableError(f"{user.name}{_place_of(failure)} {_reason(failure)}")


def _returned(function: Callable[..., Any], graph: Graph, *, vectorized: bool) -> Expr:
    x = variables(graph)
    returned = function(x[None, :] if vectorized else x)
    if np.size(returned) != 1:
        raise UntraceableError(f"returns an array of shape {np.shape(returned)}, not one number")
    return expression(np.asarray(returned).flat[0])


def _reason(error: Exception) -> str:
    if isinstance(error, UntraceableError):
        return str(error)
    return f"raises {type(error).__name__} when traced: {str(error).rstrip('.')}"


def _place_of(error: Exception) -> str:
    """The user's innermost line on the way to an error; or else a library's outermost."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not (frame.filename.startswith((_OURS, "<frozen")) or frame.filename.endswith(_CYTHON))
    ]
    own = [frame for frame in frames if not frame.filename.startswith(_INSTALLED)] or frames[:1]
    if not own:
        return ""
    line = f" ({printable(own[-1].line[:200])})" if own[-1].line else ""
    return f", at line {own[-1].lineno} of {printable(Path(own[-1].filename).name)}{line},"


def means_undefined(error: ObjectiveError) -> bool:
    """Whether a function raised where NumPy's arithmetic gives NaN or infinity, as math.log(0)."""
    cause = error.__cause__
    if isinstance(cause, ValueError):
        return bool(_NO_VALUE.search(str(cause)))
    return isinstance(cause, ZeroDivisionError | OverflowError)


def check_agreement(tape: Tape, points: Floats, traced: Floats, original: Floats) -> None:
    """Refuses a trace whose values are not the function's. NaN may be 0 * log(0), so it passes."""
    known = np.isfinite(original) & np.isfinite(traced)
    scale = np.abs(original[known]).max(initial=0.0)
    errors = np.abs(traced[known] - original[known])
    if (doubtful := errors > _USUAL_AGREEMENT * scale).any():
        cancelled = _CANCELLATION * np.abs(tape.addends["factor"]).max(initial=0.0) or _CANCELLATION
        errors[doubtful] -= rounding_at(tape, points[known][doubtful]) + cancelled
    many = 4 * np.count_nonzero(errors > _USUAL_AGREEMENT * scale) > len(errors)
    # On a grid a point may lie on a jump, where rounding decides.
    if many or ((errors > _WORST_AGREEMENT * scale).any() and not tape.jumps):
        raise UntraceableError(
            "it gives other values when traced, so it depends on more than x, or loses its digits"
        )
    if np.isinf(original[np.isfinite(traced)]).any() or np.isnan(original).all():
        raise UntraceableError("it has no finite value at some feasible points")
