"""The bound with weights. Each vertex's weight is split among colours.

A colour takes the same weight from each of its vertices, and a clique meets it at most once. So a
clique weighs no more than all that the colours take.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.combinatorial.cliques.degeneracy_order import OrderedGraph
from dmdist.combinatorial.cliques.neighbourhood import ONE, Neighbourhood, bit, enqueue
from dmdist.compiler.intrinsics import lowest_bit
from dmdist.compiler.kernels import compiled_methods, inline
from dmdist.tree.run import Run, cutoff


@compiled_methods
class WeightSplitting(NamedTuple):
    """A clique's value is 1 over its weight."""

    residuals: Floats
    colour: Any

    @classmethod
    def of(cls, graph: OrderedGraph) -> "WeightSplitting":
        """Allocates the workspace for a graph."""
        return cls(np.zeros(graph.widest + 1), np.zeros(graph.widest + 1, dtype=np.uint32))

    def value(self, weight: float) -> float:
        return 1.0 / weight

    def too_light(self, run: Run) -> float:
        return float((1.0 + 2.0 * EPSILON) / cutoff(run))

    def choose_branches(self, local: Neighbourhood, level: int, room: float) -> float:
        uncoloured, residuals, taken = local.uncoloured, self.residuals, 0.0
        for word in range(local.words[0]):
            bits = uncoloured[word] = local.candidates[level, word]
            while bits:
                v, bits = np.uint64(64 * word + lowest_bit(bits)), bits & (bits - ONE)
                residuals[v] = local.weights[v]
        while True:
            size, least = _next_colour(self, local)
            if size == 0:
                return taken
            taken += least
            for k in range(size):
                v = self.colour[k]
                residuals[v] -= least
                if residuals[v] <= 0.0:
                    uncoloured[v >> 6] ^= bit(v)
                    if taken > room:
                        enqueue(local, level, v, taken)


@inline
def _next_colour(splitting: WeightSplitting, local: Neighbourhood) -> tuple[int, float]:
    """Fills a colour greedily, and returns its size and the least weight left in it."""
    available, words, size, least = local.available, local.words[0], 0, math.inf
    for word in range(words):
        available[word] = local.uncoloured[word]
    for word in range(words):
        bits = available[word]
        while bits:
            v = np.uint64(64 * word + lowest_bit(bits))
            bits &= (bits - ONE) & ~local.adjacent[v, word]
            for later in range(word + 1, words):
                available[later] &= ~local.adjacent[v, later]
            splitting.colour[size], size, least = v, size + 1, min(least, splitting.residuals[v])
    return size, least
