"""The box tree for costly black boxes, as the objective or as constraints.

It takes the lowest nodes in batches, and makes one round of calls for each batch, side by side.
Whatever is cheap to bound, such as a formula, has its say on a box before any call is made.
"""

import math
from typing import Any, cast

import numpy as np

from dmdist.arrays import Floats
from dmdist.heuristics.restoration import restored
from dmdist.heuristics.sampling import SamplingSearch
from dmdist.model.model import Model
from dmdist.oracles.calls import current_calls
from dmdist.polytope.domain import resolution
from dmdist.polytope.rows import Rows
from dmdist.relaxations.frugal.forecasts import (
    Forecast,
    calls_to_learn,
    calls_to_prune,
    sides_to_cut,
)
from dmdist.relaxations.frugal.points import centres, exchanges
from dmdist.relaxations.frugal.terms import ROUNDING, Boxes, Term, terms_of
from dmdist.relaxations.monotone.search import BlackBoxSearch, broken_bound
from dmdist.relaxations.screening import Screened, Side
from dmdist.tree.loop import Batch
from dmdist.tree.nodes import AGAIN, BOX, LEAF, Tree
from dmdist.tree.run import BOUND, Run, cutoff, discard, is_seed, offer
from dmdist.tree.search import Settings

_FEWEST_NODES, _NODES_A_WORKER = 4, 32
_GROWTH, _VECTORIZED_GROWTH = 1 / 16, 1 / 4  # A round's nodes, as a share of all before it.
_CANDIDATES, _NODES_A_TRIAL = 8, 64
_WORTH_A_TRIAL = 0.05  # The gain that it has to promise, as a share of the tolerance.
_GROWTH_BEFORE_A_DESCENT = 1.5  # Of the nodes, after which the surrogates may know better.


