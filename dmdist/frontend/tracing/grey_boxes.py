"""The model of a formula that calls black boxes. Checking its trace costs no call."""

from collections import ChainMap
from collections.abc import Callable, Sequence

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import OptionError, ProblemError
from dmdist.frontend.request import Request, Values
from dmdist.frontend.tracing.agreement import REMEDY, mismatch
from dmdist.model.call_tape import CallTape
from dmdist.model.calls import calls_in
from dmdist.model.expression import Expr
from dmdist.oracles.known_values import keys_of
from dmdist.oracles.rehearsal import Understudy, aliases, made_up, rehearsing
from dmdist.oracles.user_functions import UserFunction
from dmdist.polytope.domain import SAMPLE_SIZE

SCALING_POINTS = 5
"""How many points give a scale. Each costs a call of every black box."""
_REHEARSED_POINTS, _AGREEMENT = 16, 1e-7


class GreyTrace:
    """Some expressions with calls, and the code of the user's x that they are the trace of."""

    def __init__(self, exprs: Sequence[Expr], code: UserFunction | None, request: Request) -> None:
        if request.paper_bound:
            raise OptionError("A formula with black boxes has its own bound. Leave bounding out.")
        self._request, self.code = request, code and code.within(request.transform)
        self.tape = CallTape(
            exprs, request.model.n, request.total, [self.code] if self.code else []
        )
        self._constant_calls = next(expr for expr in exprs if expr.terms).graph.constant_calls
        off_the_grid = request.domain._replace(integral=False)  # There rounding decides no jump.
        self._rehearsed = off_the_grid.sample(SAMPLE_SIZE)[-_REHEARSED_POINTS:]
        if not all(call.data.promise.is_curved for call in calls_in(*exprs)):
            request.stated_tolerance("it calls one that is neither convex nor concave")

    def check(self, what: str, own: Values, traced: Callable[[Floats], Floats]) -> None:
        """Refuses a trace whose `traced` summary of its values is not the code's `own`."""
        if self.code and self._request.notes.checking:
            with rehearsing(self._made_up):
                self.check_at(self._rehearsed, what, own, traced, self._made_up)

    def _made_up(self, function: UserFunction, points: Floats) -> Floats:
        """Made-up values, except for calls with constant arguments, which the trace holds."""
        tables = map(self._constant_calls.get, aliases(function, points.shape[1]))
        held = ChainMap(*filter(None, tables))
        return np.array([*map(held.get, keys_of(points), made_up(function, points))])

    def check_at(
        self,
        points: Floats,
        what: str,
        own: Values,
        traced: Callable[[Floats], Floats],
        understudy: Understudy | None = None,
    ) -> None:
        """Holds the trace against the code at some points. A comparison gives only a sign."""
        values = self.tape.values(points, understudy)
        ours, theirs = traced(values), own(points)
        room = _AGREEMENT * (1.0 + np.abs(values[np.isfinite(values)]).max(initial=0.0))
        with np.errstate(invalid="ignore"):
            apart = np.where(np.isinf(theirs), -np.sign(theirs) * ours, np.abs(theirs - ours))
        for k in np.flatnonzero((apart > room) & np.isfinite(ours)):
            facts = mismatch(self._request, points[k], f"{theirs[k]:.10g}", f"{ours[k]:.10g}")
            where = ", if its black boxes give made-up values" * bool(understudy)
            raise ProblemError(f"{what} {facts}{where}. {REMEDY}.")

    def fingerprint(self) -> list[float]:
        """Numbers that tell these expressions and their promises from others."""
        values = np.arctan(np.nan_to_num(self.tape.values(self._rehearsed, made_up)))
        promises = [site.callee.promise for site in self.tape.sites]
        facts = [[p.convex, p.concave, p.lipschitz or -1.0, *p.directions] for p in promises]
        moments = 10.0 + values @ (2.0 + np.sin(np.arange(values.shape[1]))) / values.shape[1]
        return [*moments.tolist(), *(float(fact) for each in facts for fact in each)]
