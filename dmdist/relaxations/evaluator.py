"""A formula's value at the points that its relaxations propose, from the tape as it is written."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.cells import CELL
from dmdist.compiler.kernels import inline, shared
from dmdist.heuristics.jumps import jumps_of, moved_onto_jumps
from dmdist.polytope.domain import Box, Domain
from dmdist.tape.entries import Tape, enclose, evaluate_at, sensitivity
from dmdist.tape.limits import within_limits
from dmdist.tape.propagation import is_step
from dmdist.tree.run import Run

NOISE = 128.0 * EPSILON
"""Values this share of their sensitivity apart count as equal. It is well above the bounds' own
allowances, or no tie would be pruned."""

_ROUNDING = 2.0 * EPSILON


class Evaluator(NamedTuple):
    """A tape, a cell for each of its entries, and room for a point."""

    tape: Tape
    cells: Any
    point: Floats
    blur: float
    """Values that are this share of their sensitivity apart count as equal."""
    jumps: bool
    jump_points: Floats

    @classmethod
    def of(cls, tape: Tape, n: int, blur: float) -> "Evaluator":
        """Allocates the workspace for a tape."""
        cells = np.zeros(len(tape.entries), dtype=CELL)
        return cls(tape, cells, np.zeros(n), blur, tape.jumps, jumps_of(tape, n))


def blur_of(domain: Domain, *, careful: bool) -> float:
    """An evaluator's `blur`. A careful search tells apart all that doubles can."""
    if not careful:
        return NOISE
    return 0.0 if domain.integral else NOISE / 8.0


@inline
def value_at(exact: Evaluator, point: Floats, domain: Domain, run: Run) -> float:
    """The objective, or infinity at an infeasible point. An undefined value is a fault."""
    run.tally.evaluations += 1
    value = evaluate_at(exact.tape, exact.cells, point, domain.divisor)
    limits = exact.tape.limits
    if len(limits) and (math.isnan(value) or not within_limits(limits, exact.cells)):
        exact.cells[len(exact.cells) - 1].at = value
        return math.inf
    run.tally.fault = not value > -math.inf
    return value


@inline
def values_at(
    exact: Evaluator, points: Floats, count: int, values: Floats, domain: Domain, run: Run
) -> None:
    """`value_at` for several points, up to any fault."""
    for p in range(count):
        if not run.tally.fault:
            values[p] = value_at(exact, points[p], domain, run)


@inline
def noise_at(exact: Evaluator, point: Floats, domain: Domain) -> float:
    """How far apart two values near a point have to be for them to differ."""
    evaluate_at(exact.tape, exact.cells, point, domain.divisor)
    return exact.blur * sensitivity(exact.tape, exact.cells, len(point), len(exact.cells) - 1)


@shared
def least_at(exact: Evaluator, value: float, point: Floats, domain: Domain) -> float:
    """A bound at the grid point that was last evaluated. Rounding may decide a comparison there."""
    tape, cells, last = exact.tape, exact.cells, len(exact.cells) - 1
    if value == math.inf and len(tape.limits):
        return value
    if exact.jumps:
        enclose(tape, cells, point, point, domain)
        for k in range(len(point), len(cells)):
            if is_step(tape.entries[k]) and cells[k].at_lo < cells[k].at_hi:
                return float(cells[last].lo)
    return value - _ROUNDING * sensitivity(tape, cells, len(point), last)


@shared
def value_on_jumps(exact: Evaluator, box: Box, domain: Domain, run: Run) -> float:
    """Moves the evaluator's point onto the jumps in a box. Infinite if the box has none."""
    if moved_onto_jumps(exact.point, exact.jump_points, box, domain, run.scratch):
        return value_at(exact, exact.point, domain, run)
    return math.inf
