"""A diagonal that is largest for the variables that the relaxation uses."""

from collections.abc import Callable

import numpy as np

from dmdist.arrays import Floats
from dmdist.relaxations.perspective.diagonal import separable_part
from dmdist.relaxations.perspective.search import PerspectiveSearch

_ROUNDS = 4
_IDLE_WEIGHT = 0.05  # Of a variable that no round has used. The others' is about 1.
_WORTH_IT = 0.15  # The share of the root's gap that has to close, as deeper nodes may lose by it.


def focused_diagonal(
    plain: PerspectiveSearch, with_diagonal: Callable[[Floats], PerspectiveSearch], value: float
) -> Floats:
    """The one with the best bound at the root, which is never below that of the plain search.

    `value` is the best that is known.
    """
    best, root, weights = plain.diagonal, plain.at_the_root(), np.zeros(len(plain.diagonal))
    if root is None or not best.all():
        return best
    to_beat = root[0] + _WORTH_IT * (value - root[0])
    for _ in range(_ROUNDS):
        if root is None or not root[1].any():
            break
        used = np.sqrt(np.abs(root[1]) * np.sqrt(plain.diagonal))
        weights += used / used.sum()
        shares = weights * np.count_nonzero(weights) / weights.sum() + _IDLE_WEIGHT
        diagonal = separable_part(plain.form.matrix, shares)
        if (root := with_diagonal(diagonal).at_the_root()) is None or root[0] > to_beat:
            best, to_beat = diagonal, root[0] if root else to_beat
    return best
