"""A function that comes with its own bound."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import OptionError
from dmdist.frontend.problem import MOST_BLACK_BOX_VARIABLES, Problem, user_function
from dmdist.frontend.problems.probes import Probe, margin_of, rising_pairs
from dmdist.frontend.request import Formulation, Request
from dmdist.model.functions import Oracle

_REMEDY = "F must rise in its first argument and fall in its second."


class MixedMonotone(Problem):
    """F(x, x), where F rises in its first argument and falls in its second."""

    is_black_box = True

    def __init__(
        self, F: Callable[..., Any], *, n: int, names: Sequence[str] | None = None
    ) -> None:
        super().__init__(n, names, MOST_BLACK_BOX_VARIABLES)
        self._function = user_function(F, "F", vectorized=False, arity=2)

    def values(self, points: Floats) -> Floats:
        return self._function.at(np.hstack([points, points]))

    def plan(self, request: Request) -> Formulation:
        if request.paper_bound:
            raise OptionError("A MixedMonotone has its own bound. Leave bounding out.")
        tol = request.stated_tolerance("a MixedMonotone always is")
        low, high = rising_pairs(request.domain)
        # The search calls F with one argument below the other, and so does the probe.
        if request.sign > 0:
            wide = np.hstack([low, high])
            starts, ends = np.repeat(wide, 2, axis=0), _diagonals(low, high)
        else:
            starts, ends = _diagonals(low, high), np.repeat(np.hstack([high, low]), 2, axis=0)
        probe = Probe.of(self._function.within(request.transform), starts, ends)
        probe.require(probe.falls(), "goes the wrong way (its arguments are end to end)", _REMEDY)
        parts = (probe.for_kernels(),)
        oracle = Oracle("mixed-monotone", parts, _REMEDY, margin_of(probe), request.sign)
        return request.formulation(oracle, request.transformed(self.values), tol)


def _diagonals(low: Floats, high: Floats) -> Floats:
    """(a, a) and then (b, b), for each pair."""
    return np.hstack([low, low, high, high]).reshape(2 * len(low), -1)
