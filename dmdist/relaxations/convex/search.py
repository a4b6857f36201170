"""The search of a convex formula, or of a ratio that is convex at each level.

A node is solved by Newton's method, and bounded by its tangent plane. The whole simplex is one
node; a grid and a cardinality constraint are left to the tree's branching. Constraints are
exact penalties, so that the plane is that of Lagrange's function.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.intrinsics import clock
from dmdist.nlp.solver import Smooth, Solver
from dmdist.polytope.cardinality import holds_a_point
from dmdist.polytope.domain import resolution, shrink
from dmdist.relaxations.formula import NOISE, FormulaSearch, Setting, moments_of, undefined_near
from dmdist.tape.evaluation import cells_over, value_and_sensitivity
from dmdist.tree.branching import branched
from dmdist.tree.loop import box_of
from dmdist.tree.search import (
    BOUND,
    HEADER,
    SHARE,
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

_AIM = 1e-3  # Of the slack. The last digits cost little, and make the point exact.
_AIM_OF_A_RATIO = 0.1  # Whose gap is a margin, and no measure of the point.
_SHARE_OF_THE_WAY = 0.05  # On a grid a bound is good enough within this share of its lack.
_MOST_NOISE = 1e-3  # Of how the function varies. More is a failure, which no tie may hide.
_LONGEST_SECONDS = 0.25
_STEPS_A_REPORT = 5  # A paused node's bound and point cost about one step.
_WORK_A_NODE = 300_000  # Python's own.


class TangentSearch(FormulaSearch):
    """A long node pauses between slices, and starts again if it goes to another process."""

    headroom = 256
    method = Method("tangent", "bisect")
    _best = b"", 0.0, 0.0  # The last incumbent that this process saw, its value and sensitivity.

    def __init__(self, setting: Setting, convex: Smooth) -> None:
        super().__init__(setting._replace(smooth=None))
        self.convex, self.highest = convex, math.inf
        if len(self.tape.limits):  # A box whose bound passes every value has no feasible point.
            top = cells_over(self.tape, self.tree.domain)[-1]
            self.highest = float(top["hi"] + (top["hi"] - top["lo"]) + abs(top["hi"]) + 1e-300)
            self.highest = self.highest if math.isfinite(self.highest) else math.inf

    def root(self) -> Floats:
        return root_node(*self.tree.domain.box())

    def layout(self) -> list[float]:
        return moments_of(self.tape)

    def run_kernel(self, run: Run) -> None:
        tally = run.tally
        tally.seconds = min(tally.seconds, _LONGEST_SECONDS)
        start_clock(run)
        self._try(run.point.copy(), run, known=tally.value < math.inf)
        while 0 < tally.height < len(run.stack) - 1 and within_budget(run):
            node = run.stack[tally.height - 1].copy()
            with np.errstate(all="ignore"):
                alive = not pruned(run, node[BOUND]) and holds_a_point(
                    run.cardinality, *box_of(node), self.tree.domain
                )
                if alive and not self._bound(node, run):
                    run.stack[tally.height - 1, BOUND] = node[BOUND]
                    return
                tally.height, tally.nodes = tally.height - 1, tally.nodes + 1
                if alive and not pruned(run, node[BOUND]):
                    self._branch(node, run)

    @cached_property
    def _solver(self) -> Solver:
        self._paused: dict[bytes, Iterator[None]] = {}
        self._next_report = 0
        return Solver(self.convex, self.tree.domain, convex=True)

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
        """Raises the node's bound and offers its points. False if time ran out first."""
        lo, hi = box_of(node)
        solver = self._solver
        domain = self.tree.domain
        branching = self.tree.integer or self.cardinality.binds
        if self._is_leaf(node):
            node[BOUND] = max(node[BOUND], self._try(domain.fit(lo, integer=domain.integral), run))
            return True
        if (key := lo.tobytes() + hi.tobytes()) not in self._paused:
            share = _SHARE_OF_THE_WAY * (
                self.tree.integer and node[SHARE] < 1.0 and run.tally.value < math.inf
            )
            gap = float(run.tally.slack) * (_AIM if self.convex.bottom < 0 else _AIM_OF_A_RATIO)
            stop = gap, min(float(cutoff(run)) if branching else math.inf, self.highest), share
            self._paused, self._next_report = {key: solver.solve((lo, hi), None, 1.0, stop)}, 0
        if paused := any(clock() > run.tally.deadline for _ in self._paused[key]):
            if solver.state["iterations"] < self._next_report:
                return False
            self._next_report = solver.state["iterations"] + _STEPS_A_REPORT
            solver.prove()
        else:
            self._paused = {}
            self.work += _WORK_A_NODE + solver.work * int(solver.state["iterations"])
            run.tally.evaluations += solver.state["iterations"]
        node[BOUND] = max(node[BOUND], solver.state["bound"])
        if node[BOUND] >= self.highest:
            node[BOUND] = math.inf
            return True
        if node[BOUND] < cutoff(run) or not branching:
            points = solver.points()
            for point in points[:1] if self.tree.integer else points:
                self._try(self.fitted(point), run)
                if node[BOUND] >= cutoff(run):
                    break
        noise = 5.0 * solver.state["noise"]
        if (
            not self.tree.integer
            and self.convex.bottom < 0
            and noise < _MOST_NOISE * solver.state["scale"]
        ):
            run.tally.noise = max(run.tally.noise, noise)
        if paused and not branching:  # It runs to its end, so its point does not hang on a clock.
            node[BOUND] = min(node[BOUND], np.nextafter(cutoff(run), -math.inf))
        return not paused or node[BOUND] >= cutoff(run)

    def _is_leaf(self, node: Floats) -> bool:
        lo, hi = box_of(node)
        return bool((hi - lo).max() <= resolution(self.tree.domain))

    def _branch(self, node: Floats, run: Run) -> None:
        lo, hi = box_of(node)
        domain = self.tree.domain
        state, model = self._solver.state, self._solver.model
        if self._is_leaf(node):
            discard(run, node[BOUND])
            return
        lack = cutoff(run) - state["plane"]
        if (
            self.convex.bottom < 0
            and 0.0 < lack < math.inf
            and shrink(model.costs, state["multiplier"], lack, lo, hi, domain)
        ):
            discard(run, cutoff(run))
        if self.cardinality.binds:
            settled = np.clip(np.nan_to_num(self._solver.points()[0]), lo, hi)
            if branched(node, (HEADER, HEADER + len(lo)), settled, domain, run):
                return
        u = np.clip(np.nan_to_num(model.z[: len(lo)]) * domain.divisor, lo, hi)
        node[SHARE] = 0.5 * node[SHARE]
        fractions = np.abs(u - np.rint(u)) * domain.integral
        side = int(np.argmax(fractions if fractions.max() > 1e-3 else hi - lo))
        cut = u[side] if fractions.max() > 1e-3 else 0.5 * (lo[side] + hi[side])
        below, above = node.copy(), node.copy()
        box_of(below)[1][side] = np.floor(cut) if domain.integral else cut
        box_of(above)[0][side] = np.floor(cut) + 1.0 if domain.integral else cut
        for child in (below, above) if u[side] % 1.0 > 0.5 else (above, below):
            if (box_of(child)[0] <= box_of(child)[1]).all():
                push(run, child)