class FrugalSearch(Screened):
    """Consults the cheap searches as `Screened` does, and makes the others' calls by itself."""

    keeps_values, largest_batch = True, 1024
    _visited, _last_descent = 0, (math.inf, 0)
    _near_miss: Floats | None = None
    """A trial that would have been the incumbent, had it been feasible."""

    def __init__(
        self, model: Model, settings: Settings, objective: SamplingSearch, sides: list[Side]
    ) -> None:
        super().__init__(model, settings, objective, sides)
        self.own_terms = _terms_if_costly(objective, model.n)
        """The objective's terms; none if it is cheap."""
        limited = [(_terms_if_costly(side.search, model.n), side) for side in sides]
        self.limited = [(terms, side) for terms, side in limited if terms]
        self.sides = [side for terms, side in limited if not terms]
        self.terms = [*self.own_terms, *(term for terms, _ in self.limited for term in terms)]
        cheap = [side.search for side in self.sides] + [objective] * (not self.own_terms)
        self.has_compiled_functions = any(search.functions() for search in cheap)

    def breadth(self) -> int:
        """Early rounds are short, so that later ones gain by what those have found."""
        pool = current_calls().pool
        least = _NODES_A_WORKER * pool.workers if pool else _FEWEST_NODES
        vectorized = all(term.function.vectorized for term in self.terms)
        grown = int((_VECTORIZED_GROWTH if vectorized else _GROWTH) * self._visited)
        return min(max(grown, least), self.batch_size)

    def run_kernel(self, run: Run) -> None:
        seed = run.point[None, :].copy()
        with np.errstate(all="ignore"):
            if not all(term.surrogate.known.count for term in self.terms):  # As on a new worker.
                self._values(seed)
            if is_seed(run):
                self._offered(seed, run)
                self._offered(self._restored(seed[0], run), run)
            run.tally.node_limit = min(run.tally.node_limit, self.breadth())
            self.run_loop(run)
        self._visited += run.tally.nodes
        if not self.has_compiled_functions:  # Only calls count, and a formula makes none.
            run.tally.evaluations = 0

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        """Puts the nodes that the cheap searches leave first in the batch, and closes the rest."""
        nodes, floor = self._screened(batch, count, run), math.inf
        if len(nodes) and not self.own_terms:
            own, floor = self._with_objective(nodes, run)
            nodes = own.nodes[own.nodes[:, BOUND] < cutoff(run)]
            discard(run, own.nodes[own.nodes[:, BOUND] >= cutoff(run), BOUND].min(initial=math.inf))
        if len(nodes):
            batch.nodes[: len(nodes)] = nodes
            self._decide(Batch._make(part[: len(nodes)] for part in batch), floor, run)

    def _decide(self, batch: Batch, floor: float, run: Run) -> None:
        """Makes a round of calls for some nodes, and gives them their verdicts."""
        domain, bounds = self.tree.domain, batch.nodes[:, BOUND]
        lo, hi = np.hsplit(batch.nodes[:, BOX:], 2)
        batch.points[:] = centres(lo, hi, domain, self.tree.integer)
        leaves = (hi - lo).max(axis=1) <= resolution(domain)
        if domain.integral and leaves.any():
            bounds[np.flatnonzero(leaves)[~self._accepted(lo[leaves], run)]] = math.inf
        boxes = Boxes(*(part / domain.divisor for part in (lo, hi, batch.points)))
        forecasts, inherited = self._forecasts(boxes, run), bounds.copy()
        alive = self._still_open(bounds, forecasts, run)
        pruning = calls_to_prune(forecasts, leaves, domain)
        learning = calls_to_learn(forecasts, boxes, bounds if self.own_terms else None, domain)
        hopeful = np.any([calls.any(axis=0) for calls in pruning], axis=0)
        wanted = [np.where(hopeful, *choices) & alive for choices in zip(pruning, learning)]
        inner = alive & ~leaves
        points = self._trials(batch.points[inner], forecasts[0].at_centres(boxes)[inner], run)
        trials = self._forecasts(self._as_boxes(points), run)
        self._call([*zip(forecasts, wanted), *((each, each.unasked) for each in trials)])
        self._offered(points, run)

        alive = self._still_open(bounds, forecasts, run)
        asked = ~np.any([forecast.unasked.any(axis=0) for forecast in forecasts], axis=0)
        done = leaves & alive & asked
        if done.any() and self._offered(batch.points[done], run, inherited[done]):
            # A relaxation may doubt the last places of a grid point's value.
            discard(run, max(floor, bounds[done].min()))
        again = np.any([c.any(axis=0) for c in calls_to_prune(forecasts, leaves, domain)], axis=0)
        for forecast, calls in zip(forecasts, pruning):
            for term, own in zip(forecast.terms, calls):
                term.wasted += int((own & alive & ~leaves & ~again).sum())
        columns = np.where(leaves, LEAF, sides_to_cut(forecasts, boxes))
        batch.verdicts["column"] = np.where(again, AGAIN, columns)

    def _forecasts(self, boxes: Boxes, run: Run) -> list[Forecast]:
        """A forecast for each costly function, with any objective's first."""
        levels = ((terms, math.nextafter(side.ceiling, math.inf)) for terms, side in self.limited)
        parts = (self.own_terms, cutoff(run)), *levels
        return [Forecast.of(terms, boxes, level) for terms, level in parts if terms]

    def _still_open(self, bounds: Floats, forecasts: list[Forecast], run: Run) -> Any:
        """Raises the bounds to what is proven."""
        if self.own_terms:
            np.maximum(bounds, forecasts[0].least, out=bounds)
        for forecast in forecasts[bool(self.own_terms) :]:
            bounds[forecast.least >= forecast.level] = math.inf
        return bounds < cutoff(run)

    def _call(self, wanted: list[tuple[Forecast, Any]]) -> None:
        """Makes some calls of each forecast, all side by side, and tells it their values."""
        calls = [each for f, masks in wanted for each in zip(f.terms, f.outlooks, masks)]
        questions = [(term.function, outlook.points[rows]) for term, outlook, rows in calls]
        for (term, outlook, rows), values in zip(calls, current_calls().answer(questions)):
            term.learn(outlook, rows, values)

    def _as_boxes(self, points: Floats) -> Boxes:
        return Boxes(*[points / self.tree.domain.divisor] * 3)

    def _values(self, points: Floats) -> dict[Term, Floats]:
        boxes = self._as_boxes(points)
        answers = current_calls().answer([(t.function, t.points(boxes)) for t in self.terms])
        return {term: term.sign * values for term, values in zip(self.terms, answers)}

    def _offered(self, points: Floats, run: Run, bounds: Any = -math.inf) -> bool:
        """Offers the best feasible one of some points, whose boxes have these bounds."""
        bounds, kept = np.broadcast_to(bounds, len(points)), self._accepted(points, run)
        if not len(points := points[kept]):
            return False
        values = self._values(points)
        if self.own_terms:
            own = np.sum([values[term] for term in self.own_terms], axis=0)
            self._check_bounds(points, own, bounds[kept])
        else:
            own = self.objective.values_at(points, run.tally)
        feasible = np.ones(len(points), dtype=bool)
        for terms, side in self.limited:
            feasible &= sum(values[term] for term in terms) <= side.most + side.margin
        missed = ~feasible & (own < cutoff(run))
        self._near_miss = points[missed][own[missed].argmin()] if missed.any() else None
        best = np.where(feasible, own, math.inf).argmin()
        return bool(feasible[best]) and offer(run, own[best], points[best])

    def _check_bounds(self, points: Floats, values: Floats, bounds: Floats) -> None:
        oracle = self.own_terms[0].oracle
        room = oracle.margin + ROUNDING * np.abs(np.nan_to_num(values))
        for b in np.flatnonzero(~(values >= bounds - room)):
            raise broken_bound(oracle, points[b] / self.tree.domain.divisor, bounds[b] - values[b])

    def _trials(self, centres: Floats, guesses: Floats, run: Run) -> Floats:
        """A few new points that the surrogates expect to be feasible, and to beat the incumbent."""
        domain, integer = self.tree.domain, self.tree.integer
        if len(centres) and not self.own_terms:
            guesses = self.objective.values_at(centres, run.tally)
        best = centres[np.argsort(guesses, kind="stable")[:_CANDIDATES]]
        start = best[:1] if self._near_miss is None else [self._near_miss]
        candidates = [centres if self.limited else best, *(self._restored(u, run) for u in start)]
        for u in best if self.decisions.binds else ():
            if part := self.decisions.part_at(u, domain):
                candidates.append(part.fit(u[None, :], integer=integer))
        value, visited = self._last_descent
        stale = run.tally.value < value or self._visited > _GROWTH_BEFORE_A_DESCENT * visited
        if self.improve and stale and run.tally.value < math.inf:
            self._last_descent = run.tally.value, self._visited
            candidates.append(exchanges(run.point, domain, integer, self._visited))
        pool = current_calls().pool
        count = 1 + max(len(centres) // _NODES_A_TRIAL, pool.workers // 4 if pool else 0)
        return self._most_promising(np.vstack(candidates)[::-1][: self.batch_size], count, run)

    def _most_promising(self, points: Floats, count: int, run: Run) -> Floats:
        if not len(points := points[self._accepted(points, run)]):
            return points
        forecasts = self._forecasts(self._as_boxes(points), run)
        values = (
            forecasts[0].hope if self.own_terms else self.objective.values_at(points, run.tally)
        )
        fit = values < run.tally.value - _WORTH_A_TRIAL * run.tally.slack
        for forecast, (_, side) in zip(forecasts[bool(self.own_terms) :], self.limited):
            fit &= forecast.hope <= side.most + side.margin
        return points[fit][np.argsort(values[fit], kind="stable")[:count]]

    def _restored(self, u: Floats, run: Run) -> Floats:
        """A point nearby at which the constraints' surrogates hold, as one row or none."""
        domain = self.decisions.part_at(u, self.tree.domain)
        if not domain or self.tree.integer or not (self.sides or self.limited):
            return np.zeros((0, len(u)))
        start = domain.fit(u, integer=False)
        return restored(start, domain, lambda at: self._linearised(at, run))[None, :]

    def _linearised(self, u: Floats, run: Run) -> Rows:
        parts, boxes = [super()._linearised(u, run)], self._as_boxes(u[None, :])
        for terms, side in self.limited:
            forecast = Forecast.of(terms, boxes, side.most)
            slopes = forecast.total("gradient") / self.tree.domain.divisor
            most = side.most - forecast.hope + slopes @ u
            parts.append(Rows(slopes, np.full(1, -math.inf), most, np.full(1, side.margin)))
        return Rows.joined(*parts)


def _terms_if_costly(search: SamplingSearch, n: int) -> list[Term]:
    costly = isinstance(search, BlackBoxSearch) and search.oracle.is_costly
    return terms_of(cast(BlackBoxSearch, search).oracle, n) if costly else []
