"""A box search in three variables, replayed node by node to see the regions that it prunes."""

import itertools
import math
import threading
from typing import Any, NamedTuple, cast

import numpy as np

from dmdist.api.solve import make_request
from dmdist.arrays import Floats
from dmdist.compiler.clock import now
from dmdist.compiler.variants import without_waiting
from dmdist.errors import ProblemError
from dmdist.frontend.constraints.traced import constrained
from dmdist.frontend.problem import Problem
from dmdist.options import parse_options
from dmdist.polytope.domain import Domain
from dmdist.solving.plan import first_plan
from dmdist.tree.boxes import BoxSearch
from dmdist.tree.nodes import box_of
from dmdist.tree.search import Budget

_MOST_NODES, _MOST_SECONDS, _MESH_STEPS = 20_000, 10.0, 60


class Replay(NamedTuple):
    """What to draw, in x."""

    regions: list[Floats]
    """Polygons whose outlines part the triangle into the regions pruned."""
    nodes: int
    whole: bool
    best: Floats | None
    proven: bool
    mesh: Floats
    values: Floats
    violations: Floats
    """At each point of the mesh: the greatest excess of a constraint, negative if all hold."""
    corner: Floats
    """The least x of the triangle."""


def has_triangle(problem: Problem, options: dict[str, Any]) -> bool:
    """Whether it has three variables with a fixed sum."""
    return (
        problem.n == 3
        and not make_request(problem, "minimize", parse_options(options)).transform.slack
    )


@without_waiting(threading.Event())
def replay(problem: Problem, sense: str, options: dict[str, Any]) -> Replay:
    """Searches by boxes, even where a solve would choose another tree."""
    if problem.n != 3:
        raise ProblemError(
            f"The triangle is for three variables, and this problem has {problem.n}."
        )
    if not has_triangle(problem, options):
        raise ProblemError(
            "The triangle is for variables with a fixed sum. Give total as a number."
        )
    checked = parse_options(options)
    if checked.branching == "auto":
        checked = checked.model_copy(update={"branching": "bisect"})
    whole = make_request(problem, sense, checked)
    request, outer = constrained(problem, whole), whole.transform.back
    domain, plan = request.domain, first_plan(problem, request)
    root, incumbent, _ = plan.begin([] if request.start is None else [request.start])
    regions: list[Floats] = []
    stack, deadline = list(root), now() + _MOST_SECONDS
    while stack and len(regions) < _MOST_NODES and now() < deadline:
        node = stack.pop()
        regions.append(
            outer(
                _polygon(*box_of(node, cast(BoxSearch, plan.search).tree), domain) / domain.divisor
            )
        )
        children, incumbent, _ = plan.search.advance(node[None, :], incumbent, Budget(nodes=1))
        stack += list(children)
    mesh, constraints = _mesh(whole.domain), request.constraints
    best = (
        None
        if constraints and incumbent.value == math.inf
        else outer(incumbent.point / domain.divisor)
    )
    excesses = constraints.excesses(mesh) if constraints else np.full(len(mesh), -1.0)
    drawn = [region for region in regions if len(region) > 2]
    return Replay(
        drawn,
        len(regions),
        not stack,
        best,
        not stack,
        outer(mesh),
        plan.formulation.values(mesh),
        excesses,
        whole.transform.shift,
    )


def _mesh(domain: Domain) -> Floats:
    first, second = np.triu_indices(_MESH_STEPS + 1)
    shares = np.column_stack([first, second - first, _MESH_STEPS - second]) / _MESH_STEPS
    return domain.fit(domain.lo + domain.spare * shares, integer=False) / domain.divisor


def _polygon(lo: Floats, hi: Floats, domain: Domain) -> Floats:
    """The box's section by the plane. On a grid, each point stands for a cell round it."""
    if domain.integral:
        lo, hi = np.maximum(lo - 0.5, 0.0), hi + 0.5
    corners = []
    for free in range(3):
        for ends in itertools.product((lo, hi), repeat=2):
            corner = np.zeros(3)
            for side, end in zip(np.delete(np.arange(3), free), ends):
                corner[side] = end[side]
            corner[free] = domain.mass - corner.sum()
            if lo[free] - 1e-12 * domain.mass <= corner[free] <= hi[free] + 1e-12 * domain.mass:
                corners.append(corner)
    points = np.array(corners).reshape(-1, 3)
    offsets = points - points.sum(axis=0) / max(len(points), 1)
    return points[np.argsort(np.arctan2(offsets[:, 0], offsets[:, 1]))]
