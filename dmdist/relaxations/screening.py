"""The box tree with constraints that are bounded apart from the objective, as black boxes are.

A constraint g <= b is an objective with a ceiling: a box whose bound for g passes b is empty. So
each batch of boxes goes through the models of the constraints, and then through the objective's.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.clock import now
from dmdist.heuristics.restoration import restored
from dmdist.linalg.dual_simplex import Rows
from dmdist.polytope.cardinality import Cardinality, allows
from dmdist.tree.loop import ANY_SIDE, LEAF, BoxSearch, branch_all
from dmdist.tree.search import (
    BOUND,
    HEADER,
    SHARE,
    Goal,
    Incumbent,
    Run,
    Search,
    cutoff,
    discard,
    offer,
)

_LARGEST_BATCH, _MOST_NUMBERS = 256, 2_000_000
_BATCH_SECONDS = 0.02
_DIFFERENCE = 1e-7  # As a share of the mass.
_RESTORING_SHARE = 0.25  # Of the time.


class Side(NamedTuple):
    """A search's objective has to be at most `most`, to within `margin`. Boxes above `ceiling` go.

    One that has its own constraints, and is infinite where they fail, has no limit here.
    """

    search: BoxSearch
    most: float
    ceiling: float
    margin: float
    name: str


class Screened(Search):
    """`tangents` gives the constraints that the searches hold themselves, linear at a point."""

    def __init__(
        self, objective: BoxSearch, sides: list[Side], tangents: Callable[[Floats], Rows] | None
    ) -> None:
        self.objective, self.sides, self.tangents = objective, sides, tangents
        self.tree, self.goal, self.method = objective.tree, objective.goal, objective.method
        searches = [objective, *(side.search for side in sides)]
        widest = max(search.numbers_a_box() for search in searches)
        self.batch_size = max(min(_LARGEST_BATCH, _MOST_NUMBERS // widest), 1)
        for search in searches:
            search.tree, search.batch_size = self.tree._replace(alone=False), self.batch_size
        self.headroom = 256 + 16 * self.batch_size

    _batch = 1  # It grows while the functions prove quick.
    _credit = 0.0

    @property
    def cardinality(self) -> Cardinality:
        return self.tree.cardinality

    def root(self) -> Floats:
        return self.objective.root()

    def seed(self, start: Floats | None) -> Floats:
        return self.objective.seed(start)

    def layout(self) -> list[float]:
        return self.objective.layout()

    def functions(self) -> dict[str, Any]:
        named = ((side.name, side.search.functions()) for side in self.sides)
        theirs = {
            f"{name} of {owner}": f for owner, functions in named for name, f in functions.items()
        }
        return self.objective.functions() | theirs

    def run_kernel(self, run: Run) -> None:
        tally, deadline = run.tally, now() + run.tally.seconds
        if tally.value == math.inf and tally.height == 0:
            self._try(run.point[None, :].copy(), run)
            self._restore(run.point.copy(), run)
        while (
            0 < tally.height < len(run.stack) - self.batch_size and tally.nodes < tally.node_limit
        ):
            started = now()
            count = min(self._batch, tally.height, tally.node_limit - tally.nodes)
            tally.height, tally.nodes = tally.height - count, tally.nodes + count
            self._visit(run.stack[tally.height : tally.height + count].copy(), run)
            quick = now() - started < _BATCH_SECONDS
            self._batch = (
                min(2 * self._batch, self.batch_size) if quick else max(self._batch // 2, 1)
            )
            if now() > deadline:
                return

    def _visit(self, frontier: Floats, run: Run) -> None:
        started, tally = now(), run.tally
        discard(run, frontier[frontier[:, BOUND] >= cutoff(run), BOUND].min(initial=math.inf))
        frontier = frontier[frontier[:, BOUND] < cutoff(run)]
        for side in self.sides:
            frontier = self._surviving(frontier, side, run)
        if not len(frontier):
            return
        batch, done = self.objective.assessed(
            frontier, Incumbent(tally.value, run.point), self.goal
        )
        tally.evaluations, tally.noise = tally.evaluations + done.evaluations, done.noise
        discard(run, max(done.floor, cutoff(run)))
        # A cardinality constraint may have narrowed a box to a point since it was screened.
        for b in np.flatnonzero((batch.sides == LEAF) & (not self.tree.domain.integral)):
            if not all(len(self._surviving(batch.nodes[[b]], side, run)) for side in self.sides):
                batch.nodes[b, BOUND] = math.inf
        leaves = (batch.sides == LEAF) & self.tree.domain.integral
        hopeful = (batch.values < tally.value) | (leaves & (batch.nodes[:, BOUND] < cutoff(run)))
        feasible = hopeful.copy()
        feasible[hopeful] = self._accepted(batch.points[hopeful], run)
        if feasible.any():
            best = np.flatnonzero(feasible)[batch.values[feasible].argmin()]
            offer(run, batch.values[best], batch.points[best])
            # A model may doubt the last places of a grid point's value.
            discard(
                run, max(done.floor, batch.nodes[leaves & feasible, BOUND].min(initial=math.inf))
            )
        # The objective's choice of side would ignore the constraints.
        sides = np.where(batch.sides == LEAF, LEAF, ANY_SIDE)
        kept = ~(leaves & hopeful & ~feasible)
        frontier, sides, points = (
            part[kept][::-1].copy() for part in (batch.nodes, sides, batch.points)
        )
        branch_all(self.tree, frontier, sides, points, run)
        self._credit += _RESTORING_SHARE * (now() - started)
        if self._credit > 0 and len(batch.nodes) and batch.nodes[:, BOUND].min() < cutoff(run):
            started = now()
            self._restore(batch.points[batch.nodes[:, BOUND].argmin()], run)
            self._credit -= now() - started

    def _surviving(self, frontier: Floats, side: Side, run: Run) -> Floats:
        """Those in which a constraint may hold, trimmed."""
        if not len(frontier):
            return frontier
        asked = frontier.copy()
        asked[:, BOUND], asked[:, SHARE] = -math.inf, np.arange(len(frontier))
        ceiling = float(np.nextafter(side.ceiling, math.inf))
        batch, done = side.search.assessed(
            asked, Incumbent(math.inf, run.point), Goal(0.0, ceiling)
        )
        run.tally.evaluations += done.evaluations
        left = batch.nodes[batch.nodes[:, BOUND] < ceiling][::-1]
        return np.hstack([frontier[left[:, SHARE].astype(int), :HEADER], left[:, HEADER:]])

    def _accepted(self, points: Floats, run: Run) -> Any:
        accepted = np.array([allows(self.cardinality, point) for point in points], dtype=bool)
        for side in self.sides:
            if accepted.any():
                values = self._values(side.search, points[accepted], run)
                accepted[accepted] = (values <= side.most + side.margin) & (values < math.inf)
        return accepted

    def _values(self, search: BoxSearch, points: Floats, run: Run) -> Floats:
        run.tally.evaluations += len(points)
        return search.values_at(points)

    def _try(self, points: Floats, run: Run) -> None:
        if self._accepted(points, run)[0]:
            offer(run, self._values(self.objective, points, run)[0], points[0])

    def _restore(self, point: Floats, run: Run) -> None:
        """No sample meets an equality by chance, and few lie close to a boundary."""
        domain = self.cardinality.round_the_support(point, self.tree.domain)
        if domain and not self.tree.integer:
            point = restored(
                domain.fit(point, integer=False), domain, lambda u: self._linearised(u, run)
            )
            self._try(point[None, :], run)

    def _linearised(self, u: Floats, run: Run) -> Rows:
        """By differences between points of the domain."""
        domain, parts = self.tree.domain, [self.tangents(u) if self.tangents else Rows.none(len(u))]
        nearby = domain.fit(u + _DIFFERENCE * domain.mass * np.eye(len(u)), integer=False)
        for side in (side for side in self.sides if side.most < math.inf):
            (at,), around = (
                self._values(side.search, points, run) for points in (u[None, :], nearby)
            )
            with np.errstate(invalid="ignore"):
                changes = np.nan_to_num(around - at, posinf=0.0, neginf=0.0)
            slopes = np.linalg.lstsq(nearby - u, changes, rcond=1e-6)[0]
            limits = [-math.inf], [side.most - at + slopes @ u], [side.margin]
            parts.append(Rows(slopes[None, :], *map(np.array, limits)))
        return Rows(*map(np.concatenate, zip(*parts)))
