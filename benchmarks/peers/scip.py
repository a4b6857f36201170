"""SCIP (Apache 2.0), through PySCIPOpt (MIT)."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.peers.base import Answer, Modeller
from benchmarks.standard_forms import StandardForm


class Scip(Modeller):
    """Every expression that is named gets a bounded variable of its own."""

    name, module = "SCIP", "pyscipopt"

    def __init__(self) -> None:
        import pyscipopt

        self.api, self.model = pyscipopt, pyscipopt.Model()
        self.model.hideOutput()

    @staticmethod
    def takes(form: StandardForm) -> bool:
        return form.cones is None

    def solve(self, form: StandardForm, tol: float, seconds: float) -> Answer:
        columns = zip(form.lower.tolist(), form.upper.tolist(), form.integer.tolist())
        x = [self.variable(lo, hi, integer=integer) for lo, hi, integer in columns]
        rows = sparse.csr_array(form.rows)
        sides = zip(pairwise(rows.indptr), form.row_lower.tolist(), form.row_upper.tolist())
        for (first, end), lo, hi in sides:
            terms = self.dot(rows.data[first:end], [x[k] for k in rows.indices[first:end]])
            self.require(self.api.ExprCons(terms, _side(lo), _side(hi)))
        objective = self.dot(form.cost, x)
        if form.quadratic is not None:
            objective += self.form(form.quadratic, x)
        return self.minimise(objective, x, tol, seconds)

    def variable(self, lo: float, hi: float, *, integer: bool = False) -> Any:
        return self.model.addVar(vtype="I" if integer else "C", lb=_side(lo), ub=_side(hi))

    def require(self, relation: Any) -> None:
        self.model.addCons(relation)

    def log(self, argument: Any) -> Any:
        return self.api.log(argument)

    def exp(self, argument: Any) -> Any:
        return self.api.exp(argument)

    def sqrt(self, argument: Any) -> Any:
        return self.api.sqrt(argument)

    def positive_part(self, argument: Any) -> Any:
        return 0.5 * (argument + abs(argument))

    def total(self, terms: Any) -> Any:
        return self.api.quicksum(terms)

    def equal_to(self, expression: Any, lo: float = -math.inf, hi: float = math.inf) -> Any:
        y = self.variable(lo, hi)
        self.require(y == expression)
        return y

    def quotient(self, above: Any, below: Any, lo: float, hi: float) -> Any:
        y = self.variable(lo, hi)
        self.require(y * below == above)
        return y

    def above(self, *expressions: Any) -> Any:
        y = self.variable(-math.inf, math.inf)
        for expression in expressions:
            self.require(expression <= y)
        return y

    def minimise(self, objective: Any, x: Any, tol: float, seconds: float) -> Answer:
        model = self.model
        model.setObjective(self.above(objective) if objective.degree() > 1 else objective)
        model.setParams({"limits/absgap": tol, "limits/time": seconds, "lp/threads": 1})
        model.optimize()
        point = np.array([model.getVal(v) for v in x]) if model.getNSols() else None
        closed = model.getStatus() in ("optimal", "gaplimit")
        return Answer(closed, point, model.getDualbound(), model.getPrimalbound())


def _side(limit: float) -> float | None:
    return limit if math.isfinite(limit) else None
