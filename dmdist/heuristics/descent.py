"""Local improvement by pairwise exchange, for any model that can evaluate points."""

from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.intrinsics import clock
from dmdist.compiler.kernels import routine
from dmdist.polytope.domain import Domain
from dmdist.tree.search import Run, copy, offer

# A slow objective must not keep limits and Ctrl-C waiting.
_SECONDS = 0.2
_SWEEPS_A_STEP = 12
_FINEST_STEP = 2.0**-27


@routine
def descend(
    model: Any, domain: Domain, integer: bool, trials: Floats, values: Floats, run: Run
) -> None:
    """Moves mass between pairs of the incumbent's variables, in ever smaller steps."""
    deadline = clock() + _SECONDS
    finest = 1.0 if integer else _FINEST_STEP * domain.mass
    step = domain.mass
    while step > finest:
        step = max(np.floor(step / 4.0) if integer else step / 4.0, finest)
        for _ in range(_SWEEPS_A_STEP):
            improved = False
            for donor in range(len(run.point)):
                count = _exchanges(run.point, donor, step, domain, trials)
                model.evaluate(trials, count, values, domain, run)
                if run.tally.fault:
                    return
                for trial in range(count):
                    improved |= offer(run, values[trial], trials[trial])
                if clock() > deadline:
                    return
            if not improved:
                break


@routine
def _exchanges(point: Floats, donor: int, step: float, domain: Domain, trials: Floats) -> int:
    """Writes the points at which the donor has given up to `step` to one other variable."""
    count = 0
    for taker in range(len(point)):
        moved = min(step, point[donor] - domain.lo[donor], domain.hi[taker] - point[taker])
        if taker != donor and moved > 0.0:
            copy(point, trials[count])
            trials[count, donor] = max(point[donor] - moved, domain.lo[donor])
            trials[count, taker] = min(point[taker] + moved, domain.hi[taker], domain.mass)
            count += 1
    return count
