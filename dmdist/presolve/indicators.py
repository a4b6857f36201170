"""The pass that finds a model's indicators, in whatever way its counts and fees are written.

Each part of a formula that is a piecewise linear function of one variable, and jumps, becomes a sum
of hinges and of comparisons of that variable itself. Branching then settles those exactly. Where
a threshold or a grid leaves a gap round the level, a comparison moves to the side of the gap that
gives the tighter relaxation.
"""

import math
from itertools import pairwise

from dmdist.analysis.formula import expression_in
from dmdist.analysis.monotonicity import with_indicators_replaced
from dmdist.atoms.maximum import Maximum
from dmdist.atoms.step import Above, AtLeast
from dmdist.model.algebra import add, applied
from dmdist.model.constraints import NonlinearConstraint
from dmdist.model.expression import Expr, Node, alone, combine
from dmdist.model.functions import Expression
from dmdist.model.model import Indicator, Model
from dmdist.model.piecewise_linear import Univariate, Univariates
from dmdist.model.univariate import rebuilt, remade
from dmdist.model.unrolling import with_single_variables_unrolled
from dmdist.polytope.cardinality import HAIR
from dmdist.presolve import rows
from dmdist.presolve.chain import Reduction
from dmdist.presolve.logic import as_exclusions, with_any_as_sum

_THIN = 1e-12  # A gap within this share of the mass has no two sides to choose between.


def find_indicators(model: Model) -> Reduction | None:
    """Lists the indicators of a model's formulas, and writes those in terms of them."""
    if model.is_grey_box or not model.jumps:
        return None
    finder, written = _Finder(model), model.objective
    sides = [side for each in model.nonlinear for side in finder.of_constraint(each)]
    expr = (
        finder.placed(finder.canonical(written.expr)) if isinstance(written, Expression) else None
    )
    found = model.changed(indicators=tuple(sorted(finder.found.values())))
    found = rows.with_constraints(found, sides)
    if isinstance(written, Expression) and expr is not None:
        objective = (
            expression_in(found, expr, written.graph) if expr is not written.expr else written
        )
        found = found.changed(objective=objective)
    return Reduction(found)


def gap_round(model: Model, i: int, level: float, *, strict: bool, shift: float) -> Indicator:
    """The indicator of x > level, or if not `strict` of x >= level, in the domain's units.

    Its two sides have to stay apart when `shift` is added to them.
    """
    divisor, cardinality = model.divisor, model.cardinality
    if model.integer[i]:
        near = float(round(level * divisor))
        holds = near / divisor > level if strict else near / divisor >= level
        below, above = near - holds, near - holds + 1.0
    else:
        hair = max(HAIR * model.total, 2.0 * math.ulp(max(abs(level), abs(shift))))
        below, above = (level, level + hair) if strict else (level - hair, level)
    if cardinality.binds:
        ends = [float(part[i]) for part in (cardinality.below, cardinality.zero, cardinality.above)]
        for start, end in pairwise(ends):
            if start <= below < end if strict else start < above <= end:
                below, above = start, max(end, above) if strict else end
    return Indicator(i, below, above, below if strict else above)


class _Finder:
    def __init__(self, model: Model) -> None:
        self._model, self._univariates = model, Univariates()
        self._lo, self._hi = (end.tolist() for end in model.domain.box())
        self.found: dict[tuple[float, ...], Indicator] = {}

    def of_constraint(self, constraint: NonlinearConstraint) -> list[NonlinearConstraint]:
        """The constraint anew, perhaps as several."""
        canonical = constraint._replace(expr=self.canonical(constraint.expr))
        return [side for each in as_exclusions(canonical) for side in self._sides(each)]

    def _sides(self, constraint: NonlinearConstraint) -> list[NonlinearConstraint]:
        """One constraint for each side, if those call for other forms."""
        expr = constraint.expr
        upper = self.placed(expr) if constraint.most < math.inf else None
        lower = (
            self.placed(expr.scaled(-1.0)).scaled(-1.0) if constraint.least > -math.inf else None
        )
        if upper and lower and upper.key() != lower.key():
            return [
                constraint._replace(expr=upper, least=-math.inf),
                constraint._replace(expr=lower, most=math.inf),
            ]
        return [constraint._replace(expr=upper or lower or expr)]

    def canonical(self, expr: Expr) -> Expr:
        """An expression in which no function of one variable jumps, but for an indicator."""
        expr = with_single_variables_unrolled(expr)
        jumping = expr.dependants(lambda node: node.atom.jumps)

        def make(node: Node, operands: list[Expr]) -> Expr:
            part = self._univariates.of_node(node) if node in jumping else None
            return remade(node, operands) if not part or part.variable is None else _written(part)

        return with_any_as_sum(rebuilt(expr, make)) if jumping else expr

    def placed(self, expr: Expr) -> Expr:
        """A canonical expression that is to be small, with each level where it relaxes best."""
        return with_indicators_replaced(expr, self._step)

    def _step(self, node: Node, direction: float) -> Expr:
        (x,), model = node.operands, self._model
        i, own = next(iter(x.terms)).age, node.graph.x
        shift = own[i].constant / next(iter(own[i].terms.values())) if i < len(own) else 0.0
        gap = gap_round(model, i, node.number, strict=node.atom is Above, shift=shift)
        if self._hi[i] <= gap.below or self._lo[i] >= gap.above:
            return Expr(1.0 * (self._lo[i] >= gap.above))
        self.found.setdefault(gap[:3], gap)
        below, above = gap.below / model.divisor, gap.above / model.divisor
        if gap.above - gap.below <= _THIN * model.domain.mass and not model.integer[i]:
            return alone(node)
        if direction < 0:
            return applied(AtLeast, x, number=above)
        return applied(Above, x, number=below if direction > 0 else 0.5 * (below + above))


def _written(part: Univariate) -> Expr:
    """A piecewise linear function as a line, hinges and steps."""
    x, (knots, _, lines) = part.argument, part.function
    parts = [(1.0, Expr(lines[0][1])), (lines[0][0], x)]
    for k, knot in enumerate(knots):
        for atom, rise in zip((AtLeast, Above), part.function.jumps_at(k)):
            parts += [(rise, applied(atom, x, number=knot))] if rise else []
        if bend := lines[k + 1][0] - lines[k][0]:
            parts.append((bend, applied(Maximum, add(x, Expr(-knot)), Expr(0.0))))
    return combine(each for each in parts if each[0])
