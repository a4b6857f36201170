"""Searches that know their objective only by its values, and a promise about it."""

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import compiled_methods, inline
from dmdist.display.text import point_text
from dmdist.errors import BrokenPromiseError, ObjectiveError, ProblemError
from dmdist.oracles.callbacks import Callback
from dmdist.oracles.kernel_functions import KernelFunction, zero_oracle
from dmdist.oracles.terms import Terms
from dmdist.polytope.domain import Domain, centre
from dmdist.relaxations.monotone.paper_bounds import MonotoneBound, cubes_a_box
from dmdist.tree.loop import Batch, BoxSearch, Tree, box_of, sample_open_boxes
from dmdist.tree.search import BOUND, Goal, Run

_VECTORIZED_POINTS = 512
_MAX_CORNER_ENTRIES = 10**7


@compiled_methods
class LipschitzBound(NamedTuple):
    """g at a box's centre, less L times the greatest distance from there within the box."""

    g: Callback
    constant: float
    norm: float

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        for b in range(count):
            lo, hi = box_of(batch.nodes[b])
            centre(lo, hi, tree.domain, tree.integer, batch.points[b])
        self.evaluate(batch.points, count, batch.values, tree.domain, run)
        for b in range(count):
            lo, hi = box_of(batch.nodes[b])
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

    def noise(self, point: Floats, domain: Domain) -> float:
        return 0.0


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


@compiled_methods
class MixedMonotoneBound(NamedTuple):
    """F(lo, hi), for an F that rises in its first argument and falls in its second.

    To maximise, the oracle's sign is -1 and the bound is -F(hi, lo).
    """

    function: Callback

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        for b in range(count):
            lo, hi = box_of(batch.nodes[b])
            first, second = (lo, hi) if self.function.sign > 0.0 else (hi, lo)
            _write_pair(first, second, tree.domain, self.function.points[b])
        self.function.call(count, run)
        if run.tally.fault:
            return
        for b in range(count):
            batch.nodes[b, BOUND] = max(batch.nodes[b, BOUND], self.function.values[b])
        sample_open_boxes(self, batch, count, tree, run)

    def evaluate(
        self, points: Floats, count: int, values: Floats, domain: Domain, run: Run
    ) -> None:
        for p in range(count):
            _write_pair(points[p], points[p], domain, self.function.points[p])
        self.function.call(count, run)
        for p in range(count):
            values[p] = self.function.values[p]

    def noise(self, point: Floats, domain: Domain) -> float:
        return 0.0


@inline
def _write_pair(first: Floats, second: Floats, domain: Domain, out: Floats) -> None:
    for i in range(len(first)):
        out[i] = first[i] / domain.divisor
        out[len(first) + i] = second[i] / domain.divisor


class Promise(NamedTuple):
    """What the user vouched for, and by how much a value may undercut a bound through rounding."""

    remedy: str
    margin: float


@compiled_methods
class CheckedBound(NamedTuple):
    """A model whose samples are held against its bounds: a broken promise stops the search."""

    inner: Any
    margin: float

    def assess(self, batch: Batch, count: int, tree: Tree, run: Run) -> None:
        self.inner.assess(batch, count, tree, run)
        for b in range(count):
            if not batch.values[b] >= batch.nodes[b, BOUND] - self.margin:
                run.tally.fault = 1

    def evaluate(
        self, points: Floats, count: int, values: Floats, domain: Domain, run: Run
    ) -> None:
        self.inner.evaluate(points, count, values, domain, run)

    def noise(self, point: Floats, domain: Domain) -> float:
        return 0.0


