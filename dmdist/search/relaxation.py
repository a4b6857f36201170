"""The box tree for a formula: bound by a linear underestimator, shrink, and cut where it errs."""

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import ProblemError
from dmdist.search.boxes import AGAIN, ANY_SIDE, LEAF, Batch, BoxSearch, Tree, box_of
from dmdist.search.contract import BOUND, Goal, Run, cutoff, discard
from dmdist.search.domain import Domain, centre, knapsack, shrink, sum_of, tighten, widest
from dmdist.search.jit import compiled_methods, inline
from dmdist.search.stationarity import keep_stationary
from dmdist.search.tape import CELL, Tape, enclose, evaluate_at
from dmdist.search.underestimator import rounding_error, underestimate
from dmdist.text import point_text

_SMALLEST_DOUBTFUL_BOX = 1e-9
_WORTH_ANOTHER_LOOK = 0.7


@compiled_methods
class Relaxation(NamedTuple):
    """A tape, a cell for each of its entries, and the underestimator's coefficients."""

    tape: Tape
    cells: Any
    costs: Floats

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        domain = tree.domain
        for b in range(count):
            row = batch.rows[b]
            lo, hi = box_of(row)
            centre(lo, hi, domain, tree.whole, batch.points[b])
            batch.values[b] = _value(self, batch.points[b], domain, run)
            if run.tally.fault or (batch.sides[b] == LEAF and domain.integral):
                continue
            if enclose(self.tape, self.cells, lo, hi, domain):
                side = _bound_and_shrink(self, row, domain, run)
                batch.sides[b] = LEAF if batch.sides[b] == LEAF else side
            elif not domain.integral:
                side = widest(lo, hi)
                run.tally.fault = hi[side] - lo[side] < _SMALLEST_DOUBTFUL_BOX * domain.mass

    def evaluate(
        self, points: Floats, count: int, values: Floats, domain: Domain, run: Run
    ) -> None:
        for p in range(count):
            if not run.tally.fault:
                values[p] = _value(self, points[p], domain, run)

    def noise(self, point: Floats, domain: Domain) -> float:
        evaluate_at(self.tape, self.cells, point, domain.divisor)
        return rounding_error(self.tape, self.cells, len(point))


@inline
def _value(model: Relaxation, point: Floats, domain: Domain, run: Run) -> float:
    run.tally.evaluations += 1
    value = evaluate_at(model.tape, model.cells, point, domain.divisor)
    run.tally.fault = math.isnan(value)
    return value


@inline
def _bound_and_shrink(model: Relaxation, row: Floats, domain: Domain, run: Run) -> int:
    """Raises the row's bound and trims its box; returns the side to cut."""
    lo, hi = box_of(row)
    cells, n = model.cells, len(lo)
    row[BOUND] = max(row[BOUND], cells[len(cells) - 1].lo)
    if row[BOUND] >= cutoff(run):
        return ANY_SIDE
    constant = underestimate(model.tape, cells, n)
    for i in range(n):
        model.costs[i] = cells[i].weight / domain.divisor
    least, price = knapsack(model.costs, lo, hi, domain.mass)
    linear = constant + least
    if not math.isfinite(linear):
        return ANY_SIDE
    row[BOUND] = max(row[BOUND], linear)
    if row[BOUND] >= cutoff(run):
        return ANY_SIDE
    girth = sum_of(hi) - sum_of(lo)
    alive = domain.integral or keep_stationary(model.tape, cells, lo, hi, domain)
    if alive and shrink(model.costs, price, cutoff(run) - linear, lo, hi, domain):
        discard(run, cutoff(run))
    if not (alive and tighten(lo, hi, domain)):
        row[BOUND] = math.inf
        return ANY_SIDE
    if sum_of(hi) - sum_of(lo) < _WORTH_ANOTHER_LOOK * girth:
        return AGAIN
    return _most_to_blame(cells, lo, hi, domain)


@inline
def _most_to_blame(cells: Any, lo: Floats, hi: Floats, domain: Domain) -> int:
    best, most = ANY_SIDE, 0.0
    for i in range(len(lo)):
        before = (cells[i].hi - cells[i].lo) * domain.divisor
        if hi[i] > lo[i] and cells[i].blame * (hi[i] - lo[i]) / before > most:
            best, most = i, cells[i].blame * (hi[i] - lo[i]) / before
    return best


class TapeSearch(BoxSearch):
    """The search for any formula."""

    def __init__(self, tree: Tree, goal: Goal, tape: Tape) -> None:
        super().__init__(tree, goal, "linear")
        self.tape = tape

    def make_model(self, capacity: int) -> Relaxation:
        cells = np.zeros(len(self.tape.entries), dtype=CELL)
        return Relaxation(self.tape, cells, np.zeros(len(self.tree.domain.lo)))

    def explain(self, batch: Batch) -> NoReturn:
        n = len(self.tree.domain.lo)
        raise undefined_near(self._workspace[0].cells["at"][:n])

    def layout(self) -> list[float]:
        """A few moments of the tape's numbers, which tell one formula from another."""
        parts = self.tape.entries["number"], self.tape.addends["factor"], self.tape.forms.ravel()
        return [float(np.abs(part) @ np.sqrt(np.arange(1, len(part) + 1))) for part in parts]


def undefined_near(x: Floats) -> ProblemError:
    """The error for a formula that has no finite value at a point, or none that can be shown."""
    return ProblemError(
        f"The formula is undefined or infinite at or next to {point_text(np.round(x, 8))}. "
        "Keep the search away from there, with lower=1e-9 say, or with upper=."
    )
