"""A function with a known Lipschitz constant."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import ProblemError
from dmdist.frontend.problem import MOST_BLACK_BOX_VARIABLES
from dmdist.frontend.problems.probes import (
    Pairs,
    Probe,
    feasible_pairs,
    margin_of,
    probed,
    rising_pairs,
)
from dmdist.frontend.problems.promised import Promised
from dmdist.frontend.request import Request, Values
from dmdist.frontend.tracing.trace import trace
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.model.functions import Oracle
from dmdist.oracles.calls import ask
from dmdist.polytope.domain import Domain


class Lipschitz(Promised):
    """g(x), where |g(a) - g(b)| <= L |a - b| in the norm 1, 2 or inf.

    That must hold on the simplex; under the bounds u1, u2 and u3, on all of [0, 1]^n.
    """

    continuous = True

    def __init__(
        self,
        g: Callable[..., Any],
        L: float,
        *,
        n: int,
        norm: float | str = 2,
        vectorized: bool = False,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(n, names, MOST_BLACK_BOX_VARIABLES)
        if not isinstance(L, int | float | np.integer | np.floating) or not 0 < L < math.inf:
            raise ProblemError(f"L must be a positive, finite number, not {L!r}.")
        if norm not in (1, 2, math.inf, "inf"):
            raise ProblemError(f"norm must be 1, 2 or inf, not {norm!r}.")
        self._g = self.function_of_x(g, "g", vectorized=vectorized, black_box=True)
        self._constant, self._norm = float(L), float(norm)

    def values(self, points: Floats) -> Floats:
        return ask(self._g, points)

    def traced(self, graph: ExpressionGraph) -> Expr:
        return trace(self._g, graph, black_box=True)

    def fingerprint(self, values: Values, domain: Domain) -> Any:
        return [self._constant, 1 / self._norm, *super().fingerprint(values, domain)]

    def probes(self, request: Request, thorough: bool) -> list[Probe]:
        probe = self._probe(request, feasible_pairs(request.domain, thorough), thorough)
        if request.paper_bound:
            self._probe(request, rising_pairs(request.domain, thorough), thorough)
        return [probe]

    def oracle(self, request: Request, probes: list[Probe]) -> Oracle:
        return Oracle(
            request.paper_bound or "lipschitz",
            (probes[0].for_kernels(continuous=True), None),
            f"So L={self._constant:g} is too small. Give a larger one.",
            margin_of(*probes),
            request.sign,
            self._constant,
            self._norm,
        )

    def _probe(self, request: Request, pairs: Pairs, thorough: bool) -> Probe:
        starts, ends = pairs
        (probe,) = probed([self._g.within(request.transform)], pairs, thorough)
        changes = np.nan_to_num(np.abs(probe.falls()), nan=math.inf, posinf=math.inf)
        distances = np.linalg.norm((starts - ends)[:, : self.n], self._norm, axis=1)[: len(changes)]
        steepest = (changes / np.maximum(distances, 1e-12)).max()
        probe.require(
            changes - self._constant * distances * (1 + 1e-9),
            f"changes faster than the Lipschitz constant L={self._constant:g} allows",
            f"L must be at least {steepest:.4g}.",
        )
        return probe
