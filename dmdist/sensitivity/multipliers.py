"""The Karush-Kuhn-Tucker multipliers at a minimum, where the gradients show that there are some."""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.polytope.domain import Box
from dmdist.sensitivity.functions import Differentiable
from dmdist.silence import warnings_ignored

BINDS = 1e-6
"""A slack within this share of a row's scale is none."""
STEP = 1e-7
"""A kink or a jump within this share of a variable's size counts as being at the point."""
_PRECISE, _ACCEPTABLE = 1e-8, 1e-4  # What the multipliers may leave of the objective's gradient.
_MOST_POLISHED, _FURTHEST_POLISH = 300, 0.02
_MOST_NUMBERS = 4_000_000


class Local(NamedTuple):
    """Minimise the last of some functions, with the others within `sides` and x within `box`."""

    functions: Differentiable
    sides: Box
    box: Box
    units: Floats
    """The size of each variable."""


class Multipliers(NamedTuple):
    """The rates of the minimum with each row's limit and each variable's bound; NaN if none."""

    of_rows: Floats
    of_bounds: Floats
    unique: Any
    """Whether no other set of multipliers has another for that row."""
    residual: float
    """What they leave of the objective's gradient, as a share of `scale`."""
    scale: float


def at_sides(values: Floats, sides: Box, sizes: Floats) -> Any:
    """Whether each value is at its lower side, and whether at its upper. `sizes` are its terms'."""
    with np.errstate(invalid="ignore"):
        room = BINDS * np.fmax(sizes, np.abs(values))
        return np.array([values - sides[0] <= room, sides[1] - values <= room])


def sizes_of(slopes: Floats, x: Floats, units: Floats) -> Floats:
    """The size of each row's terms at a point."""
    return np.asarray(np.nan_to_num(np.abs(slopes), posinf=0.0) @ (np.abs(x) + 1e-3 * units))


def multipliers_at(local: Local, x: Floats) -> Multipliers | None:
    """The multipliers at a point, or at the minimum beside it; None at a kink or if none fit."""
    found = _fitted(local, x)
    if found and found.residual > _PRECISE and len(x) <= _MOST_POLISHED:
        nearby = _polished(local, x, found.scale)
        if (np.abs(nearby - x) <= _FURTHEST_POLISH * local.units).all():
            better = _fitted(local, nearby)  # It may show that the minimum is on a kink.
            found = better if better is None or better.residual < found.residual else found
    return found if found and found.residual <= _ACCEPTABLE else None


def _fitted(local: Local, x: Floats) -> Multipliers | None:
    """The multipliers of the right signs that leave the least of the objective's gradient."""
    (values, slopes), units = local.functions(x), local.units
    row_sides = at_sides(values[:-1], local.sides, sizes_of(slopes[:-1], x, units))
    bound_sides = at_sides(x, local.box, 1e-3 * units)
    active, free = np.flatnonzero(row_sides.any(axis=0)), ~bound_sides.any(axis=0)
    used, inwards = np.append(active, len(values) - 1), np.subtract(*bound_sides, dtype=float)
    wobble = np.sqrt(np.arange(len(x)) + 2.0) % 1.0 - 0.45
    kinked, curvature = _bends(local, x, used, (wobble * free, -wobble * free))
    if kinked[free].any() or not np.isfinite(slopes[used][:, free]).all():
        return None
    # A root at its bound has no slope, which the other multipliers do not need.
    steep = _bends(local, x, used, (inwards * (1.0 + wobble),))[0] & ~free
    steep |= ~np.isfinite(slopes[used]).all(axis=0)
    known = ~(steep | bound_sides.all(axis=0))
    columns, target = (slopes[active] * units).T[known], (slopes[-1] * units)[known]
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(lengths > 0, lengths, 1.0)
    signs = np.subtract(*row_sides[:, active], dtype=float), inwards[known]
    if (solved := _least_squares(columns, target, *signs)) is None:
        return None
    weights, reduced, residual, unique = solved
    scale = np.abs(target).max(initial=0.0) + 0.1 * curvature
    of_rows, of_bounds = np.zeros(len(values) - 1), np.full(len(x), math.nan)
    dust = 1e-3 * _PRECISE * scale
    of_rows[active] = weights * (np.abs(weights) > dust) / np.where(lengths > 0, lengths, math.nan)
    of_bounds[known] = reduced * (np.abs(reduced) > dust) / units[known]
    fixed = ~known & ~steep
    of_bounds[fixed] = (slopes[-1] - np.nan_to_num(of_rows[active]) @ slopes[active])[fixed]
    is_unique = np.ones(len(of_rows), dtype=bool)
    is_unique[active] = unique
    return Multipliers(of_rows, of_bounds, is_unique, residual / scale if residual else 0.0, scale)


