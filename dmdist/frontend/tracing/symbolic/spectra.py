"""The eigenvalues of a symmetric matrix, of which a formula can hold the largest and the least."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dmdist.frontend.tracing.symbolic.elementwise import ELEMENTWISE, operate
from dmdist.frontend.tracing.symbolic.refusals import graph_in_use, refuse
from dmdist.frontend.tracing.symbolic.symbols import Symbol, expression, plain, wrapped
from dmdist.frontend.tracing.symbolic.wrappers import Wrapper
from dmdist.model.algebra import subtract
from dmdist.model.matrices import LargestEigenvalue, largest_eigenvalue

_ASYMMETRY = 1e-14


class Spectrum(Wrapper):
    """Some numbers, of which only the least and the greatest are known.

    They rise if `order` is 1, and fall if it is -1. Where it is 0, they have no known order.
    """

    ndim, cells = 1, np.zeros(1)

    def __init__(self, least: Any, greatest: Any, size: int, order: int) -> None:
        self._ends, self.size, self.shape, self._order = (least, greatest), size, (size,), order

    def like(self, cells: Any) -> "Spectrum":
        return self

    @property
    def real(self) -> "Spectrum":
        """Its real parts, which are all that it has."""
        return self

    def sorted(self) -> "Spectrum":
        """The same numbers in rising order."""
        return Spectrum(*self._ends, self.size, 1)

    def elementwise(self, function: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
        if function is ELEMENTWISE["negative"]:
            return Spectrum(-self._end(1), -self._end(0), self.size, -self._order)
        if function is not ELEMENTWISE["absolute"]:
            self.refuse()
        if self.is_semidefinite:
            return self
        return Spectrum(None, operate("maximum", self._end(1), -self._end(0)), self.size, 0)

    def reduced(self, name: str, axis: Any, keepdims: bool) -> Any:
        if name not in ("minimum", "maximum") or keepdims:
            self.refuse()
        return self._end(name == "maximum")

    @property
    def is_semidefinite(self) -> bool:
        """Whether none is ever negative, as far as the matrix's form shows."""
        least = expression(self._end(0))
        node, factor = least.lone_term()
        if node is None:
            return not least.terms and least.constant >= 0
        return node.atom is LargestEigenvalue and factor < 0 and node.number <= 0

    def refuse(self) -> NoReturn:
        refuse(
            "uses eigenvalues other than the largest and the least. Take [0] or [-1] of "
            "np.linalg.eigvalsh; for their sum or their product, use trace or det"
        )

    def _end(self, place: int) -> Any:
        return self.refuse() if (end := self._ends[place]) is None else end

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        places = range(self.size)[:: self._order or self.refuse()][index]
        if isinstance(places, range) and len(places) == self.size:
            return Spectrum(*self._ends, self.size, places.step)
        if isinstance(places, range):
            return wrapped(np.array([self.sorted()[k] for k in places], dtype=object))
        return self._end(bool(places)) if places in (0, self.size - 1) else self.refuse()


class _Pair(NamedTuple):
    eigenvalues: Any
    eigenvectors: Any


class _Vectors(Spectrum):
    def refuse(self) -> NoReturn:
        refuse("uses eigenvectors, which a formula cannot hold. Use the extreme eigenvalues alone")


def eigvalsh(a: Any, UPLO: Any = "L", *, lower: bool = True, subset_by_index: Any = None) -> Any:
    """The eigenvalues of the symmetric matrix that has one of a's triangles."""
    matrix = plain(a)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not isinstance(UPLO, str):
        raise ValueError("eigenvalues are traced for one square matrix")
    matrix = matrix if lower and UPLO.upper() == "L" else matrix.T
    greatest, opposite = (
        largest_eigenvalue(
            [[expression(e).scaled(s) for e in row] for row in matrix], graph_in_use.get()
        )
        for s in (1.0, -1.0)
    )
    spectrum = Spectrum(Symbol(opposite.scaled(-1.0)), Symbol(greatest), len(matrix), 1)
    return (
        spectrum
        if subset_by_index is None
        else spectrum[slice(subset_by_index[0], subset_by_index[1] + 1)]
    )


def eigh(*arguments: Any, eigvals_only: bool = False, **keywords: Any) -> Any:
    """A symmetric matrix's eigenvalues, beside eigenvectors that may not be used."""
    values = eigvalsh(*arguments, **keywords)
    return values if eigvals_only else _Pair(values, _Vectors(None, None, 0, 0))


def eigvals(a: Any) -> Spectrum:
    """The eigenvalues of a matrix that is seen to be symmetric, in no known order."""
    if not _is_symmetric(plain(a)):
        refuse("takes eigenvalues of a matrix that may not be symmetric. Use np.linalg.eigvalsh")
    ends = eigvalsh(a)
    return Spectrum(ends[0], ends[-1], len(ends), 0)


def eig(a: Any) -> Any:
    """The eigenvalues in no known order, beside eigenvectors that may not be used."""
    return _Pair(eigvals(a), _Vectors(None, None, 0, 0))


def spectral_norm(a: Any) -> Any:
    """The largest singular value, which is the largest eigenvalue of [[0, a], [a', 0]]."""
    matrix = plain(a)
    if _is_symmetric(matrix):
        return abs(eigvalsh(matrix)).reduced("maximum", None, False)
    rows, columns = matrix.shape
    dilation = np.zeros((rows + columns, rows + columns), dtype=object)
    dilation[columns:, :columns] = matrix
    return eigvalsh(dilation)[-1]


def cond(x: Any, p: Any = None) -> Any:
    """The condition number of a positive semidefinite matrix."""
    if p not in (None, 2) or not (spectrum := eigvals(x).sorted()).is_semidefinite:
        refuse("calls cond, which is traced for a linear semidefinite matrix. Use eigvalsh")
    return spectrum[-1] / spectrum[0]


def _is_symmetric(matrix: Any) -> bool:
    """Whether it is, but for the rounding of its coefficients."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        return False
    sizes = [math.sqrt(expression(each).size()) for each in matrix.diagonal()]
    return all(
        subtract(expression(matrix[i, j]), expression(matrix[j, i])).size()
        <= _ASYMMETRY * sizes[i] * sizes[j]
        for i in range(len(matrix))
        for j in range(i)
    )
