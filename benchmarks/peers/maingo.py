"""MAiNGO (EPL 2.0), for formulas."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.peers.base import Answer, Modeller
from benchmarks.report import note
from dmdist.arrays import Floats

_WIDEST = 1e8  # It needs a finite range for each variable.


def _recorded(operation: Callable[[Any, Any], Any], *, reflected: bool = False) -> Any:
    def method(self: "_Term", other: Any) -> "_Term":
        return self.peer.record(operation, *((other, self) if reflected else (self, other)))

    return method


class _Term:
    """A place on the tape. MAiNGO asks for its expressions only once it has all the variables."""

    __array_ufunc__ = None  # So that NumPy's numbers hand over to the reflected operators.
    __add__, __radd__ = _recorded(operator.add), _recorded(operator.add, reflected=True)
    __sub__, __rsub__ = _recorded(operator.sub), _recorded(operator.sub, reflected=True)
    __mul__, __rmul__ = _recorded(operator.mul), _recorded(operator.mul, reflected=True)
    __truediv__ = _recorded(operator.truediv)
    __rtruediv__ = _recorded(operator.truediv, reflected=True)
    __pow__ = _recorded(operator.pow)

    def __init__(self, peer: "Maingo", place: int) -> None:
        self.peer, self.place = peer, place

    def __neg__(self) -> "_Term":
        return self.peer.record(operator.neg, self)

    def __le__(self, other: Any) -> tuple[str, "_Term"]:
        return "ineq", self - other

    def __ge__(self, other: Any) -> tuple[str, "_Term"]:
        return "ineq", other - self

    def __eq__(self, other: Any) -> Any:
        return "eq", self - other


class Maingo(Modeller):
    """It works in the reduced space, as it is designed to: a named expression is no variable."""

    name, module = "MAiNGO", "maingopy"
    formulas_only = True

    def __init__(self) -> None:
        import maingopy

        self.api = maingopy
        self._variables: list[Any] = []
        self._tape: list[tuple[Callable[..., Any] | None, tuple[Any, ...]]] = []
        self._relations: list[tuple[str, _Term]] = []

    def record(self, operation: Callable[..., Any] | None, *operands: Any) -> _Term:
        """Puts an operation on the tape. None stands for the next variable."""
        plain = (float(each) if isinstance(each, np.floating) else each for each in operands)
        self._tape.append((operation, tuple(plain)))
        return _Term(self, len(self._tape) - 1)

    def variable(self, lo: float, hi: float, *, integer: bool = False) -> Any:
        bounds = self.api.Bounds(max(lo, -_WIDEST), min(hi, _WIDEST))
        kind = self.api.VT_INTEGER if integer else self.api.VT_CONTINUOUS
        self._variables.append(self.api.OptimizationVariable(bounds, kind))
        return self.record(None, len(self._variables) - 1)

    def require(self, relation: Any) -> None:
        self._relations.append(relation)

    def implied(self, equation: Any) -> None:
        self.require(("eqRelaxationOnly", equation[1]))

    def log(self, argument: Any) -> Any:
        return self.record(self.api.log, argument)

    def xlogx(self, argument: Any) -> Any:
        return self.record(self.api.xlogx, argument)

    def exp(self, argument: Any) -> Any:
        return self.record(self.api.exp, argument)

    def sqrt(self, argument: Any) -> Any:
        return self.record(self.api.sqrt, argument)

    def positive_part(self, argument: Any) -> Any:
        return self.record(self.api.max, argument, 0.0)

    def total(self, terms: Any) -> Any:
        return sum(terms)

    def form(self, Q: Floats, x: Any) -> Any:
        """A convex form is a sum of squares, whose relaxation is exact."""
        if np.linalg.eigvalsh(Q)[0] <= 0:
            return super().form(Q, x)
        return self.total(self.dot(column, x) ** 2 for column in np.linalg.cholesky(Q).T)

    def equal_to(self, expression: Any, lo: float = -math.inf, hi: float = math.inf) -> Any:
        if math.isinf(hi - lo):
            return expression
        return self.record(self.api.squash_node, expression, float(lo), float(hi))

    def quotient(self, above: Any, below: Any, lo: float, hi: float) -> Any:
        return self.equal_to(above / below, lo, hi)

    def above(self, *expressions: Any) -> Any:
        return functools.reduce(functools.partial(self.record, self.api.max), expressions)

    def minimise(self, objective: Any, x: Any, tol: float, seconds: float) -> Answer:
        api, model = self.api, self._model(objective)
        solver = api.MAiNGO(model)
        settings = {"epsilonA": tol, "epsilonR": 1e-9, "maxTime": max(math.ceil(seconds), 10)}
        settings |= {"loggingDestination": api.LOGGING_NONE, "writeResultFile": False}
        for name, value in settings.items():
            solver.set_option(name, value)
        try:
            status = solver.solve()
        except api.MAiNGOException as error:
            note("MAiNGO gives up:", error)
            status = None
        if status not in (api.GLOBALLY_OPTIMAL, api.FEASIBLE_POINT):
            return Answer(False, None, -math.inf)
        point = np.array(solver.get_solution_point())[[self._tape[v.place][1][0] for v in x]]
        closed = status == api.GLOBALLY_OPTIMAL
        return Answer(closed, point, solver.get_final_LBD(), solver.get_objective_value())

    def _model(self, objective: _Term) -> Any:
        api, variables, tape, relations = self.api, self._variables, self._tape, self._relations

        class Model(api.MAiNGOmodel):
            def get_variables(self) -> list[Any]:
                return variables

            def evaluate(self, x: list[Any]) -> Any:
                values: list[Any] = []
                for operation, operands in tape:
                    given = [values[a.place] if isinstance(a, _Term) else a for a in operands]
                    values.append(operation(*given) if operation else x[given[0]])
                result = api.EvaluationContainer()
                result.objective = values[objective.place]
                for kind, term in relations:
                    getattr(result, kind).append(values[term.place])
                return result

        return Model()
