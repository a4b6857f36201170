"""The pass that takes a product which is to be large in logarithms, once a positive value is known.

A better point has every factor above some floor. There a factor's clip at 0 is idle, so it gives
way to a constraint, and the points that are lost are all worse than the known one.
"""

import math
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from dmdist.analysis.curvature import Curvature
from dmdist.analysis.formula import analyse, expression_in
from dmdist.analysis.scales import spread
from dmdist.atoms.exponentials import Exp
from dmdist.atoms.logarithms import Log
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.power import Power
from dmdist.atoms.product import Product
from dmdist.model.algebra import applied, log
from dmdist.model.constraints import NonlinearConstraint
from dmdist.model.expression import Expr, combine
from dmdist.model.functions import Expression
from dmdist.model.layout import lay_out
from dmdist.model.model import Model, once_a_model
from dmdist.model.piecewise_linear import NonlinearUnivariates, PiecewiseLinear, Univariate
from dmdist.polytope.domain import SAMPLE_SIZE
from dmdist.presolve.chain import Reduction
from dmdist.presolve.postsolve import Layer
from dmdist.presolve.rows import with_constraints
from dmdist.tape.evaluation import evaluate

_FEWEST_PLAIN, _MOST_FACTORS = 3, 200
_LOWERED = 0.9  # A floor keeps the known point well inside.
_LOWEST_FLOOR = 1e-10  # As a share of a factor's greatest value.
_MARGIN = 1e-9  # As a share of a floor.


class Factor(NamedTuple):
    """base ** power, for a base from `least` to `most`; with its pieces, if it has kinks."""

    base: Expr
    power: float
    least: float
    most: float
    pieces: Univariate | None


class Factors(NamedTuple):
    """The objective is constant - scale * their product; or with no scale, less its logarithm."""

    factors: list[Factor]
    constant: float
    scale: float | None

    @property
    def is_clipped(self) -> bool:
        """Whether any factor has a kink, and may be 0."""
        return any(each.pieces and each.least <= 0 for each in self.factors)

    @property
    def greatest(self) -> float:
        """The logarithm of the product where each factor is at its greatest."""
        return sum(each.power * math.log(each.most) for each in self.factors)

    @property
    def least_of_use(self) -> float:
        """The value that a point has to be below, for every floor to be clear of rounding."""
        known = self.greatest + min(each.power for each in self.factors) * math.log(_LOWEST_FLOOR)
        with np.errstate(over="ignore"):
            return self.constant - (
                known if self.scale is None else self.scale * float(np.exp(known))
            )


@once_a_model
def factors_of(model: Model) -> Factors | None:
    """The factors of an objective that gains by this pass; None for any other."""
    analysis = analyse(model)
    expr, terms = analysis.expr, analysis.expr.terms
    if not (analysis.is_regular and terms):
        return None
    reader, scale = _Reader(analysis.curvature), None
    if all(node.atom is Log and factor < 0 for node, factor in terms.items()):
        scales = [(c, reader.read(node.operands[0], -c)) for node, c in terms.items()]
        constant = expr.constant + sum(c * math.log(s) if s > 0 else math.nan for c, s in scales)
    elif len(terms) == 1 and next(iter(terms)).atom is Product:
        constant, scale = expr.constant, -reader.read(Expr(0.0, terms), 1.0)
    else:
        return None
    if not (math.isfinite(constant) and (scale is None or 0 < scale < math.inf)):
        return None
    found, count = Factors(reader.factors, constant, scale), len(reader.factors)
    worth_it = found.is_clipped or (scale is not None and count >= _FEWEST_PLAIN)
    return found if worth_it and count <= _MOST_FACTORS else None


