"""A constraint that is known only by its values. Its own bounds show where it cannot hold."""

import math
from collections.abc import Iterator

import numpy as np

from dmdist.arrays import Floats
from dmdist.errors import ProblemError
from dmdist.frontend.constraints.scaled import lower_quartiles
from dmdist.frontend.constraints.statements import LimitedProblem
from dmdist.frontend.problems.promised import Promised
from dmdist.frontend.request import Request
from dmdist.frontend.tracing.relations import Relations
from dmdist.model.functions import GraphForm
from dmdist.model.model import OracleConstraint

_SAMPLED = 16
_NEAR_ENOUGH = 0.01
_ROUNDING = 1e-13


class BlackBox:
    """A black-box constraint, whose scale is its limit or its lesser values round a point."""

    def __init__(self, statement: LimitedProblem, request: Request) -> None:
        self.statement, self._request = statement, request
        self.relations = Relations.linear(np.zeros((1, 0)), np.zeros(1))
        """One row, none of whose terms is known."""
        (self._least,), (self._most,) = statement.limits(1)
        self._sampled = statement.g.values(request.transform.back(request.domain.sample(_SAMPLED)))
        side = min(abs(self._least), abs(self._most))
        typical = float(lower_quartiles(np.abs(self._sampled)[None, :])[0])
        self._limit = side if side < math.inf else 0.0
        self._scale = max(self._limit, typical) or 1.0

    def violation(self, point: Floats) -> float:
        """How far a point breaks the constraint, as a share of its scale at that point."""
        excess = self.excess(point)
        return excess * self._scale / self._scale_at(point) if excess > 0 else excess

    def _scale_at(self, point: Floats) -> float:
        """The scale at a point, from samples no further from it than it is from 0."""
        transform, sample = self._request.transform, self._request.domain.sample(_SAMPLED)
        x = transform.back(point)
        distances = np.abs(transform.back(sample) - x).max(axis=1)
        shares = (np.abs(x).max() or 1.0) / np.maximum(distances, 1e-300)
        if shares.min() >= _NEAR_ENOUGH:
            return self._scale
        near = point + np.minimum(shares, 1.0)[:, None] * (sample - point)
        typical = lower_quartiles(np.abs(self.statement.g.values(transform.back(near)))[None, :])
        return min(self._scale, max(self._limit, float(typical[0]))) or self._scale

    def excess(self, point: Floats) -> float:
        """How far a point breaks the constraint, as a share of its scale on the whole domain."""
        excesses = self.statement.excesses(self._request.transform.back(point))
        assert excesses is not None
        return float(np.nan_to_num(excesses[0], nan=math.inf, posinf=math.inf)) / self._scale

    def values_at(self, point: Floats) -> Floats:
        """Its one value at a point."""
        return self.statement.values(self._request.transform.back(point))

    def check_answer(self, point: Floats) -> None:
        """Does nothing, since it has no trace to doubt."""

    def fingerprint(self) -> list[float]:
        """Numbers that tell it from others."""
        numbers = np.append(self._sampled, [self._least, self._most]) / self._scale
        return list((10.0 + np.arctan(np.nan_to_num(numbers))).tolist())

    def sides(self, request: Request) -> Iterator[OracleConstraint]:
        """A constraint for each limit, whose model is that of minimising the excess."""
        g, options, label = self.statement.g, request.options, self.statement.label
        bounding = options.bounding if isinstance(g, Promised) and g.has_papers_bounds else "auto"
        plain = options.model_copy(update={"tol": 0.0, "bounding": bounding})
        scale = min([self._scale, *map(self._scale_at, request.points_to_scale_by())])
        for sign, limit in ((1.0, self._most), (-1.0, -self._least)):
            if limit < math.inf:
                model = g.plan(Request(request.model, request.transform, sign, plain)).model
                if isinstance(model.objective, GraphForm):
                    raise ProblemError(
                        f"{label} cannot be a constraint: it has no bounds on boxes."
                    )
                yield OracleConstraint(model, limit, *room_of(scale, request), label)


def room_of(scale: float, request: Request) -> tuple[float, float]:
    """How far past its limit a constraint of this scale is not pruned, and how far accepted."""
    margin = float(0.5 * request.options.feasibility_tol * scale)
    return margin if request.domain.integral else float(_ROUNDING * scale), margin
