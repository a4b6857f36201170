"""Reading the options lower, upper, total, integer and x0."""

import math
from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import OptionError
from dmdist.frontend.problem import Problem
from dmdist.labels import ByName
from dmdist.options import Options, check_each

_X0_TOLERANCE = 1e-6


def in_order(options: Options, problem: Problem) -> Options:
    """The options, with what was given by name as lists."""
    changes: dict[str, Any] = {
        name: given.in_order(problem.names, problem.labels, name, missing=missing)
        for name, missing in (("lower", 0.0), ("upper", math.inf), ("threshold", 0.0), ("x0", 0.0))
        if isinstance(given := getattr(options, name), ByName)
    }
    if "x0" in changes:
        changes["x0"] = check_each({"x0": changes["x0"]}).x0
    if not isinstance(options.integer, bool):
        mask = integers_of(problem, options)
        changes["integer"] = mask.tolist() if mask.any() else False
    return options.model_copy(update=changes) if changes else options


def integers_of(problem: Problem, options: Options) -> Any:
    """The option integer, as a mask."""
    given: Any = options.integer or False
    if isinstance(given, list) and isinstance(given[0], str):
        given = ByName(tuple(dict.fromkeys(given)), (True,) * len(set(given)), ordered=False)
    if isinstance(given, ByName):
        given = given.in_order(problem.names, problem.labels, "integer", missing=False)
    if isinstance(given, list) and len(given) != problem.n:
        raise OptionError(
            f"integer has {len(given)} entries. Give True, names, or a mask of {problem.n}."
        )
    return np.full(problem.n, given, dtype=bool)


def bounds_of(n: int, options: Options) -> tuple[Floats, Floats]:
    """lower and upper, one each."""
    upper = math.inf if options.upper is None else options.upper
    return one_each(options.lower, n, "lower"), one_each(upper, n, "upper")


def range_of(options: Options) -> tuple[float, float]:
    """The least and the greatest total."""
    total = (-math.inf, math.inf) if options.total is None else options.total
    return total if isinstance(total, tuple) else (total, total)


def check_start(x: Floats, lower: Floats, upper: Floats, total: tuple[float, float]) -> None:
    """Refuses an x0 that breaks the bounds or the range of the sum."""
    if len(x) != len(lower):
        raise OptionError(f"x0 has {len(x)} entries, but there are {len(lower)} variables.")
    least, most = total
    slack = _X0_TOLERANCE * max(np.abs(x).sum(), abs(most) if most < math.inf else 0.0)
    if (
        not least - slack <= x.sum() <= most + slack
        or (np.maximum(lower - x, x - upper) > slack).any()
    ):
        wanted = f"{most:g}" if least == most else f"between {least:g} and {most:g}"
        raise OptionError(
            f"x0 is not feasible: it must sum to {wanted} (it sums to {x.sum():.10g}) "
            "and lie within lower and upper."
        )


def one_each(limits: Any, n: int, name: str) -> Floats:
    """An option that is one number for all, or one each."""
    if isinstance(limits, list) and len(limits) != n:
        raise OptionError(f"{name} has {len(limits)} entries. Give one number, or {n}.")
    array = np.full(n, limits, dtype=np.float64)
    if np.isnan(array).any():
        raise OptionError(f"{name} holds NaN. Give numbers.")
    return array
