"""A plane below a small dense quadratic on a box: make it convex, descend, and take the tangent."""

from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.cells import ALLOWANCE
from dmdist.compiler.kernels import inline, shared

_SWEEPS = 6


class QuadraticModel(NamedTuple):
    """The quadratic slopes . d + d'Hd / 2 for |d| <= reach. H is given by its lower triangle."""

    slopes: Floats
    hessian: Floats
    reach: Floats
    factor: Floats
    shifts: Floats
    step: Floats

    @classmethod
    def empty(cls, n: int) -> "QuadraticModel":
        """Room for n variables."""
        (slopes, reach, shifts, step), (hessian, factor) = np.zeros((4, n)), np.zeros((2, n, n))
        return cls(slopes, hessian, reach, factor, shifts, step)


@shared
def plane_below(model: QuadraticModel, cells: Any, pivot: int) -> float:
    """d is x less the cells' point. Returns the constant of a plane in x, and leaves its slopes."""
    n, hessian, slopes, constant = len(model.slopes), model.hessian, model.slopes, 0.0
    if not _factorise(model, False):
        _factorise(model, True)
    size = 0.0
    for i in range(n):
        below, above = cells[i].lo - cells[i].at, cells[i].hi - cells[i].at
        hessian[i, i] += model.shifts[i]  # It comes with (d - below)(d - above) / 2, which is < 0.
        size += (abs(slopes[i]) + n * abs(hessian[i, i]) * model.reach[i]) * cells[i].hi
        size += model.shifts[i] * model.reach[i] * cells[i].hi
        slopes[i] -= 0.5 * model.shifts[i] * (below + above)
        constant += 0.5 * model.shifts[i] * below * above
        for j in range(i):
            hessian[j, i] = hessian[i, j]
    _descend(model, cells, pivot)
    for i in range(n):
        pull = 0.0
        for j in range(n):
            pull += hessian[i, j] * model.step[j]
        slopes[i] += pull
        constant -= 0.5 * pull * model.step[i] + slopes[i] * cells[i].at
        size += abs(pull) * cells[i].hi
    return constant - ALLOWANCE * n * size


@inline
def _factorise(model: QuadraticModel, shifting: bool) -> bool:
    """Whether it is semidefinite. As in Schnabel and Eskow's method, `shifting` makes it so."""
    n, factor, reach = len(model.slopes), model.factor, model.reach
    for i in range(n):
        for j in range(i + 1):
            factor[i, j] = model.hessian[i, j] * reach[i] * reach[j]
    for j in range(n):
        others = 0.0
        for i in range(j + 1, n):
            others += abs(factor[i, j])
        pivot = max(factor[j, j], others) if shifting else factor[j, j]
        if pivot < 0.0 or (pivot == 0.0 and others > 0.0):
            return False
        model.shifts[j] = (pivot - factor[j, j]) / reach[j] ** 2 if pivot > factor[j, j] else 0.0
        for i in range(j + 1, n if others > 0.0 else 0):
            for k in range(j + 1, i + 1):
                factor[i, k] -= factor[i, j] * factor[k, j] / pivot
    return True


@inline
def _descend(model: QuadraticModel, cells: Any, pivot: int) -> None:
    """Runs coordinate descent, in which each variable in turn trades with the pivot."""
    n, step = len(model.slopes), model.step
    for i in range(n):
        step[i] = 0.0
    room_above, room_below = cells[pivot].hi - cells[pivot].at, cells[pivot].at - cells[pivot].lo
    for _ in range(_SWEEPS):
        for i in range(n):
            slope = model.slopes[i]
            for j in range(n):
                slope += model.hessian[i, j] * step[j]
            if slope != 0.0:
                x = cells[i].at + step[i]
                move = -slope / max(model.hessian[i, i], 1e-300)
                move = max(min(move, cells[i].hi - x, room_below), cells[i].lo - x, -room_above)
                step[i] += move
                room_above, room_below = room_above + move, room_below - move
