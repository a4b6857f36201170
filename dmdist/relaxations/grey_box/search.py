"""The box tree for formulas that call black boxes.

A node's LP is bounded by the envelopes of the calls. Where its solution leans on a doubtful piece
of one, another call cuts that piece, and the node is bounded again. Where it bridges a dent that is
known to be there, the node is split: on the call's argument, however many variables that has.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.model.model import Model
from dmdist.oracles.calls import current_calls
from dmdist.oracles.user_functions import UserFunction
from dmdist.polytope.decisions import allows
from dmdist.polytope.domain import Box, resolution
from dmdist.relaxations.grey_box.boxes import Enclosure, Envelopes
from dmdist.relaxations.grey_box.envelope import FINEST, KNOWN, Envelope
from dmdist.relaxations.grey_box.errors import Errors, errors_of
from dmdist.relaxations.grey_box.lifted import Lifted
from dmdist.relaxations.grey_box.lp import Certificate, Programme, Solution
from dmdist.relaxations.grey_box.planes import Planes
from dmdist.relaxations.grey_box.points import Points
from dmdist.relaxations.grey_box.tightening import tighten_arguments, tighten_variables
from dmdist.tree.boxes import BoxSearch
from dmdist.tree.loop import Batch, search_boxes
from dmdist.tree.nodes import AGAIN, LEAF, TIGHT, Tree, intervals_of, split_at
from dmdist.tree.run import BOUND, Run, cutoff, discard, is_seed
from dmdist.tree.search import Method, Settings, root_node

_MOST_ROUNDS_OF_PLANES, _MOST_RIVALS = 12, 128
_LEAST_SHARE = 0.1  # Of the gap, or of the largest error: what is less is not worth a step.
# Calls come first while their doubts are this share of what branching would close; or where the
# point is no answer anyway, this share of what the bound lacks.
_BEFORE_BRANCHING, _BEFORE_ROUNDING = 0.25, 0.7
_RIVALRY = 0.25  # A piece is cut ahead of its turn if it trails by this share of the likely rise.
_PROGRESS = 0.01  # A visit that closes less than this share of what a bound lacks is a stall.
_PATIENCE, _PATIENCE_WITHOUT_A_RIVAL = 3, 12  # Stalls in a row.
_STALLS = -1  # Where a node counts them.
_NOISE, _WIDEST_NOISE = 64.0 * EPSILON, 1e-12  # Shares of the bound's terms, and the objective's.
_NOISE_MAGNIFIED = 16.0
_FRACTION = 1e-3
_EAGER_VISITS, _VISITS_A_TRY = 16, 4

Wanted = list[tuple[Envelope, Floats]]
"""Rows of positions at which some calls are to be made."""


class _Bounded(NamedTuple):
    """A node's LP, once it is solved."""

    enclosure: Enclosure
    programme: Programme
    solution: Solution
    certificate: Certificate
    errors: Errors


