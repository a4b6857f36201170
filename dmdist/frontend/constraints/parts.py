"""Some of a constraint's values: as a constraint of their own, and as an objective."""

import functools
import math

import numpy as np

from dmdist.arrays import Floats
from dmdist.frontend.constraints.statements import Statement
from dmdist.frontend.tracing.relations import Relations
from dmdist.model.algebra import maximum
from dmdist.model.expression import Expr, ExpressionGraph, combine


class Part(Statement):
    """A statement in which only the values in some places have limits."""

    def __init__(self, whole: Statement, places: list[int]) -> None:
        self._whole, self._places = whole, places
        self.label, self.given_name = whole.label, whole.given_name
        self.row_labels, self.code, self.has_code = whole.row_labels, whole.code, whole.has_code

    def relations(self, graph: ExpressionGraph) -> Relations:
        relations = self._whole.relations(graph)
        kept = np.isin(relations.owners, self._places)
        return relations._replace(
            nonlinear={k: expr for k, expr in relations.nonlinear.items() if kept[k]},
            least=np.where(kept, relations.least, -math.inf),
            most=np.where(kept, relations.most, math.inf),
        )

    def excesses(self, x: Floats) -> Floats | None:
        if (own := self._whole.excesses(x)) is None:
            return None
        return np.where(np.isin(np.arange(len(own)), self._places), own, -math.inf)

    def excess(self, graph: ExpressionGraph) -> Expr:
        """How far those values are past their limits, in the user's units."""
        relations = self._whole.relations(graph)
        relations = relations.picked(
            np.flatnonzero(np.isin(relations.owners, self._places)).tolist()
        )
        excesses = [
            combine([(sign, row), (-sign, Expr(float(limits[k])))])
            for k, row in enumerate(relations.expressions(graph))
            for sign, limits in ((1.0, relations.most), (-1.0, relations.least))
            if math.isfinite(limits[k])
        ]
        return functools.reduce(maximum, excesses)
