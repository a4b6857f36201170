"""Positive lower bounds on the parts of a formula, where intervals show none."""

import math

from dmdist.analysis.convexity import convex_form
from dmdist.analysis.curvature import Curvature
from dmdist.atoms.power import Power
from dmdist.model.columns import coefficients
from dmdist.model.expression import Expr
from dmdist.nlp.solver import Solver
from dmdist.polytope.dual_simplex import least_over
from dmdist.stopping import check_stop
from dmdist.tape.limits import linear_rows

_ACCURACY = 1e-6  # As a share of how much the expression varies.
_STEPS_AN_OCTAVE = 4  # A floor is rounded down, so that every machine lays out the same tape.


def lower_bound_of(base: Expr, curvature: Curvature) -> float:
    """A positive number below a convex expression, or 0."""
    domain = curvature.structure.domain
    if (smooth := convex_form(base, Curvature(curvature.structure.lifted(base)))) is None:
        return 0.0
    solver = Solver(smooth, domain, convex=True)
    for _ in solver.solve(domain.box(), None, 1.0, (-_ACCURACY, math.inf, 0.0)):
        check_stop()
    return _rounded_down(float(solver.state["bound"]))


def least_of_positive(expr: Expr, curvature: Curvature) -> float:
    """A number below an expression that is never negative: by intervals, or else by convexity."""
    node, factor = expr.lone_term()
    if node and node.atom is Power and node.number > 0 and curvature.sign_of(node.operands[0]) > 0:
        return float(0.999 * factor * least_of_positive(node.operands[0], curvature) ** node.number)
    own = Curvature(curvature.structure.lifted(expr))
    least = max(own.structure.interval(expr, strictly=True)[0], 0.0)
    return max(least, lower_bound_of(expr, own)) if own.of(expr).convex else least


def lower_bound_by_rows(base: Expr, curvature: Curvature) -> float:
    """A positive number below a linear expression where the rows hold, or 0."""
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
