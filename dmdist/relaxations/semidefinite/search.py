"""Indefinite quadratics on a polytope. A node costs milliseconds, and there are few of them.

A node is a box. Its bound is the doubly nonnegative one, and it is cut where that mixes points.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dmdist.analysis.spectrum import Convexification
from dmdist.analysis.standard_form import StandardForm
from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.intrinsics import clock
from dmdist.linalg.dual_simplex import is_equality, least_over
from dmdist.polytope.cardinality import NO_CARDINALITY, holds_a_point
from dmdist.polytope.domain import Domain, resolution
from dmdist.relaxations.qp.search import QPSearch, parts_of
from dmdist.relaxations.quadratic import QuadraticSearch
from dmdist.relaxations.semidefinite.doubly_nonnegative import DoublyNonnegative, Polytope
from dmdist.tree.branching import branched
from dmdist.tree.loop import box_of
from dmdist.tree.search import (
    BOUND,
    HEADER,
    SHARE,
    Budget,
    Goal,
    Incumbent,
    Method,
    Run,
    cutoff,
    discard,
    offer,
    pruned,
    push,
    root_node,
    start_clock,
    within_budget,
)

MOST_SEMIDEFINITE_VARIABLES = 300
_ITERATIONS_A_LOOK, _LOOKS_A_REVIEW = 10, 4
_NODES_A_REVIEW, _NODES_A_LOOK = 400, 200
_HOPE = 8.0  # A node goes on while so many more reviews at its pace would close it.
_AGREEMENT, _MOST_REVIEWS = 0.6, 25
_NOISE = 1e-10
_STARTS = 2
_DUST = 1e-4  # The relaxation's mean has no exact zeros.
_LONGEST_SECONDS = 0.25


class SemidefiniteSearch(QuadraticSearch):
    """A node pauses between slices, and starts again if it goes to another process."""

    headroom = 64
    method = Method("semidefinite", "bisect")
    _paused: tuple[bytes, Iterator[tuple[float, int, float]]] | None = None

    def __init__(self, form: StandardForm, goal: Goal) -> None:
        self.form, self.goal = form, goal
        # Told that the form is convex, this finds a local minimum. Its bounds are not used.
        as_if_convex = Convexification.unknown(len(form.matrix))._replace(known=True)
        relaxed = form._replace(cardinality=NO_CARDINALITY)
        self.descent = QPSearch(relaxed, Goal(), as_if_convex, improve=not form.cardinality.binds)

    def root(self) -> Floats:
        return root_node(*self.form.free.box(), bound=float(self.descent.root()[0, BOUND]))

    def layout(self) -> list[float]:
        return self.descent.layout()

    def run_kernel(self, run: Run) -> None:
        tally = run.tally
        tally.seconds = min(tally.seconds, _LONGEST_SECONDS)
        start_clock(run)
        if tally.value == math.inf and tally.height == 0:
            self._descend(run.point, run)
        while 0 < tally.height < len(run.stack) - 1 and within_budget(run):
            tally.noise = _NOISE * self.form.magnitude
            node, side, cut = run.stack[tally.height - 1], -1, 0.0
            if node[BOUND] < cutoff(run):
                for step in self._bounds(node, run):
                    bound, side, cut = step
                    node[BOUND] = max(node[BOUND], bound)
                    if node[BOUND] >= cutoff(run) or side >= 0:
                        break
                    if clock() > tally.deadline:
                        return
            tally.height, tally.nodes, self._paused = tally.height - 1, tally.nodes + 1, None
            if not (pruned(run, node[BOUND]) or (side >= 0 and self._in_or_out(node, run))):
                self._cut(node.copy(), side, cut, run)

    def _bounds(self, node: Floats, run: Run) -> Iterator[tuple[float, int, float]]:
        self._run, key = run, node[SHARE:].tobytes()
        if self._paused is None or self._paused[0] != key:
            self._paused = key, self._relax(*box_of(node.copy()))
        return self._paused[1]

    def _relax(self, lo: Floats, hi: Floats) -> Iterator[tuple[float, int, float]]:
        """Ever better bounds; and at last a side to cut, and where."""
        form, free = self.form, self.form.free
        box = free._replace(lo=lo, hi=hi)
        if (
            not holds_a_point(self.cardinality, lo, hi, free)
            or least_over(form.rows, form.matrix.diagonal(), box)[0] == math.inf
        ):
            yield math.inf, -1, 0.0
        moving = hi - lo > resolution(free)
        if np.count_nonzero(moving) < 2:
            self._descend(point := box.middle(integer=False), self._run)
            doubt = 4.0 * len(lo) * resolution(free) * np.abs(form.matrix).max()
            yield float(point @ form.matrix @ point - doubt), -1, 0.0
            return
        points = lo[:, None] + box.spare * np.eye(len(lo))[:, moving]  # w's vertices
        polytope = self._polytope(points, (hi - lo)[moving] / box.spare)
        relaxation = DoublyNonnegative(points.T @ form.matrix @ points, polytope)
        best = reviewed = -math.inf
        play = np.where(moving, 0.0, hi - lo).sum() + len(lo) * EPSILON
        doubt = 4.0 * play * np.abs(form.matrix).max()
        for reviews in itertools.count():
            for _ in range(_LOOKS_A_REVIEW):
                relaxation.iterate(_ITERATIONS_A_LOOK)
                best = max(best, relaxation.bound() - doubt)
                yield best, -1, 0.0
            moments = points @ relaxation.moments() @ points.T
            mean = self._mean = moments.sum(axis=1)
            for start in (mean, *moments[np.argsort(-moments.diagonal())[:_STARTS]]):
                self._descend(start, self._run)
            if not len(form.rows.least) and (reviews + 1).bit_count() == 1:  # Ever more rarely.
                nodes = _NODES_A_REVIEW * (reviews + 1)
                for proven in self._by_convex_qps(relaxation, box, moving, nodes):
                    best = max(best, proven)
                    yield best, -1, 0.0
            # The mixture's value is about what the bound will come to.
            mixed, lack = float((form.matrix * moments).sum()), cutoff(self._run) - best
            falls_short = abs(mixed - best) < _AGREEMENT * lack or reviews > _MOST_REVIEWS
            if falls_short and _HOPE * (best - reviewed) < lack:
                spreads = np.abs((form.matrix * (moments - np.outer(mean, mean))).sum(axis=1))
                side = int(np.argmax((spreads + 1e-300) * (hi - lo) * moving))
                cut = 0.8 * mean[side].clip(lo[side], hi[side]) + 0.1 * (lo + hi)[side]
                yield best, side, float(cut)
            reviewed = best

    def _by_convex_qps(
        self, relaxation: DoublyNonnegative, box: Domain, moving: Any, nodes: int
    ) -> Iterator[float]:
        """Bounds from a small tree. Rough multipliers are enough to make its relaxation tight."""
        n, capped = len(box.lo), moving & (box.hi - box.lo < box.spare)
        sides, products = np.flatnonzero(np.append(moving, capped)), np.zeros((2 * n, 2 * n))
        products[np.ix_(sides, sides)] = relaxation.multipliers() / box.spare**2
        play = float((box.hi - box.lo)[~moving].max(initial=0.0))
        convexification = Convexification.by_products(self.form.matrix, products, moving, play)
        search = QPSearch(self.form, self.goal, convexification, improve=True)
        rows, floor = search.root(), math.inf
        parts_of(rows[0], n)[0][:], parts_of(rows[0], n)[1][:] = box.lo, box.hi
        while nodes > 0 and len(rows) and 8.0 * convexification.rounding < self.goal.slack:
            run = self._run
            best = Incumbent(run.tally.value, run.point)
            rows, best, done = search.advance(rows, best, Budget(min(nodes, _NODES_A_LOOK)))
            offer(run, *best)
            nodes, floor = nodes - done.nodes, min(floor, done.floor)
            run.tally.evaluations += done.evaluations
            yield min(floor, rows[:, BOUND].min(initial=math.inf))

    def _polytope(self, points: Floats, caps: Floats) -> Polytope:
        rows, identity = self.form.rows, np.eye(len(caps))
        at, narrow = rows.matrix @ points, is_equality(rows.least, rows.most, rows.margins)
        room = 8.0 * EPSILON * (1.0 + np.abs(at).max(axis=1, initial=0.0))
        room += resolution(self.form.free)
        slacks = (rows.most + room)[:, None] - at, at - (rows.least - room)[:, None]
        cutting = np.vstack([each[~narrow] for each in slacks])
        ceilings = (caps[:, None] + 4.0 * EPSILON - identity)[caps < 1.0]
        sides = np.vstack([identity, ceilings, cutting[cutting.min(axis=1) < 0]])
        equal = at[narrow] - 0.5 * (rows.least[narrow] + rows.most[narrow])[:, None]
        width = (0.5 * (rows.most - rows.least) + room)[narrow].max(initial=0.0)
        return Polytope(sides, equal, width, min(caps.max(), 1.0))

    def _descend(self, start: Floats, run: Run) -> None:
        """Offers a local minimum, on a support that the cardinality constraint allows."""
        weights = np.nan_to_num(start).clip(0.0)
        if not weights.sum() > 0:
            return
        found = self._local_minimum(weights / weights.sum(), self.form.free)
        if self.cardinality.binds:
            point = found.point if found.value < math.inf else weights / weights.sum()
            part = self.cardinality.round_the_support(start, self.form.free)
            other = self.cardinality.round_the_support(point, self.form.free)
            for each in filter(None, (part, other)):
                offer(run, *self._local_minimum(point, each))
        run.tally.evaluations += 1
        offer(run, *found)

    def _local_minimum(self, start: Floats, part: Domain) -> Incumbent:
        root = self.descent.root()
        lo, hi, point, _, _ = parts_of(root[0], len(start))
        (lo[:], hi[:]), point[:] = part.box(), start
        return self.descent.advance(
            root, Incumbent(math.inf, start * math.nan), Budget(1)
        ).incumbent

    def _in_or_out(self, node: Floats, run: Run) -> bool:
        if not self.cardinality.binds:
            return False
        zero, columns = self.cardinality.zero, (HEADER, HEADER + len(self._mean))
        mean = np.where(np.abs(self._mean - zero) < _DUST, zero, self._mean).clip(*box_of(node))
        return branched(node, columns, mean, self.form.free, run)

    def _cut(self, node: Floats, side: int, cut: float, run: Run) -> None:
        if side < 0:
            discard(run, node[BOUND])
            return
        lo, hi = box_of(node)
        least, most, node[SHARE] = lo[side], hi[side], 0.5 * node[SHARE]
        for upper in (run.point[side] <= cut, run.point[side] > cut):
            lo[side], hi[side] = (cut, most) if upper else (least, cut)
            push(run, node)
