"""The doubly nonnegative bound for w'Mw on a polytope in the simplex.

Write the polytope as Gw >= 0. For any N >= 0, w'Mw is at least w'(M - G'NG)w, and the least
eigenvalue of that matrix bounds it. Douglas and Rachford's method only proposes N, so its errors
cost speed only.
"""

import math
from typing import NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.linalg.anderson import Anderson

_STEP, _OVERRELAXATION = 0.02, 1.6
_CENTRING_STEPS, _LEAST_SLACK = 8, 1e-4
_DEPENDENT = 1e-9


class Polytope(NamedTuple):
    """The w of the simplex with `sides` w >= 0, and with `equal` w within `width` of 0.

    No w is longer than the square root of `reach`.
    """

    sides: Floats
    equal: Floats
    width: float
    reach: float


class DoublyNonnegative:
    """The method's state."""

    def __init__(self, matrix: Floats, polytope: Polytope) -> None:
        n, equal, self._reach = len(matrix), polytope.equal, polytope.reach
        self._offset = float(matrix.mean())
        self._matrix, self._within, self._astray = matrix - self._offset, np.eye(n), 0.0
        if len(equal):
            _, sizes, directions = np.linalg.svd(equal)
            rank = min(int(np.count_nonzero(sizes > _DEPENDENT)), n - 1)
            self._within = directions[rank:].T
            self._astray = polytope.width * len(equal) / sizes[:rank].min(initial=1.0)
        lengths = np.linalg.norm(polytope.sides, axis=1)
        sides = polytope.sides / lengths[:, None]
        # The method is quickest if each side is weighed by how near it passes to the centre.
        slacks = _central_slacks(sides @ self._within, self._within.sum(axis=0))
        self._one = float(np.sqrt(slacks.sum() / n))
        self._sides = np.vstack([np.full(n, self._one), sides / np.sqrt(n * slacks)[:, None]])
        self._scales = lengths * np.sqrt(n * slacks)
        self._basis, triangle = np.linalg.qr(self._sides @ self._within)
        self._back = self._within @ np.linalg.inv(triangle)
        costs = self._back.T @ self._matrix @ self._back
        self._unit = 2.0 * (float(np.linalg.norm(costs)) or 1.0) / (_STEP * (n * self._one) ** 2)
        self._costs, self._state = costs / self._unit, np.zeros((len(self._sides),) * 2)
        self._anderson = Anderson(self._state.size)

    def iterate(self, count: int) -> None:
        """Reflects in turn in the nonnegative matrices and in the semidefinite ones."""
        basis = self._basis
        for _ in range(count):
            state, products = self._state, self._products()
            values, vectors = np.linalg.eigh(
                basis.T @ (2.0 * products - state) @ basis - self._costs
            )
            first = values.searchsorted(0.0)
            kept = basis @ vectors[:, first:]
            step = _OVERRELAXATION * ((kept * values[first:]) @ kept.T - products)
            self._state = self._anderson.next(state.ravel(), step.ravel()).reshape(state.shape)

    def bound(self) -> float:
        """The bound that the multipliers prove so far."""
        multipliers = self._unit * (self._products() - self._state)
        rest = self._matrix - self._sides.T @ multipliers @ self._sides
        lengths = np.abs(self._sides).max(axis=1)
        size = (
            np.abs(self._matrix).max() + abs(self._offset) + lengths @ np.abs(multipliers) @ lengths
        )
        doubt = 8.0 * EPSILON * size + (len(rest) * EPSILON + 3.0 * self._astray) * np.linalg.norm(
            rest
        )
        lowest = np.linalg.eigvalsh(self._within.T @ (0.5 * (rest + rest.T)) @ self._within)[0]
        proven = multipliers[0, 0] * self._one**2 + min(lowest, 0.0) * self._reach
        return float(self._offset + proven - doubt)

    def multipliers(self) -> Floats:
        """N, for the polytope's own sides."""
        scaled = self._unit * (self._products() - self._state)[1:, 1:]
        return np.asarray(scaled / np.outer(self._scales, self._scales))

    def moments(self) -> Floats:
        """The matrix that stands for ww': a mean of several such, if the bound is not tight."""
        lifted = self._back @ self._basis.T
        return np.asarray(lifted @ self._products() @ lifted.T)

    def _products(self) -> Floats:
        products = np.maximum(self._state, 0.0)
        products[0, 0] = self._one**2
        return products


def _central_slacks(sides: Floats, plane: Floats) -> Floats:
    """The slacks at the analytic centre of sides z >= 0 and plane . z = 1, by Newton's method."""
    typical = 1.0 / max(len(plane), 1)
    z = plane / (plane @ plane + 1e-300)
    slacks = np.maximum(sides @ z, 0.3 * typical)
    along = np.linalg.qr(plane[:, None], mode="complete")[0][:, 1:]
    for _ in range(_CENTRING_STEPS * (along.size > 0)):
        scaled, off = sides @ along / slacks[:, None], sides @ z / slacks - 1.0
        move = np.linalg.solve(scaled.T @ scaled, scaled.T @ (1.0 - off))
        changes = scaled @ move + off
        length = min(1.0, 0.8 / max(-changes.min(), 1e-300))
        z = z + length * along @ move
        slacks = np.maximum(slacks * (1.0 + length * changes), _LEAST_SLACK * typical)
    return slacks if math.isfinite(slacks.sum()) else np.full(len(sides), typical)
