"""The support search for a Motzkin-Straus quadratic, whose convex faces are a graph's cliques.

Each clique is sought among the earlier neighbours of its last vertex, so only that small graph is
ever held as bitsets. What bounds it is a named tuple with three compiled methods.

    value(weight)                         that of a clique, which falls with its weight
    too_light(run)                        the greatest weight that is not worth finding
    choose_branches(local, level, room)   queue candidates, so that the rest add `room` at most;
                                          and return the most that all of them add

A node is a range of last vertices; or one last vertex, with the chosen vertices and the candidates
as bits, 32 to a column. An incumbent's point lists its vertices, and then -1.
"""

import math
import zlib
from functools import cached_property
from typing import Any

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.combinatorial.cliques.colouring import Colouring
from dmdist.combinatorial.cliques.degeneracy_order import OrderedGraph, arcs_from
from dmdist.combinatorial.cliques.neighbourhood import Neighbourhood, bit, build
from dmdist.combinatorial.cliques.tabu import MOST_TABU_VERTICES, Tabu, apart_in_core
from dmdist.combinatorial.cliques.weight_splitting import WeightSplitting
from dmdist.compiler.kernels import inline, kernel, routine
from dmdist.errors import ProblemError
from dmdist.linalg.vectors import fill
from dmdist.model.functions import GraphForm
from dmdist.model.model import Model
from dmdist.tree.run import (
    BOUND,
    HEADER,
    SHARE,
    Run,
    discard,
    offer,
    pruned,
    push,
    start_clock,
    within_budget,
)
from dmdist.tree.search import Method, Search, Settings, root_node

MOST_EARLIER_NEIGHBOURS = 10_000
_FIRST, _END, _BITS = HEADER, HEADER + 1, HEADER + 2
"""A node's columns. Once a last vertex is opened, _END is 0."""
_WORK_A_CANDIDATE = 4  # For each word of a bitset, at each node.
_FEWEST_STEPS, _MOST_STEPS, _STEPS_TO_HALVE_IT = 1000, 10_000, 50_000  # Of the tabu search.


