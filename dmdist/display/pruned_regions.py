"""A box search in three variables, replayed node by node to see the regions that it prunes."""

import itertools
import math
import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple, cast

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.clock import now
from dmdist.compiler.variants import without_waiting
from dmdist.errors import ProblemError
from dmdist.frontend.constraints.traced import constrained
from dmdist.frontend.problem import Problem
from dmdist.frontend.request import Request
from dmdist.options import parse_options
from dmdist.oracles.calls import Calls, using
from dmdist.polytope.domain import Domain
from dmdist.solving.plan import Plan, first_plan
from dmdist.solving.requests import make_request
from dmdist.stopping import Stopped, stopping_when
from dmdist.tape.evaluation import evaluate
from dmdist.tree.boxes import BoxSearch
from dmdist.tree.nodes import box_of
from dmdist.tree.run import BOUND
from dmdist.tree.search import Budget
from dmdist.tuning import tuning

_MOST_NODES, _MOST_SECONDS = 20_000, 10.0
_SEARCHING_SHARE = 0.7  # Of a time limit. The rest is for the mesh.
_MESH_STEPS, _COSTLY_MESH_STEPS = (6, 60), (3, 6, 12)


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
        and not problem.block_space
        and not make_request(problem, "minimize", parse_options(options)).transform.slack
    )


@without_waiting(threading.Event())
def replay(problem: Problem, sense: str, options: dict[str, Any]) -> Replay:
    """Searches by boxes, even where a solve would choose another tree."""
    if problem.block_space:
        raise ProblemError("The triangle is for one vector. Give the formula n or names.")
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
    limit = math.inf if checked.time_limit is None else checked.time_limit
    start, limit = now(), max(limit, tuning().least_set_up_seconds)
    corners, unknown = whole.transform.back(_mesh(whole.domain, 1)), np.full(3, math.nan)
    drawn = Replay([], 0, False, None, False, corners, unknown, unknown, whole.transform.shift)
    with using(Calls()), stopping_when(lambda: now() > start + limit), suppress(Stopped):
        request = constrained(problem, whole)
        plan = first_plan(problem, request)
        drawn = _searched(
            drawn, plan, request, start + min(_SEARCHING_SHARE * limit, _MOST_SECONDS)
        )
        for finer in _meshes(problem, plan, request, whole.domain):
            drawn = drawn._replace(**finer)
    return drawn


def _searched(drawn: Replay, plan: Plan, request: Request, deadline: float) -> Replay:
    search, domain, outer = cast(BoxSearch, plan.search), request.domain, request.transform.back
    root, incumbent, _ = plan.begin([] if request.start is None else [request.start])
    stack, regions = list(root), list[Floats]()
    with suppress(Stopped):
        while stack and len(regions) < _MOST_NODES and now() < deadline:
            if search.keeps_values:  # Best first takes the fewest calls.
                stack.sort(key=lambda node: -node[BOUND])
            node = stack[-1]
            children, incumbent, _ = search.advance(node[None, :], incumbent, Budget(nodes=1))
            regions.append(outer(_polygon(*box_of(node, search.tree), domain) / domain.divisor))
            stack[-1:] = children
    is_feasible = not request.constraints or incumbent.value < math.inf
    return drawn._replace(
        regions=[region for region in regions if len(region) > 2],
        nodes=len(regions),
        whole=not stack,
        best=outer(incumbent.point / domain.divisor) if is_feasible else None,
        proven=not stack,
    )


def _meshes(
    problem: Problem, plan: Plan, request: Request, domain: Domain
) -> Iterator[dict[str, Any]]:
    """Ever finer ones, with their values. A black box's are coarse, and on its grid."""
    search, tape, constraints = plan.search, plan.formulation.tape, request.constraints
    is_costly = search.keeps_values or (
        search.functions() and search.method.evaluation != "compiled"
    )
    for steps in _COSTLY_MESH_STEPS if is_costly else _MESH_STEPS:
        mesh = _mesh(domain, steps, integer=bool(is_costly) and domain.integral)
        values = request.sign * evaluate(tape, mesh) if tape and problem.is_black_box else None
        yield {
            "mesh": request.transform.back(mesh),
            "values": plan.formulation.values(mesh) if values is None else values,
            "violations": constraints.excesses(mesh) if constraints else np.full(len(mesh), -1.0),
        }


def _mesh(domain: Domain, steps: int, *, integer: bool = False) -> Floats:
    first, second = np.triu_indices(steps + 1)
    shares = np.column_stack([first, second - first, steps - second]) / steps
    return domain.fit(domain.lo + domain.spare * shares, integer=integer) / domain.divisor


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
