"""A sparse graph, numbered for the clique search: from its densest core outwards."""

from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.compiler.kernels import inline, kernel


class Adjacency(NamedTuple):
    """Vertex v's neighbours are neighbours[starts[v]:starts[v + 1]]."""

    starts: Ints
    neighbours: Ints

    @classmethod
    def of(cls, n: int, tails: Ints, heads: Ints) -> "Adjacency":
        """The adjacency lists of some distinct arcs, each list in order."""
        starts = np.concatenate([[0], np.cumsum(np.bincount(tails, minlength=n))])
        return cls(starts, np.sort(tails * n + heads) % n)


class OrderedGraph(NamedTuple):
    """Each vertex lists only its earlier neighbours, of which the order leaves few."""

    earlier: Adjacency
    labels: Ints
    """The original number of each vertex."""
    weights: Floats
    ceilings: Floats
    """No clique whose last vertex is v weighs more than ceilings[v]."""
    widest: int
    """The most earlier neighbours that a vertex has."""
    depth: int
    """An upper bound on the number of vertices in a clique."""

    @classmethod
    def of(cls, edges: Ints, weights: Floats, labels: Ints | None = None) -> "OrderedGraph":
        """The ordered graph of some distinct edges. `labels` may give another order."""
        n = len(weights)
        labels = _from_the_core(n, edges) if labels is None else labels
        a, b = np.argsort(labels)[edges.T]
        earlier, weights = Adjacency.of(n, np.maximum(a, b), np.minimum(a, b)), weights[labels]
        widest = int(np.diff(earlier.starts).max())
        ceilings, colours = weights.copy(), np.zeros(n, dtype=np.int64)
        _colour_greedily(
            earlier, weights, ceilings, colours, (np.full(widest + 1, -1), np.zeros(widest + 1))
        )
        return cls(earlier, labels, weights, ceilings, widest, int(colours.max()) + 1)


def _from_the_core(n: int, edges: Ints) -> Ints:
    a, b = edges.T
    whole = Adjacency.of(n, np.concatenate([a, b]), np.concatenate([b, a]))
    degrees = np.diff(whole.starts)
    peeled = np.argsort(degrees, kind="stable")
    firsts = np.searchsorted(degrees[peeled], np.arange(n + 1))
    _peel(whole, degrees, peeled, np.argsort(peeled), firsts)
    return peeled[::-1].copy()


@inline
def arcs_from(graph: Adjacency, v: int) -> slice:
    """The slice of the adjacency lists that holds one vertex's neighbours."""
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
def _colour_greedily(
    earlier: Adjacency,
    weights: Floats,
    ceilings: Floats,
    colours: Ints,
    by_colour: tuple[Ints, Floats],
) -> None:
    """A clique has one vertex of a colour at most, so add up each colour's heaviest neighbour."""
    seen_by, heaviest = by_colour
    for v in range(len(colours)):
        for w in earlier.neighbours[arcs_from(earlier, v)]:
            colour = colours[w]
            before = heaviest[colour] if seen_by[colour] == v else 0.0
            seen_by[colour], heaviest[colour] = v, max(before, weights[w])
            ceilings[v] += heaviest[colour] - before
        while seen_by[colours[v]] == v:
            colours[v] += 1
