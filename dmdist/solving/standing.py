"""What the searches of a problem's combinations of choices have come to, as one result."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from dmdist.arrays import Floats
from dmdist.frontend.blocks.space import Space
from dmdist.result import PlanStep, Result, Snapshot, sign_of

UNSEEN, OPEN, CLOSED, UNPROVEN = 0.0, 1.0, 2.0, 3.0
_STATES = {"optimal": CLOSED, "infeasible": CLOSED, "unproven": UNPROVEN}


class Best(NamedTuple):
    """The best point, in the flat vector of its combination."""

    combination: int
    x: Floats
    fun: float
    violation: float
    tol: float
    counts: Any


class Standing(NamedTuple):
    """Each array has an entry for each combination. The bounds are those of a minimum."""

    bounds: Floats
    states: Floats
    settled: Floats
    fingerprints: tuple[Any, ...]
    current: int = 0
    """The combination that is being searched. Nothing here counts that search."""
    best: Best | None = None
    nodes: int = 0
    nfev: int = 0
    plan: tuple[PlanStep, ...] = ()

    @classmethod
    def at_the_start(cls, count: int) -> "Standing":
        """The standing of so many combinations, before any search."""
        return cls(np.full(count, -math.inf), np.zeros(count), np.zeros(count), (None,) * count)

    def after(self, result: Result, space: Space) -> "Standing":
        """The standing with a result of the current combination."""
        k, best, sign = self.current, self.best, sign_of(result.sense)
        bounds, states, settled = (part.copy() for part in self[:3])
        bounds[k], settled[k] = max(bounds[k], sign * result.bound), result.settled
        states[k] = _STATES.get(result.status, OPEN)
        if result.x is not None and (best is None or sign * (result.fun - best.fun) <= 0):
            best = Best(k, result.x, result.fun, result.violation, result.tol, result.counts)
        given = f"with {space.described(k)}, " * bool(space.choices)
        plan = (*self.plan, *(step._replace(reason=given + step.reason) for step in result.plan))
        nodes, nfev = self.nodes + result.nodes, self.nfev + result.nfev
        return Standing(bounds, states, settled, self.fingerprints, k, best, nodes, nfev, plan)

    def result(self, own: Result, space: Space, earlier: Result | None) -> Result:
        """The whole problem's, given the current combination's and the whole one before that."""
        after, sign = self.after(own, space), sign_of(own.sense)
        best, worst = after.best, sign * math.inf
        fun, others = best.fun if best else worst, np.delete(self.bounds, self.current)
        others_bound = others.min(initial=math.inf)
        known = sign * (self.best.fun if self.best else worst)
        history = tuple(
            Snapshot(
                seconds,
                self.nodes + nodes,
                sign * min(sign * value, known),
                sign * min(max(sign * bound, self.bounds[self.current]), others_bound, known),
            )
            for seconds, nodes, value, bound in own.history
        )
        flat = dataclasses.replace(
            own,
            x=best and best.x,
            counts=best and best.counts,
            fun=fun,
            bound=sign * min(float(after.bounds.min()), sign * fun),
            tol=best.tol if best else own.tol,
            violation=best.violation if best else math.inf,
            guarantee=None if space.choices else own.guarantee,
            nodes=after.nodes,
            nfev=after.nfev,
            settled=float(after.settled.mean()),
            plan=after.plan,
            backend="ray" if earlier and earlier.backend == "ray" else own.backend,
            workers=max(own.workers, earlier.workers if earlier else 1),
            history=(*(earlier.history if earlier else ()), *history),
            timeline=(*(earlier.timeline if earlier else ()), *own.timeline),
        )
        return space.in_blocks(flat, best.combination if best else self.current)
