"""Indefinite quadratics on a grid: find the cores of good supports, then search a box round each.

Let y be a grid optimum of least support T, with step h. The least point x of T's whole face is
stationary on its own support U, the core, and no higher than y: so the support search meets U.
With c_ij = M_ii + M_jj - 2 M_ij, each j in T has

- c_ij > 0 for i in U, or moving all the mass along that edge would shrink T at no cost;
- (M x)_j >= f(x), as x is least on the face;
- (M y)_j >= (M y)_i - h c_ij / 2 for i in U, or one step from i to j would be better.

The last, averaged with weights x_i y_j, gives f(y) >= sum of y_j g_j, where
g_j = (M x)_j - (h / 2) sum of x_i c_ij. That caps each y_j.

Also, with t = h / max x, y = t x + (1 - t) w for some w on T's face, where f(w) >= f(x). So
f(y) >= f(x) + 2 t (x'My - f(x)), which caps each y_j again. The QP search does the rest.
"""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dmdist.analysis.spectrum import Convexification, edge_bend
from dmdist.arrays import Floats
from dmdist.combinatorial.supports.faces import pull_on, stationary_point
from dmdist.combinatorial.supports.search import SupportPath, SupportSearch, search_supports
from dmdist.compiler.kernels import compiled_methods, inline
from dmdist.linalg.vectors import copy
from dmdist.model.model import Model
from dmdist.polytope.domain import round_to_grid
from dmdist.relaxations.qp.search import QPSearch
from dmdist.relaxations.quadratic import take_turns
from dmdist.tree.nodes import BOX, BOX_NODE, KIND
from dmdist.tree.run import BOUND, SHARE, Run, cutoff, discard, offer, pruned, push
from dmdist.tree.search import Method, Settings

# A core that is least only up to rounding is stationary up to about the square root of that.
_SLOPE_DOUBT = 1e-5
_WEIGHT_DOUBT = 1e-7


@compiled_methods
class GridBoxes(NamedTuple):
    """Turns a low face into a node for the QP search."""

    units: float
    magnitude: float
    node: Floats
    costs: Floats
    counts: Floats

    def worth_a_look(self, run: Run) -> float:
        return float(run.tally.value)

    def look(self, walk: SupportPath, level: int, run: Run) -> bool:
        faces = walk.faces
        self.node[BOUND] = faces.values[level] - walk.rounding
        if pruned(run, self.node[BOUND]):
            return False
        if stationary_point(faces, level, walk.weights) < -_WEIGHT_DOUBT:
            return False
        n = len(self.costs)
        lo, hi = self.node[BOX : BOX + n], self.node[BOX + n : BOX + 2 * n]
        start = self.node[BOX + 2 * n :]
        for j in range(len(lo)):
            lo[j], hi[j], start[j] = 0.0, self.units, 0.0
            self.costs[j] = _exchange_cost(self, walk, level, j)
        for k in range(level):
            lo[faces.chosen[k]], start[faces.chosen[k]] = 1.0, walk.weights[k] * self.units
        _offer_rounded(self, faces.matrix, start, hi, run)
        discard(run, cutoff(run))
        run.tally.work += n * (n + 20 * level)
        _cap(self, hi, cutoff(run) + 4.0 * walk.rounding)
        _switch_to_ray_costs(self, walk, level)
        _cap(self, hi, cutoff(run) + 4.0 * walk.rounding)
        for k in range(level):
            if hi[faces.chosen[k]] < 1.0:
                return False
        self.node[SHARE], self.node[KIND] = 0.0, BOX_NODE
        return True

    def hand_over(self, run: Run) -> None:
        push(run, self.node)


@inline
def _offer_rounded(cores: GridBoxes, matrix: Floats, core: Floats, hi: Floats, run: Run) -> None:
    """The caps are tight only under an incumbent about as good as the core itself."""
    counts, value = cores.counts, 0.0
    copy(core, counts)
    round_to_grid(counts, hi, cores.units)
    for i in range(len(counts)):
        for j in range(len(counts) if counts[i] > 0.0 else 0):
            value += counts[i] * matrix[i, j] * counts[j]
    run.tally.evaluations += 1
    offer(run, value / cores.units**2, counts)


@inline
def _exchange_cost(cores: GridBoxes, walk: SupportPath, level: int, j: int) -> float:
    """g_j, or infinity if j cannot be in a support with this core."""
    faces, bend = walk.faces, 0.0
    for k in range(level):
        i = faces.chosen[k]
        along_edge = edge_bend(faces.matrix, i, j)
        if i != j and along_edge <= 0.0:
            return math.inf
        bend += walk.weights[k] * along_edge
    pull = pull_on(faces, level, walk.weights, j)
    if pull < faces.values[level] - _SLOPE_DOUBT * (cores.magnitude + bend):
        return math.inf
    return pull - 0.5 * bend / cores.units - 1e-14 * (abs(pull) + bend)


@inline
def _switch_to_ray_costs(cores: GridBoxes, walk: SupportPath, level: int) -> None:
    """The second inequality, in a form that holds even if rounding has moved x a little."""
    faces, weights, value, heaviest = walk.faces, walk.weights, 0.0, 0.0
    for k in range(level):
        value += weights[k] * pull_on(faces, level, weights, faces.chosen[k])
        heaviest = max(heaviest, weights[k])
    t = min(1.0 / (cores.units * heaviest), 1.0)
    constant = (1.0 - t) ** 2 * (faces.values[level] - walk.rounding) - t * t * value
    for j in range(len(cores.costs)):
        if cores.costs[j] < math.inf:
            term = 2.0 * t * pull_on(faces, level, weights, j)
            cores.costs[j] = constant + term - 1e-14 * abs(term)


@inline
def _cap(cores: GridBoxes, hi: Floats, ceiling: float) -> None:
    """Lowers each count's limit to what keeps the sum of y_j costs_j under the ceiling."""
    least = math.inf
    for cost in cores.costs:
        least = min(least, cost)
    room = (ceiling - least) * (1.0 + 1e-9) * cores.units
    for j in range(len(hi)):
        excess = cores.costs[j] - least
        if hi[j] > 0.0 and room < excess * hi[j]:
            hi[j] = np.floor(room / excess)


class GridSupportSearch(SupportSearch):
    """The search of a quadratic on a grid with no upper bounds. Its nodes are of both kinds."""

    name, method = "grid supports", Method("stationary+convex", "support+bisect")

    def __init__(self, model: Model, settings: Settings) -> None:
        super().__init__(model, settings)
        self.boxes = QPSearch(model, settings, Convexification.unknown(model.n))
        self.headroom += self.boxes.headroom

    def root(self) -> Floats:
        node, supports = np.zeros_like(self.boxes.root()), super().root()
        node[:, : supports.shape[1]] = supports
        return node

    def run_kernel(self, run: Run) -> None:
        self.offer_seed(run)
        take_turns(run, self.boxes.run_loop, partial(search_supports, self._cores, self._walk))

    @cached_property
    def _cores(self) -> GridBoxes:
        form, n = self.form, len(self.form.matrix)
        return GridBoxes(form.units, form.magnitude, self.boxes.root()[0], np.zeros(n), np.zeros(n))
