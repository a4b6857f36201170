"""A stage of a plan: a relaxation on a presolved model, a node budget, and the reason for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

from dmdist.analysis.formula import without_objective
from dmdist.arrays import Floats
from dmdist.heuristics.sampling import SamplingSearch
from dmdist.model.functions import Oracle
from dmdist.presolve.chain import Presolved
from dmdist.presolve.passes import AS_FORMULA
from dmdist.presolve.postsolve import Layer
from dmdist.relaxations.frugal.search import FrugalSearch
from dmdist.relaxations.mccormick.search import McCormickSearch
from dmdist.relaxations.monotone.search import BlackBoxSearch
from dmdist.relaxations.screening import Screened, Side
from dmdist.tree.postsolved import Postsolved
from dmdist.tree.search import Goal, Search, Settings

TURN = "turn "
"""How the name of a stage starts that takes turns with others."""


class Recipe(NamedTuple):
    """All that it takes to build a search. A checkpoint holds it, so resuming plans nothing."""

    relaxation: str
    """The `name` of a `Search`."""
    presolved: Presolved
    settings: Settings
    choices: dict[str, Any]
    """The other arguments of that search."""
    goal: Goal
    """The goal in the first model's values, less the outer offset. `settings` has the search's."""

    def search(self) -> Search:
        """The search of the presolved model."""
        return Search.named[self.relaxation](self.presolved.model, self.settings, **self.choices)

    def completed(self, search: Search) -> Search:
        """Its search with all the constraints, and with the first model's values less an offset."""
        presolved = self.presolved
        sides = [] if presolved.model.is_grey_box else _sides_of(self, search)
        consulted = search, *(side.search for side in sides)
        oracles = [each.oracle for each in consulted if isinstance(each, BlackBoxSearch)]
        frugal = any(o.is_costly for o in oracles) and not any(o.as_printed for o in oracles)
        frugal = frugal and self.settings.frugal
        if frugal or sides:
            kind = FrugalSearch if frugal else Screened
            search = kind(presolved.model, self.settings, cast(Any, search), sides)
        if value_map := presolved.value_map:
            constrained = presolved.model.is_constrained
            search = Postsolved(search, value_map, self.goal, constrained=constrained)
        return search


@dataclass(frozen=True)
class Stage:
    """One search from a root, or from the tree that the stage before it left open."""

    name: str
    """What the planner knows it by. A stage that has used up its budget is not planned again."""
    reason: str
    recipe: Recipe
    search: Search
    """What the recipe builds."""
    budget: float = math.inf
    """After this many nodes the next stage takes over."""
    start: Floats | None = None
    """A good point of the first model that the planning has found."""
    at_a_limit: Callable[[], object] | None = None
    """A last local search for the planner's known points, to be run if a limit stops the stage."""
    relaxed: bool = False
    """Whether it ignores the constraints and the caps, so that its best point may violate them."""
    awaits: float = -math.inf
    """A value of its complete search, below which a better stage can be planned."""
    work: float = math.inf
    """After about so many operations, the next stage takes its turn."""

    @property
    def is_a_turn(self) -> bool:
        """Whether it will have its open nodes back, after others have had their turns."""
        return self.name.startswith(TURN)

    def spent_as(self, *, closed: bool) -> str:
        """The name that it leaves. A turn that has closed its tree is the last of them all."""
        return (
            self.name.partition(TURN)[0] + "closed" if closed and TURN in self.name else self.name
        )

    @property
    def is_at_a_level(self) -> bool:
        """Whether it bounds a ratio at one level, which may leave a gap though it closes."""
        return "level" in self.recipe.choices

    @property
    def is_careful(self) -> bool:
        """Whether it searches the objective as it is written, to the last places."""
        return bool(self.recipe.choices.get("careful"))

    @cached_property
    def complete(self) -> Search:
        """The search that the coordinator runs."""
        return self.recipe.completed(self.search)


def _sides_of(recipe: Recipe, search: Search) -> list[Side]:
    """The searches of the constraints that a search does not hold itself."""
    model, settings = recipe.presolved.model, recipe.settings._replace(goal=Goal(), unit=False)
    sides = []
    if isinstance(search, BlackBoxSearch) and model.constraints.count:
        formulas = McCormickSearch(without_objective(model), settings)
        sides.append(Side(formulas, math.inf, math.inf, 0.0, "the formulas"))
    for own, most, room, margin, name in model.oracles:
        bounds: SamplingSearch
        if isinstance(own.objective, Oracle):
            offset, bounds = Layer(0.0), BlackBoxSearch(own, settings, own.objective.bounding)
        else:
            formula = Presolved(own).then(*AS_FORMULA)
            offset, bounds = formula.outer_offset, McCormickSearch(formula.model, settings)
        most -= offset.constant
        sides.append(Side(bounds, most, most + room + offset.allowance, margin, name))
    return sides