class GreyBoxSearch(BoxSearch):
    """Its nodes have a column for each argument that is not linear in a single variable."""

    name, loop, timed, keeps_values = "grey box", staticmethod(search_boxes), True, True
    batch_size, headroom, node_work = 64, 256, 5e6
    _visited, _noise = 0, 0.0
    _planes: Planes | None = None
    """The planes of the last LP. The next LP draws its own at the same points."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.lifted = Lifted(model)
        super().__init__(model, settings._replace(unit=False), [False] * self.lifted.auxiliary)
        self.method = Method("envelope", "bisect", "python")

    def functions(self) -> dict[str, UserFunction]:
        functions = (site.callee.function for site in self.lifted.tape.sites)
        distinct = {function.identity: function for function in functions}
        return {f"black box {k}": each for k, each in enumerate(distinct.values(), start=1)}

    def breadth(self) -> int:
        """Several nodes share a round of calls, if there are workers to keep busy."""
        pool = current_calls().pool
        return min(pool.workers, self.batch_size) if pool else 1

    def layout(self) -> list[float]:
        axes = (axis for own in self.lifted.axes for axis in own)
        return [float(number) for axis in axes for number in (axis.column, axis.size)]

    def root(self) -> Floats:
        (lo, hi), free = self.tree.domain.box(), np.full(self.lifted.auxiliary, math.inf)
        return root_node([self.tree.kind], lo, -free, hi, free, [0.0])

    def make_relaxation(self) -> "GreyBoxSearch":
        return self

    def run_kernel(self, run: Run) -> None:
        with np.errstate(all="ignore"):
            if is_seed(run):
                self._points.offer(self._points.candidate(run.point.copy(), run)[1], run)
            run.tally.node_limit = min(run.tally.node_limit, self.breadth())
            run.tally.noise = self._noise
            self.run_loop(run)

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        """Bounds each node, and then makes the calls that they want, side by side."""
        wanted: Wanted = []
        for node, verdict, point in zip(batch.nodes[:count], batch.verdicts, batch.points):
            wanted += self._visit(node, verdict, point, run)
        self._envelopes.ask(wanted)

    @cached_property
    def _envelopes(self) -> Envelopes:
        return Envelopes(self.lifted, self.tree.domain)

    @cached_property
    def _points(self) -> Points:
        return Points(self.lifted, self._envelopes, self.tree)

    def _visit(self, node: Floats, verdict: Any, point: Floats, run: Run) -> Wanted:
        (lo, hi), n, domain = intervals_of(node, self.tree), self.lifted.n, self.tree.domain
        point[:] = domain._replace(lo=lo[:n], hi=hi[:n]).middle(integer=domain.integral)
        before, self._visited = node[BOUND], self._visited + 1
        if verdict.column == LEAF:
            self._points.offer(point.copy(), run)
            if domain.integral:
                return []
        if (bounded := self._bounded(node, point, run)) is None:
            return []
        if verdict.column == LEAF:  # It is too thin to split, but more calls may prune it.
            verdict.column = AGAIN if bounded.errors.doubts.sum() > self._noise else LEAF
            return self._refinements(bounded, ahead=False) if verdict.column == AGAIN else []
        point[:] = bounded.errors.at[:n].clip(lo[:n], hi[:n])
        self._look_for_points(bounded, point, node[BOUND], run)
        if node[BOUND] >= cutoff(run):
            return []
        lack = _lack(bounded.programme, bounded.solution, node[BOUND], run)
        stall = (
            1.0 if cutoff(run) < math.inf else 0.25
        )  # Nearing a proof of emptiness raises no bound.
        node[_STALLS] = 0 if node[BOUND] > before + _PROGRESS * lack else node[_STALLS] + stall
        return self._decide(node, verdict, point, bounded, lack, run)

    def _decide(
        self, node: Floats, verdict: Any, point: Floats, bounded: _Bounded, lack: float, run: Run
    ) -> Wanted:
        """Chooses between more calls, more planes and a split. A node that stalls is split."""
        (lo, hi), domain, errors = intervals_of(node, self.tree), self.tree.domain, bounded.errors
        fractions = np.abs(point - np.rint(point)) * self.tree.discrete[: len(point)]
        is_no_answer = fractions.max() > _FRACTION or not allows(run.decisions, point)
        by_branching, stalls = errors.columns.sum(), node[_STALLS]
        by_rounding = lack if is_no_answer and cutoff(run) < math.inf else 0.0
        enough = max(_BEFORE_BRANCHING * by_branching, _BEFORE_ROUNDING * by_rounding)
        wanted = (
            self._refinements(bounded, bool(stalls < _PATIENCE))
            if errors.doubts.sum() > enough
            else []
        )
        has_shrunk = self._tightened(lo, hi, bounded, run)
        has_rival = is_no_answer or by_branching > _LEAST_SHARE * errors.doubts.sum()
        is_stuck = stalls >= (_PATIENCE if has_rival else _PATIENCE_WITHOUT_A_RIVAL)
        # An argument may be split for ever beside a jump, and a variable may not.
        scores = (
            errors.columns[: len(point)]
            if stalls > _PATIENCE and stalls % 2 >= 1
            else errors.columns
        )
        if not is_stuck and (wanted or has_shrunk or errors.cuts.sum() > max(enough, self._noise)):
            verdict.column = AGAIN
        elif is_no_answer and scores.sum() < _LEAST_SHARE * lack:
            self._split(verdict, side := int(fractions.argmax()), point[side], (lo, hi), pull=0.0)
        elif scores.max() > max(self._noise, _LEAST_SHARE * errors.columns.max()):
            self._split(verdict, side := int(scores.argmax()), errors.at[side], (lo, hi))
        elif (
            not (domain.integral or wanted)
            and by_branching <= self._noise
            and _leans_on_a_jump(bounded)
        ):
            verdict.column = TIGHT
        return wanted

    def _bounded(self, node: Floats, middle: Floats, run: Run) -> _Bounded | None:
        """Raises a node's bound by its LP. None if that prunes it, or has no solution."""
        (lo, hi), lifted, n = intervals_of(node, self.tree), self.lifted, self.lifted.n
        if (enclosure := (envelopes := self._envelopes).enclosure(lo, hi)) is None:
            node[BOUND] = math.inf
            return None
        programme = self._programme(enclosure, (lo[:n], hi[:n]), middle)
        for rounds_left in reversed(range(_MOST_ROUNDS_OF_PLANES)):
            solution, certificate = programme.solve()
            node[BOUND] = max(node[BOUND], certificate.bound) if certificate else node[BOUND]
            if not (solution and certificate) or node[BOUND] >= cutoff(run):
                return None
            planes = self._planes_at(solution.z, programme, enclosure.cells)
            excesses = self._points.likely_excesses(solution.z[:n] * self.tree.domain.divisor)
            lack = _lack(programme, solution, node[BOUND], run)
            errors = errors_of(
                enclosure, programme, solution, planes, envelopes.all, excesses, lack
            )
            kept = programme.planes.worth_keeping(solution.multipliers[len(lifted.sides) :] > 0)
            self._planes = kept.joined(planes.picked(errors.cuts > 0))
            others = errors.doubts.sum(), errors.columns.sum(), _LEAST_SHARE * lack, self._noise
            if errors.cuts.sum() <= max(others) or not rounds_left:
                run.tally.noise = self._noise = self._noise_at(programme, solution)
                return _Bounded(enclosure, programme, solution, certificate, errors)
            programme.add(self._planes)
        return None

    def _programme(self, enclosure: Enclosure, box: Box, middle: Floats) -> Programme:
        """The LP, with planes at the box's middle and at the points of the last one."""
        lifted, cells, domain = self.lifted, enclosure.cells, self.tree.domain
        entries = np.concatenate([np.arange(lifted.n), lifted.tape.leaves, lifted.terms])
        ends, at = (cells["lo"][entries], cells["hi"][entries]), np.zeros(lifted.width)
        programme = Programme(lifted, domain, box, ends, enclosure.columns)
        if len(lifted.terms):
            (at,) = self._envelopes.guessed(middle[None, :] / domain.divisor)
        planes = self._planes_at(at, programme, cells)
        if old := self._planes:
            at = old.at.clip(*(end[: lifted.width] for end in ends))
            planes = planes.joined(Planes.drawn(lifted, cells, old.term, old.sign, at))
        programme.add(planes)
        return programme

    def _planes_at(self, point: Floats, programme: Programme, cells: Any) -> Planes:
        lifted, width = self.lifted, self.lifted.width
        sides, terms = np.nonzero(lifted.wanted[:, width : lifted.ends])
        at = point[:width].clip(programme.lo[:width], programme.hi[:width])
        rows = np.tile(at, (len(terms), 1))
        return Planes.drawn(lifted, cells, terms.copy(), 1.0 - 2.0 * sides, rows)

    def _noise_at(self, programme: Programme, solution: Solution) -> float:
        """Values tie within the bound's rounding, and the noise that the calls have shown."""
        costs = np.abs(self.lifted.costs)
        calls = list(zip(costs[self.lifted.n :], self._envelopes.all))
        size = costs @ np.abs(solution.z) + abs(self.lifted.constant)
        size += sum(cost * envelope.size for cost, envelope in calls)
        seen = sum(cost * envelope.noise for cost, envelope in calls)
        rounding = min(_NOISE * programme.size_at(solution), _WIDEST_NOISE * size)
        return float(rounding + _NOISE_MAGNIFIED * seen)

    def _look_for_points(self, bounded: _Bounded, point: Floats, bound: float, run: Run) -> None:
        """Tries the LP's point if little is in doubt there, or else the best of known values."""
        points, best, errors = self._points, run.tally.value, bounded.errors
        least_gain = _LEAST_SHARE * (best - bound) if best - bound < math.inf else 0.0
        value, u = points.candidate(point, run)
        is_promising = best - value > max(least_gain, errors.doubts.sum() / _BEFORE_BRANCHING)
        is_exact = not errors.doubts.any() and (value < best or not errors.columns.any())
        if is_promising or is_exact:
            points.offer(u, run)
        due = self._visited <= _EAGER_VISITS or self._visited % _VISITS_A_TRY == 0
        due = due and self.improve and run.tally.value == best
        if due and (known := bounded.programme.among_known_values()):
            value, u = points.candidate(known.z[: len(point)] * self.tree.domain.divisor, run)
            if best - value > least_gain:
                points.offer(u, run)

    def _refinements(self, bounded: _Bounded, ahead: bool) -> Wanted:
        """The pieces in use of the calls most in doubt; with `ahead`, those that are next too."""
        enclosure, programme, solution, certificate, errors = bounded
        wanted, used = [], programme.in_use(solution)
        for j in np.flatnonzero(errors.doubts >= _LEAST_SHARE * errors.doubts.max()):
            columns, rises, own = enclosure.columns[j], certificate.columns[j], used[j][0]
            likely = np.fmin.reduce(rises + errors.weights[j] * columns.doubt, initial=math.inf)
            rivals = np.flatnonzero((rises < _RIVALRY * likely) & (columns.doubt > 0))
            rivals = rivals[np.argsort(rises[rivals], kind="stable")[: _MOST_RIVALS * ahead]]
            if errors.blurred[j]:
                rivals = np.flatnonzero(columns.doubt >= 0.5 * columns.doubt.max())[:_MOST_RIVALS]
            pieces = np.union1d(own.piece[own.doubt > 0], columns.piece[rivals])
            envelope = self._envelopes.all[j]
            wanted.append((envelope, envelope.refine(pieces, *enclosure.ranges[j])))
        return wanted

    def _tightened(self, lo: Floats, hi: Floats, bounded: _Bounded, run: Run) -> bool:
        """Narrows a node's columns. True if any is less than half as wide as it was."""
        certificate, domain, n = bounded.certificate, self.tree.domain, self.lifted.n
        room, widths = cutoff(run) - certificate.bound, hi - lo
        if 0 < room < math.inf:
            tighten_variables(lo[:n], hi[:n], certificate.variables, room, domain)
            calls = zip(self._envelopes.all, bounded.enclosure.columns, certificate.columns)
            for envelope, columns, rises in calls:
                tighten_arguments(lo, hi, envelope, columns, rises < room, domain)
            discard(run, cutoff(run))
        return bool((hi - lo < 0.5 * widths).any())

    def _split(self, verdict: Any, side: int, at: float, box: Box, pull: float = 0.2) -> None:
        """Cuts a column near a value, pulled towards its middle, unless it is too thin for that."""
        lo, hi = box[0][side], box[1][side]
        thin = resolution(self.tree.domain) if side < self.lifted.n else FINEST * max(-lo, hi)
        if hi - lo > thin:
            at = min(max(at, lo), hi)
            split_at(verdict, side, at + pull * (0.5 * (lo + hi) - at), at)


def _lack(programme: Programme, solution: Solution, bound: float, run: Run) -> float:
    """How much a bound lacks; or if that is not finite, about how large the objective is."""
    lack = cutoff(run) - bound
    return lack if lack < math.inf else programme.size_at(solution) or 1.0


def _leans_on_a_jump(bounded: _Bounded) -> bool:
    """Whether the solution uses a piece that is too thin to cut, and yet is no known value."""
    used = (columns for columns, _ in bounded.programme.in_use(bounded.solution))
    return any(((each.piece != KNOWN) & (each.doubt == 0)).any() for each in used)
