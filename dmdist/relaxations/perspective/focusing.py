"""A diagonal that is largest for the variables that the relaxation uses."""

from collections.abc import Callable

import numpy as np

from dmdist.arrays import Floats
from dmdist.relaxations.perspective.search import PerspectiveSearch

_ROUNDS = 4
_IDLE_WEIGHT = 0.05  # Of a variable that no round has used. The others' is about 1.
_WORTH_IT = 0.15  # The share of the root's gap that has to close, as deeper nodes may lose by it.


def focused_weights(
    search_for: Callable[[Floats], PerspectiveSearch], n: int, value: float
) -> Floats:
    """The weights whose diagonal gives the best bound at the root. `value` is the best known."""
    best, usage = np.ones(n), np.zeros(n)
    plain = search_for(best)
    root, scales = plain.at_the_root(), np.sqrt(plain.splitting.diagonal)
    if root is None or not scales.any():
        return best
    to_beat = root[0] + _WORTH_IT * (value - root[0])
    for _ in range(_ROUNDS):
        if root is None or not (used := np.sqrt(np.abs(root[1]) * scales)).any():
            break
        usage += used / used.sum()
        weights = usage * np.count_nonzero(usage) / usage.sum() + _IDLE_WEIGHT
        if (root := search_for(weights).at_the_root()) is None or root[0] > to_beat:
            best, to_beat = weights, root[0] if root else to_beat
    return best
