"""The direct bound for a function with a known Lipschitz constant."""

import math
from typing import NamedTuple

from dmdist.arrays import Floats
from dmdist.compiler.kernels import compiled_methods, inline
from dmdist.oracles.callbacks import Callback
from dmdist.polytope.domain import Domain, centre
from dmdist.tree.loop import Batch
from dmdist.tree.nodes import Tree, box_of
from dmdist.tree.run import BOUND, Run


@compiled_methods
class LipschitzBound(NamedTuple):
    """g at a box's centre, less L times the greatest distance from there within the box."""

    g: Callback
    constant: float
    norm: float

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        for b in range(count):
            lo, hi = box_of(batch.nodes[b], tree)
            centre(lo, hi, tree.domain, tree.integer, batch.points[b])
        self.evaluate(batch.points, count, batch.values, tree.domain, run)
        for b in range(count):
            lo, hi = box_of(batch.nodes[b], tree)
            radius = _reach(batch.points[b], lo, hi, self.norm) / tree.domain.divisor
            bound = batch.values[b] - self.constant * radius * (1.0 + 1e-12)
            batch.nodes[b, BOUND] = max(batch.nodes[b, BOUND], bound)

    def evaluate(
        self, points: Floats, count: int, values: Floats, domain: Domain, run: Run
    ) -> None:
        for p in range(count):
            for i in range(points.shape[1]):
                self.g.points[p, i] = points[p, i] / domain.divisor
        self.g.call(count, run)
        for p in range(count):
            values[p] = self.g.values[p]


@inline
def _reach(point: Floats, lo: Floats, hi: Floats, norm: float) -> float:
    """Bounds the distance to any point of the box with the same sum."""
    down = up = taxicab = squares = longest = 0.0
    for i in range(len(point)):
        down += point[i] - lo[i]
        up += hi[i] - point[i]
        farther = max(point[i] - lo[i], hi[i] - point[i])
        taxicab += farther
        squares += farther * farther
        longest = max(longest, farther)
    # What some variables lose the others gain.
    taxicab = min(taxicab, 2.0 * min(down, up))
    if norm == 1.0:
        return taxicab
    return math.sqrt(min(squares, taxicab * longest)) if norm == 2.0 else longest
