"""A graph's search, made ready: in the order of degeneracy, or colour by colour."""

from collections.abc import Callable

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.combinatorial.cliques.degeneracy_order import OrderedGraph
from dmdist.combinatorial.cliques.search import CliqueSearch
from dmdist.combinatorial.cliques.tabu import MOST_VERTICES, Tabu, apart_in_core, independent_sets
from dmdist.frontend.problem import Posed, Posing, Request

_DENSE = 0.55
_FIRST_LOOK = 1000  # Nodes, and more for a larger graph.
_STEPS_A_VERTEX, _STEPS_A_COLOUR = 20, 300
_TIGHT = 1.3  # Colours for each vertex of the best clique known.


def clique_search(
    edges: Ints,
    weights: Floats,
    search_of: Callable[[OrderedGraph], CliqueSearch],
    request: Request,
    posing: Posing,
) -> Posed:
    """A dense graph that outlasts a first look gets a strong clique, and perhaps another order."""
    n, attempt, graph = len(weights), request.attempt, OrderedGraph.of(edges, weights)
    search = search_of(graph)
    dense = n <= MOST_VERTICES and len(edges) > _DENSE * n * (n - 1) / 2
    if not (dense and attempt.reorder):
        return search, posing
    if not attempt.final:
        return search, posing._replace(patience=_FIRST_LOOK + n * n // 16, provisional=True)
    apart = apart_in_core(graph)
    search.first = clique = Tabu.of(apart, graph.weights).run(_STEPS_A_VERTEX * n)
    sets = independent_sets(apart, _STEPS_A_COLOUR)
    if len(sets) <= _TIGHT * len(clique) and len(sets) < graph.depth:
        order = np.concatenate([np.sort(each) for each in sets])
        search = search_of(OrderedGraph.of(edges, weights, graph.labels[order]))
        search.first = np.argsort(order)[clique]
    return search, posing
