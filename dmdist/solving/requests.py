"""From a problem and its options to a checked request."""

import dataclasses
import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import OptionError, ProblemError
from dmdist.frontend.blocks.flattening import flattened
from dmdist.frontend.bounds import in_order
from dmdist.frontend.constraints.statements import statements_of
from dmdist.frontend.options_to_model import check_x0, requested
from dmdist.frontend.problem import Problem
from dmdist.frontend.problems.approximation import grid_for
from dmdist.frontend.request import Request
from dmdist.options import Options
from dmdist.proofs.prover import check_provable
from dmdist.result import sign_of


def check_problem(problem: Problem, sense: str) -> None:
    """Refuses what is no problem, or no sense."""
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"A {type(problem).__name__} is not a problem yet. Wrap a function in dmdist.Formula "
            "or dmdist.DM, and a matrix in dmdist.Quadratic."
        )
    if sense not in ("minimize", "maximize"):
        raise OptionError(f"sense must be 'minimize' or 'maximize', not {sense!r}.")


def make_request(
    problem: Problem, sense: str, options: Options, ceiling: float = math.inf
) -> Request:
    """Settles m, the transform and the domain, and checks the forms of the constraints.

    For a formula in blocks, it is the request of the first combination of choices.
    """
    check_problem(problem, sense)
    if problem.block_space:
        problem, options = flattened(problem, options, 0)
    options = in_order(options, problem)
    if options.eps is not None:
        bounded = np.array(options.lower).any() or options.upper is not None
        if bounded or options.restricted or not isinstance(options.total, float):
            raise OptionError(
                "eps holds for the plain simplex. With lower or upper, constraints, max_nonzero, "
                "threshold or a range as the total, give m or tol."
            )
        options = options.model_copy(update={"m": grid_for(problem.degree(), options.eps)})
    sign = sign_of(sense)
    options = with_statements(options, problem)
    request = requested(problem, sign, options, ceiling)
    if options.tol == 0 and not request.domain.integral:
        raise OptionError("tol=0 can be proven on a grid only. Give m, or a positive tol.")
    check_x0(problem, options)
    if options.proof:
        check_provable(request)
    return request


def with_statements(options: Options, problem: Problem) -> Options:
    """The options with each constraint as a statement, which keeps what a trace has shown of it."""
    if not options.constraints:
        return options
    statements = tuple(statements_of(options.constraints, problem))
    return options.model_copy(update={"constraints": statements})


def started_at(request: Request, guess: Floats | None, cutoff: float = math.inf) -> Request:
    """The request with an x0 that may break the bounds and the total, and with a cutoff."""
    options = request.options
    if guess is not None:
        options = options.model_copy(update={"x0": guess.tolist()})
    return dataclasses.replace(
        request, options=options, attempt=request.attempt._replace(cutoff=cutoff)
    )
