"""The support search for a Motzkin-Straus quadratic, whose convex faces are a graph's cliques.

A clique of k vertices has the value values[k], which falls with k. A clique holds one vertex of a
colour at most, so a colouring of the candidates bounds a node. Each clique is sought among the
earlier neighbours of its last vertex, so only that small graph is ever held as bitsets.

A row is a range of last vertices; or one last vertex, with the chosen vertices and the candidates
as bits, 32 to a column. An incumbent's point lists its vertices, and then -1.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Bits, Floats, Ints
from dmdist.compiler.intrinsics import lowest_bit
from dmdist.compiler.kernels import inline, kernel, routine
from dmdist.errors import ProblemError
from dmdist.search.cliques.degeneracy_order import OrderedGraph, arcs_from
from dmdist.search.contract import (
    BOUND,
    HEADER,
    SHARE,
    Goal,
    Method,
    Run,
    Search,
    copy,
    cutoff,
    discard,
    fill,
    pruned,
    push,
    root_row,
    start_clock,
    within_budget,
)
from dmdist.search.domain import Domain

MOST_EARLIER_NEIGHBOURS = 10_000
_FIRST, _END, _BITS = HEADER, HEADER + 1, HEADER + 2
"""A row's columns. Once a last vertex is opened, _END is 0."""
_ONE = np.uint64(1)


class Neighbourhood(NamedTuple):
    """The graph on one vertex's earlier neighbours, and a path of the search within it."""

    graph: OrderedGraph
    values: Floats
    places: Ints
    adjacent: Bits
    chosen: Ints
    candidates: Bits
    """By level, as are the rest."""
    queue: np.ndarray
    """The candidates to branch on, each with its colour, in rising order of colour."""
    waiting: Ints
    shares: Floats
    uncoloured: Bits
    available: Bits


