"""minimize and maximize, and the solve that every entry point calls."""

import dataclasses
import math
from typing import Any

from dmdist.arrays import Floats
from dmdist.compiler.clock import now
from dmdist.display.progress import Watcher, progress_display
from dmdist.frontend.problem import Problem
from dmdist.options import Options, parse_options
from dmdist.oracles.calls import using
from dmdist.proofs.prover import Prover
from dmdist.result import Result
from dmdist.runtime.coordinator import Controls
from dmdist.runtime.signals import stop_on_signals
from dmdist.solving.attempts import Attempts, before_presolve
from dmdist.solving.combinations import Combinations
from dmdist.solving.explaining import AsStated
from dmdist.solving.requests import make_request, started_at
from dmdist.solving.searching import Searcher, setting_up
from dmdist.stopping import Stopped


def minimize(problem: Problem, **options: Any) -> Result:
    """Find the least value of a problem over the simplex, and prove it.

    With `m`, the answer is the best point of the grid (1/m)Z^n. Without, it is within `tol` of
    the best of the whole simplex. docs/reference.md and `dmdist solve --help` list the options.
    """
    return solve(problem, "minimize", parse_options(options))


def maximize(problem: Problem, **options: Any) -> Result:
    """Find the greatest value of a problem over the simplex, and prove it. See `minimize`."""
    return solve(problem, "maximize", parse_options(options))


def solve(
    problem: Problem,
    sense: str,
    options: Options,
    controls: Controls | None = None,
    *,
    ceiling: float = math.inf,
    cutoff: float = math.inf,
    watch: Watcher | None = None,
    prover: Prover | None = None,
    guess: Floats | None = None,
    stated: AsStated | None = None,
) -> Result:
    """What every entry point calls. Values above `ceiling` need only be shown to be so.

    A `guess` is an x0 that may break the bounds and the total. Of a flat vector's minimum it is
    enough to prove the `cutoff`. The result is explained by what is `stated`, if that is given.
    """
    controls = controls or Controls()
    controls.started = now()
    in_blocks = getattr(problem, "block_space", None) is not None
    try:
        with setting_up(options, controls), using(controls.calls):
            request = make_request(problem, sense, options, ceiling)
    except Stopped:
        if not in_blocks:
            return before_presolve(problem, sense, options, controls)
    prover = prover or (Prover(problem, options.proof) if options.proof else None)
    display = progress_display(options.progress, problem.shown)
    with stop_on_signals(controls.stop), display as bar, using(controls.calls):
        watchers = [watcher for watcher in (bar, watch, options.callback) if watcher]
        if in_blocks:
            result = Combinations(problem, sense, options, controls, watchers).run(guess)
        else:
            searcher = Searcher(
                problem, started_at(request, guess, cutoff), controls, watchers, prover
            )
            result = Attempts(searcher, stated).run()
        if bar:
            bar(result)
    late = controls.calls.take_count()
    return dataclasses.replace(result, nfev=result.nfev + late) if late else result
