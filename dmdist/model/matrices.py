"""Determinants and inverses, written out in atoms; and the largest eigenvalue.

Where a matrix is linear in x and positive semidefinite, they are convex or concave although their
parts are not. So they are wrapped in nodes that say what they are.
"""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.atoms.base import Atom
from dmdist.atoms.pivot import Pivot
from dmdist.model.algebra import ONE, applied, divide, log, multiply, subtract
from dmdist.model.columns import coefficients
from dmdist.model.expression import Expr, ExpressionGraph, alone, combine

MOST_ORDER = 40
_MOST_BY_MINORS = 5
_NOISE = 64 * EPSILON
_NO_CEILING = 1e300

Matrix = Sequence[Sequence[Expr]]


class Determinant(Atom):
    """Marks its operand as the determinant of a positive semidefinite matrix of order p."""

    @classmethod
    def nonnegative(cls, arguments: Sequence[bool], p: float) -> bool:
        return True


class LogDeterminant(Atom):
    """Marks its operand as the logarithm of a positive semidefinite matrix's determinant."""


class InverseEntry(Atom):
    """Marks its operand as entry i, j of a semidefinite inverse. Its data: the factors, i, j."""


class LargestEigenvalue(Atom):
    """The largest eigenvalue, at most p, of a matrix whose lower triangle is its operands."""


def largest_eigenvalue(matrix: Matrix, graph: ExpressionGraph) -> Expr:
    """The largest eigenvalue of the symmetric matrix that has this lower triangle."""
    _check_order(matrix)
    for sign in (1.0, -1.0):  # An inverse has the reciprocals, in the opposite order.
        if inverted := _Inverted.of([[entry.scaled(sign) for entry in row] for row in matrix]):
            opposite = [[entry.scaled(-sign) for entry in row] for row in inverted.inverse()]
            return divide(ONE, largest_eigenvalue(opposite, graph).scaled(-sign)).scaled(sign)
    places = range(len(matrix))
    full = [[matrix[max(i, j)][min(i, j)] for j in places] for i in places]
    lower = tuple(full[i][j] for i in places for j in range(i + 1))
    if len(lower) == 1:
        return lower[0]
    degree, ceiling = max(entry.degree() for entry in lower), _NO_CEILING
    if degree == 0 or (degree == 1 and graph.domain is not None):
        corners = _at_corners(full, graph)  # Where a convex function is greatest.
        if not np.isfinite(corners).all():
            return Expr(math.nan)
        spectra = np.linalg.eigvalsh(corners)
        if not degree:
            return Expr(float(spectra.max()))
        ceiling = float(spectra.max() + _NOISE * len(matrix) * np.abs(spectra).max())
        ceiling = ceiling if _scales_if_semidefinite(-corners) is None else min(ceiling, 0.0)
    return alone(graph.node(LargestEigenvalue, lower, ceiling))


def _at_corners(matrix: Matrix, graph: ExpressionGraph) -> Floats:
    """A linear matrix at each corner of a simplex round the domain."""
    entries, domain = [entry for row in matrix for entry in row], graph.domain
    slopes, constant = coefficients(entries, len(graph.variables))
    if domain is not None:
        constant = constant + slopes @ domain.lo / domain.divisor
        slopes = slopes * domain.spare / domain.divisor
    return np.asarray((slopes.T + constant).reshape(-1, len(matrix), len(matrix)))


def _scales_if_semidefinite(corners: Floats) -> Floats | None:
    """The sizes of the diagonal, if every matrix is positive semidefinite but for rounding."""
    scales = np.abs(np.diagonal(corners, axis1=1, axis2=2)).max(axis=0)
    if not (scales.all() and np.isfinite(corners).all()):
        return None
    corners = corners / np.sqrt(scales) / np.sqrt(scales)[:, None]
    symmetric = np.abs(corners - corners.swapaxes(1, 2)).max() <= _NOISE
    if not symmetric or np.linalg.eigvalsh(corners).min() < -_NOISE * math.sqrt(len(scales)):
        return None
    return np.asarray(scales)


def _check_order(matrix: Matrix) -> None:
    if len(matrix) > MOST_ORDER:
        raise ValueError(f"a matrix that depends on x may have {MOST_ORDER} rows here")


def factorised(matrix: Matrix, graph: ExpressionGraph) -> "General":
    """A square matrix, ready to be asked about."""
    _check_order(matrix)
    key: Hashable = "matrix", *(entry.key() for row in matrix for entry in row)
    if key not in graph.memo:
        graph.memo[key] = _Inverted.of(matrix) or _Semidefinite.of(matrix, graph) or General(matrix)
    return graph.memo[key]  # type: ignore[no-any-return]


def _dot(a: Sequence[Expr], b: Sequence[Expr]) -> Expr:
    return combine((1.0, multiply(p, q)) for p, q in zip(a, b))


