"""What the searches of a formula share. Whatever bounds it, its values are those of one tape."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmdist.arrays import EPSILON, Floats
from dmdist.compiler.clock import now
from dmdist.display.text import point_text
from dmdist.errors import ProblemError
from dmdist.heuristics.feasibility import Feasibility
from dmdist.heuristics.local_search import LocalSearch
from dmdist.nlp.solver import Smooth
from dmdist.polytope.cardinality import Cardinality
from dmdist.polytope.duplicates import DuplicateColumns
from dmdist.tape.entries import Tape
from dmdist.tree.loop import Tree, box_of
from dmdist.tree.search import BOUND, Budget, Goal, Incumbent, Search, Step

NOISE = 128.0 * EPSILON
"""Values this share of their sensitivity apart count as equal. It is well above the bounds' own
allowances, or no tie would be pruned."""
_POLISHING_SECONDS = 0.2


class Setting(NamedTuple):
    """The tree's domain is the twins' merged one."""

    tape: Tape
    tree: Tree
    goal: Goal
    duplicates: DuplicateColumns
    smooth: Smooth | None = None
    """The objective for Newton's method, if that is to polish new incumbents."""

    @classmethod
    def of(cls, tape: Tape, tree: Tree, goal: Goal, *, merge: bool = False) -> "Setting":
        """`merge` lets one twin stand for all."""
        duplicates = tape.duplicates(tree.domain) if merge else DuplicateColumns(tree.domain)
        return cls(tape, tree._replace(domain=duplicates.merged()), goal, duplicates)


class FormulaSearch(Search):
    """Its points are in the merged domain."""

    first: Floats | None = None
    """A point that the set-up found, and that is no worse than any start."""

    def __init__(self, setting: Setting) -> None:
        self.tape, self.tree, self.goal, self.duplicates, self.smooth = setting
        if self.smooth and not self.tree.integer:  # Pairwise exchange is left to the grid.
            self.tree = self.tree._replace(improve=False)

    @property
    def cardinality(self) -> Cardinality:
        return self.tree.cardinality

    def seed(self, start: Floats | None) -> Floats:
        if self.first is not None:
            return self.first
        return (
            self.tree.domain.middle(integer=self.tree.integer)
            if start is None
            else self.duplicates.gather(start)
        )

    def locate(self, point: Floats) -> Floats:
        return self.duplicates.spread(point)

    def advance(self, frontier: Floats, incumbent: Incumbent, budget: Budget) -> Step:
        before, step = self.work, super().advance(frontier, incumbent, budget)
        if not (self.smooth and len(frontier)):
            return step
        best, deadline = step.incumbent, now() + min(_POLISHING_SECONDS, budget.seconds)
        improved = best.value < incumbent.value - self.goal.slack
        spent = self.work - before if len(step.frontier) else 0.0
        # What constraints leave may be too small to hit by chance, but the open boxes hold it.
        box = (
            self.box(step.frontier[step.frontier[:, BOUND].argmin()])
            if spent and len(self.tape.limits)
            else None
        )
        for near in self.local.beside_a_search(
            best.point if improved else None, spent, box, lambda: now() > deadline
        ):
            if near.value < best.value:
                best = best.or_better(self.evaluated(near.point))
        return step._replace(incumbent=best)

    def evaluated(self, point: Floats) -> Incumbent:
        """The incumbent that any point of the domain gives."""
        start = Incumbent(math.inf, self.fitted(point))
        return super().advance(self.root()[:0], start, Budget(0)).incumbent

    def fitted(self, point: Floats) -> Floats:
        """A point of the domain near any other, which is feasible if all goes well."""
        domain = self.cardinality.round_the_support(point, self.tree.domain) or self.tree.domain
        point = domain.fit(point, integer=self.tree.integer)
        return point if self.tree.integer else self._feasibility.restored(point, domain)

    def box(self, node: Floats) -> tuple[Floats, Floats]:
        """A node's corners."""
        return box_of(node)

    @cached_property
    def _feasibility(self) -> Feasibility:
        return Feasibility(self.tape, self.tree.domain)

    @property
    def local(self) -> LocalSearch:
        """Newton's method on its objective. Each process makes its own."""
        return self._local

    @cached_property
    def _local(self) -> LocalSearch:
        assert self.smooth is not None
        return LocalSearch(self.smooth, self.tree.domain, self.cardinality)


def moments_of(tape: Tape) -> list[float]:
    """A few moments of a tape's numbers, which tell one formula from another."""
    parts = tape.entries["number"], tape.addends["factor"], tape.forms.ravel()
    return [float(np.abs(part) @ np.sqrt(np.arange(1, len(part) + 1))) for part in parts]


def undefined_near(x: Floats) -> ProblemError:
    """The error for a formula that has no finite value at a point, or none that can be shown."""
    error = ProblemError(
        f"The formula is undefined or infinite at or next to {point_text(x.round(14))}. "
        "Keep the search away from there, with lower=1e-9 say, or with upper=."
    )
    error.point = x.round(14)
    return error
