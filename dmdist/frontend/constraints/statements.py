"""Each form in which a constraint may be given, as a statement that can be traced and tried."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from dmdist.arrays import Floats, Ints, finite_array
from dmdist.constraint import Constraint
from dmdist.display.text import printable, quoted
from dmdist.errors import ObjectiveError, OptionError, ProblemError
from dmdist.frontend.problem import Problem
from dmdist.frontend.problems.program import Functions
from dmdist.frontend.tracing.parser import parse_comparisons, parse_values
from dmdist.frontend.tracing.relations import Relations, of_code, of_comparisons, of_values
from dmdist.frontend.tracing.trace import NamedFunction, means_undefined, traced_by
from dmdist.labels import ByName
from dmdist.model.columns import coefficients
from dmdist.model.expression import ExpressionGraph
from dmdist.oracles.user_functions import UserFunction

_FORMS = (
    'Give text such as "x1 + x2 <= 0.4", a function that returns comparisons, a dmdist.Constraint, '
    "or one of SciPy's constraints."
)


class Statement(ABC):
    """One item of `constraints`. Its `label` is what messages call it."""

    label: str
    given_name = ""
    """The name or the text that the user gave it, if any."""
    row_labels: tuple[str, ...] = ()
    code: UserFunction | None = None
    """The user's function that it is traced from, if there is one."""
    has_code = True

    def row_names(self, owners: Ints) -> list[str]:
        """Its name, with each row's label or place if it has several. A label may stand alone."""
        name, labels, places = self.given_name or self.label, self.row_labels, owners.tolist()
        if labels and labels != tuple(map(str, range(len(labels)))):
            return [f"{name}[{labels[k]}]" if self.given_name else labels[k] for k in places]
        places = places if len(set(places)) == len(places) else range(len(places))
        return [name] if len(owners) == 1 else [f"{name}[{k}]" for k in places]

    @abstractmethod
    def relations(self, graph: ExpressionGraph) -> Relations:
        """Traces it, or raises UntraceableError."""

    def excesses(self, x: Floats) -> Floats | None:
        """How far each value is past its limits, by the user's own code if there is any.

        That is negative within them. Of a comparison only the sign is known, so it is infinite.
        """
        return None


class Text(Statement):
    """Comparisons as text."""

    has_code = False

    def __init__(self, text: str, problem: Problem) -> None:
        self.label, self._text, self._problem = quoted(text), text, problem
        self.given_name = text

    def relations(self, graph: ExpressionGraph) -> Relations:
        truths = parse_comparisons(
            self._text, self._problem.text_names, self._problem.constants, graph
        )
        return of_comparisons(truths, graph)


class Comparisons(Statement):
    """A function that returns them."""

    def __init__(self, function: Callable[..., Any], label: str, problem: Problem) -> None:
        self.label, self._code = label, _Code(function, label, problem)
        self.code = self._code.user

    def relations(self, graph: ExpressionGraph) -> Relations:
        return self._code.traced(graph, lambda call: of_code(call, graph))

    def excesses(self, x: Floats) -> Floats | None:
        with np.errstate(all="ignore"):
            truths = self._code.values(x)
        return None if truths is None else np.where(truths != 0, -math.inf, math.inf)


class Limited(Statement):
    """Values that have limits."""

    def __init__(self, given: Constraint, label: str, problem: Problem) -> None:
        self.label, self._given, self._problem = label, given, problem
        self.given_name = str(given.name or (given.g if isinstance(given.g, str) else ""))
        self._limits: dict[int, tuple[Floats, Floats]] = {}
        if given.lower is None and given.upper is None:
            raise OptionError(f"{label} has no limits. Give lower, upper or both.")

    @abstractmethod
    def zeros(self, graph: ExpressionGraph) -> Relations:
        """The relations which state that the function's values are 0."""

    def values(self, x: Floats) -> Floats | None:
        """The function's values by the user's own code, if there is any."""
        return None

    def relations(self, graph: ExpressionGraph) -> Relations:
        zeros = self.zeros(graph)
        lower, upper = self.limits(len(zeros.owners))
        _note_stated_bounds(zeros, (lower, upper), graph)
        return zeros.between(lower, upper)

    def excesses(self, x: Floats) -> Floats | None:
        with np.errstate(all="ignore"):
            if (values := self.values(x)) is None:
                return None
            lower, upper = self.limits(len(values))
            return np.asarray(np.fmax(lower - values, values - upper))

    def limits(self, count: int) -> tuple[Floats, Floats]:
        """A lower and an upper limit for each value."""
        if count not in self._limits:
            self._limits[count] = self._checked_limits(count)
        return self._limits[count]

    def _checked_limits(self, count: int) -> tuple[Floats, Floats]:
        lower, upper = self._side("lower", count, -math.inf), self._side("upper", count, math.inf)
        if (wrong := (lower > upper) | (lower == math.inf) | (upper == -math.inf)).any():
            k = int(wrong.argmax())
            raise OptionError(
                f"{self.label} has lower {lower[k]:g} and upper {upper[k]:g}, "
                "which no value is between. Mend them."
            )
        return lower, upper

    def _side(self, side: str, count: int, missing: float) -> Floats:
        given, what = getattr(self._given, side), f"{side} of {self.label}"
        if (by_name := ByName.of(given)) and (self.row_labels or not by_name.ordered):
            names = self.row_labels or self._problem.names
            given = by_name.in_order(names, self.row_labels or None, what, missing=missing)
        try:
            items = np.array(given, dtype=object).ravel()
            numbers = np.array([missing if each is None else each for each in items], dtype=float)
        except (TypeError, ValueError):
            raise OptionError(
                f"The {what} must hold numbers, not {printable(given)[:60]}."
            ) from None
        if len(numbers) not in (1, count) or np.isnan(numbers).any():
            cause = "holds NaN" if np.isnan(numbers).any() else f"has {len(numbers)} entries"
            raise OptionError(
                f"The {what} {cause}. Give one number, or one for each of its {count} values."
            )
        return np.full(count, numbers)


