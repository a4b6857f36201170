"""A graph's Motzkin-Straus quadratic, whose minimum is 1 / its clique number."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.graph import MOST_VERTICES, Graph
from dmdist.problems.base import Plan, Problem, Request, digest
from dmdist.search.cliques.colouring import CliqueSearch
from dmdist.search.cliques.degeneracy_order import OrderedGraph
from dmdist.search.domain import Domain


class MotzkinStraus(Problem):
    """x'(I + the complement's adjacency matrix)x, without ever forming that matrix."""

    def __init__(self, graph: Graph) -> None:
        vertices: Sequence[Hashable] = graph.vertices
        super().__init__(len(vertices), [str(vertex) for vertex in vertices], MOST_VERTICES)
        self.graph = graph

    def values(self, points: Floats) -> Floats:
        tails, heads = self.graph.edges.T
        return np.array([x.sum() ** 2 - 2.0 * (x[tails] @ x[heads]) for x in points])

    def fingerprint(self, plan: Plan, domain: Domain) -> Any:
        return digest(self.graph.edges)

    def at_a_glance(self, domain: Domain) -> tuple[Floats, float]:
        return np.eye(1, self.n)[0], 1.0 / self.n

    def shown(self, value: float) -> float:
        """The size of a clique."""
        return math.floor(1.0 / value + 1e-4)

    def plan(self, request: Request) -> Plan:
        ordered = OrderedGraph.of(self.n, self.graph.edges)
        # Less than the step in value from any clique to the next larger.
        tol = 0.1 / float(ordered.ceilings.max() + 1) ** 2
        search = CliqueSearch(ordered, request.domain, request.goal(tol), edge=0.0, loop=1.0)
        return Plan(search, tol, self.values)
