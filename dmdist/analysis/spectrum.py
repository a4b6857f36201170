"""How far a quadratic is from convex, and what to add to make it so."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats, Ints
from dmdist.compiler.kernels import inline, routine
from dmdist.linalg.lapack import along_sum_row, cholesky, is_definite, linalg
from dmdist.stopping import check_stop


class Convexification(NamedTuple):
    """M + sum of depth_k v_k v_k' is convex on the plane, for the rows v_k of `directions`."""

    directions: Floats
    depths: Floats
    rounding: float
    """How far the above may be off, as a value."""
    known: bool = True
    """Whether the form has been made convex. If not, each box gets a diagonal shift."""
    products: Floats = np.zeros((0, 0))
    """Weights N >= 0 for which M - t'Nt is convex; t has the distances from a box's sides."""

    @classmethod
    def by_products(
        cls, matrix: Floats, products: Floats, moving: Any, play: float
    ) -> "Convexification":
        """The convexification by weights that nearly suffice. Fixed variables may move `play`."""
        n, products = len(matrix), 0.5 * (products + products.T).clip(0.0)
        rest = less_products(matrix, products)[np.ix_(moving, moving)]
        spectrum = np.linalg.eigvalsh(along_sum_row(rest))
        places = np.flatnonzero(moving)
        for pair in ((places, n + places), (n + places, places)):
            products[pair] += 0.5 * (1e-9 * spectrum[-1] - spectrum[0])
        size = 4.0 * products.max() + np.abs(matrix).max()
        rounding = size * n * (16.0 * EPSILON + 4.0 * play)
        return cls(np.zeros((0, n)), np.zeros(0), float(rounding), products=products)

    @classmethod
    def unknown(cls, n: int) -> "Convexification":
        """Leaves it to the diagonal shifts."""
        return cls(np.zeros((0, n)), np.zeros(0), 0.0, known=False)

    @classmethod
    def if_nearly_convex(cls, matrix: Floats) -> "Convexification | None":
        """The negative directions, if they are few or shallow."""
        n, diagonal = len(matrix), matrix.diagonal()
        convex_edges = np.count_nonzero(diagonal[:, None] + diagonal >= 2.0 * matrix) / n**2
        if convex_edges == 1.0 and is_definite(hessian_of(matrix)):
            return cls(np.zeros((0, n)), np.zeros(0), 0.0)
        if convex_edges < 0.8:
            return None
        check_stop()
        centred = along_sum_row(matrix)
        spectrum = linalg("eigvalsh", centred)
        noise = 8.0 * EPSILON * (np.abs(spectrum).max() + math.sqrt(n) * np.abs(matrix).max())
        count = np.count_nonzero(spectrum < -noise)
        if count > n / 5 and -spectrum[:count].sum() > 0.02 * spectrum[count:].sum():
            return None
        spectrum, vectors = linalg("eigh", centred)
        return cls(vectors[:, :count].T.copy(), -spectrum[:count], 4.0 * float(noise))


def less_products(matrix: Floats, products: Floats) -> Floats:
    """The quadratic part of u'Mu - t'Nt."""
    n = len(matrix)
    signed = products[:n] - products[n:]
    return np.asarray(matrix - (signed[:, :n] - signed[:, n:]))


def firmness(matrix: Floats) -> Floats:
    """A diagonal that can be taken from a convex form and leave it convex on the plane."""
    n = len(matrix)
    factor = cholesky(hessian_of(matrix)) if n > 1 else None
    if factor is None:
        return np.zeros(n)
    # Rows of `spread` give each variable in coordinates in which the form is the unit ball.
    inverse = linalg("inv", factor).T
    spread = np.vstack([-inverse.sum(axis=0), inverse])
    alone = 1.0 / (spread * spread).sum(axis=1)
    together = linalg("eigvalsh", (spread.T * alone) @ spread)[-1]
    return np.asarray(0.99 * alone / together)


def hessian_of(matrix: Floats) -> Floats:
    """Half the Hessian on the plane, in the directions from the first vertex to the others."""
    from_first = matrix[1:] - matrix[0]
    return np.asarray(from_first[:, 1:] - from_first[:, :1])


@inline
def edge_bend(matrix: Floats, i: int, j: int) -> float:
    """Half the second derivative along the edge between two vertices."""
    return float(matrix[i, i] + matrix[j, j] - 2.0 * matrix[i, j])


@routine
def shift_to_convex(
    matrix: Floats, lo: Floats, hi: Floats, shift: Floats, order: Ints, hessian: Floats
) -> None:
    """Finds a small diagonal that makes the form convex on a box's plane.

    This is Cholesky's elimination with raised pivots, widest sides first, since a shift costs
    the bound a quarter of itself times its side squared.
    """
    count = 0
    for i in range(len(lo)):
        shift[i] = 0.0
        if hi[i] > lo[i]:
            place = count
            while place > 0 and hi[order[place - 1]] - lo[order[place - 1]] < hi[i] - lo[i]:
                order[place] = order[place - 1]
                place -= 1
            order[place], count = i, count + 1
    for a in range(1, count):
        i, base = order[a], order[0]
        for b in range(a, count):
            j = order[b]
            hessian[a, b] = matrix[i, j] - matrix[base, j] - matrix[i, base] + matrix[base, base]
    for a in range(1, count):
        pivot = _choose_pivot(hessian, a, count, lo, hi, order)
        shift[order[a]] = pivot - hessian[a, a]
        for b in range(a + 1, count if pivot > 0.0 else 0):
            ratio = hessian[a, b] / pivot
            for c in range(b, count):
                hessian[b, c] -= ratio * hessian[a, c]


@inline
def _choose_pivot(
    hessian: Floats, a: int, count: int, lo: Floats, hi: Floats, order: Ints
) -> float:
    """A larger pivot costs this variable a shift, and spares the later ones theirs."""
    own, width = float(hessian[a, a]), hi[order[a]] - lo[order[a]]
    coupling = 0.0
    for b in range(a + 1, count):
        coupling += (hessian[a, b] * (hi[order[b]] - lo[order[b]])) ** 2
    balanced = math.sqrt(coupling) / width
    if own <= 0.0 or own >= balanced:
        return max(own, balanced)
    saving = 0.0
    for b in range(a + 1, count):
        spare, square = max(hessian[b, b], 0.0), hessian[a, b] ** 2
        deficit = max(square / own - spare, 0.0) - max(square / balanced - spare, 0.0)
        saving += deficit * (hi[order[b]] - lo[order[b]]) ** 2
    return balanced if saving > (balanced - own) * width * width else own
