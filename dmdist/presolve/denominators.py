"""Keeping a convex denominator away from 0, where intervals cannot: a variance, or a shortfall.

Its least value is a convex problem. The greater of it and that bound is the same function on the
domain, with a finite reciprocal on every box. So too for a linear one that constraints keep from 0.
"""

import math
from typing import cast

from dmdist.analysis.formula import analyse, expression_in
from dmdist.analysis.lower_bounds import lower_bound_by_rows, lower_bound_of
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.power import Power
from dmdist.model.algebra import applied
from dmdist.model.expression import Expr, Node
from dmdist.model.functions import Expression
from dmdist.model.model import Model
from dmdist.model.univariate import rebuilt, remade
from dmdist.presolve.chain import Reduction

_MOST_DENOMINATORS = 20


def bound_denominators(model: Model) -> Reduction | None:
    """Builds a proven lower bound into each denominator of a formula that needs one."""
    analysis, graph = analyse(model), cast(Expression, model.objective).graph
    objective, curvature, is_defined = analysis.expr, analysis.curvature, analysis.shows_defined
    poles = (node for node in objective.used_nodes() if node.atom.has_pole(node.number))
    floors: dict[Node, float] = {}
    for node in list(dict.fromkeys(map(_innermost_root, poles)))[:_MOST_DENOMINATORS]:
        base = node.operands[0]
        lo, hi = curvature.structure.interval(base)
        if node.length or not lo <= 0 <= hi or not is_defined(base):
            continue
        if base.degree() < 2:
            for sign in (1.0, -1.0):
                if floor := lower_bound_by_rows(base.scaled(sign), curvature):
                    floors[node] = sign * floor
            continue
        may_be_negative = node.atom is Power and node.number.is_integer()
        sign = -1.0 if may_be_negative and curvature.of(base).concave else 1.0
        if curvature.of(base, sign).convex and (
            floor := lower_bound_of(base.scaled(sign), curvature)
        ):
            floors[node] = sign * floor

    def make(node: Node, operands: list[Expr]) -> Expr:
        if node not in floors:
            return remade(node, operands)
        sign = math.copysign(1.0, floors[node])
        clear = applied(Maximum, operands[0].scaled(sign), Expr(sign * floors[node]))
        return remade(node, [clear]).scaled(sign**node.number)

    if not floors:
        return None
    return Reduction(model.changed(objective=expression_in(model, rebuilt(objective, make), graph)))


def _innermost_root(pole: Node) -> Node:
    inner, factor = pole.operands[0].lone_term()
    is_root = inner and inner.atom is Power and 0 < inner.number < 1 and factor > 0
    return _innermost_root(inner) if inner and is_root else pole
