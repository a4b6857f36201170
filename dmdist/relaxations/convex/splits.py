"""The discrete decisions that a relaxed point leaves open, as candidates for branching."""

from typing import Any, NamedTuple

import numpy as np

from dmdist.analysis.ramps import ramp_lines
from dmdist.arrays import Floats
from dmdist.polytope.domain import Box

_LEAST_ERROR = 1e-5


class Split(NamedTuple):
    """A cut of a variable, how far the point is from each child, and a value in the first child."""

    variable: int
    cut: float
    distances: tuple[float, float]
    toward: float


def splits_of_integers(integer: Any, u: Floats, least: float) -> list[Split]:
    """A split for each integer that is `least` from a whole number."""
    parts = u - np.floor(u)
    fractional = np.flatnonzero(integer & (least < parts) & (parts < 1.0 - least)).tolist()
    return [Split(i, u[i] - parts[i] + 0.5, (parts[i], 1.0 - parts[i]), u[i]) for i in fractional]


def splits_of_ramps(indicators: Any, ways: Any, u: Floats, box: Box) -> list[Split]:
    """A split for each ramp that is neither 0 nor 1. The child in which it is 1 comes first."""
    slopes, offsets = ramp_lines(indicators, ways, box, 1.0)
    variables, splits = indicators["variable"], []
    heights = slopes * u[variables] + offsets
    for k in np.flatnonzero((heights > _LEAST_ERROR) & (heights < 1.0 - _LEAST_ERROR)).tolist():
        (i, below, above, _), height = indicators[k].item(), float(heights[k])
        distances = (height, 1.0 - height) if ways[k] > 0 else (1.0 - height, height)
        splits.append(Split(i, 0.5 * (below + above), distances, ways[k] * np.inf))
    return splits
