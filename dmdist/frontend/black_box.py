"""black_box: any code with a promise, as a function that formulas can call."""

import math
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import printable
from dmdist.errors import MisuseError
from dmdist.frontend.tracing.symbolic.refusals import graph_in_use, refuse
from dmdist.frontend.tracing.symbolic.symbols import Symbol, expression, plain, wrapped
from dmdist.frontend.tracing.symbolic.tables import is_symbolic, values_of
from dmdist.model.call_tape import MOST_CALLS, too_many_calls
from dmdist.model.calls import Call
from dmdist.model.expression import alone
from dmdist.oracles.known_values import keys_of
from dmdist.oracles.promises import Callee, FunctionOfNumbers, Promise
from dmdist.oracles.rehearsal import aliases, answer


def black_box(
    g: Callable[..., Any],
    *,
    increasing: bool | Sequence[bool] | None = None,
    convex: bool = False,
    concave: bool = False,
    lipschitz: float | None = None,
) -> "BlackBoxFunction":
    """Make any code a function that a formula can call, given at least one promise about it.

    g takes one number or several, and returns one. `increasing` is True, False for decreasing, or
    one of those for each argument. `lipschitz` is its greatest slope, by Euclidean distance.
    Arrays are taken element by element.
    """
    if not callable(g):
        raise MisuseError(f"black_box needs a function, not {type(g).__name__}.")
    listed = isinstance(increasing, list | tuple | np.ndarray)
    ways: Any = increasing if listed else [] if increasing is None else [increasing]
    if not all(map(_is_truth, (*ways, convex, concave))):
        raise MisuseError(
            "black_box takes True or False for convex and concave, and for increasing one of "
            "those or a list of them, with one for each argument."
        )
    is_number = isinstance(lipschitz, numbers.Real) and not _is_truth(lipschitz)
    if lipschitz is not None and not (is_number and 0 <= lipschitz < math.inf):
        raise MisuseError(f"lipschitz must be a finite number from 0 up, not {lipschitz!r}.")
    if not (len(ways) or convex or concave or is_number):
        raise MisuseError(
            "Nothing can be proven of a black box without a promise. Give increasing, convex, "
            "concave or lipschitz."
        )
    directions = tuple(1.0 if way else -1.0 for way in ways)
    slope = None if lipschitz is None else float(lipschitz)
    return BlackBoxFunction(g, Promise(directions, bool(convex), bool(concave), slope), listed)


class BlackBoxFunction:
    """What `black_box` returns. On numbers it is the code, and on symbols a node of the formula."""

    def __init__(self, function: Callable[..., Any], promise: Promise, listed: bool) -> None:
        self._function, self._promise, self._listed = function, promise, listed
        self._identity = id(function)  # Its copies on a worker have to keep this one.
        own = getattr(function, "func", function)
        self._name = f"the black box {printable(getattr(own, '__name__', type(own).__name__))}"

    def __repr__(self) -> str:
        return f"<{self._name}>"

    def __call__(self, *arguments: Any) -> Any:
        """Its value, or with arrays its value for each element."""
        count, promised = len(arguments), len(self._promise.directions)
        if not count or (self._listed and promised and count != promised):
            raise MisuseError(
                f"T{self._name[1:]} is called with {count} arguments. Give it "
                + (f"{promised}, as increasing has." if count else "one number or several.")
            )
        arrays = [plain(values_of(argument)) for argument in arguments]
        whole = tuple(array.dtype.kind in "iu" for array in arrays)
        function = FunctionOfNumbers(self._function, self._name, whole, self._identity)
        if not is_symbolic(arrays):
            return self._at(function, *arrays)
        if (size := np.broadcast(*arrays).size) > MOST_CALLS:
            refuse(f"has too many black boxes. {too_many_calls(size).rstrip('.')}")
        directions = self._promise.directions * (1 if self._listed else count)
        node = partial(self._node, Callee(function, self._promise._replace(directions=directions)))
        return wrapped(np.frompyfunc(node, count, 1)(*arrays))

    def _node(self, callee: Callee, *arguments: Any) -> Any:
        operands = tuple(map(expression, arguments))
        if not (varying := [operand for operand in operands if operand.terms]):
            return self._at(callee.function, *(np.array(each.constant) for each in operands))
        graph = varying[0].graph
        graph.has_calls = True
        return Symbol(alone(graph.node(Call, operands, data=callee)))

    def _at(self, function: Any, *arrays: Any) -> Floats:
        if any(array.dtype.kind not in "biufO" for array in arrays):
            raise MisuseError(
                f"T{self._name[1:]} takes real numbers alone. Fix any other argument "
                "first, with functools.partial or a lambda."
            )
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        points = np.empty((*shape, len(arrays)))
        for k, array in enumerate(arrays):
            points[..., k] = array
        values = answer(function, points := points.reshape(-1, len(arrays)))
        if graph := graph_in_use.get(None):
            for alias in aliases(function, len(arrays)):
                graph.constant_calls.setdefault(alias, {}).update(zip(keys_of(points), values))
        return values.reshape(shape)[()]


def _is_truth(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)
