"""Giving a box search the constraints that its own model does not hold."""

import math

from dmdist.formula.expression import Expr
from dmdist.formula.layout import Layout
from dmdist.problems.base import Request
from dmdist.problems.definedness import examined
from dmdist.search.boxes.screening import Screened, Side
from dmdist.search.boxes.tree import BoxSearch
from dmdist.search.contract import Goal, Search
from dmdist.search.formulas.base import Setting
from dmdist.search.formulas.feasibility import Feasibility
from dmdist.search.formulas.lines.search import TapeSearch


def screened(search: BoxSearch, request: Request) -> Search:
    """The search itself, if there are none."""
    boxes = request.constraints.black_boxes if request.constraints else []
    sides, tape = [side for box in boxes for side in box.sides(request)], None
    if boxes:
        request.stated_tolerance(f"{boxes[0].statement.label} is one")
    if isinstance(search, TapeSearch):
        tape = search.tape
    elif request.conditions.count:
        layout = Layout(
            Expr(0.0), len(request.domain.lo), request.total, conditions=request.conditions
        )
        tape = examined(layout.tape, request.tree)
        formulas = TapeSearch(Setting.of(tape, request.tree, Goal()))
        sides.insert(0, Side(formulas, math.inf, math.inf, 0.0, "the formulas"))
    if not sides:
        return search
    return Screened(search, sides, tape and Feasibility(tape, request.domain).tangents)
