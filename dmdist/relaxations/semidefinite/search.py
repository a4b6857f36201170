"""Bounds a box by the doubly nonnegative relaxation, and branches where that mixes points.

A node costs milliseconds, and there are few of them.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dmdist.analysis.spectrum import Convexification
from dmdist.analysis.standard_form import standard_form
from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.intrinsics import clock
from dmdist.model.model import Model
from dmdist.polytope.cardinality import NO_CARDINALITY
from dmdist.polytope.domain import Domain, resolution
from dmdist.polytope.dual_simplex import least_over
from dmdist.polytope.rows import is_equality
from dmdist.relaxations.qp.search import QPSearch
from dmdist.relaxations.quadratic import QuadraticSearch
from dmdist.relaxations.semidefinite.doubly_nonnegative import DoublyNonnegative, Polytope
from dmdist.tree.boxes import BoxSearch
from dmdist.tree.loop import Batch, search_boxes
from dmdist.tree.nodes import BOX, LEAF, PAUSED, Tree, box_of, split_at
from dmdist.tree.run import BOUND, SHARE, Run, cutoff, is_seed, offer
from dmdist.tree.search import Budget, Incumbent, Method, Settings

_ITERATIONS_A_LOOK, _LOOKS_A_REVIEW = 10, 4
_NODES_A_REVIEW, _NODES_A_LOOK = 400, 200
_HOPE = 8.0  # A node goes on while so many more reviews at its pace would close it.
_AGREEMENT, _MOST_REVIEWS = 0.6, 25
_NOISE = 1e-10
_STARTS = 2
_DUST = 1e-4  # The relaxation's mean has no exact zeros.
_WORK_BEFORE_A_PAUSE = 200_000_000
_WORK_AN_ITERATION, _WORK_A_CUBED_SIZE = 150_000, 10  # Python's own, and LAPACK's.


class SemidefiniteSearch(QuadraticSearch, BoxSearch):
    """A node pauses between calls, and starts again if it goes to another process."""

    name, method = "semidefinite", Method("semidefinite", "bisect")
    loop = staticmethod(search_boxes)
    _paused: tuple[bytes, Iterator[tuple[float, int, float]]] | None = None

    def __init__(self, model: Model, settings: Settings) -> None:
        super().__init__(model, settings)
        self.model, self.settings, self.form = model.changed(), settings, standard_form(model)
        # Told that the form is convex, this finds a local minimum. Its bounds are not used.
        as_if_convex = Convexification.unknown(model.n)._replace(known=True)
        relaxed = model.changed(cardinality=NO_CARDINALITY)
        self.descent = QPSearch(relaxed, Settings(improve=not self.decisions.binds), as_if_convex)

    def root(self) -> Floats:
        root = super().root()
        root[:, BOUND] = self.descent.root()[:, BOUND]
        return root

    def make_relaxation(self) -> "SemidefiniteSearch":
        return self

    def run_kernel(self, run: Run) -> None:
        if is_seed(run):
            self._descend(run.point, run)
        self._run, run.tally.noise = run, _NOISE * self.form.magnitude
        self.run_loop(run)

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        """Bounds the batch's one node."""
        node, verdict, tally = batch.nodes[0], batch.verdicts[0], run.tally
        (lo, hi), key = box_of(node, tree), node[SHARE:].tobytes()
        if self._paused is None or self._paused[0] != key:
            self._paused = key, self._relax(lo.copy(), hi.copy())
        verdict.column, last_work = LEAF, tally.work + _WORK_BEFORE_A_PAUSE
        for bound, side, cut in self._paused[1]:
            node[BOUND] = max(node[BOUND], bound)
            if node[BOUND] >= cutoff(run):
                break
            if side >= 0:
                split_at(verdict, side, cut, run.point[side])
                batch.points[0] = self.decisions.cleaned(self._mean, _DUST).clip(lo, hi)
                break
            if tally.work > last_work or clock() > tally.deadline:
                verdict.column = PAUSED
                return
        self._paused = None

    def _relax(self, lo: Floats, hi: Floats) -> Iterator[tuple[float, int, float]]:
        """Yields ever better bounds, and at last a variable to branch on with its cut."""
        form, free = self.form, self.form.domain
        box = free._replace(lo=lo, hi=hi)
        if least_over(form.rows, form.matrix.diagonal(), box)[0] == math.inf:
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
        work = _WORK_AN_ITERATION + _WORK_A_CUBED_SIZE * len(points.T) ** 3
        play = np.where(moving, 0.0, hi - lo).sum() + len(lo) * EPSILON
        doubt = 4.0 * play * np.abs(form.matrix).max()
        for reviews in itertools.count():
            for _ in range(_LOOKS_A_REVIEW):
                relaxation.iterate(_ITERATIONS_A_LOOK)
                best = max(best, relaxation.bound() - doubt)
                self._run.tally.work += _ITERATIONS_A_LOOK * work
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
        search = QPSearch(self.model, self.settings._replace(improve=True), convexification)
        frontier, floor = search.root(), math.inf
        frontier[0, BOX : BOX + 2 * n] = np.append(box.lo, box.hi)
        while nodes > 0 and len(frontier) and 8.0 * convexification.rounding < self.goal.slack:
            run = self._run
            best = Incumbent(run.tally.value, run.point)
            frontier, best, done = search.advance(frontier, best, Budget(min(nodes, _NODES_A_LOOK)))
            offer(run, *best)
            nodes, floor = nodes - done.nodes, min(floor, done.floor)
            run.tally.evaluations += done.evaluations
            run.tally.work += done.work
            yield min(floor, frontier[:, BOUND].min(initial=math.inf))

    def _polytope(self, points: Floats, caps: Floats) -> Polytope:
        rows, identity = self.form.rows, np.eye(len(caps))
        at, narrow = rows.matrix @ points, is_equality(rows.least, rows.most, rows.margins)
        room = 8.0 * EPSILON * (1.0 + np.abs(at).max(axis=1, initial=0.0))
        room += resolution(self.form.domain)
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
        found = self._local_minimum(weights / weights.sum(), self.form.domain)
        if self.decisions.binds:
            point = found.point if found.value < math.inf else weights / weights.sum()
            part = self.decisions.part_at(start, self.form.domain)
            other = self.decisions.part_at(point, self.form.domain)
            for each in filter(None, (part, other)):
                offer(run, *self._local_minimum(point, each))
        run.tally.evaluations += 1
        offer(run, *found)

    def _local_minimum(self, start: Floats, part: Domain) -> Incumbent:
        root = self.descent.root()
        root[0, BOX:] = np.concatenate([*part.box(), start])
        return self.descent.advance(
            root, Incumbent(math.inf, start * math.nan), Budget(1)
        ).incumbent