def _note_stated_bounds(
    zeros: Relations, limits: tuple[Floats, Floats], graph: ExpressionGraph
) -> None:
    """Notes each limit on a variable itself, since undoing a shift would round it."""
    if graph.domain is None or not any(x.constant for x in graph.x):
        return
    for k in np.flatnonzero(np.count_nonzero(zeros.matrix, axis=1) == 1):
        i = int(np.abs(zeros.matrix[k]).argmax())
        factor, x = zeros.matrix[k, i], graph.x[i]
        if list(x.terms.values()) == [factor] and zeros.least[k] == -x.constant:
            for limit in (float(side[zeros.owners[k]]) for side in limits):
                graph.stated_values[i, (limit - x.constant) / factor] = limit


class LimitedText(Limited):
    """The values of some text."""

    has_code = False

    def zeros(self, graph: ExpressionGraph) -> Relations:
        return of_values(
            parse_values(self._given.g, self._problem.text_names, self._problem.constants, graph),
            graph,
        )


class LimitedFunction(Limited):
    """Limits on the values of a function."""

    def __init__(self, given: Constraint, label: str, problem: Problem) -> None:
        super().__init__(given, label, problem)
        self._code = _Code(given.g, label, problem)
        self.code = self._code.user

    def zeros(self, graph: ExpressionGraph) -> Relations:
        return self._code.traced(graph, lambda call: of_values(call(), graph))

    def values(self, x: Floats) -> Floats | None:
        return self._code.values(x)


class LimitedProblem(Limited):
    """Limits on the objective of a problem, which may be a black box."""

    def __init__(self, given: Constraint, label: str, problem: Problem) -> None:
        super().__init__(given, label, problem)
        self.g: Problem = given.g
        self.code = self.g._code
        if self.g.n != problem.n:
            raise OptionError(
                f"{label} has {self.g.n} variables, and the problem has {problem.n}. "
                "Make them agree."
            )
        if (
            self.g.labels
            and problem.labels
            and self.g.labels != problem.labels
            and set(self.g.labels) == set(problem.labels)
        ):
            raise OptionError(f"{label} has the problem's variables in another order. Reindex it.")

    def zeros(self, graph: ExpressionGraph) -> Relations:
        return Relations.of([self.g.expression(graph)], graph)

    def values(self, x: Floats) -> Floats:
        return self.g.values(x[None, :])


class LimitedProgram(Limited):
    """Limits on the functions of a model's file. No tracing can part them from their values."""

    has_code = False

    def __init__(self, given: Constraint, label: str, problem: Problem) -> None:
        super().__init__(given, given.name or "the model's constraints", problem)
        self._functions: Functions = given.g
        self.row_labels = self._functions.names

    def zeros(self, graph: ExpressionGraph) -> Relations:
        return Relations.of(self._functions.expressions(graph), graph)

    def values(self, x: Floats) -> Floats:
        return self._functions.values(x)


