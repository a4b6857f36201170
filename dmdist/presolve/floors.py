"""Keeping a convex denominator away from 0, where intervals cannot: a variance, or a shortfall.

Its least value is a convex problem. The greater of it and that floor is the same function on the
domain, with a finite reciprocal on every box. So too for a linear one that constraints keep from 0.
"""

import math
from collections.abc import Callable

from dmdist.analysis.convexity import convex_form
from dmdist.analysis.curvature import Curvature
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.power import Power
from dmdist.linalg.dual_simplex import least_over
from dmdist.model.algebra import applied
from dmdist.model.columns import coefficients
from dmdist.model.expression import Expr, Node
from dmdist.model.univariate import rebuilt, remade
from dmdist.nlp.solver import Solver
from dmdist.stopping import check_stop
from dmdist.tape.limits import linear_rows

_MOST_FLOORS = 20
_ACCURACY = 1e-6  # As a share of how much the denominator varies.
_STEPS_AN_OCTAVE = 4  # A floor is rounded down, so that every machine lays out the same tape.


def floored(
    objective: Expr, curvature: Curvature, is_defined: Callable[[Expr], bool]
) -> Expr | None:
    """The same objective with such floors; None if it needs none, or none can be proven."""
    poles = (node for node in objective.used_nodes() if node.atom.has_pole(node.number))
    floors: dict[Node, float] = {}
    for node in list(dict.fromkeys(map(_innermost_root, poles)))[:_MOST_FLOORS]:
        base = node.operands[0]
        lo, hi = curvature.structure.interval(base)
        if node.length or not lo <= 0 <= hi or not is_defined(base):
            continue
        if base.degree() < 2:
            for sign in (1.0, -1.0):
                if floor := _floor_by_rows(base.scaled(sign), curvature):
                    floors[node] = sign * floor
            continue
        may_be_negative = node.atom is Power and node.number.is_integer()
        sign = -1.0 if may_be_negative and curvature.of(base).concave else 1.0
        if curvature.of(base, sign).convex and (floor := floor_of(base.scaled(sign), curvature)):
            floors[node] = sign * floor

    def make(node: Node, operands: list[Expr]) -> Expr:
        if node not in floors:
            return remade(node, operands)
        sign = math.copysign(1.0, floors[node])
        clear = applied(Maximum, operands[0].scaled(sign), Expr(sign * floors[node]))
        return remade(node, [clear]).scaled(sign**node.number)

    return rebuilt(objective, make) if floors else None


def _innermost_root(pole: Node) -> Node:
    inner, factor = pole.operands[0].lone_term()
    is_root = inner and inner.atom is Power and 0 < inner.number < 1 and factor > 0
    return _innermost_root(inner) if inner and is_root else pole


def floor_of(base: Expr, curvature: Curvature) -> float:
    """A positive number below a convex expression, or 0."""
    domain = curvature.structure.domain
    if (smooth := convex_form(base, Curvature(curvature.structure.lifted(base)))) is None:
        return 0.0
    solver = Solver(smooth, domain, convex=True)
    for _ in solver.solve(domain.box(), None, 1.0, (-_ACCURACY, math.inf, 0.0)):
        check_stop()
    return _rounded_down(float(solver.state["bound"]))


def _floor_by_rows(base: Expr, curvature: Curvature) -> float:
    """The same for a linear one, where the linear constraints hold."""
    domain, rows = curvature.structure.domain, linear_rows(curvature.structure.layout.tape)
    if not len(rows.least):
        return 0.0
    (slopes,), (constant,) = coefficients([base], len(domain.lo))
    rows = rows._replace(matrix=rows.matrix / domain.divisor)
    least = constant + least_over(rows, slopes / domain.divisor, domain)[0]
    return (
        _rounded_down(least) if least > _ACCURACY * base.size() * curvature.structure.total else 0.0
    )


def _rounded_down(bound: float) -> float:
    least = 0.99 * bound
    if not 0 < least < math.inf:
        return 0.0
    return float(2.0 ** (math.floor(_STEPS_AN_OCTAVE * math.log2(least)) / _STEPS_AN_OCTAVE))
