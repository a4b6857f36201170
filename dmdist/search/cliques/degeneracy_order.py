"""A sparse graph, numbered for the clique search: from its densest core outwards."""

from typing import NamedTuple

import numpy as np

from dmdist.arrays import Ints
from dmdist.compiler.kernels import inline, kernel


class Adjacency(NamedTuple):
    """Vertex v's neighbours are neighbours[starts[v]:starts[v + 1]]."""

    starts: Ints
    neighbours: Ints

    @classmethod
    def of(cls, n: int, tails: Ints, heads: Ints) -> "Adjacency":
        """From arcs, none of them twice. Each vertex's neighbours are in order."""
        starts = np.concatenate([[0], np.cumsum(np.bincount(tails, minlength=n))])
        return cls(starts, np.sort(tails * n + heads) % n)


class OrderedGraph(NamedTuple):
    """Each vertex lists only its earlier neighbours, of which the order leaves few."""

    earlier: Adjacency
    labels: Ints
    """The original number of each vertex."""
    ceilings: Ints
    """No clique whose last vertex is v has more than ceilings[v] vertices."""

    @classmethod
    def of(cls, n: int, edges: Ints) -> "OrderedGraph":
        """From rows of two distinct vertices, no edge twice."""
        a, b = edges.T
        whole = Adjacency.of(n, np.concatenate([a, b]), np.concatenate([b, a]))
        degrees = np.diff(whole.starts)
        peeled = np.argsort(degrees, kind="stable")
        firsts = np.searchsorted(degrees[peeled], np.arange(n + 1))
        _peel(whole, degrees, peeled, np.argsort(peeled), firsts)
        labels = peeled[::-1].copy()
        a, b = np.argsort(labels)[edges.T]
        earlier = Adjacency.of(n, np.maximum(a, b), np.minimum(a, b))
        ceilings = np.zeros(n, dtype=np.int64)
        _colour_greedily(earlier, ceilings, np.zeros(n, dtype=np.int64), np.full(n + 1, -1))
        return cls(earlier, labels, ceilings)


@inline
def arcs_from(graph: Adjacency, v: int) -> slice:
    """Where one vertex's neighbours are."""
    return slice(graph.starts[v], graph.starts[v + 1])


@kernel
def _peel(graph: Adjacency, degrees: Ints, order: Ints, places: Ints, firsts: Ints) -> None:
    """Removes a vertex of least degree, again and again, keeping the rest sorted by degree.

    firsts[d] is the place of the first vertex of degree d or more, unless that has been removed.
    """
    for step in range(len(order)):
        for w in graph.neighbours[arcs_from(graph, order[step])]:
            if places[w] > step:
                front = max(firsts[degrees[w]], step + 1)
                other = order[front]
                order[places[w]], places[other] = other, places[w]
                order[front], places[w] = w, front
                firsts[degrees[w]] = front + 1
                degrees[w] -= 1


@kernel
def _colour_greedily(earlier: Adjacency, ceilings: Ints, colours: Ints, seen_by: Ints) -> None:
    """A clique has one vertex of a colour at most, so count the colours among the neighbours."""
    for v in range(len(colours)):
        ceilings[v] = 1
        for w in earlier.neighbours[arcs_from(earlier, v)]:
            ceilings[v] += seen_by[colours[w]] != v
            seen_by[colours[w]] = v
        while seen_by[colours[v]] == v:
            colours[v] += 1