class LimitedRows(Limited):
    """Limits on a matrix times x."""

    has_code = False

    def __init__(self, given: Constraint, label: str, problem: Problem) -> None:
        super().__init__(given, label, problem)
        g, what = given.g, f"The coefficients of {label}"
        if hasattr(g, "columns"):
            self.row_labels = tuple(map(str, g.index))
            columns = ByName(tuple(map(str, g.columns)), tuple(range(g.shape[1])), ordered=True)
            places = columns.in_order(problem.names, problem.labels, label, missing=-1)
            g = np.pad(finite_array(g, what), ((0, 0), (0, 1)))[:, places]
        elif by_name := ByName.of(g):
            g = by_name.in_order(problem.names, problem.labels, label, missing=0.0)
        self._matrix = np.atleast_2d(
            finite_array(g.toarray() if hasattr(g, "toarray") else g, what)
        )
        if self._matrix.ndim != 2 or self._matrix.shape[1] != problem.n:
            raise OptionError(
                f"{what} have shape {np.shape(g)}. Give {problem.n} a row, one for each variable."
            )

    def zeros(self, graph: ExpressionGraph) -> Relations:
        if graph.is_unscaled:
            matrix = np.zeros((len(self._matrix), len(graph.variables)))
            matrix[:, : len(graph.x)] = self._matrix
        else:
            matrix = self._matrix @ coefficients(graph.x, len(graph.variables)).matrix
        offsets = self._matrix @ [x.constant for x in graph.x]
        return Relations.linear(matrix, offsets)


class _Code:
    """A user's function of x, in which x may also be indexed by name."""

    def __init__(self, function: Callable[..., Any], label: str, problem: Problem) -> None:
        self.user = NamedFunction(
            function, label, problem.labels or problem.names, problem.text_names
        )
        self._linear: Relations | None = None

    def traced(
        self, graph: ExpressionGraph, read: Callable[[Callable[[], Any]], Relations]
    ) -> Relations:
        """Its relations. If they are linear whatever the domain, it need not be traced again.

        That is, unless the variables are shifted: a trace carries twice the digits through that.
        """
        is_plain = graph.is_unscaled and not (graph.exact or any(x.constant for x in graph.x))
        if is_plain and self._linear:
            matrix = np.zeros((len(self._linear.matrix), len(graph.variables)))
            matrix[:, : len(graph.x)] = self._linear.matrix[:, : len(graph.x)]
            return self._linear._replace(matrix=matrix)
        relations = traced_by(self.user, graph, read)
        if is_plain and graph.domain is None and not relations.nonlinear:
            self._linear = relations
        return relations

    def values(self, x: Floats) -> Floats | None:
        try:
            given = self.user.invoke(x)
            return np.array([given] if isinstance(given, float) else [*_flat(given)], dtype=float)
        except ObjectiveError as error:
            if means_undefined(error):
                return None
            raise


def _flat(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _flat(item)
    else:
        yield from np.ravel(value)


def statements_of(constraints: tuple[Any, ...], problem: Problem) -> list[Statement]:
    """Checks the forms, and runs none of the user's code."""
    return [
        statement_of(given, f"constraint {k}", problem) for k, given in enumerate(constraints, 1)
    ]


def statement_of(given: Any, label: str, problem: Problem) -> Statement:
    """The statement of one constraint. The label is used if it has no name or text."""
    if isinstance(given, Statement):
        return given
    if isinstance(given, str):
        return Text(given, problem)
    if isinstance(given, Problem):
        raise OptionError(f"{label} is a problem with no limits. Give Constraint(g, upper=...).")
    if isinstance(given, Mapping):
        given = _from_dict(given, label)
    elif hasattr(given, "lb") and hasattr(given, "ub"):  # SciPy's, which need not be imported.
        g = getattr(given, "A", getattr(given, "fun", None))
        given = Constraint(np.eye(problem.n) if g is None else g, given.lb, given.ub)
    elif callable(given):
        return Comparisons(given, label, problem)
    if not isinstance(given, Constraint):
        hint = " Its comparison has been made already: put it in a lambda." * (
            np.asarray(given, dtype=object).size > 0
            and isinstance(np.ravel(np.asarray(given, dtype=object))[0], bool)
        )
        raise OptionError(f"{label} cannot be a {type(given).__name__}.{hint} {_FORMS}")
    if given.name or isinstance(given.g, str):
        label = quoted(str(given.name or given.g))
    if isinstance(given.g, str | Problem):
        return (LimitedText if isinstance(given.g, str) else LimitedProblem)(given, label, problem)
    if isinstance(given.g, Functions):
        return LimitedProgram(given, label, problem)
    return (LimitedFunction if callable(given.g) else LimitedRows)(given, label, problem)


def _from_dict(given: Mapping[str, Any], label: str) -> Constraint:
    kind, function = str(given.get("type")).lower(), given.get("fun")
    if kind not in ("eq", "ineq") or not callable(function):
        raise ProblemError(
            f"As a dict, {label} needs a 'type' of 'eq' or 'ineq', and a function as 'fun'."
        )
    function = with_arguments(function, tuple(given.get("args", ())))
    return Constraint(function, 0.0, 0.0 if kind == "eq" else None)


def with_arguments(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """A function of x alone, from one that takes SciPy's `args` after it."""
    return partial(_called, function, arguments) if arguments else function


def _called(function: Callable[..., Any], arguments: tuple[Any, ...], x: Any) -> Any:
    return function(x, *arguments)