class CliqueSearch(Search):
    """Minimises edge + (loop - edge) |y|^2 over the faces of cliques; or 1 / their weight."""

    name, method = "cliques", Method("colouring", "support")
    _credit = _steps = 0.0

    def __init__(self, model: Model, settings: Settings, order: Ints | None = None) -> None:
        """The vertices are taken in the given order, or else in that of degeneracy."""
        form = model.objective
        assert isinstance(form, GraphForm)
        graph = self.graph = OrderedGraph.of(form.edges, form.weights, order)
        self.domain, self.goal, self.entries = model.domain, settings.goal, form.entries
        if graph.widest > MOST_EARLIER_NEIGHBOURS:
            raise ProblemError(
                f"This graph has a part in which each vertex has {graph.widest:,} neighbours or "
                f"more. The limit is {MOST_EARLIER_NEIGHBOURS:,}."
            )
        self.headroom = graph.depth + 66

    def root(self) -> Floats:
        span = np.array([0.0, len(self.graph.labels)])
        bits = np.zeros(4 * (self.graph.widest // 64 + 1))
        return root_node(span, bits, bound=self._bounds.value(self.graph.ceilings.max()))

    def seed(self, start: Floats | None) -> Floats:
        """A clique grown greedily within the start's support, or within the core."""
        graph, clique = self.graph, []
        pool = np.arange(graph.widest + 1)
        if start is not None:
            pool = np.flatnonzero((start > self.domain.lo)[graph.labels])
        while len(pool):
            clique.append(pool[-1])
            earlier = graph.earlier.neighbours[arcs_from(graph.earlier, pool[-1])]
            pool = np.intersect1d(pool, earlier, assume_unique=True)
        return self._point(np.array(clique))

    def locate(self, point: Floats) -> Floats:
        places = point[point >= 0].astype(np.int64)
        members, u, spare = self.graph.labels[places], self.domain.lo.copy(), self.domain.spare
        if self.domain.integral:
            extra = np.arange(len(members)) < spare % len(members)
            u[np.sort(members)] += spare // len(members) + extra
        else:
            u[members] += spare * self.graph.weights[places] / self.graph.weights[places].sum()
        return u

    def layout(self) -> list[float]:
        return [float(zlib.crc32(self.graph.labels.tobytes()))]

    def point_of(self, clique: Ints) -> Floats:
        """The model's least point on a clique, whose vertices are in the graph's order."""
        return self.locate(self._point(clique))

    def run_kernel(self, run: Run) -> None:
        if run.tally.value == math.inf:
            run.tally.value = self._value(run.point)
        _advance(self._bounds, self._local, run)
        if run.tally.height:
            self._look_for_a_better_clique(run)

    def _look_for_a_better_clique(self, run: Run) -> None:
        """Runs the tabu search for a dwindling share of the work, seeded by the first node."""
        steps_a_node = self.graph.widest / min(len(self.graph.labels), MOST_TABU_VERTICES)
        self._credit += steps_a_node * run.tally.nodes / (1 + self._steps / _STEPS_TO_HALVE_IT)
        if self._credit < _FEWEST_STEPS + len(self.graph.labels):
            return
        if not self._steps:
            apart, seed = apart_in_core(self.graph), zlib.crc32(run.stack[0].tobytes())
            self._tabu = Tabu.of(apart, self.graph.weights[: len(apart)], seed)
        steps = int(min(self._credit, _MOST_STEPS))
        self._credit, self._steps = 0.0, self._steps + steps
        point = self._point(self._tabu.run(steps))
        offer(run, self._value(point), point)

    def _point(self, clique: Ints) -> Floats:
        return np.append(clique, np.full(self.graph.widest + 1 - len(clique), -1.0))

    def _value(self, point: Floats) -> float:
        return self._bounds.value(self.graph.weights[point[point >= 0].astype(np.int64)].sum())

    @cached_property
    def _bounds(self) -> Colouring | WeightSplitting:
        if self.entries is None:
            return WeightSplitting.of(self.graph)
        (edge, loop), sizes = self.entries, np.arange(1.0, self.graph.widest + 3)
        squares = 1.0 / sizes
        if self.domain.integral:
            each, extra = np.divmod(self.domain.spare, sizes)
            squares = (sizes * each * each + extra * (2 * each + 1)) / self.domain.spare**2
        return Colouring.of(self.graph, np.append(math.inf, edge + (loop - edge) * squares))

    @cached_property
    def _local(self) -> Neighbourhood:
        return Neighbourhood.of(self.graph)


@kernel
def _advance(bounds: Any, local: Neighbourhood, run: Run) -> None:
    start_clock(run)
    tally = run.tally
    while 0 < tally.height <= len(run.stack) - len(local.levels) and within_budget(run):
        tally.height -= 1
        node, nodes = run.stack[tally.height], tally.nodes
        if pruned(run, node[BOUND]):
            pass
        elif node[_END] > node[_FIRST] + 1.0:
            _halve_range(bounds, local.graph, node, run)
        else:
            _explore(bounds, local, node, run)
        tally.nodes = max(tally.nodes, nodes + 1)


@inline
def _halve_range(bounds: Any, graph: OrderedGraph, node: Floats, run: Run) -> None:
    """The core's half goes on top. Later vertices have more work, hence the shares."""
    run.tally.height += 1
    core = run.stack[push(run, node)]
    core[_END] = node[_FIRST] = (node[_FIRST] + node[_END]) // 2.0
    for half in (node, core):
        most = 0.0
        for v in range(int(half[_FIRST]), int(half[_END])):
            most = max(most, graph.ceilings[v])
        half[BOUND] = max(half[BOUND], bounds.value(most))
    core[SHARE] *= (core[_END] ** 4 - core[_FIRST] ** 4) / (node[_END] ** 4 - core[_FIRST] ** 4)
    node[SHARE] -= core[SHARE]


@inline
def _explore(bounds: Any, local: Neighbourhood, node: Floats, run: Run) -> None:
    """Searches depth first below a node, and puts what is left on the stack."""
    last, inherited, levels = int(node[_FIRST]), node[BOUND], local.levels
    members = local.graph.earlier.neighbours[arcs_from(local.graph.earlier, last)]
    build(local, members)
    work = _WORK_A_CANDIDATE * len(members) * local.words[0]
    run.tally.work += work + len(members) ** 2
    top = level = _resume(local, node, len(members))
    light = bounds.too_light(run)
    _choose(bounds, local, level, light - levels[level].weight)
    while level >= top:
        if bounds.value(levels[level].weight) < run.tally.value:
            _record(bounds, local, level, last, members, run)
            light = bounds.too_light(run)
        if _reach(local, level) <= light:
            level -= 1
        elif within_budget(run):
            run.tally.nodes, run.tally.work = run.tally.nodes + 1, run.tally.work + work
            _descend(local, level)
            level += 1
            _choose(bounds, local, level, light - levels[level].weight)
        else:
            break
    discard(run, bounds.value(light))
    for open_level in range(top, level + 1):
        reach = _reach(local, open_level)
        if reach > light:
            most = levels[open_level].weight + _choose(bounds, local, open_level, math.inf)
            _suspend(local, open_level, last, max(inherited, bounds.value(min(reach, most))), run)


@routine
def _choose(bounds: Any, local: Neighbourhood, level: int, room: float) -> float:
    local.levels[level].waiting = 0
    return float(bounds.choose_branches(local, level, room))


@inline
def _reach(local: Neighbourhood, level: int) -> float:
    """The heaviest clique that the level's untried branches may give."""
    step = local.levels[level]
    return float(step.weight + local.reach[level, step.waiting - 1]) if step.waiting else 0.0


@inline
def _descend(local: Neighbourhood, level: int) -> None:
    step, child = local.levels[level], local.levels[level + 1]
    child.share = step.share / (step.waiting + 1)
    step.share -= child.share
    step.waiting -= 1
    v = step.chosen = local.queue[level, step.waiting]
    child.weight = step.weight + local.weights[v]
    local.candidates[level, v >> 6] ^= bit(v)
    for word in range(local.words[0]):
        local.candidates[level + 1, word] = local.candidates[level, word] & local.adjacent[v, word]


@inline
def _resume(local: Neighbourhood, node: Floats, count: int) -> int:
    """Sets up the node's level, and returns it."""
    level, candidates_at = 0, _BITS + 2 * len(local.available)
    weight = local.graph.weights[int(node[_FIRST])]
    fill(local.available, 0)
    for v in range(count):
        if int(node[_BITS + (v >> 5)]) >> (v & 31) & 1:
            local.levels[level].chosen, level, weight = v, level + 1, weight + local.weights[v]
        if node[_END] > 0.0 or int(node[candidates_at + (v >> 5)]) >> (v & 31) & 1:
            local.available[v >> 6] |= bit(v)
    for word in range(len(local.available)):
        local.candidates[level, word] = local.available[word]
    local.levels[level].share, local.levels[level].weight = node[SHARE], weight
    return level


@inline
def _suspend(local: Neighbourhood, level: int, last: int, bound: float, run: Run) -> None:
    node, words = run.stack[run.tally.height], len(local.available)
    run.tally.height += 1
    fill(node, 0.0)
    node[BOUND], node[SHARE], node[_FIRST] = bound, local.levels[level].share, last
    for k in range(level):
        v = local.levels[k].chosen
        node[_BITS + (v >> 5)] += 1 << (v & 31)
    for half in range(2 * local.words[0]):
        word = local.candidates[level, half >> 1] >> np.uint64(32 * (half & 1))
        node[_BITS + 2 * words + half] = word & np.uint64(0xFFFFFFFF)


@inline
def _record(
    bounds: Any, local: Neighbourhood, level: int, last: int, members: Ints, run: Run
) -> None:
    run.tally.value = bounds.value(local.levels[level].weight)
    run.tally.evaluations += 1
    fill(run.point, -1.0)
    run.point[level] = last
    for k in range(level):
        run.point[k] = members[local.levels[k].chosen]
