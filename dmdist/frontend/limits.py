"""Each limit that a user has set on the variables, and the options without some of them."""

import math
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmdist.frontend.blocks.flattening import flattened, held_by, without_derived_limits
from dmdist.frontend.bounds import bounds_of, in_order, one_each
from dmdist.frontend.constraints.as_objective import Restated
from dmdist.frontend.constraints.parts import Part
from dmdist.frontend.constraints.statements import LimitedProblem, statements_of
from dmdist.frontend.problem import Problem
from dmdist.frontend.tracing.operations import OPERATIONS
from dmdist.model.expression import Expr, ExpressionGraph
from dmdist.options import Options

CONSTRAINT = "constraint"
COUNT = "max_nonzero"
THRESHOLD = "threshold"
UPPER = "upper"
LOWER = "lower"


class Limit(NamedTuple):
    """One value of the constraint in a `place`, or an option's number for the variable there."""

    kind: str
    place: int = 0
    value: int = 0


class Limits:
    """The limits of one combination of choices, but for totals and a simplex's zeros."""

    def __init__(self, problem: Problem, options: Options, combination: int) -> None:
        own = len(options.constraints)
        if space := problem.block_space:
            self._on_a_simplex = held_by(space, options, "total")
            problem, flat = flattened(problem, options, combination)
            options = without_derived_limits(space, options, flat)
        else:
            self._on_a_simplex = np.full(problem.n, options.total is not None)
        self.problem, self.options = problem, in_order(options, problem)
        self.statements = statements_of(options.constraints, problem)
        self._totals = [
            k for k, each in enumerate(options.constraints) if k >= own and not callable(each.g)
        ]
        self.counts: dict[int, int] = {}
        """How many values each constraint has, by its place, once that is known."""
        self._numbers = dict(zip((LOWER, UPPER), bounds_of(problem.n, self.options)))
        self._numbers[THRESHOLD] = one_each(self.options.threshold, problem.n, THRESHOLD)

    def __iter__(self) -> Iterator[Limit]:
        for place, count in self.counts.items():
            if place not in self._totals:
                yield from (Limit(CONSTRAINT, place, value) for value in range(count))
        if self.options.max_nonzero is not None:
            yield Limit(COUNT)
        for kind, loosest in self._loosest().items():
            places = np.flatnonzero(self._numbers[kind] != loosest).tolist()
            yield from (Limit(kind, place) for place in places)

    def _loosest(self) -> dict[str, Any]:
        is_a_share = self._on_a_simplex & (self._numbers[LOWER] >= 0)
        return {THRESHOLD: 0.0, UPPER: math.inf, LOWER: np.where(is_a_share, 0.0, -math.inf)}

    def name_of(self, limit: Limit) -> str:
        """What the user would call it."""
        if limit.kind == CONSTRAINT:
            values = np.arange(self.counts[limit.place])
            return self.statements[limit.place].row_names(values)[limit.value]
        return COUNT if limit.kind == COUNT else f"{limit.kind}[{self.problem.names[limit.place]}]"

    def options_with(self, kept: Collection[Limit]) -> Options:
        """The options, without any limit but these."""
        changes: dict[str, Any] = {
            COUNT: self.options.max_nonzero if Limit(COUNT) in kept else None
        }
        for kind, loosest in self._loosest().items():
            is_kept = [Limit(kind, place) in kept for place in range(self.problem.n)]
            changes[kind] = np.where(is_kept, self._numbers[kind], loosest).tolist()
        changes[THRESHOLD] = changes[THRESHOLD] if any(changes[THRESHOLD]) else 0.0
        constraints = [self.statements[place] for place in self._totals]
        for place, count in self.counts.items():
            if values := [k for k in range(count) if Limit(CONSTRAINT, place, k) in kept]:
                whole = self.statements[place]
                constraints.append(whole if len(values) == count else Part(whole, values))
        return self.options.model_copy(update=changes | {"constraints": tuple(constraints)})

    def excesses(self, limit: Limit) -> list[tuple[Problem, float, float]]:
        """Problems, each with a sign and a number. Past that, the limit is broken by as much."""
        if limit.kind != CONSTRAINT:
            number = float(self._numbers[limit.kind][limit.place])
            source = partial(_variable, limit.place, is_a_size=limit.kind == THRESHOLD)
            return [(Restated(self.problem, source), 1.0 if limit.kind == UPPER else -1.0, number)]
        whole = self.statements[limit.place]
        if isinstance(whole, LimitedProblem) and whole.g.is_black_box:
            ends = zip((-1.0, 1.0), np.ravel(whole.limits(1)).tolist())
            return [(whole.g, sign, end) for sign, end in ends if math.isfinite(end)]
        return [(Restated(self.problem, Part(whole, [limit.value]).excess), 1.0, 0.0)]


def _variable(place: int, graph: ExpressionGraph, *, is_a_size: bool) -> Expr:
    return OPERATIONS["absolute"](graph.x[place]) if is_a_size else graph.x[place]
