"""A model's linear constraints, in compressed sparse rows."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.polytope.domain import Range
from dmdist.polytope.rows import Rows


@dataclass(frozen=True, eq=False)
class SparseRows:
    """least <= Ax <= most, where row k has `values` in `columns`, from starts[k] to starts[k + 1].

    Nothing within the sides is pruned, and a point that passes one by its margin is accepted.
    """

    width: int
    starts: Ints
    columns: Ints
    values: Floats
    least: Floats
    most: Floats
    margins: Floats

    @classmethod
    def of(cls, total: Range, rows: Rows) -> "SparseRows":
        """A row on the sum of all the variables, and then some dense rows."""
        (count, n), sides = rows.matrix.shape, np.empty((3, len(rows.least) + 1))
        starts, columns, values = np.array([0, n]), np.arange(n), np.ones(n)
        sides[:, 0] = *total, 0.0
        if count:
            matrix, sides[:, 1:] = np.concatenate([values[None, :], rows.matrix]), rows[1:]
            owners, columns = matrix.nonzero()
            starts, values = owners.searchsorted(np.arange(count + 2)), matrix[owners, columns]
        sparse = cls(n, starts, columns, values, sides[0], sides[1], sides[2])
        vars(sparse).update(sum_row=0, others=rows)  # This spares working them out again.
        return sparse

    @cached_property
    def sum_row(self) -> int | None:
        """The first row that limits the sum of all the variables and has no margin, if any does."""
        for k in np.flatnonzero((np.diff(self.starts) == self.width) & (self.margins == 0)):
            if (self.values[self.starts[k] : self.starts[k + 1]] == 1.0).all():
                return int(k)
        return None

    @cached_property
    def total(self) -> Range:
        """The least and the greatest sum that this row allows."""
        k = self.sum_row
        return (-math.inf, math.inf) if k is None else (float(self.least[k]), float(self.most[k]))

    @cached_property
    def others(self) -> Rows:
        """All the other rows, in the dense form that kernels take."""
        count = len(self.least)
        matrix = np.zeros((count, self.width))
        matrix[np.arange(count).repeat(np.diff(self.starts)), self.columns] = self.values
        rows = Rows(matrix, self.least, self.most, self.margins)
        return rows.picked(np.arange(count) != self.sum_row)
