"""The bound that a mixed-monotone function comes with."""

from typing import NamedTuple

from dmdist.arrays import Floats
from dmdist.compiler.kernels import compiled_methods, inline
from dmdist.oracles.callbacks import Callback
from dmdist.polytope.domain import Domain
from dmdist.relaxations.monotone.centres import sample_open_boxes
from dmdist.tree.loop import Batch
from dmdist.tree.nodes import Tree, box_of
from dmdist.tree.run import BOUND, Run


@compiled_methods
class MixedMonotoneBound(NamedTuple):
    """F(lo, hi), for an F that rises in its first argument and falls in its second.

    To maximise, the oracle's sign is -1 and the bound is -F(hi, lo).
    """

    function: Callback
    samples: Floats
    sampled: Floats

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        for b in range(count):
            lo, hi = box_of(batch.nodes[b], tree)
            first, second = (lo, hi) if self.function.sign > 0.0 else (hi, lo)
            _write_pair(first, second, tree.domain, self.function.points[b])
        self.function.call(count, run)
        if run.tally.fault:
            return
        for b in range(count):
            batch.nodes[b, BOUND] = max(batch.nodes[b, BOUND], self.function.values[b])
        sample_open_boxes(self, (self.samples, self.sampled), batch, count, tree, run)

    def evaluate(
        self, points: Floats, count: int, values: Floats, domain: Domain, run: Run
    ) -> None:
        for p in range(count):
            _write_pair(points[p], points[p], domain, self.function.points[p])
        self.function.call(count, run)
        for p in range(count):
            values[p] = self.function.values[p]


@inline
def _write_pair(first: Floats, second: Floats, domain: Domain, out: Floats) -> None:
    for i in range(len(first)):
        out[i] = first[i] / domain.divisor
        out[len(first) + i] = second[i] / domain.divisor
