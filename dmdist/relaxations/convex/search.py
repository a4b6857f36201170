"""Bounds a convex formula, or a ratio that is convex at each level, by a tangent plane.

An interior-point method finds the least point of a box, and the plane there is the bound. So a
continuous model is one node. Constraints are exact penalties, which makes the plane that of the
Lagrangian. Indicators are relaxed by their envelopes on the box. A few concave curves may be
relaxed by secants, and then each of their arguments has an interval in the node.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from dmdist.analysis.formula import analyse
from dmdist.analysis.ramps import ramp_lines
from dmdist.analysis.secants import secant
from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.cells import CELL
from dmdist.compiler.intrinsics import clock
from dmdist.model.model import Model
from dmdist.nlp.solver import Solver
from dmdist.polytope.domain import Box, shrink
from dmdist.polytope.indicators import skip_gaps
from dmdist.relaxations.convex.splits import Split, splits_of_integers, splits_of_ramps
from dmdist.relaxations.evaluator import NOISE
from dmdist.relaxations.formula import FormulaSearch
from dmdist.tape.evaluation import (
    cells_over,
    narrow_by_constraints,
    undefined_near,
    value_and_sensitivity,
)
from dmdist.tree.branching import most_fractional, widest_undecided
from dmdist.tree.loop import Batch, search_boxes
from dmdist.tree.nodes import LEAF, PAUSED, Tree, box_of, intervals_of, split_at, state_start
from dmdist.tree.pseudocosts import Pseudocosts, branching_score, learn, no_origin, note_origin
from dmdist.tree.run import BOUND, SHARE, Run, cutoff, discard, offer
from dmdist.tree.search import Method, Settings, root_node

_AIM = 1e-3  # Of the slack. The last digits cost little, and make the point exact.
_AIM_OF_A_RATIO = 0.1  # Whose gap is a margin, and no measure of the point.
_SHARE_OF_THE_WAY = 0.05  # On a grid a bound is good enough within this share of its lack.
_MOST_NOISE = 1e-3  # Of how the function varies. More is a failure, which no tie may hide.
_LEAST_FRACTION = 1e-3
_WORTH_A_SPLIT = 0.3  # The share of the lack that the secants have to account for.
_WORK_BEFORE_A_PAUSE = 100_000_000
_STEPS_A_REPORT = 5  # A paused node's bound and point cost about one step.
_WORK_A_NODE = 300_000  # Python's own.


class TangentSearch(FormulaSearch):
    """A long node pauses between calls, and starts again if it goes to another process."""

    name, method, loop = "convex", Method("tangent", "bisect"), staticmethod(search_boxes)
    _best = b"", 0.0, 0.0  # The last incumbent that this process saw, its value and sensitivity.
    _paused: tuple[bytes, Iterator[None]] | None = None
    _iterations_booked = 0
    _next_report = 0

    def __init__(self, model: Model, settings: Settings, form: str = "convex") -> None:
        self.convex, self.highest = analyse(model).form(form), math.inf
        super().__init__(model, settings, None, [False] * len(self.convex.secants))
        self.node_work, self.evaluation_work = _WORK_A_NODE, 0.0
        self.origin = no_origin(settings.pseudocosts)
        if len(self.tape.limits):  # A box whose bound passes every value has no feasible point.
            top = cells_over(self.tape, self.tree.domain)[-1]
            self.highest = float(top["hi"] + (top["hi"] - top["lo"]) + abs(top["hi"]) + 1e-300)
            self.highest = self.highest if math.isfinite(self.highest) else math.inf

    def root(self) -> Floats:
        ends = np.array([each[-2:] for each in self.convex.secants]).reshape(-1, 2).T
        intervals = map(np.append, self.tree.domain.box(), ends)
        return root_node([self.tree.kind], *intervals, self.origin)

    def make_relaxation(self) -> "TangentSearch":
        return self

    def run_kernel(self, run: Run) -> None:
        self._try(run.point.copy(), run, known=run.tally.value < math.inf)
        with np.errstate(all="ignore"):
            self.run_loop(run)

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        """Bounds the batch's one node."""
        node, verdict = batch.nodes[0], batch.verdicts[0]
        box, origin = box_of(node, tree), node[state_start(tree) :]
        if verdict.column == LEAF:
            point = self._at_the_corner(box)
            node[BOUND] = max(node[BOUND], self._try(point, run))
            discard(run, node[BOUND])
        elif len(self.decisions.indicators) and not self._propagated(box):
            node[BOUND] = math.inf
        elif not self._bound(node, run):
            verdict.column = PAUSED
        else:
            learn(self._pseudocosts, origin, box, min(node[BOUND], cutoff(run)))
            if node[BOUND] < cutoff(run):
                self._choose_split(node, batch.points[0], verdict, run)

    def _at_the_corner(self, box: Box) -> Floats:
        """The point of a box that is too thin to cut. No decided variable may leave it."""
        domain = self.tree.domain
        within = domain._replace(lo=box[0], hi=box[1]) if self.rounds_seeds else domain
        return within.fit(box[0], integer=domain.integral)

    def _propagated(self, box: Box) -> bool:
        """Lets each count that is full decide its other indicators. False if the box is empty."""
        domain = self.tree.domain
        if not narrow_by_constraints(self.tape, self._cells, *box, domain):
            return False
        skip_gaps(self.decisions.indicators, *box)
        return True

    @cached_property
    def _cells(self) -> Any:
        return np.zeros(len(self.tape.entries), dtype=CELL)

    @cached_property
    def _pseudocosts(self) -> Pseudocosts:
        return Pseudocosts.empty(len(self.tree.domain.lo))

    @cached_property
    def _solver(self) -> Solver:
        tape = self.convex.tape
        if len(self.convex.ramps) or self.convex.secants:
            tape = tape._replace(entries=tape.entries.copy(), addends=tape.addends.copy())
        return Solver(self.convex._replace(tape=tape), self.tree.domain, convex=True)

    def _fit_ramps(self, box: Box) -> None:
        tape, (entries, places, ways) = self._solver.model.function.tape, self.convex.ramps.T
        lines = ramp_lines(self.decisions.indicators[places], ways, box, self.tree.domain.divisor)
        tape.addends["factor"][tape.entries["a"][entries]], tape.entries["number"][entries] = lines

    def _fit_secants(self, node: Floats) -> None:
        tape, n = self._solver.model.function.tape, len(self.tree.domain.lo)
        ends = (end[n:].tolist() for end in intervals_of(node, self.tree))
        for (k, p, curve, factor, *_), lo, hi in zip(self.convex.secants, *ends):
            line = secant(curve, p, factor, lo, hi)
            tape.addends["factor"][tape.entries["a"][k]], tape.entries["number"][k] = line

    def _split_a_secant(self, node: Floats, verdict: Any, lack: float) -> bool:
        """Halves the interval whose secant errs most, unless the gap has another cause."""
        n, errors = len(self.tree.domain.lo), []
        lo, hi = (end[n:] for end in intervals_of(node, self.tree))
        for (_, p, curve, factor, *_), first, last in zip(self.convex.secants, lo, hi):
            errors.append(factor * curve.numpy(np.linspace(first, last, 3), p) @ [-0.5, 1.0, -0.5])
        if not sum(errors) > _WORTH_A_SPLIT * lack:
            return False
        k, function = int(np.argmax(errors)), self._solver.model.function
        argument = function.tape.addends["entry"][
            function.tape.entries["a"][self.convex.secants[k][0]]
        ]
        split_at(verdict, n + k, 0.5 * (lo[k] + hi[k]), function.cells["at"][argument])
        return True

    def _try(self, point: Floats, run: Run, *, known: bool = False) -> float:
        """Offers a point, and returns its value less its rounding."""
        x = point / self.tree.domain.divisor
        if not known and len(self.tape.limits) and not self._feasibility.accepts(point):
            return math.inf
        seen = self._best[0] == x.tobytes()
        value, sensitivity = self._best[1:] if seen else value_and_sensitivity(self.tape, x)
        if not value > -math.inf:
            raise undefined_near(x)
        run.tally.evaluations += not known
        if known or offer(run, value, point):
            run.tally.noise, self._best = NOISE * sensitivity, (x.tobytes(), value, sensitivity)
        return value - 2.0 * EPSILON * sensitivity

    def _bound(self, node: Floats, run: Run) -> bool:
        """Raises the node's bound and offers its points. False if it has to pause first."""
        solver = self._solver
        discrete = self.tree.integer or self.decisions.binds or bool(self.convex.secants)
        if paused := self._iterate(node, discrete, run):
            if solver.state["iterations"] < self._next_report:
                return False
            self._next_report = solver.state["iterations"] + _STEPS_A_REPORT
            solver.prove()
        node[BOUND] = max(node[BOUND], solver.state["bound"])
        if node[BOUND] >= self.highest:
            node[BOUND] = math.inf
            return True
        if node[BOUND] < cutoff(run) or not discrete:
            points = solver.points()
            for point in points[:1] if self.tree.integer else points:
                self._try(self.fitted(point), run)
                if node[BOUND] >= cutoff(run):
                    break
        noise, is_ratio = 5.0 * solver.state["noise"], self.convex.bottom >= 0
        if not (self.tree.integer or is_ratio) and noise < _MOST_NOISE * solver.state["scale"]:
            run.tally.noise = max(run.tally.noise, noise)
        if paused and not discrete:  # It runs to its end, which makes its point exact.
            node[BOUND] = min(node[BOUND], np.nextafter(cutoff(run), -math.inf))
        return not paused or node[BOUND] >= cutoff(run)

    def _iterate(self, node: Floats, discrete: bool, run: Run) -> bool:
        """Starts the method on a node, or takes it up again. Returns whether it has paused."""
        solver, tally, (lo, hi) = self._solver, run.tally, box_of(node, self.tree)
        key = np.concatenate(intervals_of(node, self.tree)).tobytes()
        if self._paused is None or self._paused[0] != key:
            inner = (
                bool(self.tree.integer or self.convex.secants)
                and node[SHARE] < 1.0
                and tally.value < math.inf
            )
            gap = float(tally.slack) * (_AIM if self.convex.bottom < 0 else _AIM_OF_A_RATIO)
            enough = min(float(cutoff(run)) if discrete else math.inf, self.highest)
            stop = gap, enough, _SHARE_OF_THE_WAY * inner
            if len(self.convex.ramps):
                self._fit_ramps((lo, hi))
            self._fit_secants(node)
            self._paused = key, solver.solve((lo.copy(), hi.copy()), None, 1.0, stop)
            self._next_report = 0
        work = solver.work * solver.state["burst"]
        for calls, _ in enumerate(self._paused[1], 1):
            if calls * work >= _WORK_BEFORE_A_PAUSE or clock() > tally.deadline:
                return True
        self._paused = None
        tally.work += solver.work * (solver.iterations - self._iterations_booked)
        self._iterations_booked = solver.iterations
        tally.evaluations += solver.state["iterations"]
        return False

    def _choose_split(self, node: Floats, point: Floats, verdict: Any, run: Run) -> None:
        """Trims the box by the plane's reduced costs, and picks a fractional or a wide variable."""
        (lo, hi), domain = box_of(node, self.tree), self.tree.domain
        state, model = self._solver.state, self._solver.model
        lack = cutoff(run) - state["plane"]
        can_trim = self.convex.bottom < 0 and 0.0 < lack < math.inf
        if can_trim and shrink(model.costs, state["multiplier"], lack, lo, hi, domain):
            discard(run, cutoff(run))
        if self.decisions.binds:
            point[:] = np.clip(np.nan_to_num(self._solver.points()[0]), lo, hi)
        lack = cutoff(run) - node[BOUND] if cutoff(run) < math.inf else float(state["scale"])
        if self.convex.secants and self._split_a_secant(node, verdict, lack):
            return
        u = np.clip(np.nan_to_num(model.z[: len(lo)]) * domain.divisor, lo, hi)
        side = most_fractional(u, (lo, hi), u[:0], _LEAST_FRACTION) if domain.integral else -1
        if len(self.origin) and (split := self._best_decision(u, (lo, hi))):
            note_origin(
                node[state_start(self.tree) :],
                split.variable,
                split.cut,
                node[BOUND],
                split.distances,
            )
            split_at(verdict, split.variable, split.cut, split.toward)
        elif side >= 0:
            split_at(verdict, side, u[side], u[side])
        elif (side := widest_undecided(self.decisions, lo, hi)) >= 0:
            verdict.column = side
        else:
            side = int(np.argmax(hi - lo))
            split_at(verdict, side, 0.5 * (lo[side] + hi[side]), u[side])

    def _best_decision(self, u: Floats, box: Box) -> Split | None:
        """The indicator whose ramp errs at a point, or else the integer, with the best score."""
        _, places, ways = self.convex.ramps.T
        splits = splits_of_ramps(self.decisions.indicators[places], ways, u, box)
        splits = splits or splits_of_integers(self.tree.discrete[: len(u)], u, _LEAST_FRACTION)
        return max(splits, key=self._score, default=None)

    def _score(self, split: Split) -> float:
        return branching_score(self._pseudocosts, split.variable, *split.distances)
