"""Pseudocosts: how much branching on each variable has raised the bound, for each unit of distance.

A relaxation that uses them keeps an origin in each node: the split that made it. The distances are
those from the parent's relaxed point to its two children, such as the two fractional parts.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import inline
from dmdist.polytope.domain import Box

_VARIABLE, _CUT, _PARENT_BOUND, _DISTANCES, ORIGIN_SIZE = 0, 1, 2, 3, 5
_LEAST_GAIN = 1e-3  # As a share of the mean. A child that gains nothing must not hide its sibling.
_LEAST_DISTANCE = 1e-6


class Pseudocosts(NamedTuple):
    """Sums and counts of gains, down and up, for each variable and last for all of them."""

    gains: Floats
    counts: Floats

    @classmethod
    def empty(cls, n: int) -> "Pseudocosts":
        """The pseudocosts of a tree that has not branched yet."""
        return cls(np.zeros((n + 1, 2)), np.zeros((n + 1, 2)))


def no_origin(wanted: bool = True) -> Floats:
    """The origin of a root; or nothing, for a search that keeps none."""
    return np.full(ORIGIN_SIZE * wanted, -1.0)


@inline
def note_origin(
    origin: Floats, variable: int, cut: float, bound: float, distances: tuple[float, float]
) -> None:
    """Notes a split in the node that is about to pass it on to its children."""
    if len(origin):
        origin[_VARIABLE], origin[_CUT], origin[_PARENT_BOUND] = variable, cut, bound
        origin[_DISTANCES], origin[_DISTANCES + 1] = distances


@inline
def variable_of(origin: Floats) -> int:
    """The column whose split made a node; -1 if none did, or its gain has been learnt."""
    return int(origin[_VARIABLE])


@inline
def learn(costs: Pseudocosts, origin: Floats, box: Box, bound: float) -> None:
    """Takes in what a node's bound has gained over its parent's, and clears its origin."""
    if not len(origin) or origin[_VARIABLE] < 0.0:
        return
    i, origin[_VARIABLE] = int(origin[_VARIABLE]), -1.0
    up = int(box[0][i] >= origin[_CUT])
    gain = (bound - origin[_PARENT_BOUND]) / max(origin[_DISTANCES + up], _LEAST_DISTANCE)
    if math.isfinite(gain) and (up or box[1][i] <= origin[_CUT]):
        for row in (i, len(costs.gains) - 1):
            costs.gains[row, up] += max(gain, 0.0)
            costs.counts[row, up] += 1.0


@inline
def expected_gain(costs: Pseudocosts, i: int, up: int) -> float:
    """A variable's mean gain as a multiple of that of all, which it starts from."""
    last = len(costs.gains) - 1
    if not costs.gains[last, up] > 0.0:
        return 1.0
    mean = costs.gains[last, up] / costs.counts[last, up]
    return float(max((costs.gains[i, up] / mean + 0.1) / (costs.counts[i, up] + 0.1), _LEAST_GAIN))


@inline
def branching_score(costs: Pseudocosts, i: int, down: float, up: float) -> float:
    """The product of the gains that the two children promise, which are so far from the point."""
    return expected_gain(costs, i, 0) * down * expected_gain(costs, i, 1) * up


@inline
def best_fractional(costs: Pseudocosts, integer: Any, u: Floats, least: float) -> int:
    """The integer with the best score, of those that are `least` from whole; -1 if none is."""
    best, most = -1, 0.0
    for i in range(len(u)):
        down = u[i] - np.floor(u[i])
        if integer[i] and least < down < 1.0 - least:
            score = branching_score(costs, i, down, 1.0 - down)
            if score > most:
                best, most = i, score
    return best
