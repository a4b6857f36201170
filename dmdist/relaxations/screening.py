"""The box tree with constraints that are bounded apart from the objective, as black boxes are.

A constraint g <= b is an objective with a ceiling: a box whose bound for g passes b is empty. So
each batch of boxes goes through the constraints' relaxations, and then through the objective's.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.analysis.formula import analyse, without_objective
from dmdist.arrays import Floats
from dmdist.heuristics.feasibility import Feasibility
from dmdist.heuristics.restoration import restored
from dmdist.heuristics.sampling import SamplingSearch
from dmdist.model.model import Model
from dmdist.oracles.user_functions import UserFunction
from dmdist.polytope.decisions import allows
from dmdist.polytope.rows import Rows
from dmdist.tree.boxes import BoxSearch
from dmdist.tree.loop import Batch, search_boxes
from dmdist.tree.nodes import LEAF, WIDEST, Tree
from dmdist.tree.run import BOUND, HEADER, SHARE, Run, cutoff, discard, is_seed, offer
from dmdist.tree.search import Goal, Incumbent, Settings

_MOST_NUMBERS = 2_000_000
_DIFFERENCE = 1e-7  # As a share of the mass.
_RESTORING_SHARE = 0.25  # Of the evaluations.
_EVALUATIONS_A_CALL = 100  # What Python adds to a batch, or to a step of restoration.
_EVALUATIONS_A_BOUND = 2


class Side(NamedTuple):
    """A search's objective has to be at most `most`, to within `margin`. Boxes above `ceiling` go.

    One that has its own constraints, and is infinite where they fail, has no limit here.
    """

    search: SamplingSearch
    most: float
    ceiling: float
    margin: float
    name: str


class Screened(BoxSearch):
    """An objective's search, with the searches of the constraints that screen its boxes."""

    loop, timed, node_work = staticmethod(search_boxes), True, 10_000
    largest_batch = 256
    _credit = 0.0
    """How many evaluations it may spend on restoring feasibility."""

    def __init__(
        self, model: Model, settings: Settings, objective: SamplingSearch, sides: list[Side]
    ) -> None:
        super().__init__(model, settings)
        self.objective, self.sides, self.method = objective, sides, objective.method
        searches = [objective, *(side.search for side in sides)]
        largest = max(search.numbers_a_box() for search in searches)
        self.batch_size = max(min(self.largest_batch, _MOST_NUMBERS // largest), 1)
        self.headroom = 256 + 16 * self.batch_size
        for search in searches:
            search.tree, search.batch_size = self.tree._replace(alone=False), self.batch_size
            search.headroom, search.decisions = self.batch_size + 1, self.decisions
        self.feasibility = None
        named = ((side.name, side.search.functions()) for side in sides)
        self.called = objective.functions() | {
            f"{name} of {owner}": f for owner, functions in named for name, f in functions.items()
        }
        if model.constraints.count:
            self.feasibility = Feasibility(analyse(without_objective(model)).tape, model.domain)

    def functions(self) -> dict[str, UserFunction]:
        return self.called

    def make_relaxation(self) -> "Screened":
        return self

    def run_kernel(self, run: Run) -> None:
        if is_seed(run):
            self._try(run.point[None, :].copy(), run)
            self._restore(run.point.copy(), run)
        self.run_loop(run)

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        """Puts the nodes that survive first in the batch, and closes the rest."""
        if not len(nodes := self._screened(batch, count, run)):
            return
        own, floor = self._with_objective(nodes, run)
        self._offer_samples(own, floor, run)
        for part, assessed in zip(batch, own):
            part[: len(assessed)] = assessed
        bounds = _EVALUATIONS_A_BOUND * count * (1 + len(self.sides))
        self._credit += _RESTORING_SHARE * (_EVALUATIONS_A_CALL + bounds)
        if self._credit > 0 and own.nodes[:, BOUND].min(initial=math.inf) < cutoff(run):
            self._restore(own.points[own.nodes[:, BOUND].argmin()], run)

    def _screened(self, batch: Batch, count: int, run: Run) -> Floats:
        """Closes a batch's nodes, and returns copies of those that no constraint rules out."""
        nodes = batch.nodes[:count][::-1].copy()
        batch.nodes[:count, BOUND] = math.inf
        for side in self.sides:
            nodes = self._surviving(nodes, side, run)
        return nodes

    def _with_objective(self, nodes: Floats, run: Run) -> tuple[Batch, float]:
        """The nodes as the objective's search assesses them, and the least bound it gave up."""
        tally = run.tally
        own, done = self.objective.assessed(nodes, Incumbent(tally.value, run.point), self.goal)
        tally.evaluations, tally.noise = tally.evaluations + done.evaluations, done.noise
        discard(run, max(done.floor, cutoff(run)))
        # The objective's choice of side would ignore the constraints.
        own.verdicts["column"][own.verdicts["column"] != LEAF] = WIDEST
        return own, done.floor

    def _offer_samples(self, own: Batch, floor: float, run: Run) -> None:
        """Offers the best feasible sample, and closes each infeasible leaf."""
        bounds, leaves = own.nodes[:, BOUND], own.verdicts["column"] == LEAF
        if not self.tree.domain.integral:
            # The decisions may have narrowed a box to a point since it was screened.
            for b in np.flatnonzero(leaves):
                if not all(len(self._surviving(own.nodes[[b]], side, run)) for side in self.sides):
                    bounds[b] = math.inf
            leaves[:] = False
        hopeful = (own.values < run.tally.value) | (leaves & (bounds < cutoff(run)))
        feasible = hopeful.copy()
        feasible[hopeful] = self._accepted(own.points[hopeful], run)
        bounds[leaves & hopeful & ~feasible] = math.inf
        if feasible.any():
            best = np.flatnonzero(feasible)[own.values[feasible].argmin()]
            offer(run, own.values[best], own.points[best])
            # A relaxation may doubt the last places of a grid point's value.
            discard(run, max(floor, bounds[leaves & feasible].min(initial=math.inf)))

    def _surviving(self, nodes: Floats, side: Side, run: Run) -> Floats:
        """The nodes in which a constraint may hold, trimmed."""
        if not len(nodes):
            return nodes
        asked = nodes.copy()
        asked[:, BOUND], asked[:, SHARE] = -math.inf, np.arange(len(nodes))
        ceiling = float(np.nextafter(side.ceiling, math.inf))
        batch, done = side.search.assessed(
            asked, Incumbent(math.inf, run.point), Goal(0.0, ceiling)
        )
        run.tally.evaluations += done.evaluations
        left = batch.nodes[batch.nodes[:, BOUND] < ceiling][::-1]
        return np.hstack([nodes[left[:, SHARE].astype(int), :HEADER], left[:, HEADER:]])

    def _accepted(self, points: Floats, run: Run) -> Any:
        accepted = np.array([allows(self.decisions, point) for point in points], dtype=bool)
        for side in self.sides:
            if accepted.any():
                values = side.search.values_at(points[accepted], run.tally)
                accepted[accepted] = (values <= side.most + side.margin) & (values < math.inf)
        return accepted

    def _try(self, points: Floats, run: Run) -> None:
        if self._accepted(points, run)[0]:
            offer(run, self.objective.values_at(points, run.tally)[0], points[0])

    def _restore(self, point: Floats, run: Run) -> None:
        """No sample meets an equality by chance, and few lie close to a boundary."""
        domain = self.decisions.part_at(point, self.tree.domain)
        if domain and not self.tree.integer:
            point = restored(
                domain.fit(point, integer=False), domain, lambda u: self._linearised(u, run)
            )
            self._try(point[None, :], run)

    def _linearised(self, u: Floats, run: Run) -> Rows:
        """The constraints made linear at a point, by differences between points of the domain."""
        domain = self.tree.domain
        parts = [self.feasibility.tangents(u) if self.feasibility else Rows.none(len(u))]
        self._credit -= 2 * _EVALUATIONS_A_CALL + len(u) * len(self.sides)
        nearby = domain.fit(u + _DIFFERENCE * domain.mass * np.eye(len(u)), integer=False)
        for side in (side for side in self.sides if side.most < math.inf):
            (at,), around = (
                side.search.values_at(points, run.tally) for points in (u[None, :], nearby)
            )
            with np.errstate(invalid="ignore"):
                changes = np.nan_to_num(around - at, posinf=0.0, neginf=0.0)
            slopes = np.linalg.lstsq(nearby - u, changes, rcond=1e-6)[0]
            limits = [-math.inf], [side.most - at + slopes @ u], [side.margin]
            parts.append(Rows(slopes[None, :], *map(np.array, limits)))
        return Rows.joined(*parts)
