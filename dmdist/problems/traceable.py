"""What DM and Lipschitz share: their functions may turn out to be formulas."""

import math
from abc import abstractmethod

from dmdist.formula.expression import Expr, Graph
from dmdist.formula.symbols import UntraceableError
from dmdist.problems.base import Plan, Problem, Request
from dmdist.problems.expressions import plan_expression


class Traceable(Problem):
    """A black box that gets a formula's bounds if it can be traced."""

    @abstractmethod
    def expression(self, graph: Graph) -> Expr:
        """Traces the objective, or raises UntraceableError."""

    def degree(self) -> float:
        try:
            return self.expression(Graph(self.n)).degree()
        except UntraceableError:
            return math.inf

    def traced_plan(self, request: Request) -> Plan:
        """The plan for the traced formula; UntraceableError if it has to stay a black box."""
        if request.paper_bound:
            raise UntraceableError(f"bounding={request.paper_bound!r} treats it as one")
        objective = self.expression(Graph(self.n, request.domain))
        return plan_expression(objective, request, self.values)
