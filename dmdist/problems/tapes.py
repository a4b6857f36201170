"""Posing an expression for the box search on its tape."""

import math
from functools import partial

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.formula.expression import Expr
from dmdist.formula.layout import lay_out
from dmdist.problems.base import Posing, Request
from dmdist.problems.definedness import evidently_defined, examined
from dmdist.problems.scales import tape_scales
from dmdist.search.formulas.relaxation import TapeSearch
from dmdist.search.formulas.tape import Tape
from dmdist.search.offsets import dwarfs

_CAREFUL_WORK = 50_000_000  # About a second.
_WORK_A_NODE = 50


def search_tape(
    objective: Expr, request: Request, tol: float, sampled: Floats, tape: Tape | None = None
) -> tuple[TapeSearch, Posing]:
    """The search for any expression, given some of its values, and its tape if that is at hand."""
    attempt, domain, total = request.attempt, request.domain, request.options.total
    offset, nodes = 0.0, objective.used_nodes()
    if attempt.presolve:
        sums = [objective, *(operand for node in nodes for operand in node.operands)]
        if any(each.centred(total) is not each for each in sums):
            objective, tape = objective.centred(total), None
        left = np.abs(sampled - objective.constant)
        if dwarfs(objective.constant, np.sort(left)[len(left) // 4]):
            offset, objective, tape = float(objective.constant), Expr(0.0, objective.terms), None
    tape = tape or lay_out(objective, len(domain.lo), total, centre=attempt.presolve)
    if not evidently_defined(nodes):
        tape = examined(tape, request.tree)
    allowance = EPSILON * abs(offset)
    search = TapeSearch(
        request.tree,
        request.goal(tol, offset, allowance),
        tape,
        merge=attempt.presolve and request.options.branching == "auto",
        careful=attempt.careful,
    )
    limited = attempt.careful and attempt.limited
    patience = _CAREFUL_WORK // (tape.work + _WORK_A_NODE) if limited else math.inf
    return search, Posing(offset, allowance, partial(tape_scales, tape, domain), True, patience)
