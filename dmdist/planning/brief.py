"""What a solve asks of the planner beside its model, and the goals that follow from that."""

import math
from typing import Any, NamedTuple

from dmdist.planning.stage import Recipe
from dmdist.presolve.chain import Presolved
from dmdist.presolve.postsolve import Layer
from dmdist.tree.search import Goal, Search, Settings

# The rest of the tolerance covers the rounding between a search's values and the user's own.
_SLACK_SHARE, _CAREFUL_SLACK_SHARE = 0.99, 0.5
_TIGHT_SLACK = 1e-9


class Brief(NamedTuple):
    """The options that bear on the plan. No limit on time or nodes is among them."""

    integer: bool = False
    """Whether only grid points may be incumbents."""
    improve: bool = True
    bounding: str | None = None
    branching: str | None = None
    """The branching that the user asked for, if any. `bounding` is likewise theirs."""
    ceiling: float = math.inf
    """The value from which on the objective is of no interest."""
    default_tol: bool = True
    short: bool = False
    """Whether the search is one of many in a narrowing, which gets few nodes."""
    multistart: bool = True
    rel_tol: float = 0.0
    cutoff: float = math.inf
    """A point is known elsewhere, so that only values below this would be a gain."""
    derived: Any = None
    """Which lower and which upper bounds the user did not state, if the domain is a box."""

    def recipe(
        self,
        relaxation: type[Search],
        presolved: Presolved,
        tol: float,
        magnitude: float = math.inf,
        **choices: Any,
    ) -> Recipe:
        """The recipe of a relaxation on a presolved model. `tol` is that of the first model.

        A search that ends at exact minimisers gives the `magnitude` of its values. It then proves
        far more than the default tolerance, which costs it little.
        """
        careful, inner = bool(choices.get("careful")), presolved.model
        goal = own = self._goal(tol, presolved.outer_offset, careful)
        if presolved.value_map:
            own = Goal(self._goal(inner.tol, presolved.inner_offset, careful).slack)
        if self.default_tol:
            own = own._replace(slack=min(own.slack, _TIGHT_SLACK * magnitude))
        unit = self.branching == "unit" and not careful
        integer = self.integer and inner.domain.integral
        learns = inner.has_disjunctions or (integer and inner.is_whole)
        learns |= relaxation.name == "lp" and bool(inner.nonlinear) and not inner.domain.integral
        settings = Settings(own, integer, unit, self.improve, pseudocosts=learns)
        return Recipe(relaxation.name, presolved, settings, choices, goal)

    def for_a_sign(self, ceiling: float) -> "Brief":
        """The brief of a search that has only to show that no value is below a ceiling."""
        plain = Brief(self.integer, self.improve, short=self.short, default_tol=False)
        return plain._replace(ceiling=ceiling, multistart=self.multistart)

    def _goal(self, tol: float, offset: Layer, careful: bool) -> Goal:
        share = _CAREFUL_SLACK_SHARE if careful else _SLACK_SHARE
        slack = max(share * tol - 2.0 * offset.allowance, 0.25 * tol)
        ceiling = min(self.ceiling, self.cutoff) - offset.constant + 2.0 * offset.allowance
        return Goal(slack, ceiling, share * self.rel_tol, offset.constant if self.rel_tol else 0.0)
