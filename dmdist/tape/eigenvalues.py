"""The largest eigenvalue of a symmetric matrix, as an entry of the tape.

Its addends are consecutive entries, one for each element row by row, of which the lower triangle
is read. They are sums, whose cells have room to spare: `at_lo` takes the matrix as Jacobi's
rotations make it diagonal, and `at_hi` the eigenvectors. The entry's number is an upper bound.

It is convex, since it is at least the trace of Z times the matrix for any positive semidefinite Z
of trace 1. Here Z is a mixture of the eigenvectors' squares, by the shares in `least_slope`.
"""

import math
from typing import Any

from dmdist.arrays import EPSILON
from dmdist.atoms.cells import ALLOWANCE
from dmdist.compiler.kernels import inline, routine, shared

_MOST_SWEEPS, _MOST_STEPS = 40, 100


@inline
def elements_of(addends: Any, entry: Any, cells: Any) -> tuple[Any, int]:
    """The cells of the matrix's elements, and its order."""
    first, count = addends[entry.a].entry, entry.b - entry.a
    return cells[first : first + count], int(math.sqrt(count) + 0.5)


@inline
def eigenvalue(elements: Any, order: int, i: int) -> float:
    """One of the eigenvalues, once the matrix is diagonal. They are in no order."""
    return float(elements[i * order + i].at_lo)


@inline
def share(elements: Any, order: int, i: int) -> float:
    """An eigenvector's share in the mixture."""
    return float(elements[i * order + i].least_slope)


@inline
def along_eigenvectors(elements: Any, order: int, i: int, j: int, row: int, column: int) -> float:
    """How fast element i, j in the eigenvectors' basis grows with one of the lower triangle."""
    rate = elements[row * order + i].at_hi * elements[column * order + j].at_hi
    mirrored = elements[column * order + i].at_hi * elements[row * order + j].at_hi
    return float(rate if row == column else rate + mirrored)


@shared
def diagonalise(elements: Any, order: int, middle: bool) -> float:
    """The largest eigenvalue at the point, or at the intervals' middles. It gets all the share."""
    size = 0.0
    for i in range(order):
        for j in range(order):
            source, own = elements[max(i, j) * order + min(i, j)], elements[i * order + j]
            own.at_lo = 0.5 * source.lo + 0.5 * source.hi if middle else source.at
            own.at_hi, own.least_slope = 1.0 * (i == j), 0.0
            size += abs(own.at_lo)
    if not size < math.inf:
        return math.nan
    for _ in range(_MOST_SWEEPS):
        turned = False
        for p in range(order):
            for q in range(p):
                if abs(elements[p * order + q].at_lo) > 1e-3 * EPSILON * size / order**2:
                    _rotate(elements, order, p, q)
                    turned = True
        if not turned:
            break
    top = 0
    for i in range(order):
        top = i if eigenvalue(elements, order, i) > eigenvalue(elements, order, top) else top
    elements[top * order + top].least_slope = 1.0
    return eigenvalue(elements, order, top)


@inline
def _rotate(elements: Any, order: int, p: int, q: int) -> None:
    """Jacobi's rotation, which makes element p, q zero."""
    across = elements[p * order + q].at_lo
    at_p = eigenvalue(elements, order, p)
    at_q = eigenvalue(elements, order, q)
    slant = 0.5 * (at_q - at_p) / across
    tangent = math.copysign(1.0, slant) / (abs(slant) + math.sqrt(slant * slant + 1.0))
    cosine = 1.0 / math.sqrt(tangent * tangent + 1.0)
    sine = tangent * cosine
    for r in range(order):
        a, b = elements[r * order + p], elements[r * order + q]
        a.at_lo, b.at_lo = cosine * a.at_lo - sine * b.at_lo, sine * a.at_lo + cosine * b.at_lo
        a.at_hi, b.at_hi = cosine * a.at_hi - sine * b.at_hi, sine * a.at_hi + cosine * b.at_hi
        if r != p and r != q:
            elements[p * order + r].at_lo, elements[q * order + r].at_lo = a.at_lo, b.at_lo
    elements[p * order + p].at_lo = at_p - tangent * across
    elements[q * order + q].at_lo = at_q + tangent * across
    elements[p * order + q].at_lo = elements[q * order + p].at_lo = 0.0


@routine
def size_of_matrix(elements: Any, order: int) -> float:
    """The size that its eigenvalues' rounding is a share of, once it is diagonal."""
    size = 0.0
    for i in range(order):
        size = max(size, abs(eigenvalue(elements, order, i)))
    return order * size


@routine
def reach_of(elements: Any, order: int, middle: bool) -> float:
    """A bound on the norm by which the matrix can differ from the point's, or from the middle."""
    squares = widest = 0.0
    for i in range(order):
        row = 0.0
        for j in range(order):
            cell = elements[max(i, j) * order + min(i, j)]
            at = 0.5 * cell.lo + 0.5 * cell.hi if middle else cell.at
            reach = max(cell.hi - at, at - cell.lo)
            row, squares = row + reach, squares + reach * reach
        widest = max(widest, row)
    return min(widest, math.sqrt(squares) + 1e-150) * (1.0 + order * ALLOWANCE)


@routine
def eigenvalue_range(addends: Any, entry: Any, cells: Any) -> tuple[float, float]:
    """Its interval, by Weyl's inequality. No element of the diagonal is above it."""
    elements, order = elements_of(addends, entry, cells)
    least, most = -math.inf, float(entry.number)
    for i in range(order):
        least = max(least, elements[i * order + i].lo)
    middle = diagonalise(elements, order, True)
    reach = reach_of(elements, order, True) + ALLOWANCE * size_of_matrix(elements, order)
    if math.isfinite(middle + reach):
        least, most = max(least, middle - reach), min(most, middle + reach)
    return min(least, most), most


@routine
def spread_shares(elements: Any, order: int, barrier: float) -> tuple[float, float]:
    """Shares out as the least of t - barrier log det(t - matrix) does, where the shares sum to 1.

    Returns that least less the largest eigenvalue, for a determinant in units of the barrier; and
    how far the mixture falls short of the largest eigenvalue.
    """
    top = -math.inf
    for i in range(order):
        top = max(top, eigenvalue(elements, order, i))
    lead, total = 1.0, 1.0  # That of t over the largest, in the barrier's units.
    for _ in range(_MOST_STEPS):
        total = squares = 0.0
        for i in range(order):
            own = 1.0 / (lead + (top - eigenvalue(elements, order, i)) / barrier)
            elements[i * order + i].least_slope = own
            total, squares = total + own, squares + own * own
        if total <= 1.0 + 4.0 * EPSILON * order:
            break
        lead += total * (total - 1.0) / squares  # Newton's step on the reciprocal.
    smoothed, shortfall = lead, 0.0
    for i in range(order):
        smoothed += math.log(share(elements, order, i))
        elements[i * order + i].least_slope /= total
        shortfall += share(elements, order, i) * (top - eigenvalue(elements, order, i))
    return barrier * smoothed, shortfall


@routine
def pass_to_elements(elements: Any, order: int, weight: float, gross: float) -> None:
    """Passes a weight to the elements, through the mixture."""
    for row in range(order):
        for column in range(row + 1):
            cell, rate = elements[row * order + column], 0.0
            for i in range(order):
                own = share(elements, order, i)
                rate += own * along_eigenvectors(elements, order, i, i, row, column) if own else 0.0
            cell.weight += weight * rate
            cell.gross_weight += 2.0 * gross
