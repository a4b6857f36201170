"""Turning a user's function into an expression, by calling it on symbols."""

import sysconfig
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import printable
from dmdist.errors import ProblemError
from dmdist.formula.expression import Expr, Graph
from dmdist.formula.symbolic.libraries import Copier
from dmdist.formula.symbolic.symbols import UntraceableError, expression, graph_in_use, variables
from dmdist.formula.symbolic.tables import pandas_deferring
from dmdist.search.black_boxes.user_functions import UserFunction
from dmdist.search.formulas.evaluation import rounding_at
from dmdist.search.formulas.tape import Tape

_USUAL_AGREEMENT = 1e-9
_WORST_AGREEMENT = 1e-5  # At the odd point a root turns a rounding error into far more.
_CANCELLATION = 1e-14
_NOT_THE_USERS = (str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("purelib", "stdlib")))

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


def trace(user: UserFunction, graph: Graph) -> Expr:
    """The function's expression. Raises UntraceableError, with the reason, if it has none."""
    return traced_by(user, graph, lambda code: _returned(code, graph, vectorized=user.vectorized))


def traced_by(user: UserFunction, graph: Graph, read: Callable[[Any], Traced]) -> Traced:
    """What `read` makes of the first version of the function that runs on symbols."""
    function = getattr(user.function, "py_func", user.function)  # Numba's wrapper takes no symbols.
    versions: list[Callable[[], Any]] = [
        lambda: Copier(buffers=False).stand_in(function),
        lambda: Copier(buffers=True).stand_in(function),
        lambda: function,
    ]
    failures = []
    with tracing(graph), pandas_deferring(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for version in versions:
            try:
                graph.refusal = None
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
    # The second version gets past a store into np.zeros, and so shows what else is in the way.
    raise UntraceableError(f"{user.name}{_place_of(failures[1])} {_reason(failures[1])}")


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
    """The user's innermost line on the way to an error."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith((*_NOT_THE_USERS, "<frozen"))]
    own = [frame for frame in own if not frame.filename.endswith(".pyx")]
    if not own:
        return ""
    line = f" ({printable(own[-1].line[:200])})" if own[-1].line else ""
    return f", at line {own[-1].lineno} of {printable(Path(own[-1].filename).name)}{line},"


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
