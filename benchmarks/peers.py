"""Gurobi and SCIP behind one small modelling interface, on one thread."""

import importlib.util
import math
from typing import Any, NamedTuple

import numpy as np

from benchmarks.report import note
from dmdist.arrays import Floats


class Answer(NamedTuple):
    """What a peer has found and proven."""

    closed: bool
    x: Floats | None
    bound: float
    value: float = math.inf


class Peer:
    """A model of a minimisation, as it is built."""

    name: str
    module: str
    model: Any
    functions: Any
    """The module with its log, exp and sqrt."""

    @classmethod
    def installed(cls) -> bool:
        """Whether its package is there."""
        return importlib.util.find_spec(cls.module) is not None

    def variable(self, lo: float, hi: float, *, whole: bool = False) -> Any:
        """A new variable."""
        raise NotImplementedError

    def require(self, relation: Any) -> None:
        """A linear or quadratic constraint."""
        raise NotImplementedError

    def log(self, argument: Any) -> Any:
        """The logarithm, for use in `equal_to`."""
        return self.functions.log(argument)

    def exp(self, argument: Any) -> Any:
        """The exponential, likewise."""
        return self.functions.exp(argument)

    def sqrt(self, argument: Any) -> Any:
        """The square root, likewise."""
        return self.functions.sqrt(argument)

    def positive_part(self, variable: Any) -> Any:
        """The greater of a variable and 0."""
        raise NotImplementedError

    def as_objective(self, expression: Any) -> Any:
        """Any expression, in a form that `minimise` takes."""
        return expression

    def total(self, terms: Any) -> Any:
        """A sum, in linear time."""
        raise NotImplementedError

    def form(self, Q: Floats, x: Any) -> Any:
        """x'Qx."""
        pairs = zip(*np.triu_indices(len(Q)))
        return self.total(float(Q[i, j] * (1 if i == j else 2)) * x[i] * x[j] for i, j in pairs)

    def equal_to(self, expression: Any, lo: float = -math.inf, hi: float = math.inf) -> Any:
        """A new variable that equals any expression."""
        raise NotImplementedError

    def minimise(self, objective: Any, x: Any, tol: float, seconds: float) -> Answer:
        """Solves, for a linear or quadratic objective, to an absolute gap."""
        raise NotImplementedError

    def dot(self, weights: Any, x: Any) -> Any:
        """A linear form."""
        return self.total(float(w) * v for w, v in zip(weights, x) if w)

    def simplex(self, n: int, lo: float = 0.0, hi: float = 1.0) -> list[Any]:
        """Variables that sum to 1."""
        x = [self.variable(lo, hi) for _ in range(n)]
        self.require(self.total(x) == 1)
        return x

    def linear(
        self, weights: Floats, x: Any, constant: float = 0.0, ends: tuple[float, ...] = ()
    ) -> Any:
        """A variable for an affine form; by default with its exact range on the simplex."""
        y = self.variable(*(ends or (constant + weights.min(), constant + weights.max())))
        self.require(y == self.dot(weights, x) + constant)
        return y

    def above(self, *expressions: Any) -> Any:
        """A variable that is at least each of some linear or quadratic expressions."""
        y = self.variable(-math.inf, math.inf)
        for expression in expressions:
            self.require(expression <= y)
        return y


class Gurobi(Peer):
    """With pip's size-limited licence."""

    name, module = "Gurobi", "gurobipy"
    _environment: Any = None

    def __init__(self) -> None:
        import gurobipy

        Gurobi._environment = Gurobi._environment or gurobipy.Env(params={"OutputFlag": 0})
        self.api, self.model = gurobipy, gurobipy.Model(env=Gurobi._environment)
        self.functions = gurobipy.nlfunc

    def variable(self, lo: float, hi: float, *, whole: bool = False) -> Any:
        return self.model.addVar(lo, hi, vtype="I" if whole else "C")

    def require(self, relation: Any) -> None:
        self.model.addConstr(relation)

    def positive_part(self, variable: Any) -> Any:
        y = self.variable(0, math.inf)
        self.model.addGenConstrMax(y, [variable], 0.0)
        return y

    def as_objective(self, expression: Any) -> Any:
        return self.equal_to(expression) if isinstance(expression, self.api.NLExpr) else expression

    def total(self, terms: Any) -> Any:
        return self.api.quicksum(terms)

    def form(self, Q: Floats, x: Any) -> Any:
        vector = self.api.MVar.fromlist(x)
        return vector @ Q @ vector

    def equal_to(self, expression: Any, lo: float = -math.inf, hi: float = math.inf) -> Any:
        y = self.variable(lo, hi)
        self.model.addGenConstrNL(y, expression)
        return y

    def minimise(self, objective: Any, x: Any, tol: float, seconds: float) -> Answer:
        model = self.model
        settings = {"Threads": 1, "MIPGap": 0, "MIPGapAbs": tol, "TimeLimit": seconds}
        for name, value in settings.items():
            model.setParam(name, value)
        model.setObjective(objective)
        try:
            model.optimize()
        except self.api.GurobiError as error:
            if error.errno != self.api.GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise
            note("Gurobi's licence refuses this formulation")
            return Answer(False, None, -math.inf)
        point = np.array([v.X for v in x]) if model.SolCount else None
        closed = model.Status == self.api.GRB.OPTIMAL
        bound = getattr(model, "ObjBound", model.ObjVal if closed else -math.inf)
        return Answer(closed, point, bound, model.ObjVal if model.SolCount else math.inf)


class Scip(Peer):
    """Through PySCIPOpt."""

    name, module = "SCIP", "pyscipopt"

    def __init__(self) -> None:
        import pyscipopt

        self.api, self.functions, self.model = pyscipopt, pyscipopt, pyscipopt.Model()
        self.model.hideOutput()

    def variable(self, lo: float, hi: float, *, whole: bool = False) -> Any:
        ends = {"lb": lo if lo > -math.inf else None, "ub": hi if hi < math.inf else None}
        return self.model.addVar(vtype="I" if whole else "C", **ends)

    def require(self, relation: Any) -> None:
        self.model.addCons(relation)

    def positive_part(self, variable: Any) -> Any:
        return 0.5 * (variable + abs(variable))

    def total(self, terms: Any) -> Any:
        return self.api.quicksum(terms)

    def equal_to(self, expression: Any, lo: float = -math.inf, hi: float = math.inf) -> Any:
        y = self.variable(lo, hi)
        self.require(y == expression)
        return y

    def minimise(self, objective: Any, x: Any, tol: float, seconds: float) -> Answer:
        model = self.model
        model.setObjective(self.above(objective) if objective.degree() > 1 else objective)
        model.setParams({"limits/absgap": tol, "limits/time": seconds, "lp/threads": 1})
        model.optimize()
        point = np.array([model.getVal(v) for v in x]) if model.getNSols() else None
        closed = model.getStatus() in ("optimal", "gaplimit")
        return Answer(closed, point, model.getDualbound(), model.getPrimalbound())


def installed() -> list[type[Peer]]:
    """The peers that are here."""
    return [peer for peer in (Gurobi, Scip) if peer.installed()]
