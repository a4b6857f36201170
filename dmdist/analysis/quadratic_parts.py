"""The terms of degree 2 in a sum, as one matrix. That may be convex though no term is."""

from functools import cached_property

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.power import Power
from dmdist.linalg.lapack import along_sum_row, is_definite, linalg
from dmdist.model.columns import Affine, apply, expressions
from dmdist.model.expansion import quadratic_of, rearranges
from dmdist.model.expression import Expr, alone, combine
from dmdist.model.layout import Slack


class QuadraticPart:
    """x' matrix x, which equals an expression to within `error` where x sums to `total`."""

    def __init__(self, expr: Expr, total: float) -> None:
        self.expr, self._total, n = expr, total, len(expr.graph.variables)
        with np.errstate(all="ignore"):
            bordered, error = quadratic_of(expr, n, total, centre=True)
            bordered = 0.5 * (bordered + bordered.T)
            edge = (bordered[n, :n] + 0.5 * bordered[n, n] / total) / total
            self.matrix = bordered[:n, :n] + edge + edge[:, None]
            size = np.abs(bordered[:n, :n]).max() + 2.0 * np.abs(edge).max()
            self.error = float(error + 8.0 * EPSILON * size * total * total)

    @classmethod
    def of(cls, expr: Expr, total: float) -> "QuadraticPart | None":
        """The quadratic part of a sum, or None. It has the linear terms if there are no others."""
        terms = {node: factor for node, factor in expr.terms.items() if node.degree == 2}
        part = expr if expr.degree() == 2 else Expr(0.0, terms)
        if not terms or part.length() or rearranges(part):
            return None
        found = cls(part, total)
        return found if np.isfinite(found.error) else None

    def doubt_as_squares(self, sign: float) -> float | None:
        """A tangent's rounding allowance if sign times the form is a sum of squares; else None."""
        return self._doubt(sign * self.matrix)

    def doubt_as_convex(self, sign: float) -> float | None:
        """A tangent's rounding allowance if sign times the form is convex on the sum row."""
        across = np.abs(self._along_plane).max() / len(self.matrix)
        return self._doubt(sign * self._along_plane + across)

    def by_eigenvectors(self, most_negative: int, sign: float = 1.0) -> Expr | None:
        """The form as squares along its eigenvectors; None if too many have the wrong sign."""
        graph, total = self.expr.graph, self._total
        depths, directions = linalg("eigh", self._along_plane)
        kept = np.abs(depths) > len(depths) * EPSILON * np.abs(depths).max()
        depths, forms = depths[kept], directions.T[kept]
        if np.count_nonzero(sign * depths < 0) > most_negative:
            return None
        left = self.matrix - (forms.T * depths) @ forms
        slopes = left.mean(axis=0) - 0.5 * left.mean()
        lost = np.abs(left - slopes - slopes[:, None]).max() + 4.0 * EPSILON * np.abs(depths).sum()
        rows = np.vstack([2.0 * total * slopes, forms])
        linear, *bases = expressions(Affine(rows, np.zeros(len(rows))), graph)
        slack = graph.node(Slack, (Expr(0.0),), float(self.error + lost * total * total))
        squares = (apply(Power, base, number=2.0) for base in bases)
        return combine([(1.0, linear), (1.0, alone(slack)), *zip(depths.tolist(), squares)])

    @cached_property
    def _along_plane(self) -> Floats:
        return along_sum_row(self.matrix)

    def _doubt(self, matrix: Floats) -> float | None:
        n, reach = len(matrix), self._total**2
        margin = 2.0 * n * (EPSILON * np.abs(matrix).max() + self.error / reach) + 1e-300
        if matrix.diagonal().min() < -margin:
            return None
        if is_definite(matrix - margin * np.eye(n)):
            return 0.0
        return float(8.0 * margin * reach) if is_definite(matrix + margin * np.eye(n)) else None
