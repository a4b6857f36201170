"""The search of a formula that holds ensembles of trees or kernel models."""

import math
from functools import cached_property
from typing import NoReturn

import numpy as np

from dmdist.analysis.formula import analyse
from dmdist.arrays import Floats
from dmdist.heuristics.sampling import SamplingSearch
from dmdist.model.model import Model
from dmdist.polytope.domain import Domain
from dmdist.relaxations.evaluator import Evaluator, blur_of
from dmdist.relaxations.fitted.cells import Cells
from dmdist.relaxations.fitted.forest import Forest
from dmdist.relaxations.fitted.lagrangian import Lagrangian
from dmdist.relaxations.fitted.outer_tape import OuterLayout
from dmdist.relaxations.fitted.relaxation import Fitted
from dmdist.relaxations.fitted.sums import Sums
from dmdist.relaxations.fitted.surrogates import Surrogates
from dmdist.relaxations.fitted.taylor import Taylor
from dmdist.relaxations.formula import FormulaSearch
from dmdist.relaxations.mccormick.search import McCormick, passes_a_node
from dmdist.tape.entries import Tape
from dmdist.tape.evaluation import undefined_near
from dmdist.tree.search import Budget, Incumbent, Method, Settings, Step, root_node

_LOSS_TO_CENTRING = 0.005  # Of the slack, which leaves twice that of the tolerance unused.
_WORK_A_TREE = 60


class FittedSearch(FormulaSearch, SamplingSearch):
    """A node's columns are the variables, and then any other features that trees split on."""

    name = "fitted"

    def __init__(
        self, model: Model, settings: Settings, polish: str | None = None, careful: bool = False
    ) -> None:
        analysis = analyse(model)
        layout = OuterLayout(analysis.expr, model)
        super().__init__(model, settings, polish, np.zeros(len(layout.features), dtype=bool))
        self.outer = layout.tape
        if not analysis.is_regular:  # Feasible points lie on both sides of some pole.
            self.outer.entries["grace"][self.outer.entries["start"] == -math.inf] = 0.0
        self.forest = Forest.of(layout, self.tree.discrete, Sums.of(model, len(self.tree.discrete)))
        self.surrogates = Surrogates.of(layout, model)
        self.features = np.array([analysis.layout.place(f) for f in layout.features], dtype=int)
        self.blur, has_trees = blur_of(model.domain, careful=careful), len(self.forest.roots) > 0
        self.method = Method("trees", "threshold") if has_trees else Method("kernel", "bisect")
        self.improve &= not has_trees  # Their own bound finds better points, for far less.
        self.node_work = self.surrogates.work + _WORK_A_TREE * len(self.forest.roots)
        self.node_work += passes_a_node(self.outer) * 20 * len(self.outer.entries)
        self.evaluation_work += 20 * len(self.forest.roots) - len(self.tape.trees) // 2

    def root(self) -> Floats:
        (lo, hi), free = self.tree.domain.box(), np.full(len(self.features), math.inf)
        return root_node([self.tree.kind], lo, -free, hi, free)

    def make_relaxation(self) -> Fitted:
        # The kernel writes in the outer tape and the forest, so each process needs its own.
        outer, forest = Tape(*map(np.array, self.outer)), self.forest.copy()
        domain = self.tree.domain
        return Fitted(
            Evaluator.of(self.tape, len(domain.lo), self.blur),
            McCormick.of(outer, domain, self.blur, eager=len(self.surrogates.models) > 0),
            self.tree._replace(alone=False),
            np.tile([-math.inf, math.inf], (len(outer.entries), 1)),
            forest,
            Lagrangian.of(forest, len(self.tree.discrete), 2 * len(outer.limits)),
            self.surrogates,
            Taylor.of(self.surrogates),
        )

    def advance(self, frontier: Floats, incumbent: Incumbent, budget: Budget) -> Step:
        step = super().advance(frontier, incumbent, budget)
        if step.incumbent.value < incumbent.value and len(self.forest.roots):
            return step._replace(incumbent=incumbent.or_better(self._centred(step.incumbent)))
        return step

    def explain_fault(self) -> NoReturn:
        raise undefined_near(self._relaxation.exact.cells["at"][: len(self.tree.domain.lo)])

    def smooth_part_at(self, point: Floats) -> Domain:
        return self._cells.part_at(point) if len(self.forest.roots) else self.tree.domain

    def _centred(self, best: Incumbent) -> Incumbent:
        """A point as deep inside its leaves as it can be at no real loss."""
        part: Domain | None = self.tree.domain
        if self.decisions.binds:  # Just past a threshold at 0, a variable would be taken for 0.
            part = self.decisions.part_at(self._cells.clear_of_walls(best.point), self.tree.domain)
        if part is None or self.tree.integer:
            return best
        most = best.value + _LOSS_TO_CENTRING * self.goal.slack_at(best.value)
        for point in self._cells.inwards(best.point, part, self._feasibility.tangents):
            if (found := self.evaluated(point)).value <= most:
                return found
        return best

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self.forest, self.tape, self.features, self.tree.domain)
