"""Narrowing a box that is far wider than the answer, which double precision cannot search finely.

A search's rounding and margins go with the size of its box. So ever smaller boxes round its best
point are searched, until one gives a point that can be trusted. Then each outer slab of the box is
cut off if a short search proves that it holds nothing better. No bound is made up: what is left
holds every optimum.
"""

import math
from collections.abc import Callable

import numpy as np

from dmdist.arrays import Floats
from dmdist.polytope.domain import Box
from dmdist.solving.subsearches import Finding
from dmdist.stopping import check_stop

_STEP = 4096.0  # How much narrower a box can get at once, with its rounding still far smaller.
_ROOM = 4.0  # How far a box reaches from its point, as a multiple of the point's size.
_WORTHWHILE = 8.0
_USUAL_SIZE = 16.0
_MOST_ROUNDS, _MOST_MOVES = 12, 3


Look = Callable[[Box, Floats, float], Finding]
"""Searches a box, with the margins that suit a point, for values below a ceiling."""


def is_loose(box: Box, x: Floats, factor: float) -> bool:
    """Whether a box is so many times wider than a point is large, and than 1."""
    return bool((box[1] - box[0]).max() > factor * max(np.abs(x).max(), 1.0))


class Narrowing:
    """`depth` counts earlier ones. With `own_units`, the variables' sizes are not comparable."""

    def __init__(self, look: Look, box: Box, depth: int, *, own_units: bool) -> None:
        self._look, self._own_units, self._floor = look, own_units, _STEP**-depth
        self.box = box[0].copy(), box[1].copy()

    def run(self, best: Finding) -> Finding:
        """The best point that it comes to, from a search's. `box` is narrowed by that."""
        origin = np.clip(0.0, *self.box)
        if is_loose(self.box, origin, _STEP) and np.abs(best.hint - origin).max() > _USUAL_SIZE:
            # A search that is lost in a wide box has seldom looked where most answers lie.
            found = self._look(self._around(origin, _USUAL_SIZE), origin, math.inf)
            best = found if found.value < best.value else best
        for _ in range(_MOST_MOVES):
            best = self._zoomed(best)
            if best.result is None or (better := self._cut_slabs(best)) is None:
                break
            best = better if better.hint is not None else best
        return best

    def _around(self, x: Floats, radii: Floats | float) -> Box:
        return np.maximum(self.box[0], x - radii), np.minimum(self.box[1], x + radii)

    def _radii(self, x: Floats, box: Box) -> Floats:
        sizes = np.abs(x) if self._own_units else np.abs(x).max()
        return np.asarray(
            np.maximum(np.maximum(_ROOM * sizes, self._floor), (box[1] - box[0]) / _STEP)
        )

    def _zoomed(self, best: Finding) -> Finding:
        part, hint = self.box, best.hint
        for _ in range(_MOST_ROUNDS):
            assert hint is not None
            radii = self._radii(hint, part)
            if not (part[1] - part[0] > _WORTHWHILE * radii).any():
                break
            part = self._around(hint, radii)
            if (found := self._look(part, hint, math.inf)).hint is None:
                break
            hint, best = found.hint, found if found.value <= best.value else best
            if best.result is None:
                best = best._replace(hint=hint)
        return best

    def _cut_slabs(self, best: Finding) -> Finding | None:
        """Cuts while any cut holds; or until a slab has a better point, which it returns."""
        assert best.result is not None
        x, box = best.result.x, self.box
        for _ in range(_MOST_ROUNDS):
            radii, cut = self._radii(x, box), False
            for i, (side, sign) in ((i, way) for i in range(len(x)) for way in enumerate((-1, 1))):
                if sign * (box[side][i] - x[i]) <= _WORTHWHILE * radii[i]:
                    continue
                check_stop()
                slab = box[0].copy(), box[1].copy()
                slab[1 - side][i] = x[i] + sign * radii[i]
                found = self._look(slab, x, best.value)
                if found.bound >= best.value:
                    box[side][i], cut = slab[1 - side][i], True
                elif found.value < best.value - 1e-3 * abs(best.value):
                    return found
            if not cut:
                break
        return None