def in_logarithms(model: Model, value: float) -> Reduction | None:
    """The model of the points whose objective is not much above a known point's value."""
    if (found := factors_of(model)) is None or not value < found.least_of_use:
        return None
    factors, constant, scale = found
    known = constant - value if scale is None else math.log((constant - value) / scale)
    spare = found.greatest - known
    logarithms, constraints = [], []
    for each in factors:
        floor = _LOWERED * each.most * math.exp(-max(spare, 0.0) / each.power)
        sides = _sides_above(each, floor) if floor > max(each.least, 0.0) else []
        constraints += [_at_least(side, floor, model) for side in sides if side.terms]
        lowest = sides[0].scaled(-1.0) if sides else each.base.scaled(-1.0)
        for side in sides[1:]:
            lowest = applied(Maximum, lowest, side.scaled(-1.0))
        logarithms.append((-each.power, log(lowest.scaled(-1.0))))
    expr = combine([*logarithms, (1.0, Expr(constant if scale is None else 0.0))])
    layers = () if scale is None else (Layer(float(constant), 0.0, Exp, -scale, 0.0, -1.0),)
    tol = model.tol if scale is None else model.tol / (constant - value + model.tol)
    inner = with_constraints(model.changed(tol=tol), [*model.nonlinear, *constraints])
    graph = cast(Expression, model.objective).graph
    return Reduction(inner.changed(objective=expression_in(inner, expr, graph)), layers)


class _Reader:
    def __init__(self, curvature: Curvature) -> None:
        self._curvature, self._univariates = curvature, NonlinearUnivariates()
        self.factors: list[Factor] = []

    def read(self, expr: Expr, power: float) -> float:
        """Lists its factors, each raised to a power too. Returns its number beside them, or NaN."""
        node, scale = expr.lone_term()
        if len(self.factors) > _MOST_FACTORS or expr.length():
            return math.nan
        if node and node.atom is Product and not self._univariates.of_node(node):
            return float(scale * math.prod(self.read(each, power) for each in node.operands))
        if node and node.atom is Power and node.number > 0:
            with np.errstate(all="ignore"):
                inner = np.float64(self.read(node.operands[0], power * node.number))
                return float(scale * inner**node.number)
        (lo, hi), pieces = self._curvature.structure.interval(expr), self._univariates.of(expr)
        if pieces.function.knots:
            least, most = pieces.function.extremes()
            lo, hi = max(lo, least), min(hi, most)
        sign = 1.0 if lo >= 0 else -1.0 if hi <= 0 else self._curvature.sign_of(expr)
        if not (sign and 0 < max(sign * lo, sign * hi) < math.inf):
            return math.nan
        own = self._univariates.of(expr.scaled(sign)) if pieces.function.knots else None
        least, most = sorted((sign * lo, sign * hi))
        self.factors.append(Factor(expr.scaled(sign), power, least, most, own))
        return sign


def _sides_above(factor: Factor, floor: float) -> list[Expr]:
    """Expressions whose least is the factor wherever either of those reaches the floor."""
    if factor.pieces is None or (lines := _concave_part(factor.pieces.function, floor)) is None:
        return [factor.base]
    argument = factor.pieces.argument
    return [combine([(slope, argument), (1.0, Expr(offset))]) for slope, offset in lines]


def _concave_part(f: PiecewiseLinear, floor: float) -> list[tuple[float, float]] | None:
    """The lines of a function where it is above a floor, if it is concave there and has no jump."""
    f = f.crossing(floor)
    above = [k for k, value in enumerate(f.inner_values()) if value > floor]
    if not above or above != list(range(above[0], above[-1] + 1)):
        return None
    beside = range(max(above[0] - 1, 0), min(above[-1] + 1, len(f.knots)))
    jumps = any(any(f.jumps_at(k)) for k in beside)
    spikes = any(value > floor for k, value in enumerate(f.values) if k not in beside)
    lines = list(dict.fromkeys(f.lines[k] for k in above))
    bends_up = any(before[0] < after[0] for before, after in pairwise(f.lines[k] for k in above))
    return None if jumps or spikes or bends_up else lines


def _at_least(expr: Expr, floor: float, model: Model) -> NonlinearConstraint:
    values = evaluate(lay_out(expr, model.n, model.total), model.domain.sample(SAMPLE_SIZE))
    return NonlinearConstraint(expr, floor, math.inf, _MARGIN * floor, spread(values) or floor)