class BlackBoxSearch(BoxSearch):
    """The part that these searches share: their users' functions, and the watch on the promise."""

    def __init__(
        self, tree: Tree, goal: Goal, bounding: str, callees: list[KernelFunction], promise: Promise
    ) -> None:
        paths = {callee.evaluation for callee in callees} - {"compiled"}
        super().__init__(tree, goal, bounding, min(paths, default="compiled"))
        self.callees, self.promise = callees, promise

    def functions(self) -> dict[str, Any]:
        return {callee.function.name: callee.function.function for callee in self.callees}

    def explain(self, batch: Batch) -> NoReturn:
        for callee in self.callees:
            callee.raise_failure()
        b = int(np.argmin(batch.values >= batch.nodes[:, BOUND] - self.promise.margin))
        x = batch.points[b] / self.tree.domain.divisor
        x = point_text(
            self.callees[0].function.frame.outer(x)
            if self.callees and self.callees[0].function.frame
            else x
        )
        if math.isnan(batch.values[b]):
            raise ObjectiveError(
                f"f1 and f2 are both infinite at {x}. Keep the search away from there with lower=."
            )
        raise BrokenPromiseError(
            f"The objective at {x} passes the bound for a box round that point by "
            f"{batch.nodes[b, BOUND] - batch.values[b]:.3g}. {self.promise.remedy}"
        )


class MonotoneSearch(BlackBoxSearch):
    """The paper's method. Each part is a user's function, a polynomial, or None for zero."""

    def __init__(
        self,
        tree: Tree,
        goal: Goal,
        bounding: str,
        parts: tuple[KernelFunction | Terms | None, KernelFunction | Terms | None],
        promise: Promise,
        *,
        sign: float = 1.0,
        lift: float = 0.0,
    ) -> None:
        self.parts, self.sign, self.lift, self.level = parts, sign, lift, int(bounding[1])
        n = len(tree.domain.lo)
        self.cubes = cubes_a_box(self.level, n)
        if self.cubes * n > _MAX_CORNER_ENTRIES:
            raise ProblemError(f"{bounding} needs {self.cubes:,} values a node here. Use u1.")
        callees = [part for part in parts if isinstance(part, KernelFunction)]
        if any(callee.function.vectorized for callee in callees):
            self.batch_size = max(1, _VECTORIZED_POINTS // self.cubes)
        super().__init__(tree, goal, bounding, callees, promise)

    def numbers_a_box(self) -> int:
        return self.cubes * super().numbers_a_box()

    def make_model(self, capacity: int) -> CheckedBound:
        n, capacity = len(self.tree.domain.lo), max(capacity, self.batch_size * self.cubes)

        def oracle(part: KernelFunction | Terms | None) -> Any:
            if isinstance(part, Terms):
                return part.oracle(capacity, n)
            return zero_oracle(capacity, n) if part is None else part.oracle(capacity, self.sign)

        ends = np.zeros(self.batch_size, dtype=np.int64)
        model = MonotoneBound(
            oracle(self.parts[0]), oracle(self.parts[1]), self.level, self.lift, ends
        )
        return CheckedBound(model, self.promise.margin)


class LipschitzSearch(BlackBoxSearch):
    """The direct Lipschitz bound, which needs g on the simplex only."""

    def __init__(
        self,
        tree: Tree,
        goal: Goal,
        g: KernelFunction,
        promise: Promise,
        shape: tuple[float, float, float],
    ) -> None:
        super().__init__(tree, goal, "lipschitz", [g], promise)
        self.sign, self.constant, self.norm = shape

    def make_model(self, capacity: int) -> CheckedBound:
        ball = LipschitzBound(self.callees[0].oracle(capacity, self.sign), self.constant, self.norm)
        return CheckedBound(ball, self.promise.margin)


class MixedSearch(BlackBoxSearch):
    """The user's own bound."""

    def __init__(
        self, tree: Tree, goal: Goal, function: KernelFunction, promise: Promise, sign: float
    ) -> None:
        super().__init__(tree, goal, "mixed-monotone", [function], promise)
        self.sign = sign

    def make_model(self, capacity: int) -> CheckedBound:
        return CheckedBound(
            MixedMonotoneBound(self.callees[0].oracle(capacity, self.sign)), self.promise.margin
        )
