"""A good point for a formula's search to start with."""

import numpy as np

from dmdist.frontend.feasible import start_of
from dmdist.frontend.problem import Request
from dmdist.relaxations.formula import FormulaSearch
from dmdist.tree.search import Incumbent

_MOST_STARTS, _FEWEST_STARTS = 24, 3
_WORK = 100_000_000
# A search that lasts goes on to try more starts, so it begins after fewer.
_ENOUGH_STARTS, _ENOUGH_REPEATS = 6, 2


def first_point(search: FormulaSearch, request: Request, *, convex: bool) -> Incumbent:
    """The best of the points that are known, and of local minima from several starts."""
    local = search.local
    known = [request.notes.point, start_of(request.options, request.domain)]
    points = [search.duplicates.gather(point) for point in known if point is not None]
    best = min(map(search.evaluated, points or [search.seed(None)]), key=lambda each: each.value)
    narrowed = request.attempt.narrowings and request.attempt.known  # That has done the looking.
    if narrowed or not request.options.local_search:
        return best
    count = 1 if convex else min(max(_WORK // local.work, _FEWEST_STARTS), _MOST_STARTS)
    repeats, lasting = 0, request.options.node_limit is None
    for k in range(count):
        late = request.share_of_time_is_up
        found = local.polish(best.point, late) if k == 1 else local.from_next_start(late)
        if found.value <= best.value + search.goal.slack and k != 1:
            repeats = repeats + 1 if found.value >= best.value - search.goal.slack else 0
        if found.value < np.inf and (search.tree.integer or found.value < best.value):
            best = best.or_better(search.evaluated(found.point))
            request.notes.point = search.locate(best.point)
        enough = repeats == _ENOUGH_REPEATS or k + 1 == _ENOUGH_STARTS
        if request.share_of_time_is_up() or (lasting and enough):
            break
    return best
