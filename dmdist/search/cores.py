"""Indefinite quadratics on a grid: find the cores of good supports, then search a box round each.

Let y be a grid optimum of least support T, with step h. The least point x of T's whole face is
stationary on its own support U, the core, and no higher than y: so the support search meets U.
With c_ij = M_ii + M_jj - 2 M_ij, each j in T has

- c_ij > 0 for i in U, or moving all the mass along that edge would shrink T at no cost;
- (M x)_j >= f(x), as x is least on the face;
- (M y)_j >= (M y)_i - h c_ij / 2 for i in U, or one step from i to j would be better.

The last, averaged with weights x_i y_j, gives f(y) >= sum of y_j g_j, where
g_j = (M x)_j - (h / 2) sum of x_i c_ij. That caps each y_j, and the convex search does the rest.
"""

import math
import time
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.search.contract import BOUND, SHARE, Goal, Method, Run, cutoff, discard, pruned, push
from dmdist.search.convex import ConvexSearch, parts_of
from dmdist.search.curvature import Curvature
from dmdist.search.faces import pull_on, stationary_point
from dmdist.search.forms import BOX_ROW, KIND, Form
from dmdist.search.jit import compiled_methods, inline
from dmdist.search.supports import SupportSearch, Walk, search_supports

# A core that is least only up to rounding is stationary up to about the square root of that.
_SLOPE_DOUBT = 1e-5
_WEIGHT_DOUBT = 1e-7


@compiled_methods
class Cores(NamedTuple):
    """Turns a low face into a row for the convex search."""

    units: float
    magnitude: float
    row: Floats
    costs: Floats

    def worth_a_look(self, run: Run) -> float:
        return float(run.tally.value)

    def look(self, walk: Walk, level: int, run: Run) -> bool:
        if pruned(run, walk.faces.values[level] - walk.rounding):
            return False
        discard(run, cutoff(run))
        if stationary_point(walk.faces, level, walk.weights) < -_WEIGHT_DOUBT:
            return False
        lo, hi, start, _, _ = parts_of(self.row, len(self.costs))
        least = math.inf
        for j in range(len(lo)):
            self.costs[j] = _cost(self, walk, level, j)
            least = min(least, self.costs[j])
        room = (cutoff(run) - least + 4.0 * walk.rounding) * (1.0 + 1e-9) * self.units
        for j in range(len(lo)):
            lo[j] = start[j] = 0.0
            excess = self.costs[j] - least
            hi[j] = self.units if room >= excess * self.units else np.floor(room / excess)
        for k in range(level):
            lo[walk.faces.chosen[k]] = 1.0
            start[walk.faces.chosen[k]] = walk.weights[k] * self.units
            if hi[walk.faces.chosen[k]] < 1.0:
                return False
        self.row[BOUND] = walk.faces.values[level] - walk.rounding
        self.row[SHARE], self.row[KIND] = 0.0, BOX_ROW
        return True

    def hand_over(self, run: Run) -> None:
        push(run, self.row)


@inline
def _cost(cores: Cores, walk: Walk, level: int, j: int) -> float:
    """g_j, or infinity if j cannot be in a support with this core."""
    faces, bend = walk.faces, 0.0
    for k in range(level):
        i = faces.chosen[k]
        along_edge = faces.diagonal[i] + faces.diagonal[j] - 2.0 * faces.matrix[i, j]
        if i != j and along_edge <= 0.0:
            return math.inf
        bend += walk.weights[k] * along_edge
    pull = pull_on(faces, level, walk.weights, j)
    if pull < faces.values[level] - _SLOPE_DOUBT * (cores.magnitude + bend):
        return math.inf
    return pull - 0.5 * bend / cores.units - 1e-14 * (abs(pull) + bend)


class CoreSearch(SupportSearch):
    """For a grid with no upper bounds. Its rows are those of both searches."""

    def __init__(self, form: Form, goal: Goal, *, improve: bool) -> None:
        super().__init__(form, goal)
        self.boxes = ConvexSearch(form, goal, Curvature.unknown(len(form.matrix)), improve=improve)
        self.method = Method("stationary+convex", "support+bisect")
        self.headroom += self.boxes.headroom

    def root(self) -> Floats:
        row, supports = np.zeros_like(self.boxes.root()), super().root()
        row[:, : supports.shape[1]] = supports
        return row

    def run_kernel(self, run: Run) -> None:
        tally = run.tally
        deadline = time.monotonic() + tally.seconds
        while True:
            before = tally.nodes
            self.boxes.run_kernel(run)
            tally.seconds = deadline - time.monotonic()
            search_supports(self._cores, self._walk, run)
            tally.seconds = deadline - time.monotonic()
            if tally.nodes == before:
                return

    @cached_property
    def _cores(self) -> Cores:
        form = self.form
        return Cores(form.units, form.magnitude, self.boxes.root()[0], np.zeros(len(form.matrix)))
