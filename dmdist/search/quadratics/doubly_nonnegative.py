"""The doubly nonnegative bound for w'Mw on a polytope in the simplex, by Douglas and Rachford's method.

Write the polytope as Gw >= 0. For any N >= 0, w'Mw is at least w'(M - G'NG)w, and the least
eigenvalue of that matrix bounds it. So the method only proposes N, and its errors cost speed only.
"""

import numpy as np
from scipy.linalg.lapack import dsyevd

from dmdist.arrays import EPSILON, Floats

_STEP, _OVERRELAXATION, _WEIGHT_OF_THE_SUM = 0.06, 1.6, 3.0
_DEPENDENT = 1e-9


class DoublyNonnegative:
    """`sides` are the rows of G; `equal` are rows whose product with w is within `width` of 0.

    No w is longer than the square root of `reach`.
    """

    def __init__(
        self, matrix: Floats, sides: Floats, equal: Floats, width: float, reach: float
    ) -> None:
        n = len(matrix)
        self._offset = float(matrix.mean())
        self._scale = float(np.abs(matrix - self._offset).max()) or 1.0
        self._matrix, self._reach = (matrix - self._offset) / self._scale, reach
        self._within, self._astray = np.eye(n), 0.0
        if len(equal):
            _, sizes, directions = np.linalg.svd(equal)
            rank = np.count_nonzero(sizes > _DEPENDENT)
            self._within = directions[rank:].T
            self._astray = width * len(equal) / sizes[:rank].min(initial=1.0)
        sides = sides / np.maximum(np.linalg.norm(sides, axis=1), 1e-300)[:, None]
        self._one = _WEIGHT_OF_THE_SUM / np.sqrt(n)
        self._sides = np.vstack([np.full(n, self._one), sides])
        self._basis, triangle = np.linalg.qr(self._sides @ self._within)
        self._back = self._within @ np.linalg.inv(triangle)
        self._costs = _STEP * self._back.T @ self._matrix @ self._back
        self._state = np.zeros((len(self._sides),) * 2)
        self.iterations = 0

    def iterate(self, count: int) -> None:
        """Reflects in turn in the nonnegative matrices and in the semidefinite ones."""
        state, basis = self._state, self._basis
        for _ in range(count):
            products = np.maximum(state, 0.0)
            products[0, 0] = self._one**2
            values, vectors, _ = dsyevd(basis.T @ (2.0 * products - state) @ basis - self._costs)
            first = values.searchsorted(0.0)
            kept = basis @ vectors[:, first:]
            state += _OVERRELAXATION * ((kept * values[first:]) @ kept.T - products)
        self.iterations += count

    def bound(self) -> float:
        """The one that the multipliers prove so far."""
        multipliers = np.maximum(-self._state, 0.0) / _STEP
        multipliers[0, 0] = (self._one**2 - self._state[0, 0]) / _STEP
        rest = self._matrix - self._sides.T @ multipliers @ self._sides
        size = 1.0 + np.linalg.norm(multipliers) * (len(multipliers) + self._one**2)
        lowest = np.linalg.eigvalsh(self._within.T @ (0.5 * (rest + rest.T)) @ self._within).min(
            initial=0.0
        )
        doubt = 8.0 * EPSILON * size + 3.0 * self._astray * np.linalg.norm(rest)
        proven = multipliers[0, 0] * self._one**2 + lowest * self._reach - doubt
        return float(self._offset + self._scale * proven - 4.0 * EPSILON * abs(self._offset))

    def moments(self) -> Floats:
        """The matrix that stands for ww'. It is a mean of several such, if the bound is not tight."""
        products = np.maximum(self._state, 0.0)
        products[0, 0] = self._one**2
        lifted = self._back @ self._basis.T
        return np.asarray(lifted @ products @ lifted.T)
