"""max_clique: the largest, or the heaviest, set of mutually adjacent vertices."""

import math
import os
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmdist.api.solve import solve
from dmdist.api.vertex_weights import LEAST_WEIGHT, weights_of
from dmdist.arrays import Floats
from dmdist.display.text import ShownAsFacts
from dmdist.errors import DmdistError, OptionError
from dmdist.frontend.files.graphs import read_graph
from dmdist.frontend.problems.clique import MotzkinStraus
from dmdist.graph import Graph
from dmdist.options import Options, parse_run_options
from dmdist.result import Result, json_data
from dmdist.solving.series import Series
from dmdist.storage import load_document, save_document

_FORMAT = "dmdist-clique"
MOST_CLIQUES = 100_000
_TIE = 1e-12  # Sums of weights that are not whole may differ by so much, as a share.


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
    cliques: list[list[Hashable]] | None = None
    """With `all`, every clique of that weight; or those found, if the status is a limit."""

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
        listed = {} if self.cliques is None else {"cliques": self.cliques}
        return json_data(own | listed | effort)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as versioned JSON, atomically."""
        save_document(
            path, _FORMAT, self.to_dict() | {"search": self.search and self.search.to_dict()}
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "CliqueResult":
        """Read what `save` wrote. A vertex name that JSON cannot hold comes back as text."""

        def build(fields: dict[str, Any]) -> CliqueResult:
            clique, *cliques = (
                [tuple(name) if isinstance(name, list) else name for name in each]
                for each in (fields["clique"], *fields.get("cliques", ()))
            )
            search = fields["search"] and Result.from_dict(fields["search"])
            weight = fields.get("weight", math.nan)
            return cls(
                clique, fields["upper_bound"], fields["status"], search, weight, cliques or None
            )

        return load_document(path, _FORMAT, build)

    def _facts(self) -> list[tuple[str, object]]:
        plain = self.weight == self.size
        best = "a largest" if plain else "a heaviest"
        proof = best if self.success else f"{self.status}; at most {self.upper_bound}"
        return [
            *([] if plain else [("weight", f"{self.weight} ({proof})")]),
            ("size", f"{self.size} ({proof})" if plain else self.size),
            ("clique", ", ".join(map(str, self.clique))),
            *([("as good", f"{len(self.cliques) - 1:,} more")] if self.cliques else []),
            ("search", self.search.effort if self.search else "none"),
        ]


def max_clique(
    graph: Any, *, weight: Any = None, all: bool = False, **options: Any
) -> CliqueResult:
    """Find a largest clique of a networkx graph, an adjacency matrix or a graph file.

    With `weight` it is a heaviest one: give a vertex attribute's name, True for a file's weights,
    a dict, or a list. The options are those of `minimize` that say how to run; `target` is a size,
    or a weight, to stop at. With `all`, `cliques` lists every largest one.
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
        return CliqueResult([], 0, "optimal", None, cliques=[[]] if all else None)
    series = Series(checked)
    best = _best_clique(graph, weights, checked)
    return _with_its_equals(best, graph, weights, checked, series) if all else best


def _with_its_equals(
    best: CliqueResult, graph: Graph, weights: Floats | None, options: Options, series: Series
) -> CliqueResult:
    """Lawler's partition: any other clique has the first few vertices of one, and not the next."""
    assert best.search is not None
    each = np.ones(len(graph.vertices)) if weights is None else weights
    least = best.weight * (1.0 - _TIE * bool((each % 1).any()))
    found = [np.flatnonzero(series.count(best.search).x).tolist()]
    waiting = list(_parts(graph, [], np.ones(len(each), dtype=bool), found[0])) * best.success
    plain = options.model_copy(update=dict.fromkeys(("checkpoint", "callback", "target")))
    try:
        while waiting and not series.stop:
            taken, open_to = waiting.pop()
            rest = np.flatnonzero(open_to)
            if each[taken].sum() + each[rest].sum() < least:
                continue
            if len(rest):
                limited = plain.model_copy(update=series.limits())
                own = None if weights is None else weights[rest]
                search = _best_clique(graph.among(rest), own, limited).search
                assert search is not None
                rest = rest[series.count(search).x != 0]
            if each[taken].sum() + each[rest].sum() >= least:
                found.append(sorted([*taken, *rest.tolist()]))
                waiting += _parts(graph, taken, open_to, rest.tolist())
            if len(found) > MOST_CLIQUES:
                raise OptionError(f"More than {MOST_CLIQUES:,} cliques are as good. Leave all out.")
    except KeyboardInterrupt:
        series.interrupt()
    is_cut_short = waiting or series.has_stopped_a_solve
    cliques = [[graph.vertices[member] for member in members] for members in found]
    return replace(best, cliques=cliques, status=(is_cut_short and series.stop) or best.status)


def _parts(
    graph: Graph, taken: list[int], open_to: Any, members: list[int]
) -> Iterator[tuple[list[int], Any]]:
    """For each member in turn: the vertices taken before it, and those that may then join them."""
    for k, member in enumerate(members):
        open_to = open_to & (np.arange(len(open_to)) != member)
        yield [*taken, *members[:k]], open_to
        ends = graph.edges[(graph.edges == member).any(axis=1)]
        open_to = open_to & np.isin(np.arange(len(open_to)), ends)


def _best_clique(graph: Graph, weights: Floats | None, checked: Options) -> CliqueResult:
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
