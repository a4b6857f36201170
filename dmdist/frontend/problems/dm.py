"""A difference of monotonic functions: the paper's own problem."""

from collections.abc import Callable, Sequence
from typing import Any

from dmdist.arrays import Floats
from dmdist.frontend.problem import MOST_BLACK_BOX_VARIABLES
from dmdist.frontend.problems.probes import Probe, margin_of, rising_pairs
from dmdist.frontend.problems.traceable import Traceable
from dmdist.frontend.request import Formulation, Request
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.frontend.tracing.trace import trace
from dmdist.model.algebra import subtract
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.model.functions import Oracle

_REMEDY = "f1 and f2 must each rise in every variable. Move what falls into the other, negated."


class DM(Traceable):
    """f1(x) - f2(x), where both rise in every variable on [0, 1]^n.

    With `vectorized`, each takes a matrix with one point a row, and returns a vector.
    """

    def __init__(
        self,
        f1: Callable[..., Any],
        f2: Callable[..., Any] | None = None,
        *,
        n: int,
        vectorized: bool = False,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(n, names, MOST_BLACK_BOX_VARIABLES)
        self._parts = [self.function_of_x(f1, "f1", vectorized=vectorized, black_box=True)]
        if f2 is not None:
            self._parts.append(self.function_of_x(f2, "f2", vectorized=vectorized, black_box=True))

    def values(self, points: Floats) -> Floats:
        first, *rest = (part.at(points) for part in self._parts)
        return first - rest[0] if rest else first

    def traced(self, graph: ExpressionGraph) -> Expr:
        first, *rest = (trace(part, graph, black_box=True) for part in self._parts)
        return subtract(first, rest[0]) if rest else first

    def plan(self, request: Request) -> Formulation:
        probes = [
            Probe.of(part.within(request.transform), *rising_pairs(request.domain))
            for part in self._parts
        ]
        for probe in probes:
            probe.require(probe.falls(), "falls", _REMEDY)
        try:
            return self.formulate_traced(request)
        except UntraceableError as reason:
            tol = request.stated_tolerance(str(reason))
        f1, f2 = [*(probe.for_kernels() for probe in probes), None][:2]
        parts = (f1, f2) if request.sign > 0 else (f2, f1)
        oracle = Oracle(request.paper_bound or "u1", parts, _REMEDY, margin_of(*probes))
        return request.formulation(oracle, request.transformed(self.values), tol)
