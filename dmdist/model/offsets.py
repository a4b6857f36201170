"""When a constant is worth taking out of an objective, before it costs the search its digits."""

from collections.abc import Iterable

import numpy as np

from dmdist.arrays import Floats

_RATIO = 100.0


def dwarfs(constant: float, rest: float) -> bool:
    """Whether a constant is so large beside a typical size of the rest."""
    return bool(abs(constant) > _RATIO * abs(rest))


def middle(numbers: Floats) -> float:
    """The median of some numbers, or the number just above it."""
    return float(np.sort(numbers)[len(numbers) // 2])


def common_offset(numbers: Iterable[float]) -> float:
    """The one nearest 0, if most of the others are close to it; else 0."""
    rising = sorted(numbers, key=abs)
    return rising[0] if dwarfs(rising[0], rising[len(rising) // 2] - rising[0]) else 0.0
