"""A constraint whose formula calls black boxes."""

import math
from collections.abc import Iterator

import numpy as np

from dmdist.arrays import Floats
from dmdist.frontend.constraints.black_boxes import room_of
from dmdist.frontend.constraints.scaled import lower_quartiles
from dmdist.frontend.constraints.statements import Statement
from dmdist.frontend.request import Request
from dmdist.frontend.tracing.grey_boxes import SCALING_POINTS, GreyTrace
from dmdist.frontend.tracing.relations import Relations
from dmdist.model.expression import ExpressionGraph
from dmdist.model.functions import GreyBox
from dmdist.model.model import OracleConstraint


class GreyConstraint:
    """A statement's rows. The scale of each is its limit, or its lesser values at a few points."""

    def __init__(
        self, statement: Statement, relations: Relations, graph: ExpressionGraph, request: Request
    ) -> None:
        self.statement, self.relations, self._request = statement, relations, request
        self._exprs = relations.expressions(graph)
        self._trace = GreyTrace(self._exprs, statement.code, request)
        self._trace.check(statement.label, self._own_excess, self._greatest_excess)
        sampled = self._trace.tape.values(request.domain.sample(SCALING_POINTS))
        limits = np.minimum(np.abs(relations.least), np.abs(relations.most))
        scales = np.maximum(np.nan_to_num(limits, posinf=0.0), lower_quartiles(np.abs(sampled.T)))
        self._scales = np.where(scales > 0, scales, 1.0)

    def excess(self, point: Floats) -> float:
        """How far a point breaks any row, as a share of its scale."""
        beyond = self.relations.beyond(self._trace.tape.values(point[None, :]))
        return float((beyond / self._scales).max())

    violation = excess

    def values_at(self, point: Floats) -> Floats:
        """The values of its rows at a point."""
        return np.asarray(self._trace.tape.values(point[None, :])[0])

    def check_answer(self, point: Floats) -> None:
        """Holds the trace against its code at a point."""
        if self.statement.code and not self._trace.tape.tape.jumps:
            summaries = self._own_excess, self._greatest_excess
            self._trace.check_at(point[None, :], self.statement.label, *summaries)

    def fingerprint(self) -> list[float]:
        """Numbers that tell it from others."""
        sides = np.append(self.relations.least, self.relations.most)
        limits = np.arctan(sides / np.tile(self._scales, 2))
        return [*self._trace.fingerprint(), *(10.0 + limits).tolist()]

    def sides(self, request: Request) -> Iterator[OracleConstraint]:
        """A constraint for each limit."""
        limits = self.relations.least, self.relations.most
        for expr, least, most, scale in zip(self._exprs, *limits, self._scales):
            for sign, limit in ((1.0, most), (-1.0, -least)):
                if limit < math.inf:
                    objective = GreyBox(expr.scaled(sign), self._trace.code)
                    model, label = request.model.changed(objective=objective), self.statement.label
                    yield OracleConstraint(model, float(limit), *room_of(scale, request), label)

    def _greatest_excess(self, values: Floats) -> Floats:
        return np.asarray(self.relations.beyond(values).max(axis=1))

    def _own_excess(self, points: Floats) -> Floats:
        found = map(self.statement.excesses, self._request.transform.back(points))
        return np.array([math.nan if each is None else each.max() for each in found])