def _bends(local: Local, x: Floats, rows: Any, directions: Any) -> tuple[Any, float]:
    """Whether each variable's slope jumps, and how fast the objective's changes.

    A smooth slope changes in proportion to a step, and one at a kink by as much for any.
    """
    slopes, kinked, curvature = local.functions(x)[1][rows], np.zeros(len(x), dtype=bool), 0.0
    for direction in (each for each in directions if each.any()):
        points = (np.clip(x + k * STEP * local.units * direction, *local.box) for k in (1.0, 100.0))
        with np.errstate(invalid="ignore"):
            near, far = (np.abs(local.functions(p)[1][rows] - slopes) * local.units for p in points)
            noise = 1e-9 * (np.abs(slopes) * local.units).max(axis=1, keepdims=True)
            is_smooth = near <= np.maximum(0.1 * far.max(axis=1, keepdims=True), noise)
        kinked |= ~is_smooth.all(axis=0)
        curvature = max(curvature, float(np.nan_to_num(near[-1]).max()) / STEP)
    return kinked, curvature


def _least_squares(
    columns: Floats, target: Floats, signs: Floats, inwards: Floats
) -> tuple[Floats, Floats, float, Any] | None:
    """Weights of some columns and of the bounds' unit vectors, each with its sign unless that is 0.

    Also what they leave of the target, and whether each column's weight is the only one.
    """
    free = inwards == 0
    if columns[free].size > _MOST_NUMBERS:
        return None
    weights, _, rank, _ = np.linalg.lstsq(columns[free], target[free], rcond=1e-9)
    unique = np.ones(len(weights), dtype=bool)
    if rank < len(weights):
        across = np.linalg.svd(columns[free], full_matrices=False)[2][:rank]
        unique = (across**2).sum(axis=0) > 1.0 - 1e-9
    dust = _PRECISE * np.abs(target).max(initial=0.0)
    if (
        min(
            (signs * weights).min(initial=0),
            (inwards * (target - columns @ weights)).min(initial=0),
        )
        < -dust
    ):
        from scipy.optimize import nnls  # Slow to import, and seldom needed.

        if len(target) ** 2 > _MOST_NUMBERS:
            return None
        ways = np.vstack([np.diag(np.where(signs, signs, 1.0)), -np.eye(len(signs))[signs == 0]])
        matrix = np.hstack([columns @ ways.T, np.diag(inwards)[:, ~free]])
        weights = nnls(matrix, target, maxiter=100 * matrix.shape[1])[0][: len(ways)] @ ways
    weights = np.where(signs * weights < 0, 0.0, weights)
    left = target - columns @ weights
    reduced = np.where(inwards * left > 0, left, 0.0)
    return weights, reduced, float(np.abs(left - reduced).max(initial=0.0)), unique


def _polished(local: Local, x: Floats, scale: float) -> Floats:
    """The local minimum beside a point that is within a tolerance of it, by SciPy's SLSQP."""
    from scipy.optimize import minimize

    (lo, hi), (least, most), units = local.box, local.sides, local.units
    moves, last = np.flatnonzero(lo < hi), dict[bytes, tuple[Floats, Floats]]()
    start, slopes = local.functions(x)
    sizes = np.linalg.norm(np.nan_to_num(slopes * units)[:, moves], axis=1)
    sizes[-1] = scale
    rows, sizes = np.flatnonzero(sizes[:-1] > 0), np.where(sizes > 0, sizes, 1.0)

    def moved(steps: Floats) -> Floats:
        point = x.copy()
        point[moves] += steps * units[moves]
        return np.clip(point, lo, hi)

    def at(steps: Floats) -> tuple[Floats, Floats]:
        if (key := steps.tobytes()) not in last:
            values, slopes = local.functions(moved(steps))
            last.clear()
            last[key] = values / sizes, (slopes * units)[:, moves] / sizes[:, None]
        return last[key]

    def limits(kind: str, rows: Any, side: Floats, sign: float) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda steps: sign * (at(steps)[0][rows] - side[rows] / sizes[rows]),
            "jac": lambda steps: sign * at(steps)[1][rows],
        }

    is_equal = least[rows] == most[rows]
    groups = [("eq", rows[is_equal], least, 1.0)]
    for side, sign in ((least, 1.0), (most, -1.0)):
        groups.append(("ineq", rows[~is_equal & np.isfinite(side[rows])], side, sign))
    with warnings_ignored(), np.errstate(all="ignore"):
        answer = minimize(
            lambda steps: (at(steps)[0][-1] - start[-1] / sizes[-1], at(steps)[1][-1]),
            np.zeros(len(moves)),
            jac=True,
            method="SLSQP",
            bounds=list(zip(*((end - x)[moves] / units[moves] for end in (lo, hi)))),
            constraints=[limits(*group) for group in groups if len(group[1])],
            options={"ftol": 1e-15, "maxiter": 30},
        )
    return moved(np.nan_to_num(answer.x))
