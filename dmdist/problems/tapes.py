"""Posing an expression for the box search on its tape."""

import math
from functools import partial

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.formula.expression import Expr
from dmdist.formula.layout import lay_out
from dmdist.problems.base import Posing, Request
from dmdist.problems.definedness import examined
from dmdist.problems.scales import tape_scales
from dmdist.search.offsets import dwarfs
from dmdist.search.relaxation import TapeSearch

_CAREFUL_WORK = 50_000_000  # About a second.
_WORK_A_NODE = 50


def search_tape(
    objective: Expr, request: Request, tol: float, sampled: Floats
) -> tuple[TapeSearch, Posing]:
    """The search for any expression, given some of its values."""
    attempt, domain, total = request.attempt, request.domain, request.options.total
    offset = 0.0
    if attempt.presolve:
        objective = objective.centred(total)
        left = np.abs(sampled - objective.constant)
        if dwarfs(objective.constant, np.sort(left)[len(left) // 4]):
            offset, objective = float(objective.constant), Expr(0.0, objective.terms)
    tape = lay_out(objective, len(domain.lo), total, centre=attempt.presolve)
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
