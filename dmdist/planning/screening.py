"""Giving a box search the constraints that its own model does not hold."""

import math

from dmdist.frontend.problem import Request
from dmdist.heuristics.feasibility import Feasibility
from dmdist.model.expression import Expr
from dmdist.model.layout import Layout
from dmdist.planning.definedness import examined
from dmdist.relaxations.formula import Setting
from dmdist.relaxations.mccormick.search import McCormickSearch
from dmdist.relaxations.screening import Screened, Side
from dmdist.tree.loop import BoxSearch
from dmdist.tree.search import Goal, Search


def screened(search: BoxSearch, request: Request) -> Search:
    """The search itself, if there are none."""
    boxes = request.constraints.black_boxes if request.constraints else []
    sides, tape = [side for box in boxes for side in box.sides(request)], None
    if boxes:
        request.stated_tolerance(f"{boxes[0].statement.label} is one")
    if isinstance(search, McCormickSearch):
        tape = search.tape
    elif request.conditions.count:
        layout = Layout(
            Expr(0.0), len(request.domain.lo), request.total, conditions=request.conditions
        )
        tape = examined(layout.tape, request.tree)
        formulas = McCormickSearch(Setting.of(tape, request.tree, Goal()))
        sides.insert(0, Side(formulas, math.inf, math.inf, 0.0, "the formulas"))
    if not sides:
        return search
    return Screened(search, sides, tape and Feasibility(tape, request.domain).tangents)
