"""A result in SciPy's terms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from dmdist.arrays import Floats
from dmdist.explanation import ConstraintRow
from dmdist.result import Result

# SLSQP's codes for the like endings; and SciPy's own, 99, for a stop by the callback.
_STATUS = {"optimal": 0, "infeasible": 4, "interrupted": 99}
_AT_A_LIMIT = 9


def _with_every_key(method: Callable[..., Any]) -> Callable[..., Any]:
    def filled(self: "_Answer", *arguments: Any) -> Any:
        if (explanation := self.__dict__.pop("explanation", None)) is not None:
            self.setdefault("multipliers", _multipliers(explanation.parts[0]))
        return method(self, *arguments)

    return filled


class _Answer(OptimizeResult):  # type: ignore[misc]
    """It works out `multipliers` once they or all its keys are asked for, as few callers do."""

    @_with_every_key
    def __missing__(self, key: str) -> Any:
        if key in self:
            return self[key]
        raise KeyError(key)

    @_with_every_key
    def __reduce__(self) -> Any:
        return OptimizeResult, (dict(self),)


for _name in ("__contains__", "__iter__", "__len__", "copy", "get", "items", "keys", "values"):
    setattr(_Answer, _name, _with_every_key(getattr(dict, _name)))


def in_scipys_terms(result: Result) -> OptimizeResult:
    """The fields of SLSQP's result, with `bound` and `gap`."""
    answer = _Answer(
        x=np.full(len(result.names), math.nan) if result.x is None else result.x.copy(),
        fun=result.fun,
        bound=result.bound,
        gap=result.gap,
        success=result.success,
        status=_STATUS.get(result.status, _AT_A_LIMIT),
        message=result.message,
        nit=result.nodes,
        nfev=result.nfev,
    )
    answer.__dict__["explanation"] = result.explanation
    return answer


def _multipliers(rows: Sequence[ConstraintRow]) -> Floats:
    """As SLSQP has them: the equalities', and then one for each side of an inequality.

    SciPy puts a constraint's lower sides before its upper, and last if it has equalities too.
    """
    places = []
    with_equalities = {row.source for row in rows if row.lower == row.upper}
    for k, row in enumerate(row for row in rows if row.source is not None):
        rate = math.nan if row.multiplier is None else row.multiplier
        is_late = row.source in with_equalities
        if row.lower == row.upper:
            places.append((0, False, row.source, -1.0, k, rate))
            continue
        for sign, limit in ((1.0, row.lower), (-1.0, row.upper)):
            if math.isfinite(limit):
                places.append((1, is_late, row.source, -sign, k, np.maximum(sign * rate, 0.0)))
    return np.array([place[-1] + 0.0 for place in sorted(places)])
