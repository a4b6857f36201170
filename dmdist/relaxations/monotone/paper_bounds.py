"""The paper's bounds u1, u2 and u3 for f1 - f2, where both functions rise.

A box with lower corner a and free mass c is covered by cubes: one for u1, one for each free
variable j for u2 (some variable takes at least c/n), one for each pair (j, l) for u3 (the same
argument, twice). No point of a cube is below f1 at its lowest corner less f2 at its highest.
"""

import math
from typing import Any, NamedTuple

from dmdist.arrays import Floats, Ints
from dmdist.compiler.kernels import compiled_methods, inline
from dmdist.linalg.vectors import sum_of
from dmdist.polytope.domain import Domain
from dmdist.relaxations.monotone.centres import sample_open_boxes
from dmdist.tree.loop import Batch
from dmdist.tree.nodes import LEAF, Tree, box_of
from dmdist.tree.run import BOUND, Run


@compiled_methods
class MonotoneBound(NamedTuple):
    """Bound u<level> from two oracles.

    With `lift` > 0, f1 is section 2's rising extension of a Lipschitz g: at a corner short of the
    mass by t it is g(x + t e) - lift * t. No lower corner exceeds the mass, so the extension's
    other branch is never needed.
    """

    f1: Any
    f2: Any
    level: int
    lift: float
    cubes: Ints
    samples: Floats
    sampled: Floats

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        written = 0
        for b in range(count):
            if not (batch.verdicts[b].column == LEAF and tree.domain.integral):
                lo, hi = box_of(batch.nodes[b], tree)
                written = _write_corners(self, lo, hi, tree.domain, written)
            self.cubes[b] = written
        self.f1.call(written, run)
        self.f2.call(written, run)
        if run.tally.fault:
            return
        first = 0
        for b in range(count):
            least, most = math.inf, -math.inf
            for cube in range(first, self.cubes[b]):
                least = min(least, self.f1.values[cube])
                most = max(most, self.f2.values[cube])
            if self.cubes[b] > first:
                (lo, _), bound = box_of(batch.nodes[b], tree), least - most
                if self.lift > 0.0:
                    bound -= self.lift * _shortfall(self.level, lo, tree.domain)
                if bound > batch.nodes[b, BOUND]:
                    batch.nodes[b, BOUND] = bound
            first = self.cubes[b]
        sample_open_boxes(self, (self.samples, self.sampled), batch, count, tree, run)

    def evaluate(
        self, points: Floats, count: int, values: Floats, domain: Domain, run: Run
    ) -> None:
        for p in range(count):
            for i in range(points.shape[1]):
                self.f1.points[p, i] = self.f2.points[p, i] = points[p, i] / domain.divisor
        self.f1.call(count, run)
        self.f2.call(count, run)
        for p in range(count):
            values[p] = self.f1.values[p] - self.f2.values[p]


@inline
def _shortfall(level: int, lo: Floats, domain: Domain) -> float:
    """How far, in x, each cube's lowest corner falls short of the mass. It is also their side."""
    spare = max(domain.mass - sum_of(lo), 0.0)
    return spare * (1.0 - 1.0 / len(lo)) ** (level - 1) / domain.divisor


@inline
def _write_corners(model: MonotoneBound, lo: Floats, hi: Floats, domain: Domain, cube: int) -> int:
    """Writes the corners of the box's cubes from place `cube` on, and returns the next place."""
    n, level = len(lo), model.level
    spare = max(domain.mass - sum_of(lo), 0.0)
    side = spare * (1.0 - 1.0 / n) ** (level - 1)
    first_step = spare / n if level > 1 else 0.0
    second_step = spare * (n - 1) / (n * n) if level > 2 else 0.0
    lifted = side / domain.divisor if model.lift > 0.0 else 0.0
    for j in range(n if level > 1 else 1):
        for k in range(n if level > 2 else 1):
            if (level > 1 and hi[j] == lo[j]) or (level > 2 and hi[k] == lo[k]):
                continue
            for i in range(n):
                corner = lo[i] + (first_step if i == j else 0.0) + (second_step if i == k else 0.0)
                top = hi[i] if level == 1 else min(corner + side, hi[i])
                model.f1.points[cube, i] = min(
                    corner / domain.divisor + lifted, domain.mass / domain.divisor
                )
                model.f2.points[cube, i] = top / domain.divisor
            cube += 1
    return cube
