"""max_clique: the largest, or the heaviest, set of mutually adjacent vertices."""

import math
import os
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmdist.api.solve import solve
from dmdist.api.vertex_weights import LEAST_WEIGHT, weights_of
from dmdist.display.text import ShownAsFacts
from dmdist.errors import DmdistError
from dmdist.frontend.files.graphs import read_graph
from dmdist.frontend.problems.clique import MotzkinStraus
from dmdist.graph import Graph
from dmdist.options import parse_run_options
from dmdist.result import Result, json_data
from dmdist.storage import load_document, save_document

_FORMAT = "dmdist-clique"


@dataclass(frozen=True, repr=False)
class CliqueResult(ShownAsFacts):
    """A checked clique, in the graph's own vertex names. None weighs more than `upper_bound`."""

    clique: list[Hashable]
    upper_bound: float
    status: str
    search: Result | None
    """The solve of the Motzkin-Straus quadratic; None for a graph with no vertex."""
    weight: float = math.nan
    """The clique's weight. Without weights, each vertex has 1."""

    def __post_init__(self) -> None:
        if math.isnan(self.weight):
            object.__setattr__(self, "weight", self.size)

    @property
    def size(self) -> int:
        """The number of vertices in the clique."""
        return len(self.clique)

    @property
    def success(self) -> bool:
        """Whether the clique is proven to be a largest, or a heaviest, one."""
        return self.status == "optimal"

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON data."""
        own = {
            key: getattr(self, key)
            for key in ("clique", "size", "weight", "upper_bound", "status", "success")
        }
        effort = {key: getattr(self.search, key, None) for key in ("nodes", "seconds", "backend")}
        return json_data(own | effort)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as versioned JSON, atomically."""
        save_document(
            path, _FORMAT, self.to_dict() | {"search": self.search and self.search.to_dict()}
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "CliqueResult":
        """Read what `save` wrote. A vertex name that JSON cannot hold comes back as text."""

        def build(fields: dict[str, Any]) -> CliqueResult:
            clique = [tuple(name) if isinstance(name, list) else name for name in fields["clique"]]
            search = fields["search"] and Result.from_dict(fields["search"])
            weight = fields.get("weight", math.nan)
            return cls(clique, fields["upper_bound"], fields["status"], search, weight)

        return load_document(path, _FORMAT, build)

    def _facts(self) -> list[tuple[str, object]]:
        plain = self.weight == self.size
        best = "a largest" if plain else "a heaviest"
        proof = best if self.success else f"{self.status}; at most {self.upper_bound}"
        return [
            *([] if plain else [("weight", f"{self.weight} ({proof})")]),
            ("size", f"{self.size} ({proof})" if plain else self.size),
            ("clique", ", ".join(map(str, self.clique))),
            ("search", self.search.effort if self.search else "none"),
        ]


def max_clique(graph: Any, *, weight: Any = None, **options: Any) -> CliqueResult:
    """Find a largest clique of a networkx graph, an adjacency matrix or a graph file.

    With `weight` it is a heaviest one: give a vertex attribute's name, True for a file's weights,
    a dict, or a list. The options are those of `minimize` that say how to run; `target` is a size,
    or a weight, to stop at.
    """
    checked = parse_run_options(options, "max_clique", also=("target",))
    given, weights, weighted = graph, None, weight is not None and weight is not False
    is_file = isinstance(given, str | os.PathLike)
    graph = read_graph(given, weighted=weighted) if is_file else Graph.from_object(given)
    if weighted:
        weights = weights_of(given, graph, weight)
        if not weights.all():  # Those of weight 0 add nothing to any clique.
            graph, weights = graph.among(np.flatnonzero(weights)), weights[weights > 0]
    if not len(graph.vertices):
        return CliqueResult([], 0, "optimal", None)
    problem = MotzkinStraus(graph, weights)

    def as_clique(result: Result) -> CliqueResult:
        members = np.flatnonzero(result.x)
        if not graph.is_clique(members):
            raise DmdistError(
                "The search returned vertices that are no clique. Please report this."
            )
        names = [graph.vertices[member] for member in members.tolist()]
        parts = problem.weights[members].tolist()
        total = sum(map(int, parts)) if problem.integer else math.fsum(parts)
        most = total if result.success else max(total, problem.shown(result.bound))
        return CliqueResult(names, most, result.status, result, total)

    changes: dict[str, Any] = {}
    if checked.target is not None:
        changes["target"] = 1.0 / max(checked.target, LEAST_WEIGHT)
    if callback := checked.callback:
        changes["callback"] = lambda result: callback(as_clique(result))
    return as_clique(solve(problem, "minimize", checked.model_copy(update=changes)))
