"""The weights of a graph's vertices, from the forms in which people give them."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.display.text import quoted
from dmdist.errors import OptionError, ProblemError
from dmdist.graph import Graph

LEAST_WEIGHT, MOST_WEIGHT = 1e-100, 1e100


def weights_of(given: Any, graph: Graph, weight: Any) -> Floats:
    """A weight for each vertex of the graph, which was made from what is `given`."""
    items = _listed(given, graph, weight)
    weights = np.array([_number(item) for item in items], dtype=float)
    usable = (weights == 0) | ((weights >= LEAST_WEIGHT) & (weights <= MOST_WEIGHT))
    if not usable.all():
        place = int(usable.argmin())
        item, vertex = items[place], quoted(str(graph.vertices[place]))
        cause = "has no weight" if item is None else f"has the weight {quoted(str(item))}"
        raise ProblemError(
            f"Vertex {vertex} {cause}. Give each vertex one positive number, "
            f"from {LEAST_WEIGHT:g} to {MOST_WEIGHT:g}."
        )
    return weights


def _listed(given: Any, graph: Graph, weight: Any) -> list[Any]:
    if isinstance(weight, str | bool):
        if hasattr(given, "is_directed"):
            name = "weight" if weight is True else weight
            return [each for _, each in given.nodes(data=name, default=None)]
        if graph.weights is None:
            raise OptionError(
                "This graph has no weights on its vertices. A DIMACS file gives them in lines "
                '"n VERTEX WEIGHT"; for any graph, give weight a list.'
            )
        return [graph.weights.get(vertex) for vertex in graph.vertices]
    if isinstance(weight, Mapping) or _is_labelled_by(weight, graph):
        by_vertex: dict[Hashable, Any] = dict(weight.items())
        return [by_vertex.get(vertex) for vertex in graph.vertices]
    if np.ndim(weight) != 1 or len(weight) != len(graph.vertices):
        raise OptionError(
            f"weight is an attribute's name, True for a file's weights, a dict, or a list of "
            f"{len(graph.vertices):,} numbers in the order of the vertices."
        )
    return list(weight)


def _is_labelled_by(weight: Any, graph: Graph) -> bool:
    """A Series goes by its labels, unless they just count from 0 and are not the vertices."""
    if not hasattr(weight, "axes") or weight.ndim != 1:
        return False
    labels = weight.index.tolist()
    return labels != list(range(len(labels))) or set(labels) == set(graph.vertices)


def _number(item: Any) -> float:
    try:
        return float(item)
    except (TypeError, ValueError, OverflowError):
        return math.nan
