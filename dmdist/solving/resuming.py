"""Telling whether a checkpoint is of this problem, and taking its search up."""

import math
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from dmdist.frontend.feasible import bounds_of, range_of
from dmdist.frontend.problem import Attempt, Plan, Problem, Request, digest
from dmdist.runtime.checkpoint import Checkpoint
from dmdist.solving.reporting import Reporter
from dmdist.tree.search import Step


def identity_of(problem: Problem, request: Request, plan: Plan) -> dict[str, Any]:
    """JSON data that tells this problem and its search from others."""
    options, domain, cardinality = request.options, request.domain, request.cardinality
    return {
        "n": problem.n,
        "sense": "minimize" if request.sign > 0 else "maximize",
        "m": options.m,
        "total": request.total,
        "lower or upper": digest(domain.lo, domain.hi),
        "given bounds": request.attempt.box and _digest_of_bounds(problem, request),
        "off_grid": options.off_grid,
        "objective": problem.fingerprint(plan, domain),
        "shift by lower": None if request.frame.is_plain else digest(request.frame.shift),
        "max_nonzero": options.max_nonzero,
        "threshold": digest(cardinality.above) if cardinality.binds else None,
        "list of constraints": request.constraints and request.constraints.fingerprint(),
        "question": "optimum" if math.isinf(request.ceiling) else "sign",
        "tol": plan.tol,
        "bounding": plan.search.method.bounding,
        "branching": plan.search.method.branching,
        "row layout": plan.search.layout(),
    }


def _digest_of_bounds(problem: Problem, request: Request) -> str:
    assert request.given is not None
    return digest(*bounds_of(problem.n, request.given), np.array(range_of(request.given)))


def saved_attempt(checkpoint: Checkpoint) -> Attempt:
    """The attempt that a checkpoint was in."""
    try:
        return TypeAdapter(Attempt).validate_python(checkpoint.attempt)
    except ValidationError:
        raise checkpoint.refusal("is damaged (its attempt is unreadable)") from None


def resumed(checkpoint: Checkpoint, fresh: Step, plan: Plan, reporter: Reporter) -> Step:
    """The checkpoint's state, if it has one, and else the fresh one."""
    saved = checkpoint.load(fresh, plan.search.covering)
    if saved is None:
        return fresh
    if not reporter.confirms(saved.incumbent):
        raise checkpoint.refusal(
            "belongs to another problem: its best point has another value here"
        )
    return saved._replace(incumbent=saved.incumbent.or_better(fresh.incumbent))
