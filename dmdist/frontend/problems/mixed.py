"""A function that comes with its own bound."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import OptionError
from dmdist.frontend.problem import MOST_BLACK_BOX_VARIABLES, user_function
from dmdist.frontend.problems.probes import Probe, margin_of, probed, rising_pairs
from dmdist.frontend.problems.promised import Promised
from dmdist.frontend.request import Request
from dmdist.frontend.tracing.symbolic.refusals import UntraceableError
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.model.functions import Oracle
from dmdist.oracles.calls import ask

_REMEDY = "F must rise in its first argument and fall in its second."


class MixedMonotone(Promised):
    """F(x, x), where F rises in its first argument and falls in its second."""

    has_papers_bounds = False

    def __init__(
        self, F: Callable[..., Any], *, n: int, names: Sequence[str] | None = None
    ) -> None:
        super().__init__(n, names, MOST_BLACK_BOX_VARIABLES)
        self._function = user_function(F, "F", vectorized=False, arity=2)

    def values(self, points: Floats) -> Floats:
        return ask(self._function, np.hstack([points, points]))

    def traced(self, graph: ExpressionGraph) -> Expr:
        raise UntraceableError("a MixedMonotone always is")

    def probes(self, request: Request, thorough: bool) -> list[Probe]:
        if request.paper_bound:
            raise OptionError("A MixedMonotone has its own bound. Leave bounding out.")
        low, high = rising_pairs(request.domain, thorough)
        # The search calls F with one argument below the other, and so does the probe.
        if request.sign > 0:
            wide = np.hstack([low, high])
            starts, ends = np.repeat(wide, 2, axis=0), _diagonals(low, high)
        else:
            starts, ends = _diagonals(low, high), np.repeat(np.hstack([high, low]), 2, axis=0)
        (probe,) = probed([self._function.within(request.transform)], (starts, ends), thorough)
        probe.require(probe.falls(), "goes the wrong way (its arguments are end to end)", _REMEDY)
        return [probe]

    def oracle(self, request: Request, probes: list[Probe]) -> Oracle:
        parts = (probes[0].for_kernels(continuous=False),)
        return Oracle("mixed-monotone", parts, _REMEDY, margin_of(*probes), request.sign)


def _diagonals(low: Floats, high: Floats) -> Floats:
    """(a, a) and then (b, b), for each pair."""
    return np.hstack([low, low, high, high]).reshape(2 * len(low), -1)
