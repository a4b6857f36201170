"""A quadratic in the standard form that presolve gives it: y'My on the unit simplex."""

from typing import NamedTuple

import numpy as np

from dmdist.analysis.spectrum import Convexification
from dmdist.arrays import Floats
from dmdist.model.functions import QuadraticForm
from dmdist.model.model import Model, once_a_model
from dmdist.polytope.cardinality import Cardinality
from dmdist.polytope.domain import Domain
from dmdist.polytope.rows import Rows


class StandardForm(NamedTuple):
    """What the searches of a quadratic need. Their points are y, or on a grid its counts."""

    matrix: Floats
    domain: Domain
    magnitude: float
    """The size of the entries that matter. A huge positive one only keeps its variables small."""
    rows: Rows
    """The constraints, on those points."""
    cardinality: Cardinality

    @property
    def units(self) -> float:
        """The number of counts on a grid, and otherwise 0."""
        return self.domain.mass * self.domain.integral

    def size_at(self, point: Floats) -> float:
        """y'|M|y at a point, or the least entry that could stand in for a 0."""
        y, diagonal = point / self.domain.mass, self.matrix.diagonal()
        support, empty = np.flatnonzero(y), np.flatnonzero(diagonal == 0)
        size = float(y[support] @ np.abs(self.matrix[np.ix_(support, support)]) @ y[support])
        entries = np.abs(np.append(diagonal, self.matrix[np.ix_(empty, empty)]))
        return size or float(entries[entries > 0].min(initial=entries.max()))

    def least_possible(self) -> float:
        """A lower bound: with g the least entry, y'My >= g + sum of (M_ii - g) y_i^2."""
        least = float(self.matrix.min())
        excess = self.matrix.diagonal() - least
        return least + (1.0 / float((1.0 / excess).sum()) if excess[0] > 1e-300 else 0.0)


@once_a_model
def standard_form(model: Model) -> StandardForm:
    """The standard form of a model whose objective is a `QuadraticForm`."""
    assert isinstance(model.objective, QuadraticForm)
    matrix, rows = model.objective.matrix, model.rows.others
    magnitude = float(max(abs(matrix[0, 0]), -matrix.min()))
    rows = rows._replace(matrix=rows.matrix / model.divisor)
    return StandardForm(matrix, model.domain, magnitude, rows, model.cardinality)


@once_a_model
def convexification_of(model: Model) -> Convexification | None:
    """The negative directions of its standard form, if they are few or shallow."""
    return Convexification.if_nearly_convex(standard_form(model).matrix)
