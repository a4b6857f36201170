"""Relaxing indicators by their convex and concave envelopes, so that tangents bound the rest."""

import math
from typing import Any

import numpy as np

from dmdist.analysis.monotonicity import with_indicators_replaced
from dmdist.arrays import Floats
from dmdist.model.algebra import ONE, subtract
from dmdist.model.constraints import Constraints
from dmdist.model.expression import Expr, Node, alone
from dmdist.model.layout import Ramp
from dmdist.model.model import Model
from dmdist.polytope.domain import Box

_THINNEST, _LOWERED = 1e-6, 1.0 - 1e-9  # So rounding cannot lift a ramp above its indicator.


def ramp_lines(indicators: Any, ways: Any, box: Box, divisor: float) -> tuple[Floats, Floats]:
    """The slopes in x and the offsets on a box, for some indicators or with -1 their opposites."""
    lo, hi = (end[indicators["variable"]] for end in box)
    below, above, rising = indicators["below"], indicators["above"], np.asarray(ways) > 0
    foot, width = np.where(rising, below, above), np.where(rising, hi - below, above - lo)
    is_one = np.where(rising, lo >= above, hi <= below)
    slopes = np.zeros(np.shape(width))
    np.divide(ways * _LOWERED, width, out=slopes, where=~is_one & (width > _THINNEST * hi))
    return slopes * divisor, is_one - slopes * foot


def with_ramps(objective: Expr, model: Model) -> tuple[Expr, Constraints]:
    """An objective that is nowhere higher, and constraints that are nowhere stricter.

    An indicator stays as it is where the formula neither rises nor falls with it.
    """
    table, divisor, box = model.decisions.indicators, model.divisor, model.domain.box()
    lines = {way: ramp_lines(table, way, box, divisor) for way in (1.0, -1.0)}
    own: dict[int, list[int]] = {}
    for k, indicator in enumerate(model.indicators):
        own.setdefault(indicator.variable, []).append(k)

    def envelope(node: Node, way: float) -> Expr:
        step: Any = node.atom
        for k in own.get(next(iter(node.operands[0].terms)).age, ()) if way else ():
            low, high = (step.value(end / divisor, node.number) for end in model.indicators[k][1:3])
            if low < high:
                data = k, float(lines[way][0][k]), float(lines[way][1][k])
                ramp = alone(node.graph.node(Ramp, node.operands, way, data))
                return ramp if way > 0 else subtract(ONE, ramp)
        return alone(node)

    nonlinear = []
    for each in model.nonlinear:
        sides = []
        if each.most < math.inf:
            upper = with_indicators_replaced(each.expr, envelope)
            sides.append(each._replace(expr=upper, least=-math.inf))
        if each.least > -math.inf:
            lower = with_indicators_replaced(each.expr.scaled(-1.0), envelope).scaled(-1.0)
            sides.append(each._replace(expr=lower, most=math.inf))
        nonlinear += [each] if all(s.expr.key() == each.expr.key() for s in sides) else sides
    constraints = model.constraints._replace(nonlinear=tuple(nonlinear))
    return with_indicators_replaced(objective, envelope), constraints
