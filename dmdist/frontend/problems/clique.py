"""A graph's Motzkin-Straus quadratic, whose minimum is 1 / the weight of its heaviest clique."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.combinatorial.cliques.degeneracy_order import OrderedGraph
from dmdist.combinatorial.cliques.search import CliqueSearch
from dmdist.frontend.problem import Plan, Posing, Problem, Request, digest
from dmdist.graph import MOST_VERTICES, Graph
from dmdist.planning.clique_searches import clique_search
from dmdist.polytope.domain import Domain
from dmdist.tree.search import Goal

_RELATIVE_TOL = 1e-9  # It only covers the rounding of the quadratic's value. The search has none.


class MotzkinStraus(Problem):
    """x'(I + the complement's adjacency matrix)x, without ever forming that matrix.

    With weights, each entry is the mean of 1 / w_i and 1 / w_j, after Gibbons and others.
    """

    def __init__(self, graph: Graph, weights: Floats | None = None) -> None:
        vertices: Sequence[Hashable] = graph.vertices
        super().__init__(len(vertices), [str(vertex) for vertex in vertices], MOST_VERTICES)
        self.graph, self.weighted = graph, weights is not None
        self.weights = np.ones(self.n) if weights is None else weights
        self.integer = not (self.weights % 1).any()

    def values(self, points: Floats) -> Floats:
        return np.array(list(map(self._value, points)))

    def _value(self, x: Floats) -> float:
        (tails, heads), y = self.graph.edges_within(x != 0).T, x / self.weights
        return float(x.sum() * y.sum() - x[tails] @ y[heads] - y[tails] @ x[heads])

    def fingerprint(self, plan: Plan, domain: Domain) -> Any:
        return digest(self.graph.edges, *[self.weights] * self.weighted)

    def without_search(self, domain: Domain) -> tuple[Floats, float]:
        return np.eye(1, self.n, int(self.weights.argmax()))[0], 1.0 / self.weights.sum()

    def shown(self, value: float) -> float:
        """The weight of a clique, which rounding cannot have made too low."""
        weight = (1.0 + 4.0 * EPSILON * min(self.n, 10_000)) / value
        return math.floor(weight + 1e-4) if self.integer else weight

    def plan(self, request: Request) -> Plan:
        def tol_of(graph: OrderedGraph) -> float:
            """Without weights, less than the step in value from any clique to the next larger."""
            ceiling = float(graph.ceilings.max())
            return _RELATIVE_TOL / self.weights.max() if self.weighted else 0.1 / (ceiling + 1) ** 2

        def search_of(graph: OrderedGraph) -> CliqueSearch:
            if self.weighted:
                return CliqueSearch(graph, request.domain, Goal(), None)
            return CliqueSearch(graph, request.domain, request.goal(tol_of(graph)), (0.0, 1.0))

        search, posing = clique_search(self.graph.edges, self.weights, search_of, request, Posing())
        assert isinstance(search, CliqueSearch)
        return Plan(search, tol_of(search.graph), self.values, posing=posing)
