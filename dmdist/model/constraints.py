"""Constraints whose form is known: linear rows, and expressions that have to keep an interval."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dmdist.atoms.absolute import Absolute
from dmdist.atoms.maximum import Maximum
from dmdist.model.algebra import add, applied
from dmdist.model.columns import Affine, Total, column_of, stacked
from dmdist.model.expression import Expr, ExpressionGraph, alone, combine
from dmdist.polytope.rows import Rows, is_equality


class NonlinearConstraint(NamedTuple):
    """Nothing from `least` to `most` is pruned, and `margin` more is accepted."""

    expr: Expr
    least: float
    most: float
    margin: float
    spread: float
    """About how much the expression varies."""

    @property
    def is_equality(self) -> bool:
        """Whether its sides are one, but for its tolerance."""
        return bool(is_equality(self.least, self.most, self.margin))

    def excesses(self) -> Iterator[Expr]:
        """An expression for each side, which is positive just where that side is broken."""
        if self.most < math.inf:
            yield add(self.expr, Expr(-self.most))
        if self.least > -math.inf:
            yield add(self.expr.scaled(-1.0), Expr(self.least))


class Constraints(NamedTuple):
    """The rows are on a search's x, and are scaled to vary by about 1."""

    rows: Rows
    nonlinear: tuple[NonlinearConstraint, ...] = ()

    @property
    def count(self) -> int:  # type: ignore[override]
        """How many there are."""
        return len(self.rows.least) + len(self.nonlinear)

    @property
    def exprs(self) -> tuple[Expr, ...]:
        """The nonlinear ones' expressions."""
        return tuple(condition.expr for condition in self.nonlinear)

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> "Constraints":
        """The constraints with each nonlinear one in another form."""
        nonlinear = tuple(each._replace(expr=rewrite(each.expr)) for each in self.nonlinear)
        return self._replace(nonlinear=nonlinear)

    def penalty(self, graph: ExpressionGraph) -> Expr:
        """The sum of their excesses, each as a share of its spread. It is 0 where they hold.

        So any multiple of it may be added to an objective, and a large one keeps them exactly.
        """
        hinges = [
            _hinge(excess.scaled(1.0 / each.spread))
            for each in self.nonlinear
            if not each.is_equality
            for excess in each.excesses()
        ]
        hinges += [_distance(each) for each in self.nonlinear if each.is_equality]
        columns = [stacked(hinges, graph)] if hinges else []
        columns += self._row_penalties(graph)
        return combine((1.0, alone(graph.node(Total, (column,), length=0))) for column in columns)

    def _row_penalties(self, graph: ExpressionGraph) -> Iterator[Expr]:
        matrix, least, most, margins = self.rows
        equal = is_equality(least, most, margins)
        if equal.any():
            middles, radii = 0.5 * (least + most)[equal], 0.5 * (most - least)[equal]
            sizes = applied(Absolute, column_of(Affine(matrix[equal], -middles), graph))
            yield add(sizes, Expr(-float(radii.max())))
        above, below = np.isfinite(most) & ~equal, np.isfinite(least) & ~equal
        if above.any() or below.any():
            sides = (
                np.vstack([matrix[above], -matrix[below]]),
                np.append(-most[above], least[below]),
            )
            yield _hinge(column_of(Affine(*sides), graph))


def _hinge(excess: Expr) -> Expr:
    return applied(Maximum, excess, Expr(0.0))


def _distance(equality: NonlinearConstraint) -> Expr:
    middle, radius = 0.5 * (equality.least + equality.most), 0.5 * (equality.most - equality.least)
    size = applied(Absolute, add(equality.expr, Expr(-middle)).scaled(1.0 / equality.spread))
    return add(size, Expr(-radius / equality.spread))