class General:
    """Any matrix. A small one is expanded by minors, which divide by nothing that may vanish."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.order = matrix, len(matrix)
        self._minors: dict[Hashable, Expr] = {}

    def determinant(self) -> Expr:
        """The determinant of the matrix."""
        if self.order > _MOST_BY_MINORS:
            return self._eliminated[0]
        return self._minor(tuple(range(self.order)), tuple(range(self.order)))

    def log_determinant(self) -> tuple[Expr, Expr] | None:
        """The determinant's sign and logarithm, if there is a better way than the plain one."""
        return None

    def inverse(self) -> Matrix:
        """The inverse of the matrix."""
        if self.order > _MOST_BY_MINORS:
            return self._eliminated[1]
        whole, places = self.determinant(), range(self.order)
        others = [tuple(k for k in places if k != i) for i in places]
        return [
            [
                divide(self._minor(others[j], others[i]), whole).scaled((-1.0) ** (i + j))
                for j in places
            ]
            for i in places
        ]

    def _minor(self, rows: tuple[int, ...], columns: tuple[int, ...]) -> Expr:
        if not rows:
            return ONE
        if (rows, columns) not in self._minors:
            smaller = (
                self._minor(rows[1:], columns[:k] + columns[k + 1 :]) for k in range(len(rows))
            )
            signed = [self.matrix[rows[0]][j].scaled((-1.0) ** k) for k, j in enumerate(columns)]
            self._minors[rows, columns] = _dot(signed, list(smaller))
        return self._minors[rows, columns]

    @cached_property
    def _eliminated(self) -> tuple[Expr, Matrix]:
        """Gauss and Jordan's method, down the diagonal."""
        order, determinant = self.order, ONE
        rows = [
            [*row, *(Expr(1.0 * (i == j)) for j in range(order))]
            for i, row in enumerate(self.matrix)
        ]
        for k in range(order):
            usable = (i for i in range(k, order) if rows[i][k].terms or rows[i][k].constant)
            if (i := next(usable, k)) != k:
                rows[i], rows[k], determinant = rows[k], rows[i], determinant.scaled(-1.0)
            pivot, determinant = rows[k][k], multiply(determinant, rows[k][k])
            rows[k][k + 1 :] = [divide(entry, pivot) for entry in rows[k][k + 1 :]]
            for row in rows[:k] + rows[k + 1 :]:
                pairs = zip(row[k + 1 :], rows[k][k + 1 :])
                row[k + 1 :] = [subtract(own, multiply(row[k], top)) for own, top in pairs]
        return determinant, [row[order:] for row in rows]


class _Semidefinite(General):
    """L D L', for a symmetric matrix that is linear in x and has no negative eigenvalue."""

    def __init__(self, matrix: Matrix, graph: ExpressionGraph, floors: list[float]) -> None:
        super().__init__(matrix)
        self._graph = graph
        self._pivots: list[Expr] = []
        self._lower: list[list[Expr]] = []
        for row, floor in zip(matrix, floors):
            scaled: list[Expr] = []
            for entry, earlier in zip(row, self._lower):
                scaled.append(subtract(entry, _dot(scaled, earlier)))
            self._lower.append(list(map(divide, scaled, self._pivots)))
            pivot = subtract(row[len(scaled)], _dot(scaled, self._lower[-1]))
            self._pivots.append(applied(Pivot, pivot, number=floor))

    @classmethod
    def of(cls, matrix: Matrix, graph: ExpressionGraph) -> "_Semidefinite | None":
        """The matrix, if it is semidefinite at each corner of a simplex round the domain."""
        if max(entry.degree() for row in matrix for entry in row) != 1:
            return None
        scales = _scales_if_semidefinite(_at_corners(matrix, graph))
        return None if scales is None else cls(matrix, graph, (_NOISE * scales).tolist())

    def determinant(self) -> Expr:
        return self._marked(Determinant, reduce(multiply, self._pivots), float(self.order))

    def log_determinant(self) -> tuple[Expr, Expr]:
        return ONE, self._marked(LogDeterminant, combine((1.0, log(p)) for p in self._pivots))

    def inverse(self) -> Matrix:
        places = range(self.order)
        columns: list[list[Expr]] = []  # Those of L's inverse, from the diagonal down.
        for j in places:
            columns.append([ONE])
            for i in range(j + 1, self.order):
                columns[j].append(_dot(self._lower[i][j:], columns[j]).scaled(-1.0))
        divided = [list(map(divide, column, self._pivots[j:])) for j, column in enumerate(columns)]

        def entry(i: int, j: int) -> Expr:
            return self._marked(
                InverseEntry, _dot(columns[i][j - i :], divided[j]), data=(self, i, j)
            )

        upper = {(i, j): entry(i, j) for i in places for j in places[i:]}
        return [[upper[min(i, j), max(i, j)] for j in places] for i in places]

    def _marked(self, atom: type[Atom], value: Expr, number: float = 0.0, data: Any = None) -> Expr:
        return alone(self._graph.node(atom, (value,), number, data)) if value.terms else value


class _Inverted(General):
    """The inverse of a semidefinite matrix, which is asked in its place."""

    def __init__(self, matrix: Matrix, original: _Semidefinite) -> None:
        super().__init__(matrix)
        self._original = original

    @classmethod
    def of(cls, matrix: Matrix) -> "_Inverted | None":
        """The matrix, if it is the inverse of a semidefinite one; else None."""
        node, _ = matrix[0][0].lone_term()
        if node is None or node.atom is not InverseEntry:
            return None
        keys = (
            [[e.key() for e in row] for row in each] for each in (matrix, node.data[0].inverse())
        )
        return cls(matrix, node.data[0]) if next(keys) == next(keys) else None

    def determinant(self) -> Expr:
        return divide(ONE, self._original.determinant())

    def log_determinant(self) -> tuple[Expr, Expr]:
        return ONE, self._original.log_determinant()[1].scaled(-1.0)

    def inverse(self) -> Matrix:
        return self._original.matrix