class CliqueSearch(Search):
    """Minimises edge + (loop - edge) |y|^2 over the faces of cliques."""

    def __init__(
        self, graph: OrderedGraph, domain: Domain, goal: Goal, *, edge: float, loop: float
    ) -> None:
        self.graph, self.domain, self.goal = graph, domain, goal
        self.method = Method("colouring", "support")
        self.widest = int(np.diff(graph.earlier.starts).max())
        if self.widest > MOST_EARLIER_NEIGHBOURS:
            raise ProblemError(
                f"This graph has a part in which each vertex has {self.widest:,} neighbours or "
                f"more. The limit is {MOST_EARLIER_NEIGHBOURS:,}."
            )
        sizes = np.arange(1.0, self.widest + 3)
        squares = 1.0 / sizes
        if domain.integral:
            each, extra = np.divmod(domain.spare, sizes)
            squares = (sizes * each * each + extra * (2 * each + 1)) / domain.spare**2
        self.values = np.append(math.inf, edge + (loop - edge) * squares)
        self.headroom = int(graph.ceilings.max()) + 64

    def root(self) -> Floats:
        span = np.array([0.0, len(self.graph.labels)])
        bits = np.zeros(4 * (self.widest // 64 + 1))
        return root_row(span, bits, bound=self.values[self.graph.ceilings.max()])

    def seed(self, start: Floats | None) -> Floats:
        """A clique grown greedily within the start's support, or within the core."""
        pool, clique = np.arange(self.widest + 1), []
        if start is not None:
            pool = np.flatnonzero((start > self.domain.lo)[self.graph.labels])
        while len(pool):
            clique.append(float(pool[-1]))
            earlier = self.graph.earlier.neighbours[arcs_from(self.graph.earlier, pool[-1])]
            pool = np.intersect1d(pool, earlier, assume_unique=True)
        return np.array(clique + [-1.0] * (self.widest + 1 - len(clique)))

    def locate(self, point: Floats) -> Floats:
        members = np.sort(self.graph.labels[point[point >= 0].astype(np.int64)])
        u, spare = self.domain.lo.copy(), self.domain.spare
        if self.domain.integral:
            u[members] += spare // len(members) + (np.arange(len(members)) < spare % len(members))
        else:
            u[members] += spare / len(members)
        return u

    def run_kernel(self, run: Run) -> None:
        if run.tally.value == math.inf:
            run.tally.value = self.values[np.count_nonzero(run.point >= 0)]
        _advance(self._local, run)

    @cached_property
    def _local(self) -> Neighbourhood:
        size, words, levels = self.widest + 1, self.widest // 64 + 1, self.headroom - 62
        return Neighbourhood(
            self.graph,
            self.values,
            np.full(len(self.graph.labels), -1),
            np.zeros((size, words), dtype=np.uint64),
            np.zeros(levels, dtype=np.int64),
            np.zeros((levels, words), dtype=np.uint64),
            np.empty((levels, size, 2), dtype=np.int16),
            np.zeros(levels, dtype=np.int64),
            np.zeros(levels),
            *np.zeros((2, words), dtype=np.uint64),
        )


@kernel
def _advance(local: Neighbourhood, run: Run) -> None:
    start_clock(run)
    tally = run.tally
    while 0 < tally.height <= len(run.stack) - len(local.chosen) and within_budget(run):
        tally.height -= 1
        row, nodes = run.stack[tally.height], tally.nodes
        if pruned(run, row[BOUND]):
            pass
        elif row[_END] > row[_FIRST] + 1.0:
            _halve_range(local, row, run)
        else:
            _explore(local, row, run)
        tally.nodes = max(tally.nodes, nodes + 1)


@inline
def _halve_range(local: Neighbourhood, row: Floats, run: Run) -> None:
    """The core's half goes on top. Later vertices have more work, hence the shares."""
    run.tally.height += 1
    core = run.stack[push(run, row)]
    core[_END] = row[_FIRST] = (row[_FIRST] + row[_END]) // 2.0
    for half in (row, core):
        most = 0
        for v in range(int(half[_FIRST]), int(half[_END])):
            most = max(most, local.graph.ceilings[v])
        half[BOUND] = local.values[most]
    core[SHARE] *= (core[_END] ** 4 - core[_FIRST] ** 4) / (row[_END] ** 4 - core[_FIRST] ** 4)
    row[SHARE] -= core[SHARE]


@inline
def _explore(local: Neighbourhood, row: Floats, run: Run) -> None:
    """Searches depth first below a row. At level k, the last vertex and k others are chosen."""
    last, inherited = int(row[_FIRST]), row[BOUND]
    members = local.graph.earlier.neighbours[arcs_from(local.graph.earlier, last)]
    _build_bitsets(local, members)
    top = level = _resume(local, row, len(members))
    needed = _size_needed(local, run)
    _colour(local, level, needed - level - 1)
    while level >= top:
        if local.values[level + 1] < run.tally.value:
            _record(local, level, last, members, run)
            needed = _size_needed(local, run)
        if _reach(local, level) < needed:
            level -= 1
        elif within_budget(run):
            run.tally.nodes += 1
            _descend(local, level)
            level += 1
            _colour(local, level, needed - level - 1)
        else:
            break
    discard(run, local.values[needed - 1])
    for open_level in range(top, level + 1):
        if _reach(local, open_level) >= needed:
            _suspend(local, open_level, last, inherited, run)


@inline
def _size_needed(local: Neighbourhood, run: Run) -> int:
    size = 1
    while size < len(local.values) and local.values[size] >= cutoff(run):
        size += 1
    return size


@inline
def _reach(local: Neighbourhood, level: int) -> int:
    """The largest clique that the level's untried branches may give."""
    waiting = local.waiting[level]
    return int(level + 1 + local.queue[level, waiting - 1, 1]) if waiting else 0


@inline
def _descend(local: Neighbourhood, level: int) -> None:
    local.shares[level + 1] = local.shares[level] / (local.waiting[level] + 1)
    local.shares[level] -= local.shares[level + 1]
    local.waiting[level] -= 1
    v = local.chosen[level] = local.queue[level, local.waiting[level], 0]
    local.candidates[level, v >> 6] ^= _ONE << np.uint64(v & 63)
    for word in range(len(local.available)):
        local.candidates[level + 1, word] = local.candidates[level, word] & local.adjacent[v, word]


@inline
def _colour(local: Neighbourhood, level: int, least_useful: int) -> None:
    """Colours the candidates greedily, and queues those whose colour is high enough to matter."""
    uncoloured, available, words = local.uncoloured, local.available, len(local.available)
    copy(local.candidates[level], uncoloured)
    colour = queued = first = 0
    while True:
        while first < words and not uncoloured[first]:
            first += 1
        if first == words:
            break
        colour += 1
        copy(uncoloured, available)
        for word in range(first, words):
            bits = available[word]
            while bits:
                place = lowest_bit(bits)
                v = 64 * word + place
                uncoloured[word] ^= _ONE << np.uint64(place)
                bits &= (bits - _ONE) & ~local.adjacent[v, word]
                for later in range(word + 1, words):
                    available[later] &= ~local.adjacent[v, later]
                local.queue[level, queued, 0], local.queue[level, queued, 1] = v, colour
                queued += colour >= least_useful
    local.waiting[level] = queued


@routine
def _build_bitsets(local: Neighbourhood, members: Ints) -> None:
    for a in range(len(members)):
        local.places[members[a]] = a
        fill(local.adjacent[a], 0)
        for w in local.graph.earlier.neighbours[arcs_from(local.graph.earlier, members[a])]:
            b = local.places[w]
            if b >= 0:
                local.adjacent[a, b >> 6] |= _ONE << np.uint64(b & 63)
                local.adjacent[b, a >> 6] |= _ONE << np.uint64(a & 63)
    for w in members:
        local.places[w] = -1


@inline
def _resume(local: Neighbourhood, row: Floats, count: int) -> int:
    """Sets up the row's level, and returns it."""
    level, candidates_at = 0, _BITS + 2 * len(local.available)
    fill(local.available, 0)
    for v in range(count):
        if int(row[_BITS + (v >> 5)]) >> (v & 31) & 1:
            local.chosen[level], level = v, level + 1
        if row[_END] > 0.0 or int(row[candidates_at + (v >> 5)]) >> (v & 31) & 1:
            local.available[v >> 6] |= _ONE << np.uint64(v & 63)
    copy(local.available, local.candidates[level])
    local.shares[level] = row[SHARE]
    return level


@inline
def _suspend(local: Neighbourhood, level: int, last: int, inherited: float, run: Run) -> None:
    row, words = run.stack[run.tally.height], len(local.available)
    run.tally.height += 1
    fill(row, 0.0)
    row[BOUND] = max(inherited, local.values[_reach(local, level)])
    row[SHARE], row[_FIRST] = local.shares[level], last
    for v in local.chosen[:level]:
        row[_BITS + (v >> 5)] += 1 << (v & 31)
    for half in range(2 * words):
        word = local.candidates[level, half >> 1] >> np.uint64(32 * (half & 1))
        row[_BITS + 2 * words + half] = word & np.uint64(0xFFFFFFFF)


@inline
def _record(local: Neighbourhood, level: int, last: int, members: Ints, run: Run) -> None:
    run.tally.value = local.values[level + 1]
    run.tally.evaluations += 1
    fill(run.point, -1.0)
    run.point[level] = last
    for k in range(level):
        run.point[k] = members[local.chosen[k]]
