"""minimize and maximize, and the solve that every entry point calls."""

import dataclasses
import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.clock import now
from dmdist.display.progress import Watcher, progress_display
from dmdist.errors import OptionError, ProblemError
from dmdist.frontend.bounds import in_order
from dmdist.frontend.constraints.statements import statements_of
from dmdist.frontend.options_to_model import check_x0, requested
from dmdist.frontend.problem import Problem
from dmdist.frontend.problems.approximation import grid_for
from dmdist.frontend.request import Request
from dmdist.options import Options, parse_options
from dmdist.oracles.calls import using
from dmdist.proofs.prover import Prover, check_provable
from dmdist.result import Result
from dmdist.runtime.coordinator import Controls
from dmdist.runtime.signals import stop_on_signals
from dmdist.solving.attempts import Attempts, before_presolve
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
    watch: Watcher | None = None,
    prover: Prover | None = None,
    guess: Floats | None = None,
) -> Result:
    """What every entry point calls. Values above `ceiling` need only be shown to be so.

    A `guess` is an x0 that may break the bounds and the total.
    """
    controls = controls or Controls()
    controls.started = now()
    try:
        with setting_up(options, controls), using(controls.calls):
            request = make_request(problem, sense, options, ceiling)
    except Stopped:
        return before_presolve(problem, sense, options, controls)
    if guess is not None:
        started = request.options.model_copy(update={"x0": guess.tolist()})
        request = dataclasses.replace(request, options=started)
    prover = prover or (Prover(problem, options.proof) if options.proof else None)
    display = progress_display(options.progress, problem.shown)
    with stop_on_signals(controls.stop), display as bar, using(controls.calls):
        watchers = [watcher for watcher in (bar, watch, options.callback) if watcher]
        result = Attempts(Searcher(problem, request, controls, watchers, prover)).run()
        if bar:
            bar(result)
    late = controls.calls.take_count()
    return dataclasses.replace(result, nfev=result.nfev + late) if late else result


def make_request(
    problem: Problem, sense: str, options: Options, ceiling: float = math.inf
) -> Request:
    """Settles m, the transform and the domain, and checks the forms of the constraints."""
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"A {type(problem).__name__} is not a problem yet. Wrap a function in dmdist.Formula "
            "or dmdist.DM, and a matrix in dmdist.Quadratic."
        )
    if sense not in ("minimize", "maximize"):
        raise OptionError(f"sense must be 'minimize' or 'maximize', not {sense!r}.")
    options = in_order(options, problem)
    if options.eps is not None:
        bounded = np.array(options.lower).any() or options.upper is not None
        if bounded or options.restricted or not isinstance(options.total, float):
            raise OptionError(
                "eps holds for the plain simplex. With lower or upper, constraints, max_nonzero, "
                "threshold or a range as the total, give m or tol."
            )
        options = options.model_copy(update={"m": grid_for(problem.degree(), options.eps)})
    sign = 1.0 if sense == "minimize" else -1.0
    statements_of(options.constraints, problem)
    request = requested(problem, sign, options, ceiling)
    check_x0(problem, options)
    if options.proof:
        check_provable(request)
    return request
