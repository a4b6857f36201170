"""A simple undirected graph, from the forms in which people hold one in memory."""

import logging
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmdist.arrays import Ints, finite_array, labels_of
from dmdist.errors import ProblemError
from dmdist.labels import aligned, labels_in_order

MOST_VERTICES = 10_000_000

_log = logging.getLogger("dmdist")


@dataclass(frozen=True)
class Graph:
    """The vertices' names, and each edge once, as a row of two positions in rising order."""

    vertices: Sequence[Hashable]
    edges: Ints
    weights: Mapping[Hashable, str] | None = None
    """The weights that a file gives the vertices, as they are written."""

    @classmethod
    def of(cls, vertices: Sequence[Hashable], pairs: Any, *, weighted: bool = False) -> "Graph":
        """The graph of some pairs of positions, in any order. Loops and repeats are dropped."""
        if weighted:
            _log.warning("The edges' weights are ignored: any edge joins its two vertices.")
        a, b = np.asarray(pairs, dtype=np.int64).reshape(-1, 2).T
        codes = np.sort((np.minimum(a, b) * len(vertices) + np.maximum(a, b))[a != b])
        codes = codes[np.diff(codes, prepend=-1) != 0]
        return cls(vertices, np.column_stack(np.divmod(codes, max(len(vertices), 1))))

    @classmethod
    def from_object(cls, graph: Any) -> "Graph":
        """The graph of a networkx graph, or of a dense, sparse or labelled adjacency matrix."""
        if isinstance(graph, Graph):
            return graph
        if hasattr(graph, "is_directed"):
            return cls._from_networkx(graph)
        graph = aligned(graph, labels_in_order(graph))
        return cls.from_matrix(graph, labels_of(graph))

    @classmethod
    def from_matrix(cls, matrix: Any, names: Sequence[Hashable] | None) -> "Graph":
        """The graph of a symmetric or triangular matrix, in which any entry but 0 is an edge."""
        sparse = hasattr(matrix, "tocoo")
        if not sparse:
            matrix = finite_array(matrix, "The adjacency matrix")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ProblemError(f"An adjacency matrix is square, but this is {matrix.shape}.")
        n = matrix.shape[0]
        if n > MOST_VERTICES:
            raise ProblemError(f"A graph may have {MOST_VERTICES:,} vertices, not {n:,}.")
        pairs = np.column_stack(matrix.nonzero())
        entries = finite_array(matrix.tocoo().data, "The adjacency matrix") if sparse else matrix
        weighted = bool(((entries != 0) & (entries != 1)).any())
        graph = cls.of(range(n) if names is None else names, pairs, weighted=weighted)
        halves = [
            cls.of(range(n), pairs[side]).edges
            for side in (np.less(*pairs.T), np.greater(*pairs.T))
        ]
        if all(map(len, halves)) and not np.array_equal(halves[0], halves[1]):
            raise ProblemError(
                "The adjacency matrix is not symmetric, so its graph is directed. "
                "Give A + A.T for edges in either direction, or A * A.T for edges in both."
            )
        return graph

    @classmethod
    def _from_networkx(cls, graph: Any) -> "Graph":
        if graph.is_directed():
            raise ProblemError("The graph is directed. Give graph.to_undirected().")
        places = {vertex: place for place, vertex in enumerate(graph)}
        edges = list(graph.edges(data="weight", default=1))
        weighted = any(weight != 1 for _, _, weight in edges)
        pairs = [(places[a], places[b]) for a, b, _ in edges]
        return cls.of(list(places), pairs, weighted=weighted)

    def among(self, kept: Ints) -> "Graph":
        """The graph on some of its vertices, given as rising positions."""
        places = np.full(len(self.vertices), -1)
        places[kept] = np.arange(len(kept))
        edges = places[self.edges]
        return Graph(
            [self.vertices[place] for place in kept.tolist()], edges[(edges >= 0).all(axis=1)]
        )

    def edges_within(self, inside: Any) -> Ints:
        """The edges whose ends are both marked."""
        return np.asarray(self.edges[inside[self.edges[:, 0]] & inside[self.edges[:, 1]]])

    def is_clique(self, members: Ints) -> bool:
        """Whether every two of these positions are joined."""
        inside = np.zeros(len(self.vertices), dtype=bool)
        inside[members] = True
        return bool(2 * len(self.edges_within(inside)) == len(members) * (len(members) - 1))
