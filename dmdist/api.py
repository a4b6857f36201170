"""minimize and maximize: plan a search, run it through the coordinator, and report."""

import math
from functools import partial
from typing import Any

import numpy as np

from dmdist.display.progress import Watcher, progress_display
from dmdist.errors import CheckpointError, DmdistError, OptionError, ProblemError
from dmdist.options import Options, parse_options
from dmdist.problems.approximation import grid_for
from dmdist.problems.base import Plan, Problem, Request, digest
from dmdist.problems.feasible import domain_of, start_of
from dmdist.reporting import Reporter
from dmdist.result import Result
from dmdist.runtime.checkpoint import Checkpoint
from dmdist.runtime.coordinator import Controls, Coordinator
from dmdist.search.contract import Step
from dmdist.search.jit import seconds_loading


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
) -> Result:
    """What every entry point calls. Values above `ceiling` need only be shown to be so."""
    controls, loading = controls or Controls(), seconds_loading()
    request = make_request(problem, sense, options, ceiling)
    options = request.options
    plan = problem.plan(request)
    start = plan.search.begin(start_of(options, request.domain))
    reporter = Reporter(problem, request, plan)
    if options.checkpoint:
        controls.checkpoint = Checkpoint(options.checkpoint, _identity(problem, request, plan))
        start = _resumed(controls.checkpoint, start, reporter)
    controls.started += seconds_loading() - loading  # Compiling is no part of this solve's time.
    if options.time_limit is not None:
        controls.deadline = controls.started + options.time_limit
    if options.target is not None:
        controls.target = request.sign * options.target
    coordinator = Coordinator(plan.search, start, options, controls)
    with progress_display(options.progress, problem.shown) as display:
        watchers = [watcher for watcher in (display, watch, options.callback) if watcher]
        if watchers:
            controls.report = partial(_tell, watchers, reporter, coordinator)
        try:
            status = coordinator.run()
        except DmdistError as error:
            _attach_progress(error, reporter, coordinator)
            raise
        result = reporter.final_result(coordinator, status)
        if display:
            display(result)
    return result


def make_request(
    problem: Problem, sense: str, options: Options, ceiling: float = math.inf
) -> Request:
    """Settles m and the domain."""
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"A {type(problem).__name__} is not a problem yet. Wrap a function in dmdist.Formula "
            "or dmdist.DM, and a matrix in dmdist.Quadratic."
        )
    if sense not in ("minimize", "maximize"):
        raise OptionError(f"sense must be 'minimize' or 'maximize', not {sense!r}.")
    if options.eps is not None:
        if np.any(options.lower) or options.upper is not None:
            raise OptionError(
                "eps holds for the plain simplex. With lower or upper, give m or tol."
            )
        options = options.model_copy(update={"m": grid_for(problem.degree(), options.eps)})
    sign = 1.0 if sense == "minimize" else -1.0
    return Request(domain_of(problem.n, options), sign, options, ceiling)


def _tell(watchers: list[Watcher], reporter: Reporter, coordinator: Coordinator) -> None:
    result = reporter.result(coordinator, "running")
    try:
        for watcher in watchers:
            watcher(result)
    except StopIteration:
        coordinator.controls.stop.set()


def _identity(problem: Problem, request: Request, plan: Plan) -> dict[str, Any]:
    options, domain = request.options, request.domain
    return {
        "n": problem.n,
        "sense": "minimize" if request.sign > 0 else "maximize",
        "m": options.m,
        "total": options.total,
        "lower or upper": digest(domain.lo, domain.hi),
        "off_grid": options.off_grid,
        "objective": problem.fingerprint(plan, domain),
        "question": "optimum" if math.isinf(request.ceiling) else "sign",
        "tol": plan.tol,
        "bounding": plan.search.method.bounding,
        "branching": plan.search.method.branching,
        "row layout": plan.search.layout(),
    }


def _resumed(checkpoint: Checkpoint, fresh: Step, reporter: Reporter) -> Step:
    saved = checkpoint.load(like=fresh)
    if saved is None:
        return fresh
    if not reporter.confirms(saved.incumbent):
        raise CheckpointError(
            f"The checkpoint {checkpoint.path} belongs to another problem: its best point has "
            "another value here. It is untouched. Name another file, or remove this one."
        )
    return saved._replace(incumbent=saved.incumbent.or_better(fresh.incumbent))


def _attach_progress(error: DmdistError, reporter: Reporter, coordinator: Coordinator) -> None:
    checkpoint = coordinator.controls.checkpoint
    if checkpoint and checkpoint.current:
        error.args = (f"{error}\nThe search so far is saved in the checkpoint {checkpoint.path}.",)
    if not isinstance(error, ProblemError):  # A broken promise voids the bound.
        error.result = reporter.result(coordinator, "interrupted", evaluate=False)
