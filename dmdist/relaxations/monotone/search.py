"""The search of an objective that is known only by its values, and by a promise about it."""

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np

from dmdist.arrays import Floats
from dmdist.compiler.kernels import compiled_methods
from dmdist.display.text import point_text
from dmdist.errors import BrokenPromiseError, DmdistError, ObjectiveError, ProblemError
from dmdist.heuristics.sampling import SamplingSearch
from dmdist.model.functions import Oracle
from dmdist.model.model import Model
from dmdist.oracles.kernel_functions import KernelFunction, zero_oracle
from dmdist.oracles.terms import Terms
from dmdist.oracles.user_functions import UserFunction
from dmdist.polytope.domain import Domain
from dmdist.relaxations.monotone.lipschitz import LipschitzBound
from dmdist.relaxations.monotone.mixed import MixedMonotoneBound
from dmdist.relaxations.monotone.paper_bounds import MonotoneBound
from dmdist.tree.loop import Batch
from dmdist.tree.nodes import Tree
from dmdist.tree.run import BOUND, Run
from dmdist.tree.search import Method, Settings

_VECTORIZED_POINTS = 512
_MAX_CORNER_ENTRIES = 10**7
_WORK_A_VARIABLE, _WORK_IN_PYTHON = 50, 10_000  # For each node, beside the function's own.


@compiled_methods
class CheckedBound(NamedTuple):
    """A bound whose samples are held against it: a broken promise stops the search."""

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


class BlackBoxSearch(SamplingSearch):
    """The search of an oracle by the bound that its promise gives, or by one of the paper's."""

    name = "monotone"

    def __init__(self, model: Model, settings: Settings, bounding: str) -> None:
        """`bounding` is u1, u2, u3, lipschitz or mixed-monotone."""
        super().__init__(model, settings)
        objective = model.objective
        oracle = (
            _split_by_sign(objective, model.total) if isinstance(objective, Terms) else objective
        )
        assert isinstance(oracle, Oracle)
        self.oracle = oracle
        self.callees = oracle.callees
        paths = {callee.evaluation for callee in self.callees} - {"compiled"}
        branching = "unit" if settings.unit else "bisect"
        self.method = Method(bounding, branching, min(paths, default="compiled"))
        self.level = int(bounding[1]) if bounding.startswith("u") else 0
        self.cubes = model.n ** max(self.level - 1, 0)
        if self.cubes * model.n > _MAX_CORNER_ENTRIES:
            raise ProblemError(f"{bounding} needs {self.cubes:,} values a node here. Use u1.")
        if self.level and "vectorized" in paths:
            self.batch_size = max(1, _VECTORIZED_POINTS // self.cubes)
        self.headroom, self.timed = 256 + 16 * self.batch_size, bool(self.callees)
        if isinstance(objective, Terms):
            self.evaluation_work = 2 * objective.factors.size + model.n
        calls = _WORK_IN_PYTHON * bool(paths) / self.batch_size
        self.node_work = _WORK_A_VARIABLE * model.n * self.cubes + calls

    def functions(self) -> dict[str, UserFunction]:
        return {callee.function.name: callee.function for callee in self.callees}

    def numbers_a_box(self) -> int:
        return int(self.cubes * super().numbers_a_box())

    def make_relaxation(self) -> CheckedBound:
        oracle, n, size = self.oracle, len(self.tree.domain.lo), self.batch_size
        capacity = max(self.capacity, size * self.cubes)
        room = np.zeros((size, n)), np.zeros(size)

        def callable_(part: KernelFunction | Terms | None) -> Any:
            if isinstance(part, Terms):
                return part.oracle(capacity, n)
            return zero_oracle(capacity, n) if part is None else part.oracle(capacity, oracle.sign)

        first, bound = callable_(oracle.parts[0]), self.method.bounding
        if bound == "lipschitz":
            inner: Any = LipschitzBound(first, oracle.lipschitz, oracle.norm)
        elif bound == "mixed-monotone":
            inner = MixedMonotoneBound(first, *room)
        else:
            lift, ends = oracle.lipschitz * n ** (1 / oracle.norm), np.zeros(size, dtype=np.int64)
            inner = MonotoneBound(first, callable_(oracle.parts[1]), self.level, lift, ends, *room)
        return CheckedBound(inner, oracle.margin)

    def explain_fault(self) -> NoReturn:
        for callee in self.callees:
            callee.raise_failure()
        batch = self._batch
        b = int(np.argmin(batch.values >= batch.nodes[:, BOUND] - self.oracle.margin))
        x = batch.points[b] / self.tree.domain.divisor
        raise broken_bound(self.oracle, x, batch.nodes[b, BOUND] - batch.values[b])


def broken_bound(oracle: Oracle, x: Floats, excess: float) -> DmdistError:
    """The error for a value that is so far below the bound of its box, or that is NaN."""
    transform = oracle.callees[0].function.transform if oracle.callees else None
    where = point_text(transform.back(x) if transform else x)
    if math.isnan(excess):
        return ObjectiveError(
            f"f1 and f2 are both infinite at {where}. Keep the search away from there with lower=."
        )
    return BrokenPromiseError(
        f"The objective at {where} passes the bound for a box round that point by {excess:.3g}. "
        f"{oracle.remedy}"
    )


def _split_by_sign(terms: Terms, total: float) -> Oracle:
    """A polynomial as its positive terms less its negative ones, both of which rise."""
    parts = terms.positive_part(), terms.times(-1.0).positive_part()
    size = np.abs(terms.coefficients).sum() * max(total, 1.0) ** terms.factors.shape[1]
    remedy = "Scale the variables so that total is 1."
    return Oracle("u1", parts, remedy, 1e-9 * float(size), as_printed=True)
