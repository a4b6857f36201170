"""The values of single variables at which a formula jumps.

The least value may be right on a jump, as a fixed cost's is at 0. No box's centre lies there.
"""

from typing import Any

import numpy as np

from dmdist.arrays import Floats
from dmdist.atoms.table import ABOVE, ABSOLUTE, AT_LEAST, SUM
from dmdist.compiler.kernels import routine
from dmdist.linalg.vectors import copy, sum_of
from dmdist.polytope.domain import Domain, make_feasible, resolution
from dmdist.tape.entries import Tape, of_kind


def jumps_of(tape: Tape, n: int) -> Floats:
    """Rows of a variable and a value, for each comparison of a x + b, or of its size."""
    found: set[tuple[int, float]] = set()
    steps = tape.entries[of_kind(tape.entries, ABOVE, AT_LEAST)]
    waiting: list[tuple[int, float]] = steps[["a", "number"]].tolist()
    while waiting:
        place, level = waiting.pop()
        entry: Any = tape.entries[place]
        if place < n:
            found.add((place, level + 0.0))
        elif entry["kind"] == ABSOLUTE:
            waiting += [(int(entry["a"]), level), (int(entry["a"]), -level)]
        elif entry["kind"] == SUM and entry["b"] == entry["a"] + 1:
            inner, factor = tape.addends[entry["a"]].tolist()
            waiting.append((inner, float(level - entry["number"]) / factor))
    return np.array(sorted(found), dtype=np.float64).reshape(-1, 2)


@routine
def moved_onto_jumps(
    point: Floats, jumps: Floats, box: tuple[Floats, Floats], domain: Domain, room: Floats
) -> bool:
    """Puts a point on as many of its box's jumps as the plane allows. False if on none."""
    n, moved, rounding = len(point), False, resolution(domain) / 8.0
    lo, hi = room[:n], room[n:]
    copy(box[0], lo)
    copy(box[1], hi)
    spare, excess = domain.mass - sum_of(lo) + rounding, sum_of(hi) - domain.mass + rounding
    for k in range(len(jumps)):
        i, at = int(jumps[k, 0]), jumps[k, 1] * domain.divisor
        if lo[i] <= at <= hi[i] and at - lo[i] <= spare and hi[i] - at <= excess:
            spare, excess = spare - (at - lo[i]), excess - (hi[i] - at)
            lo[i], hi[i], moved = at, at, True
    if moved:
        make_feasible(point, lo, hi, domain.mass)
    return moved
