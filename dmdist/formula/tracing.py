"""Turning a user's function into an expression, by calling it once on symbols."""

import warnings

import numpy as np

from dmdist.arrays import Floats
from dmdist.formula.expression import Expr, Graph
from dmdist.formula.layout import rounding_at
from dmdist.formula.symbols import UntraceableError, expression, variables
from dmdist.search.black_boxes.user_functions import UserFunction
from dmdist.search.formulas.tape import Tape

_USUAL_AGREEMENT = 1e-9
_WORST_AGREEMENT = 1e-5  # At the odd point a root turns a rounding error into far more.
_CANCELLATION = 1e-14


def trace(user: UserFunction, graph: Graph) -> Expr:
    """The function's expression. Raises UntraceableError, with the reason, if it has none."""
    x = variables(graph)
    function = getattr(user.function, "py_func", user.function)  # Numba's wrapper takes no symbols.
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            returned = np.asarray(function(x[None, :] if user.vectorized else x))
        if returned.size == 1 and not graph.refusal:
            return expression(returned.flat[0])
        reason = f"returns an array of shape {returned.shape}, not one number"
    except UntraceableError as error:
        reason = str(error)
    except Exception as error:
        reason = f"raises {type(error).__name__} when traced: {str(error).rstrip('.')}"
    raise UntraceableError(f"{user.name} {graph.refusal or reason}")


def check_agreement(tape: Tape, points: Floats, traced: Floats, original: Floats) -> None:
    """Refuses a trace whose values are not the function's. NaN may be 0 * log(0), so it passes."""
    known = np.isfinite(original) & np.isfinite(traced)
    scale = np.abs(original[known]).max(initial=0.0)
    errors = np.abs(traced[known] - original[known])
    floor = _CANCELLATION * max(
        np.abs(tape.addends["factor"]), default=1.0
    )  # Terms may have cancelled.
    for p in np.flatnonzero(errors > _USUAL_AGREEMENT * scale):
        errors[p] -= rounding_at(tape, points[known][p]) + floor
    many = 4 * np.count_nonzero(errors > _USUAL_AGREEMENT * scale) > len(errors)
    if many or (errors > _WORST_AGREEMENT * scale).any():
        raise UntraceableError(
            "it gives other values when traced, so it depends on more than x, or loses its digits"
        )
    if np.isinf(original[np.isfinite(traced)]).any() or np.isnan(original).all():
        raise UntraceableError("it has no finite value at some feasible points")
