"""The support search for quadratics, with the paper's branching: y_r > 0, or y_r = 0.

Take a minimiser y* of least support T, and a node whose chosen set S lies within T.

1. The form is strictly convex on T's face, so a candidate whose pivot is not positive can go.
2. (M y*)_i = z* on T, so z* = x_S' M y*, a mean of (M x_S)_j over T. That bounds the node, and
   if T is larger than S it holds a candidate with (M x_S)_j < min(z, f_S): branch on those only.

Both hold among the points with at most k variables too, which only limits the depth.
A node marks each variable as out (0), a candidate (1), or the k-th of S (2 + k).
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dmdist.analysis.standard_form import StandardForm, standard_form
from dmdist.arrays import Floats
from dmdist.combinatorial.supports.faces import Faces, extend, pull_on, stationary_point
from dmdist.compiler.kernels import compiled_methods, inline, kernel
from dmdist.linalg.vectors import fill
from dmdist.model.model import Model
from dmdist.relaxations.quadratic import QuadraticSearch
from dmdist.tree.nodes import KIND, SUPPORT_NODE
from dmdist.tree.run import BOUND, SHARE, Run, discard, offer, pruned, start_clock, within_budget
from dmdist.tree.search import Method, Settings, root_node

ROUNDING = 1e-12

_ROLES = KIND + 1
_FIRST_CHILDS_SHARE = 4.0


class SupportPath(NamedTuple):
    """A path, with each level's bound and share, and the limits on it."""

    faces: Faces
    bounds: Floats
    shares: Floats
    weights: Floats
    row_minima: Floats
    rounding: float
    largest: int
    """The most variables that a support can have."""

    @classmethod
    def of(cls, form: StandardForm) -> "SupportPath":
        """A walk that has not begun."""
        n = len(form.matrix)
        scratch = np.zeros(n + 1), np.zeros(n + 1), np.zeros(n)
        limits = ROUNDING * form.magnitude, int(min(form.units or n, form.cardinality.most or n, n))
        return cls(Faces.of(form), *scratch, form.matrix.min(axis=1), *limits)


@compiled_methods
class Minimisers(NamedTuple):
    """What to do with a face whose stationary value is low: try that point as the incumbent."""

    point: Floats

    def worth_a_look(self, run: Run) -> float:
        return float(run.tally.value)

    def look(self, walk: SupportPath, level: int, run: Run) -> bool:
        faces, weights = walk.faces, walk.weights
        stationary_point(faces, level, weights)
        run.tally.evaluations += 1
        value = 0.0
        for k in range(level):
            value += weights[k] * pull_on(faces, level, weights, faces.chosen[k])
            self.point[faces.chosen[k]] = weights[k]
        offer(run, value, self.point)
        for k in range(level):
            self.point[faces.chosen[k]] = 0.0
        return False

    def hand_over(self, run: Run) -> None:
        return


class SupportSearch(QuadraticSearch):
    """The search of a quadratic on the whole simplex, with no upper bounds."""

    name, method = "supports", Method("stationary", "support")

    def __init__(self, model: Model, settings: Settings) -> None:
        self.form = standard_form(model)
        self.goal = settings.goal
        self.decisions = model.decisions
        self.headroom, self.node_work = model.n + 2, 30

    def root(self) -> Floats:
        roles = np.ones(len(self.form.matrix))
        bound = self.form.least_possible() - ROUNDING * self.form.magnitude
        return root_node([SUPPORT_NODE], roles, bound=bound)

    def run_kernel(self, run: Run) -> None:
        self.offer_seed(run)
        search_supports(Minimisers(np.zeros(len(run.point))), self._walk, run)

    @cached_property
    def _walk(self) -> SupportPath:
        return SupportPath.of(self.form)


