"""Moving a point that nearly keeps its constraints onto them, by Gauss and Newton's method."""

from collections.abc import Callable

import numpy as np

from dmdist.arrays import Floats
from dmdist.polytope.domain import Domain
from dmdist.polytope.rows import Rows

_MOST_STEPS, _STEPS_ON_THE_FACE = 12, 4
_AIM, _LEAST_ROOM = 1e-4, 1e-4  # Shares of the margins, and of the variables' ranges.


def restored(u: Floats, domain: Domain, tangents: Callable[[Floats], Rows]) -> Floats:
    """A point of the domain, feasible if all goes well. `tangents` gives the constraints at one.

    Each variable moves in proportion to its room, so at first those on a bound stay there.
    """
    (lo, hi), held = domain.box(), np.zeros(1, dtype=bool)
    for step in range(_MOST_STEPS):
        rows = tangents(u)
        at = rows.matrix @ u
        lack = np.clip(at, rows.least, rows.most) - at
        if not np.isfinite(lack).all() or (np.abs(lack) <= _AIM * rows.margins).all():
            break
        held = held | (lack != 0)
        room = np.minimum(u - lo, hi - u) + _LEAST_ROOM * (hi - lo) * (step >= _STEPS_ON_THE_FACE)
        matrix = np.vstack([rows.matrix[held], np.ones(len(u))]) * np.sqrt(room)
        lengths = np.linalg.norm(matrix, axis=1) + 1e-300
        with np.errstate(over="ignore"):
            wanted = np.append(lack[held], 0.0) / lengths
            move = np.linalg.lstsq(matrix / lengths[:, None], wanted)[0]
        if not np.isfinite(move).all():
            break
        u = domain.fit(u + move * np.sqrt(room), integer=False)
    return u
