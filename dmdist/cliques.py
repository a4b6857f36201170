"""max_clique: the largest set of mutually adjacent vertices."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmdist.api import solve
from dmdist.display.text import ShownAsFacts
from dmdist.errors import DmdistError
from dmdist.files.graphs import read_graph
from dmdist.graph import Graph
from dmdist.options import parse_run_options
from dmdist.problems.clique import MotzkinStraus
from dmdist.result import Result, json_data
from dmdist.storage import load_document, save_document

_FORMAT = "dmdist-clique"


@dataclass(frozen=True, repr=False)
class CliqueResult(ShownAsFacts):
    """A checked clique, in the graph's own vertex names. None is larger than `upper_bound`."""

    clique: list[Hashable]
    upper_bound: int
    status: str
    search: Result | None
    """The solve of the Motzkin-Straus quadratic; None for a graph with no vertex."""

    @property
    def size(self) -> int:
        """The number of vertices in the clique."""
        return len(self.clique)

    @property
    def success(self) -> bool:
        """Whether the clique is proven to be a largest one."""
        return self.status == "optimal"

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON data."""
        own = {
            key: getattr(self, key)
            for key in ("clique", "size", "upper_bound", "status", "success")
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
            return cls(clique, fields["upper_bound"], fields["status"], search)

        return load_document(path, _FORMAT, build)

    def _facts(self) -> list[tuple[str, object]]:
        proof = "a largest" if self.success else f"{self.status}; at most {self.upper_bound}"
        return [
            ("size", f"{self.size} ({proof})"),
            ("clique", ", ".join(map(str, self.clique))),
            ("search", self.search.effort if self.search else "none"),
        ]


def max_clique(graph: Any, **options: Any) -> CliqueResult:
    """Find a largest clique of a networkx graph, an adjacency matrix or a graph file.

    The options are those of `minimize` that say how to run; `target` is a size to stop at.
    """
    checked = parse_run_options(options, "max_clique", also=("target",))
    graph = read_graph(graph) if isinstance(graph, str | os.PathLike) else Graph.from_object(graph)
    if not len(graph.vertices):
        return CliqueResult([], 0, "optimal", None)
    problem = MotzkinStraus(graph)

    def as_clique(result: Result) -> CliqueResult:
        members = np.flatnonzero(result.x)
        if not graph.is_clique(members):
            raise DmdistError(
                "The search returned vertices that are no clique. Please report this."
            )
        names = [graph.vertices[member] for member in members.tolist()]
        return CliqueResult(names, int(problem.shown(result.bound)), result.status, result)

    changes: dict[str, Any] = {}
    if checked.target is not None:
        changes["target"] = 1.0 / max(checked.target, 1.0)
    if callback := checked.callback:
        changes["callback"] = lambda result: callback(as_clique(result))
    return as_clique(solve(problem, "minimize", checked.model_copy(update=changes)))
