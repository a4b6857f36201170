"""The heuristic of a relaxation that samples a point in each box, and can evaluate any other.

Such a relaxation has two more compiled methods:

    evaluate(points, count, values, domain, run)   the objective at some points
    noise(point, domain)                           the rounding error of the value at a point
"""

import math
from abc import abstractmethod
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import compiled_methods, routine
from dmdist.compiler.records import record_type
from dmdist.heuristics.descent import Descent, descend, start_descent
from dmdist.heuristics.rounding import conform
from dmdist.linalg.vectors import copy
from dmdist.polytope.decisions import allows, has_decisions
from dmdist.tree.boxes import BoxSearch
from dmdist.tree.loop import Batch
from dmdist.tree.nodes import Tree, box_of
from dmdist.tree.run import BOUND, Run, cutoff, is_seed, offer
from dmdist.tree.search import Budget, Goal, Incumbent

STATE = record_type(
    "improve waiting",  # So many trial points are waiting to be evaluated.
    "value noise cutoff",  # These are as of the last batch.
)

_TRIALS_A_NODE = 4.0  # The descent's credit where evaluations may be slow.


@compiled_methods
class Sampling(NamedTuple):
    """Offers each sample, rounds it if need be, and descends from any clear gain."""

    descent: Descent
    state: Any

    def inspect(self, relaxation: Any, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        for b in range(count):
            offer(run, batch.values[b], batch.points[b])
        if has_decisions(run.decisions):
            _try_rounded_samples(relaxation, self.descent, batch, count, tree, run)
        if run.tally.value < self.state.cutoff and self.state.improve:
            start_descent(self.descent, tree.domain, tree.integer)
        if self.descent.progress.allowance == 0.0 and self.descent.progress.step > 0.0:
            self.descent.progress.credit += _TRIALS_A_NODE * count

    def catch_up(self, relaxation: Any, tree: Tree, run: Run) -> bool:
        descent, state, tally, in_time = self.descent, self.state, run.tally, True
        if state.waiting:
            relaxation.evaluate(descent.trials, state.waiting, descent.values, tree.domain, run)
            state.waiting = 0
            if not tally.fault:
                offer(run, descent.values[0], descent.trials[0])
            if state.improve and tree.alone:
                start_descent(descent, tree.domain, tree.integer)
        # A pause would be seen at the end of a budget, so a descent that may need one waits there.
        ended = tally.height == 0 or tally.nodes >= tally.node_limit
        if descent.progress.step > 0.0 and (descent.progress.allowance > 0.0 or not ended):
            in_time = descend(relaxation, descent, tree.domain, tree.integer, run)
        if tally.value != state.value and not tally.fault:
            state.value, state.noise = tally.value, relaxation.noise(run.point, tree.domain)
        tally.noise = state.noise
        state.cutoff = cutoff(run)
        return in_time


@routine
def _try_rounded_samples(
    relaxation: Any, descent: Descent, batch: Batch, count: int, tree: Tree, run: Run
) -> None:
    """Tries one point for each open box whose own sample the decisions do not allow."""
    trials, values, wanted = descent.trials, descent.values, 0
    for b in range(count):
        if batch.nodes[b, BOUND] < cutoff(run) and not allows(run.decisions, batch.points[b]):
            copy(batch.points[b], trials[wanted])
            box = box_of(batch.nodes[b], tree)
            wanted += conform(trials[wanted], box, tree.domain, tree.integer, run)
    relaxation.evaluate(trials, wanted, values, tree.domain, run)
    for trial in range(0 if run.tally.fault else wanted):
        offer(run, values[trial], trials[trial])


class SamplingSearch(BoxSearch):
    """A box search with that heuristic. Another search may also consult it, batch by batch."""

    @abstractmethod
    def explain_fault(self) -> NoReturn:
        """Raises the error behind the kernel's fault."""

    @property
    def capacity(self) -> int:
        """How many points it has to be able to evaluate at once."""
        return max(len(self.tree.domain.lo), self.batch_size)

    def numbers_a_box(self) -> int:
        """About how much room the relaxation needs for each box of a batch."""
        return len(self.tree.domain.lo)

    def make_heuristic(self) -> Sampling:
        state = np.zeros(1, dtype=STATE)[0]
        state["improve"], state["value"] = self.improve, math.nan
        descent = Descent.of(self.capacity, len(self.tree.domain.lo), self.evaluation_work)
        return Sampling(descent, state)

    def run_kernel(self, run: Run) -> None:
        self._run(run, run.point[None, :] if is_seed(run) else ())

    def values_at(self, points: Floats, tally: Any) -> Floats:
        """The objective at up to `capacity` points, for another search, which has this tally."""
        none = Incumbent(math.inf, points[0])
        self._run(run := self.new_run(self._batch.nodes[:0], none, Budget(), self.goal), points)
        tally.evaluations += run.tally.evaluations
        return np.array(self._heuristic.descent.values[: len(points)])

    def assessed(self, nodes: Floats, best: Incumbent, goal: Goal) -> tuple[Batch, Any]:
        """The nodes of one batch that survive propagation, last first; and the tally."""
        run = self.new_run(nodes, best, Budget(), goal)
        count = self._run(run, ())
        return Batch._make(part[:count].copy() for part in self._batch), run.tally

    def _run(self, run: Run, trials: Any) -> int:
        if len(trials):
            self._heuristic.descent.trials[: len(trials)] = trials
            self._heuristic.state["waiting"] = len(trials)
        count = self.run_loop(run)
        if run.tally.fault:
            self.explain_fault()
        return count
