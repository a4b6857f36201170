"""The boxes that are searched: a proven one with some room round it, or else a trial box.

A trial box proves nothing of what lies outside it. It serves to find a point, and so a cutoff.
"""

from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.polytope.domain import Box
from dmdist.presolve.bounds import rounded_up
from dmdist.presolve.extent.dominance import narrow_by_dominance
from dmdist.presolve.extent.free_model import FAR, FreeModel

_FIRST_RADIUS, _GROWTH, _ROOM = 16.0, 256.0, 4.0
WIDE = 1e4
_PADDING = 1e-3  # Of a side's length.
_LOOSE = 16.0  # A stated bound gives way to one that leaves so many times less room.


def padded(free: FreeModel, box: Box, point: Floats | None = None) -> Box:
    """A box round a finite one and a point, with the stated bounds unless those are loose.

    Derived bounds are moved outwards, so that no rounding of a constraint crosses them.
    """
    (lower, upper), (lo, hi) = free.box, box
    if point is not None:
        lo, hi = np.minimum(lo, point), np.maximum(hi, point)
    sizes = np.maximum(np.abs(lo), np.abs(hi))
    room = _PADDING * np.maximum(hi - lo, _PADDING * np.where(sizes < 1e-9, 1.0, sizes))
    lo = np.where(lo >= 0, np.maximum(lo - room, 0.5 * lo), lo - room)
    hi = np.where(hi <= 0, np.minimum(hi + room, 0.5 * hi), hi + room)
    lo, hi = (s * np.array(list(map(rounded_up, s * end))) for s, end in ((-1, lo), (1, hi)))
    reach = _LOOSE * np.maximum(hi - lo, 1.0)
    return (
        np.where(lo - lower > reach, lo, lower) + 0.0,
        np.where(upper - hi > reach, hi, upper) + 0.0,
    )


def far_sides(free: FreeModel, box: Box) -> Any:
    """Whether each lower and each upper bound is infinite, or too far for a function's argument."""
    nearest = np.clip(0.0, *box)
    reach = np.where(free.is_nonlinear, WIDE * (1.0 + np.abs(nearest)), FAR)
    return np.abs(np.subtract(box, nearest)) > reach


def trial_box(free: FreeModel, outer: Box, near: Floats | None, trials: int) -> Box:
    """A finite part of a box, round a point or the origin. It is wider after each trial."""
    node, radius = free.node_of(outer), _FIRST_RADIUS * _GROWTH**trials
    centre = np.clip(0.0 if near is None else near, *outer)
    is_alive = free.propagated(probe := node.copy())
    node = probe if is_alive else node
    # Once the functions' arguments are finite, propagation bounds what depends on them.
    for i in np.argsort(~free.is_nonlinear, kind="stable").tolist():
        if not free.is_nonlinear[i] and np.isinf(free.box_of(node))[:, i].any():
            narrow_by_dominance(free, node)
        if far_sides(free, free.box_of(node))[:, i].any():
            node = _clipped(free, node, i, (centre[i], radius), is_alive)
    return padded(free, (node[0, : free.n], node[1, : free.n]))


def _clipped(
    free: FreeModel, node: Floats, i: int, around: tuple[float, float], is_alive: bool
) -> Floats:
    """The node with one variable made finite, and no narrower than its constraints allow."""
    centre = float(np.clip(around[0], *node[:, i]).clip(-FAR, FAR))
    radius, first = max(around[1], _ROOM * abs(centre)), None
    far = far_sides(free, free.box_of(node))[:, i]
    while first is None or (is_alive and radius < FAR):
        part = node.copy()
        part[:, i] = np.where(
            far, np.clip([centre - radius, centre + radius], *node[:, i]), node[:, i]
        )
        first = part.copy() if first is None else first
        if free.propagated(part):
            return part
        radius *= _FIRST_RADIUS
    return first
