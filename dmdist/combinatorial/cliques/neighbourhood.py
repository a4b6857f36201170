"""The graph on one vertex's earlier neighbours as bitsets, and a path of the search within it."""

from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Bits, Floats, Ints
from dmdist.combinatorial.cliques.degeneracy_order import OrderedGraph, arcs_from
from dmdist.compiler.kernels import inline, routine
from dmdist.compiler.records import record_type
from dmdist.linalg.vectors import fill

ONE = np.uint64(1)
LEVEL = record_type("chosen waiting", "weight share")
"""At level k the last vertex and k others are chosen, and have that weight together."""


class Neighbourhood(NamedTuple):
    """The subgraph that is being searched, whose vertices are numbered from 0 in order."""

    graph: OrderedGraph
    places: Ints
    adjacent: Bits
    weights: Floats
    words: Ints
    """One number: how many of a bitset's words are in use."""
    levels: Any
    candidates: Bits
    """The candidates of each level. The next two fields go by level too."""
    queue: Any
    """The candidates to branch on, last first."""
    reach: Floats
    """For each branch, the most weight that the candidates can add once later ones are gone."""
    uncoloured: Bits
    available: Bits

    @classmethod
    def of(cls, graph: OrderedGraph) -> "Neighbourhood":
        """Room for any of a graph's. Pages of the big arrays cost nothing until reached."""
        size, words, depth = graph.widest + 1, graph.widest // 64 + 1, graph.depth + 2
        return cls(
            graph,
            np.full(len(graph.labels), -1),
            np.zeros((size, words), dtype=np.uint64),
            np.zeros(size),
            np.ones(1, dtype=np.int64),
            np.zeros(depth, dtype=LEVEL),
            np.zeros((depth, words), dtype=np.uint64),
            np.empty((depth, size), dtype=np.uint16),
            np.empty((depth, size)),
            *np.zeros((2, words), dtype=np.uint64),
        )


@inline
def bit(v: int) -> Any:
    """A vertex's bit within its word."""
    return ONE << np.uint64(v & 63)


@inline
def enqueue(local: Neighbourhood, level: int, v: int, reach: float) -> None:
    """Makes a candidate one to branch on."""
    step = local.levels[level]
    local.queue[level, step.waiting], local.reach[level, step.waiting] = v, reach
    step.waiting += 1


@routine
def build(local: Neighbourhood, members: Ints) -> None:
    """Turns to the graph on some vertices."""
    earlier, places, adjacent = local.graph.earlier, local.places, local.adjacent
    local.words[0] = len(members) // 64 + 1
    for a in range(len(members)):
        places[members[a]], local.weights[a] = a, local.graph.weights[members[a]]
        fill(adjacent[a], 0)
        own, word = bit(a), np.uint64(a >> 6)
        for w in earlier.neighbours[arcs_from(earlier, members[a])]:
            b = places[np.uint64(w)]
            if b >= 0:
                adjacent[np.uint64(a), np.uint64(b >> 6)] |= bit(b)
                adjacent[np.uint64(b), word] |= own
    for w in members:
        places[w] = -1
