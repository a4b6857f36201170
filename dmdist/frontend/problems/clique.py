"""A graph's Motzkin-Straus quadratic, whose minimum is 1 / the weight of its heaviest clique."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.frontend.problem import Problem, digest
from dmdist.frontend.request import Formulation, Request, Values
from dmdist.graph import MOST_VERTICES, Graph
from dmdist.model.functions import GraphForm
from dmdist.polytope.domain import Domain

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

    def fingerprint(self, values: Values, domain: Domain) -> Any:
        return digest(self.graph.edges, *[self.weights] * self.weighted)

    def without_search(self, domain: Domain) -> tuple[Floats, float]:
        return np.eye(1, self.n, int(self.weights.argmax()))[0], 1.0 / self.weights.sum()

    def shown(self, value: float) -> float:
        """The weight of a clique, which rounding cannot have made too low."""
        weight = (1.0 + 4.0 * EPSILON * min(self.n, 10_000)) / value
        return math.floor(weight + 1e-4) if self.integer else weight

    def plan(self, request: Request) -> Formulation:
        if self.weighted:
            exact = request.formulation(
                GraphForm(self.graph.edges, self.weights, None), self.values, 0.0
            )
            return exact._replace(tol=_RELATIVE_TOL / self.weights.max())
        # Less than the step in value from any clique that so many edges allow to the next larger.
        tol = 0.1 / (math.sqrt(2 * len(self.graph.edges)) + 2) ** 2
        return request.formulation(
            GraphForm(self.graph.edges, self.weights, (0.0, 1.0)), self.values, tol
        )
