"""What the planner's rules share: the state of a plan, and the stages that any rule may end in."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

from dmdist.analysis.formula import analyse
from dmdist.arrays import Floats
from dmdist.model.model import Model
from dmdist.planning import traits
from dmdist.planning.brief import Brief
from dmdist.planning.definedness import check_defined
from dmdist.planning.stage import Recipe, Stage
from dmdist.planning.turns import Rivals, next_turn
from dmdist.presolve.chain import Presolved
from dmdist.presolve.passes import (
    AS_FORMULA,
    DUPLICATES,
)
from dmdist.relaxations.mccormick.search import McCormickSearch
from dmdist.tree.search import Incumbent, Search
from dmdist.tuning import tuning

FIRST_LOOK = "first look"
"""A cheap stage that closes most models of its kind, and so spares them a dear set-up."""
UNCONSTRAINED = "unconstrained"
"""A stage without the constraints, whose optimum is the answer if it happens to keep them."""
CAREFUL = "careful"
"""A stage on the objective as it is written, whose rounding is the least."""


class Staging:
    """Builds the stages of one model. `known` has good points of it, and gains those it finds."""

    def __init__(self, given: Presolved, brief: Brief, known: list[Floats]) -> None:
        self.given, self.brief, self.known, self.tuning = given, brief, known, tuning()
        self.spent, self.leader = tuple[str, ...](), ""
        """The stages that have used up their budgets, and the relaxation that leads in turns."""
        self._rivals: dict[Model, Rivals] = {}
        self._multistarted = False

    def turn(self, model: Model, ranked: Callable[[], Rivals]) -> Stage:
        """The stage whose turn it is on a model. Its rivals are ranked once."""
        if model not in self._rivals:
            self._rivals[model] = ranked()
        rivals = self._rivals[model]
        if len(rivals.stages) == 1 or self.brief.short:
            return rivals.stages[0]
        return next_turn(rivals, self.spent, self.leader)

    def careful(self, reason: str, *, limited: bool) -> Stage:
        """McCormick's bound on the objective as it is written, to the last places."""
        formula = self.formula(self.given)
        formula = formula if self.brief.branching else formula.then(*DUPLICATES)
        nodes = self.tuning.careful_work // (analyse(formula.model).tape.work + 50)
        return self.mccormick(CAREFUL, reason, formula, nodes if limited else math.inf)

    def first_look(self, formula: Presolved) -> Stage:
        """McCormick's bound on a small budget. It leaves the local search to the next stage."""
        if nodes := traits.first_look_nodes(formula.model):
            reason = "most small formulas close soon with the cheapest bound"
            stage = self.mccormick(FIRST_LOOK, reason, formula, nodes)
        else:
            recipe = self.recipe(McCormickSearch, formula, eager=self.tuning.always_second_order)
            recipe = recipe._replace(settings=recipe.settings._replace(improve=False))
            reason = "one cheap node gives a bound before the long set-up"
            stage = Stage(FIRST_LOOK, reason, recipe, recipe.search(), 1)
        smooth = partial(self.recipe, McCormickSearch, formula, polish="smooth")
        return replace(stage, at_a_limit=lambda: self.last_starts(smooth().search(), formula))

    def mccormick(
        self, name: str, reason: str, formula: Presolved, budget: float = math.inf
    ) -> Stage:
        """Under constraints it gets Newton's method, since no sample may be feasible by chance."""
        polish = "smooth" if formula.model.is_constrained and not formula.model.oracles else None
        choices = {"careful": name == CAREFUL, "eager": self.tuning.always_second_order}
        stage = self.stage(name, reason, McCormickSearch, formula, polish=polish, **choices)
        first = polish and self.first_point(stage.search, formula, self.tuning.most_starts)
        return replace(stage, budget=budget, start=formula.back(first.point) if first else None)

    def stage(
        self,
        name: str,
        reason: str,
        relaxation: type[Search],
        presolved: Presolved,
        magnitude: float = math.inf,
        *,
        budget: float = math.inf,
        **choices: Any,
    ) -> Stage:
        """A stage with its search built."""
        recipe = self.recipe(relaxation, presolved, magnitude, **choices)
        return Stage(name, reason, recipe, recipe.search(), budget)

    def recipe(
        self,
        relaxation: type[Search],
        presolved: Presolved,
        magnitude: float = math.inf,
        **choices: Any,
    ) -> Recipe:
        """The recipe of a relaxation on a presolved model."""
        return self.brief.recipe(relaxation, presolved, self.given.model.tol, magnitude, **choices)

    def formula(self, presolved: Presolved) -> Presolved:
        """The model as a formula, which has been checked for points where it is undefined."""
        formula = presolved.then(*AS_FORMULA)
        check_defined(formula.model)
        return formula

    def first_point(self, search: Any, formula: Presolved, starts: int) -> Incumbent:
        """The best of the known points and of a multistart, which runs once for a model."""
        wanted, self._multistarted = self.brief.multistart and not self._multistarted, True
        return self.multistart(search, formula, starts * wanted, self.tuning.enough_repeats)

    def last_starts(self, search: Any, formula: Presolved) -> None:
        """Looks for points once a limit has stopped the tree."""
        self.multistart(search, formula, self.tuning.last_starts, math.inf)

    def multistart(self, search: Any, formula: Presolved, starts: int, enough: float) -> Incumbent:
        """The best of the known points and of so many starts. It becomes the known point."""
        known = list(map(formula.forth, self.known))
        for best in search.multistart(known, starts * self.brief.improve, enough):
            if best.value < math.inf:
                self.known[:] = [formula.back(best.point)]
        return cast(Incumbent, best)
