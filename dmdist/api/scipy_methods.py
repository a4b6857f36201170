"""scipy_method: `scipy.optimize.minimize`'s call as a solve."""

import inspect
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from dmdist.api.scipy_results import in_scipys_terms
from dmdist.api.solve import solve
from dmdist.arrays import Floats
from dmdist.errors import OptionError, UnprovableError
from dmdist.frontend.bounds import bounds_of, in_order
from dmdist.frontend.constraints.implied import with_implied_limits
from dmdist.frontend.constraints.statements import with_arguments
from dmdist.frontend.constraints.traced import constrained
from dmdist.frontend.problem import Problem
from dmdist.frontend.problems.formula import Formula
from dmdist.options import Options, check_each, check_together
from dmdist.result import Result
from dmdist.solving.explaining import AsStated
from dmdist.solving.requests import make_request, with_statements

# These steer a local method's steps. Its `eps` is a step of finite differences, and not dmdist's.
_OF_LOCAL_METHODS = frozenset(
    """
    jac hess hessp maxiter maxfev maxfun ftol gtol xtol eps finite_diff_rel_step iprint verbose
    xatol fatol adaptive initial_simplex return_all direc norm c1 c2 xrtol hess_inv0 maxcor maxls
    scale offset mesg_num maxCGit eta stepmx accuracy minfev rescale rhobeg catol f_target
    initial_tr_radius final_tr_radius barrier_tol sparse_jacobian initial_constr_penalty
    initial_barrier_parameter initial_barrier_tolerance factorization_method initial_trust_radius
    max_trust_radius inexact subproblem_maxiter
    """.split()  # noqa: SIM905
)

_log = logging.getLogger("dmdist")


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Give this to `scipy.optimize.minimize` as its `method`, for a proven global minimum.

    `success` means that `bound`, below which no feasible point lies, is within `tol` of `fun`.
    `options` are those of `dmdist.minimize`, and those of SciPy's local methods are passed over.
    """
    guess = np.nan_to_num(np.ravel(x0).astype(float))
    problem = _problem(fun, args, len(guess))
    settled, stated = _options_of(problem, bounds, options)
    watch = callback and partial(_tell, callback)
    try:
        result = solve(problem, "minimize", settled, watch=watch, stated=stated, guess=guess)
    except UnprovableError as error:  # A local method's tol is often far below any rounding.
        if settled.tol is None or error.result is None:
            raise
        _log.warning(
            "Double precision cannot prove tol=%.3g here; the default is used.", settled.tol
        )
        settled = settled.model_copy(update={"tol": None})
        result = solve(
            problem, "minimize", settled, watch=watch, stated=stated, guess=error.result.x
        )
    if watch and result.status != "interrupted":
        with suppress(StopIteration):
            watch(result)
    if disp:
        print(result)
    elif not result.success:  # Many callers take `x` and never look at `success`.
        _log.warning("%s", result.message)
    return in_scipys_terms(result)


def _problem(fun: Any, args: tuple[Any, ...], n: int) -> Problem:
    # SciPy's wrapper for jac=True compares points, so it takes no symbols.
    if type(fun).__name__ == "MemoizeJac":
        return Formula(partial(_value_alone, fun.fun, args), n=n)
    if not isinstance(fun, Problem):
        return Formula(with_arguments(fun, args), n=n)
    if fun.block_space:
        raise OptionError(
            "SciPy's call has one vector. Give a formula in blocks to dmdist.minimize."
        )
    if fun.n != n:
        raise OptionError(f"x0 has {n} entries, but there are {fun.n} variables.")
    return fun


def _value_alone(function: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return function(x, *args)[0]


def _options_of(problem: Problem, bounds: Any, given: dict[str, Any]) -> tuple[Options, AsStated]:
    """The options for SciPy's meaning, in which a variable or the sum is free unless bounded."""
    if callable(given.get("workers")):
        del given["workers"]
    # What a later SciPy passes on by default is None.
    own = {k: v for k, v in given.items() if k not in _OF_LOCAL_METHODS and v is not None}
    if "integrality" in own:  # As differential_evolution and milp have it.
        own["integer"] = _mask(own.pop("integrality"), problem.n)
    if own.get("tol") == 0:
        del own["tol"]
    options = in_order(check_each({"lower": -math.inf, "total": None} | own), problem)
    (least, most), (lower, upper) = _ends(bounds, problem.n), bounds_of(problem.n, options)
    box = {"lower": np.maximum(least, lower).tolist(), "upper": np.minimum(most, upper).tolist()}
    options, traced = with_statements(options.model_copy(update=box), problem), None
    check_together(plain := with_implied_limits(problem, options))
    if options.constraints and not plain.constraints:  # No solve will check their traces.
        whole = plain.model_copy(update={"constraints": options.constraints, "proof": None})
        traced = constrained(problem, make_request(problem, "minimize", whole)).constraints
    return plain, AsStated(options, traced)


def _mask(integrality: Any, n: int) -> list[bool]:
    codes = np.ravel(integrality).tolist()
    if len(codes) not in (1, n) or not all(code in (0, 1) for code in codes):
        raise OptionError(
            f"integrality is 0 or 1, for all or for each of the {n} variables. "
            "For a semicontinuous variable, give threshold."
        )
    return [bool(code) for code in codes] * (n // len(codes))


def _ends(bounds: Any, n: int) -> tuple[Floats, Floats]:
    """The lower and upper bounds in a Bounds, or in pairs in which None is no limit."""

    def numbers(ends: Any, missing: float) -> Floats:
        return np.full(
            n, [missing if end is None else np.asarray(end).item() for end in ends], float
        )

    try:
        if hasattr(bounds, "lb"):
            bounds = zip(*np.broadcast_arrays(np.ravel(bounds.lb), np.ravel(bounds.ub)))
        lower, upper = zip(*([(None, None)] if bounds is None else bounds), strict=True)
        least, most = numbers(lower, -math.inf), numbers(upper, math.inf)
    except (TypeError, ValueError):
        raise OptionError(
            f"bounds must be a Bounds, or a pair (min, max) for each of the {n} variables."
        ) from None
    if np.isnan([least, most]).any():
        raise OptionError("bounds holds NaN. Give numbers, and None for no limit.")
    return least, most


def _tell(callback: Callable[..., Any], result: Result) -> None:
    """Calls the callback in whichever of SciPy's three forms it has."""
    if result.x is None:
        return
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # Some built-in functions have none.
        parameters = inspect.Signature().parameters
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind < p.VAR_POSITIONAL
    ]
    if set(parameters) == {"intermediate_result"}:
        callback(intermediate_result=in_scipys_terms(result))
    elif len(required) != 2:
        callback(result.x.copy())
    elif callback(result.x.copy(), in_scipys_terms(result)):
        raise StopIteration