@kernel
def search_supports(visitor: Any, walk: SupportPath, run: Run) -> None:
    """Works until the budget ends, or a node of another kind is on top of the stack."""
    start_clock(run)
    tally = run.tally
    tally.noise = 2.0 * walk.rounding
    room = len(run.stack) - len(walk.weights) - 1
    while 0 < tally.height <= room and run.stack[tally.height - 1, KIND] == SUPPORT_NODE:
        if not within_budget(run):
            return
        tally.height -= 1
        node = run.stack[tally.height]
        top = 0 if pruned(run, node[BOUND]) else _resume(walk, node) + 1
        nodes = tally.nodes
        if top > 0:
            _explore(visitor, walk, top - 1, run)
        tally.nodes = max(tally.nodes, nodes + 1)


@inline
def _resume(walk: SupportPath, node: Floats) -> int:
    """Rebuilds the path to a node's face, and returns its level; -1 if the face is flat."""
    faces, level = walk.faces, 0
    faces.counts[0] = 0
    for j in range(len(walk.weights)):
        if node[_ROLES + j] > 0.0:
            faces.candidates[0, faces.counts[0]] = j
            faces.counts[0] += 1
        level += node[_ROLES + j] > 1.0
    for k in range(level):
        place = -1
        for c in range(faces.counts[k]):
            if node[_ROLES + faces.candidates[k, c]] == 2.0 + k:
                place = c
        if place < 0:
            return -1
        extend(faces, k, place)
    walk.bounds[level], walk.shares[level] = node[BOUND], node[SHARE]
    return level


@inline
def _explore(visitor: Any, walk: SupportPath, top: int, run: Run) -> None:
    """Searches depth first below level `top`, and puts what is left on the stack."""
    faces, level = walk.faces, top
    while level >= top:
        place = _next_candidate(walk, level, run)
        if place < 0:
            level -= 1
            continue
        if not within_budget(run):
            _suspend(walk, top, level, run)
            return
        run.tally.nodes += 1
        part = walk.shares[level] * min(_FIRST_CHILDS_SHARE / faces.counts[level], 0.5)
        walk.shares[level] -= part
        run.tally.work += faces.counts[level] * (3 + level)
        extend(faces, level, place)
        level += 1
        walk.bounds[level], walk.shares[level] = walk.bounds[level - 1], part
        if faces.values[level] < visitor.worth_a_look(run) and visitor.look(walk, level, run):
            _suspend(walk, top, level, run)
            visitor.hand_over(run)
            return


@inline
def _next_candidate(walk: SupportPath, level: int, run: Run) -> int:
    """The place of the candidate to try next, or -1 if the level is closed. Raises its bound."""
    faces, place, least = walk.faces, -1, math.inf
    if level == 0:
        for c in range(faces.counts[0]):
            least = min(least, walk.row_minima[faces.candidates[0, c]])
            if place < 0 or faces.candidates[0, c] < faces.candidates[0, place]:
                place = c
    elif level < walk.largest:
        least = -0.01 * walk.rounding
        for c in range(faces.counts[level]):
            if faces.slopes[level, c] < least:
                place, least = c, faces.slopes[level, c]
        least += faces.values[level]
    if place < 0:
        # No larger support lies below, unless rounding hides one that is hardly better.
        discard(run, run.tally.value - walk.rounding)
        return -1
    walk.bounds[level] = max(walk.bounds[level], least - walk.rounding)
    return -1 if pruned(run, walk.bounds[level]) else place


@inline
def _suspend(walk: SupportPath, top: int, deepest: int, run: Run) -> None:
    faces = walk.faces
    for level in range(top, deepest + 1):
        if _next_candidate(walk, level, run) >= 0:
            node = run.stack[run.tally.height]
            run.tally.height += 1
            fill(node, 0.0)
            node[BOUND], node[SHARE], node[KIND] = (
                walk.bounds[level],
                walk.shares[level],
                SUPPORT_NODE,
            )
            for c in range(faces.counts[level]):
                node[_ROLES + faces.candidates[level, c]] = 1.0
            for k in range(level):
                node[_ROLES + faces.chosen[k]] = 2.0 + k
