"""What DM and Lipschitz share: their functions may turn out to be formulas."""

import math
from abc import abstractmethod

from dmdist.frontend.problem import Problem
from dmdist.frontend.problems.expressions import formulate
from dmdist.frontend.request import Formulation, Request
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.model.expression import Expr, ExpressionGraph


class Traceable(Problem):
    """A black box that gets a formula's bounds if it can be traced."""

    is_black_box = True

    @abstractmethod
    def traced(self, graph: ExpressionGraph) -> Expr:
        """Traces the objective, or raises UntraceableError."""

    def degree(self) -> float:
        try:
            return self.traced(ExpressionGraph(self.n)).degree()
        except UntraceableError:
            return math.inf

    def formulate_traced(self, request: Request) -> Formulation:
        """The model of the traced formula; UntraceableError if it has to stay a black box."""
        if request.paper_bound:
            raise UntraceableError(f"bounding={request.paper_bound!r} treats it as one")
        if request.notes.black_box:
            raise UntraceableError("its checkpoint treats it as one")
        return formulate(self.expression, request, self.values)

    def expression(self, graph: ExpressionGraph) -> Expr:
        """On a grid a jump may turn on the last digit, which only the user's own code can tell."""
        objective = self.traced(graph)
        if any(node.atom.jumps for node in objective.used_nodes()):
            raise UntraceableError("it compares values")
        return objective
