"""The pass that drops clips, absolute values and guards wherever they are proven idle."""

from functools import partial

import numpy as np

from dmdist.analysis.formula import FormulaAnalysis, analyse
from dmdist.analysis.lower_bounds import lower_bound_of
from dmdist.model.algebra import subtract
from dmdist.model.expression import Node, combine_all
from dmdist.model.idle import rivals, sides_of, without_idle_kinks
from dmdist.model.model import Model
from dmdist.presolve.chain import Reduction
from dmdist.presolve.formulas import rewritten

_MOST_GUARDS = 8  # More single kinks are the formula's substance, and not worth a solve each.


def drop_idle_kinks(model: Model) -> Reduction | None:
    """Replaces each kink and each comparison by the side that it is proven to be on."""
    analysis = analyse(model)
    if not analysis.is_regular:
        return None
    everything = combine_all(analysis.expr, *model.constraints.exprs)
    sides = sides_of(everything, analysis.structure.intervals)
    guards = [node for node, side in sides.items() if not (node.length or side)]
    guards = [node for node in guards if max(each.degree() for each in node.operands) > 1]
    for node in guards if len(guards) <= _MOST_GUARDS else ():
        sides[node] = np.array(_side_by_convexity(node, analysis))
    return rewritten(model, partial(without_idle_kinks, sides=sides))


def _side_by_convexity(guard: Node, analysis: FormulaAnalysis) -> int:
    """The side of a guard on a variance, say, whose least value is a convex problem."""
    a, b = rivals(guard)
    for sign in () if a.terms and b.terms else (1, -1):
        shape = analysis.curvature.of(a, sign) if a.terms else analysis.curvature.of(b, -sign)
        lead = subtract(a, b).scaled(sign)
        if shape.convex and analysis.shows_defined(lead):
            return sign * bool(lower_bound_of(lead, analysis.curvature))
    return 0
