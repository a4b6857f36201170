"""What DM, Lipschitz and MixedMonotone share: any code, with a promise about it."""

import math
from abc import abstractmethod

from dmdist.frontend.problem import Problem
from dmdist.frontend.problems.expressions import formulate
from dmdist.frontend.problems.probes import Probe
from dmdist.frontend.request import Formulation, Request
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.model.calls import calls_in
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.model.functions import Oracle


class Promised(Problem):
    """A black box, which gets a formula's bounds if it can be traced."""

    is_black_box = True
    continuous = False
    """Whether its promise rules out jumps."""
    has_papers_bounds = True

    @abstractmethod
    def traced(self, graph: ExpressionGraph) -> Expr:
        """Traces the objective, or raises UntraceableError."""

    @abstractmethod
    def probes(self, request: Request, thorough: bool) -> list[Probe]:
        """Tries the promise on each function, and refuses one that breaks it."""

    @abstractmethod
    def oracle(self, request: Request, probes: list[Probe]) -> Oracle:
        """The objective as a black box."""

    def plan(self, request: Request) -> Formulation:
        """Many probes are for code that can be traced or compiled. Other code may be costly."""
        probes = self.probes(request, thorough=False)
        try:
            formulation = self._formulate_traced(request)
        except UntraceableError as reason:
            tol = request.stated_tolerance(str(reason))
            if all(probe.compiles(continuous=self.continuous) for probe in probes):
                probes = self.probes(request, thorough=True)
            oracle = self.oracle(request, probes)._replace(as_printed=request.as_printed)
            values = request.transformed(self.values)
            return request.formulation(oracle, values, tol, fingerprint=oracle.fingerprint)
        if formulation.tape:
            self.probes(request, thorough=True)
        return formulation

    def degree(self) -> float:
        try:
            return self.traced(ExpressionGraph(self.n)).degree()
        except UntraceableError:
            return math.inf

    def expression(self, graph: ExpressionGraph) -> Expr:
        """On a grid a jump may turn on the last digit, which only the user's own code can tell."""
        objective = self.traced(graph)
        if any(node.atom.jumps for node in objective.used_nodes()):
            raise UntraceableError("it compares values")
        if calls_in(objective):
            raise UntraceableError("it calls a black box")
        return objective

    def _formulate_traced(self, request: Request) -> Formulation:
        if request.paper_bound:
            raise UntraceableError(f"bounding={request.paper_bound!r} treats it as one")
        if request.notes.black_box:
            raise UntraceableError("its checkpoint treats it as one")
        return formulate(self.expression, request, self.values)
