"""The sum rows that share out the variables: one for each simplex, and one for the rest."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats, Ints
from dmdist.compiler.kernels import inline
from dmdist.compiler.records import record_type
from dmdist.model.model import Model
from dmdist.polytope.domain import resolution
from dmdist.presolve.sum_rows import EXACT, sum_rows_of

SUM = record_type(
    "",
    "total rounding",
    "spare excess",  # How far a box's lower bounds may still rise in all, and its upper ones fall.
    "multiplier",
)


class Sums(NamedTuple):
    """Each column is in one sum. The last is no constraint, and has those that are no variables."""

    of_column: Ints
    rows: Any

    @classmethod
    def of(cls, model: Model, columns: int) -> "Sums":
        """The sums of a model, in its domain's units."""
        domain, blocks = model.domain, sum_rows_of(model)
        of_column, rows = np.full(columns, len(blocks) + 1), np.zeros(len(blocks) + 2, dtype=SUM)
        of_column[: model.n] = len(blocks)
        for k, (mask, total) in enumerate(blocks):
            of_column[: model.n][mask], rows["total"][k] = k, total * domain.divisor
        rows["total"][-2] = domain.mass - rows["total"].sum()
        rows["rounding"][:-1] = resolution(domain) + len(blocks) * EXACT * max(
            domain.mass, domain.divisor
        )
        return cls(of_column, rows)


@inline
def measure(sums: Sums, lo: Floats, hi: Floats) -> None:
    """Finds each sum's spare and excess in a box."""
    rows, free = sums.rows, len(sums.rows) - 1
    for g in range(free):
        rows[g].spare = rows[g].total + rows[g].rounding
        rows[g].excess = rows[g].rounding - rows[g].total
    for c in range(len(lo)):
        rows[sums.of_column[c]].spare -= lo[c]
        rows[sums.of_column[c]].excess += hi[c]
    rows[free].spare = rows[free].excess = math.nan  # No comparison with it holds.


@inline
def variation(sums: Sums, slopes: Floats, lo: Floats, hi: Floats) -> float:
    """About how much a linear function varies in a box. What a sum's slopes share does not."""
    squares = gross = 0.0
    for g in range(len(sums.rows)):
        girth = level = 0.0
        for c in range(len(lo) if g < len(sums.rows) - 1 else 0):
            if sums.of_column[c] == g:
                girth, level = girth + hi[c] - lo[c], level + slopes[c] * (hi[c] - lo[c])
        for c in range(len(lo)):
            if sums.of_column[c] == g:
                width = min(hi[c] - lo[c], 1e100)
                squares += ((slopes[c] - level / (girth + 1e-300)) * width) ** 2
                gross += (slopes[c] * width) ** 2
    return math.sqrt(squares) if squares > 1e-18 * gross else 0.0
