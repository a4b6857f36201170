"""A difference of monotonic functions: the paper's own problem."""

from collections.abc import Callable, Sequence
from typing import Any

from dmdist.arrays import Floats
from dmdist.frontend.problem import MOST_BLACK_BOX_VARIABLES
from dmdist.frontend.problems.probes import Probe, margin_of, probed, rising_pairs
from dmdist.frontend.problems.promised import Promised
from dmdist.frontend.request import Request
from dmdist.frontend.tracing.trace import trace
from dmdist.model.algebra import subtract
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.model.functions import Oracle
from dmdist.oracles.calls import current_calls

_REMEDY = "f1 and f2 must each rise in every variable. Move what falls into the other, negated."


class DM(Promised):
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
        first, *rest = current_calls().answer([(part, points) for part in self._parts])
        return first - rest[0] if rest else first

    def traced(self, graph: ExpressionGraph) -> Expr:
        first, *rest = (trace(part, graph, black_box=True) for part in self._parts)
        return subtract(first, rest[0]) if rest else first

    def probes(self, request: Request, thorough: bool) -> list[Probe]:
        parts = [part.within(request.transform) for part in self._parts]
        probes = probed(parts, rising_pairs(request.domain, thorough), thorough)
        for probe in probes:
            probe.require(probe.falls(), "falls", _REMEDY)
        return probes

    def oracle(self, request: Request, probes: list[Probe]) -> Oracle:
        f1, f2 = [*(probe.for_kernels(continuous=False) for probe in probes), None][:2]
        parts = (f1, f2) if request.sign > 0 else (f2, f1)
        return Oracle(request.paper_bound or "u1", parts, _REMEDY, margin_of(*probes))
