"""Turning a user's function into an expression, by calling it on symbols."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from sys import modules
from typing import Any, TypeGuard, TypeVar

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import MisuseError, ObjectiveError, ProblemError
from dmdist.frontend.tracing.symbolic.libraries import Copier
from dmdist.frontend.tracing.symbolic.named import Places
from dmdist.frontend.tracing.symbolic.refusals import (
    AliasError,
    MisorderError,
    UntraceableError,
    described,
    graph_in_use,
)
from dmdist.frontend.tracing.symbolic.restoring import reachable, restoring
from dmdist.frontend.tracing.symbolic.symbols import StandIn, expression, variables
from dmdist.frontend.tracing.symbolic.tables import has_labels
from dmdist.labels import aligned
from dmdist.model.expression import Expr, ExpressionGraph, Node
from dmdist.oracles.user_functions import UserFunction
from dmdist.silence import warnings_ignored

_NO_VALUE = re.compile("ingular|math domain error|expected a.*(input|number|value)")

Traced = TypeVar("Traced")


@contextmanager
def tracing(graph: ExpressionGraph) -> Iterator[None]:
    """Within this, symbols add their nodes to the graph."""
    token = graph_in_use.set(graph)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        graph_in_use.reset(token)


class InOrder:
    """A function that sees each table with the variables' names in the variables' order."""

    def __init__(self, function: Callable[..., Any], names: tuple[str, ...]) -> None:
        self.function, self.names = function, names

    def __call__(self, x: Any) -> Any:
        return Copier(names=self.names).stand_in(self.function)(x)


class NamedFunction(UserFunction):
    """A function of named variables. It may ask for x["name"], and its tables go by label.

    Only a trace shows whether a table meets x in another order. From then on it is an `InOrder`.
    """

    takes_series = False
    """Whether a trace has shown that it asks of x what only a Series has, such as `groupby`."""

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        names: tuple[str, ...],
        places: Places,
        *,
        vectorized: bool = False,
        black_box: bool = False,
    ) -> None:
        super().__init__(function, name, vectorized=vectorized)
        self.names, self.places, self.traced, self._black_box = names, places, False, black_box

    def argument(self, x: Any) -> Any:
        return x if self.vectorized else self.places.argument(x, series=self.takes_series)

    def invoke(self, points: Floats) -> Any:
        if not self.traced and "pandas" in modules:
            with suppress(UntraceableError):
                trace(self, ExpressionGraph(len(self.names)), black_box=self._black_box)
        return super().invoke(points)


def trace(user: UserFunction, graph: ExpressionGraph, *, black_box: bool = False) -> Expr:
    """The function's expression. Raises UntraceableError, with the reason, if it has none."""
    return traced_by(user, graph, _one_number, black_box=black_box)


def traced_by(
    user: UserFunction,
    graph: ExpressionGraph,
    read: Callable[[Callable[[], Any]], Traced],
    *,
    black_box: bool = False,
) -> Traced:
    """What `read` makes of a call of the first version of the function that runs on symbols.

    A black box that asks for plain floats may be about to hand them to a simulator or a file, so
    it gets no symbols in their place.
    """
    graph.passes_for_floats, graph.names = not black_box, getattr(user, "names", ())
    if isinstance(user, NamedFunction):
        user.traced = True
    failures: list[Exception] = []
    with tracing(graph), warnings_ignored():
        # The second version gets past a store into np.zeros, and the third is the function itself.
        for buffers in (False, True, None):
            if buffers is None and _has_misordered_tables(user.function, graph.names):
                break  # Its true tables would join x by position, unseen.
            try:
                return _with_remedies(user, graph, read, buffers)
            except (MisuseError, ObjectiveError):  # A black box's.
                raise
            except ProblemError as error:  # Past a limit.
                reason = f"{user.name} is too large. {str(error).rstrip('.')}"
                raise UntraceableError(reason) from None
            except Exception as error:
                failures.append(error)
                if isinstance(error, UntraceableError) and error.final:
                    break
    raise UntraceableError(described(user.name, failures[:2][-1]))


def _has_misordered_tables(function: Any, names: tuple[str, ...]) -> bool:
    tables = filter(has_labels, reachable(getattr(function, "function", function)) if names else ())
    return any(aligned(table, names) is not table for table in tables)


def _with_remedies(
    user: UserFunction, graph: ExpressionGraph, read: Callable[..., Traced], buffers: bool | None
) -> Traced:
    """Traces one version, and again with its tables in order, a Series or unrolled arrays."""
    aliasing: Exception | None = None
    try:
        while True:
            try:
                return _once(user, graph, read, buffers)
            except MisorderError:
                if isinstance(user.function, InOrder) or buffers is None:
                    raise
                user.function = InOrder(user.function, graph.names)
            except AttributeError as error:
                if not _needs_a_series(user, error):
                    raise
                user.takes_series = True
            except (AliasError, ValueError) as error:
                if graph.unrolls or not (type(error) is AliasError or "read-only" in str(error)):
                    raise
                graph.unrolls, aliasing = True, error
    except ProblemError as error:  # Unrolled, it is too large.
        raise aliasing or error from None
    finally:
        graph.unrolls = False


def _needs_a_series(user: UserFunction, error: AttributeError) -> TypeGuard[NamedFunction]:
    if not isinstance(user, NamedFunction) or user.takes_series or "pandas" not in modules:
        return False
    return isinstance(error.obj, StandIn) and hasattr(modules["pandas"].Series, error.name or "")


def _once(
    user: UserFunction, graph: ExpressionGraph, read: Callable[..., Traced], buffers: bool | None
) -> Traced:
    function: Any = user.function
    names: tuple[str, ...] = ()
    if isinstance(function, InOrder):
        function, names = function.function, function.names
    function = getattr(function, "py_func", function)  # Numba's wrapper takes no symbols.
    copier = Copier(buffers=bool(buffers), floats=graph.passes_for_floats, names=names)
    graph.refusal, graph.pending = None, {}

    def call() -> Any:
        x = variables(graph)
        return version(x[None, :] if user.vectorized else user.argument(x))

    try:
        with restoring(function):
            version = function if buffers is None else copier.stand_in(function)
            traced = read(call)
            for key in copier.keys() if graph.pending else ():  # It is a cache.
                graph.pending.pop(id(key), None)
            for node in set(graph.nodes) - _nodes_in(traced) if graph.pending else ():
                graph.pending.pop(node, None)  # The algebra has done away with it.
            unmended = list(graph.pending.values())
    except Exception as error:
        raise graph.refusal or error from None
    if refusal := graph.refusal or next(iter(unmended), None):
        raise refusal
    return traced


def _nodes_in(traced: Any) -> set[Node]:
    """The nodes that an expression uses, or that those in a tuple or a dict do."""
    if isinstance(traced, Expr):
        return set(traced.used_nodes())
    parts = traced.values() if isinstance(traced, dict) else traced
    return set().union(*map(_nodes_in, parts)) if isinstance(traced, tuple | dict) else set()


def _one_number(call: Callable[[], Any]) -> Expr:
    returned = call()
    if np.size(returned) != 1:
        raise UntraceableError(f"returns an array of shape {np.shape(returned)}, not one number")
    return expression(np.asarray(returned).flat[0])


def means_undefined(error: ObjectiveError) -> bool:
    """Whether a function raised where NumPy's arithmetic gives NaN or infinity, as math.log(0)."""
    cause = error.__cause__
    if isinstance(cause, ValueError):
        return bool(_NO_VALUE.search(str(cause)))
    return isinstance(cause, ZeroDivisionError | OverflowError)
