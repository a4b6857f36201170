"""Short searches of parts of the domain, each with a presolve of its own."""

import math
from typing import NamedTuple

from dmdist.arrays import Floats
from dmdist.errors import EmptyBoundsError, OptionError, ProblemError
from dmdist.frontend.options_to_model import requested
from dmdist.frontend.request import Attempt, stored
from dmdist.planning.staging import UNCONSTRAINED
from dmdist.polytope.domain import Box
from dmdist.result import Result
from dmdist.runtime.coordinator import Controls
from dmdist.solving.searching import Outcome, Searcher

# The chosen search gets a few nodes. Then boxes get more: intervals do best far from the answer.
_TRIES = ((False, 64), (True, 3000))
_ALONE = {"backend": "serial"} | dict.fromkeys(
    ("workers", "address", "checkpoint", "x0", "node_limit")
)


class Finding(NamedTuple):
    """What a short search shows, as a minimum."""

    bound: float
    hint: Floats | None = None
    """The search's best point, which may break the constraints by more than is allowed."""
    result: Result | None = None
    """The search's result, if it has a point that keeps the constraints."""
    value: float = math.inf

    @classmethod
    def of(cls, outcome: Outcome, sign: float) -> "Finding":
        """What a search's outcome shows, in the sense of this sign."""
        result, infeasible = outcome.result, outcome.reporter.infeasible
        hint = result.x if infeasible is None else infeasible
        found = None if result.x is None else result
        return cls(sign * result.bound, hint, found, sign * result.fun)


def subsearch(outer: Searcher, box: Box, near: Floats, ceiling: float) -> Finding:
    """Searches a box for values below a ceiling, with the margins that suit a point."""
    for careful, nodes in _TRIES:
        # Below a ceiling, no gap may be left to a point that is above it.
        tol, infeasible_points = 0.0 if ceiling < math.inf else None, (tuple(near.tolist()),)
        attempt = Attempt(
            (UNCONSTRAINED,), 0, tol, careful, box=stored(box), infeasible_points=infeasible_points
        )
        found = _searched(outer, attempt, ceiling, nodes)
        if found.bound >= ceiling or found.value < ceiling:
            break
    return found


def _searched(outer: Searcher, attempt: Attempt, ceiling: float, nodes: int) -> Finding:
    sign, given = outer.request.sign, outer.request.options
    # A slab is searched for its bound, and a local search in each would cost more than that.
    below = {"target": sign * ceiling, "local_search": False}
    given = given.model_copy(update=_ALONE | (below if ceiling < math.inf else {"target": None}))
    try:
        request = requested(outer.problem, sign, given, ceiling, attempt, free=outer.request.free)
        request.notes.checking = False
        controls = Controls(outer.controls.stop, outer.controls.started)
        inner = Searcher(outer.problem, request, controls, [], most_nodes=nodes)
        while not (outcome := inner.search(*inner.set_up())).closed:
            if (following := inner.review(outcome).next_attempt(closed=False)) is None:
                break
            inner.earlier = outcome.result
            inner.turn_to(following)
    except EmptyBoundsError:
        return Finding(math.inf)
    except (ProblemError, OptionError):  # Far out, a formula may overflow.
        return Finding(-math.inf)
    return Finding.of(outcome, sign)
