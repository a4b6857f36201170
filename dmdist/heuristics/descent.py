"""Local descent by pairwise exchange, for anything that can evaluate points.

It moves mass between pairs of the incumbent's variables, in ever smaller steps. It can pause
between any two donors and go on later, so no clock has a say in where it ends.
"""

from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.intrinsics import clock
from dmdist.compiler.kernels import inline, routine
from dmdist.compiler.records import record_type
from dmdist.linalg.vectors import copy
from dmdist.polytope.decisions import is_integer
from dmdist.polytope.domain import Domain
from dmdist.tree.run import Run, offer

PROGRESS = record_type(
    "sweeps donor improved",
    # `step` is 0 when no descent is under way. `credit` is how many points it may still try.
    "step credit allowance",
)

_SWEEPS_A_STEP = 12
_FINEST_STEP = 2.0**-27  # As a share of the mass.
_WORK_A_DESCENT = 200_000_000  # A fraction of a second.


class Descent(NamedTuple):
    """Room for trial points and their values, and how far the descent has come."""

    trials: Floats
    values: Floats
    progress: Any

    @classmethod
    def of(cls, capacity: int, n: int, evaluation_work: float) -> "Descent":
        """Allocates the workspace. With no work given, the caller has to supply the credit."""
        progress = np.zeros(1, dtype=PROGRESS)[0]
        progress["allowance"] = _WORK_A_DESCENT / evaluation_work if evaluation_work else 0.0
        return cls(np.zeros((capacity, n)), np.zeros(capacity), progress)


@inline
def start_descent(descent: Descent, domain: Domain, integer: bool) -> None:
    """Starts again from the longest step."""
    progress = descent.progress
    progress.step, progress.credit = domain.mass, max(progress.credit, progress.allowance)
    _shorten_step(progress, domain, integer)


@routine
def descend(evaluator: Any, descent: Descent, domain: Domain, integer: bool, run: Run) -> bool:
    """Goes on while it has credit. Returns False if the call's time ran out first."""
    trials, values, progress = descent.trials, descent.values, descent.progress
    while progress.step > 0.0 and progress.credit > 0.0 and not run.tally.fault:
        count = _exchanges(run, progress.donor, progress.step, domain, trials)
        evaluator.evaluate(trials, count, values, domain, run)
        for trial in range(0 if run.tally.fault else count):
            progress.improved |= offer(run, values[trial], trials[trial])
        progress.credit, progress.donor = progress.credit - count, progress.donor + 1
        if progress.donor == len(run.point):
            progress.sweeps, progress.donor = progress.sweeps + 1, 0
            if progress.sweeps == _SWEEPS_A_STEP or not progress.improved:
                _shorten_step(progress, domain, integer)
            progress.improved = False
        if clock() > run.tally.deadline:
            return False
    return True


@inline
def _shorten_step(progress: Any, domain: Domain, integer: bool) -> None:
    finest = 1.0 if integer else _FINEST_STEP * domain.mass
    shorter = np.floor(progress.step / 4.0) if integer else progress.step / 4.0
    progress.step = max(shorter, finest) if progress.step > finest else 0.0
    progress.sweeps = progress.donor = progress.improved = 0


@routine
def _exchanges(run: Run, donor: int, step: float, domain: Domain, trials: Floats) -> int:
    """Writes the incumbent with its donor having given up to `step` to one other variable."""
    point, count = run.point, 0
    for taker in range(len(point)):
        moved = min(step, point[donor] - domain.lo[donor], domain.hi[taker] - point[taker])
        if is_integer(run.decisions, donor) or is_integer(run.decisions, taker):
            moved = np.floor(moved)
        if taker != donor and moved > 0.0:
            copy(point, trials[count])
            trials[count, donor] = max(point[donor] - moved, domain.lo[donor])
            trials[count, taker] = min(point[taker] + moved, domain.hi[taker], domain.mass)
            count += 1
    return count
